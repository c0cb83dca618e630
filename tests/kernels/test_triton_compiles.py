import itertools
import json
import os

import pytest

from tests.helpers import ROOT, python


def test_the_kernels_compile_without_spills_or_reduced_precision(pytestconfig):
    pytest.importorskip("triton")
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    words = [] if pytestconfig.getoption("every_variant") else ["--quick"]
    kernels = json.loads(
        python("-m", "experiments.compile_triton", *words, env=environment, cwd=ROOT)
    )
    values = {key: {x[key] for x in kernels} for key in ("kernel", "target", "rank")}
    assert values["rank"] == {2, 100, 794} and values["target"] == {"sm_80", "sm_90", "gfx942"}
    for a, b in itertools.combinations(values, 2):
        assert {(x[a], x[b]) for x in kernels} == set(itertools.product(values[a], values[b]))
    for kernel in kernels:
        assert (
            0 < kernel["registers"] < 255
            and not kernel["spilled_bytes"]
            and not kernel["matrix_units"]
        ), kernel
    (sweep,) = (
        x for x in kernels if (x["target"], x["rank"]) == ("sm_80", 100) and "barriers" in x
    )
    assert sweep["barriers"] <= 0.5 and sweep["shuffles"] <= 1 and sweep["global_loads"] <= 2
