import json
import os

import pytest

from tests.helpers import ROOT, python


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_the_kernels_compile_without_spills_or_reduced_precision(target):
    pytest.importorskip("triton")
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    kernels = json.loads(
        python("-m", "experiments.compile_triton", "--target", target, env=environment, cwd=ROOT)
    )
    assert {kernel["rank"] for kernel in kernels} == {2, 100, 794}
    for kernel in kernels:
        assert (
            0 < kernel["registers"] < 255
            and not kernel["spilled_bytes"]
            and not kernel["matrix_units"]
        ), kernel
    if target == "sm_80":
        (sweep,) = (x for x in kernels if x["rank"] == 100 and "barriers" in x)
        assert sweep["barriers"] <= 0.5 and sweep["shuffles"] <= 1 and sweep["global_loads"] <= 2
