import os
import shutil

import pytest

from spimtorch.kernels.cpu import jit
from tests.helpers import ROOT, python

KERNEL = """
from kernels.helper import answer
from kernels.jit import LANES, kernel

@kernel
def ask():
    return answer(), LANES

print(*ask(), sum(ask.stats.cache_hits.values()))
"""
HELPER = "from kernels.jit import inline\n\n@inline\ndef answer():\n    return {}\n"


@pytest.fixture
def ask(tmp_path):
    """Runs a kernel in a new process: its helper's answer, its width, and the cache's hits."""
    (package := tmp_path / "kernels").mkdir()
    shutil.copy(ROOT / "spimtorch/kernels/cpu/jit.py", package)
    (package / "__init__.py").touch()
    (package / "main.py").write_text(KERNEL)

    def ask(answer, lanes):
        (package / "helper.py").write_text(HELPER.format(answer))
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "SPIMTORCH_LANES": str(lanes)}
        printed = python("-c", "import kernels.main", cwd=tmp_path, env=environment)
        return tuple(map(int, printed.split()))

    return ask


def test_the_cache_keeps_the_widths_apart_and_a_changed_helper_renews_it(ask):
    assert ask(1, 16) == (1, 16, 0)
    assert ask(1, 32) == (1, 32, 0)
    assert ask(1, 16) == (1, 16, 1)
    assert ask(2, 16) == (2, 16, 0)


@pytest.mark.parametrize(("features", "lanes"), [("", 16), ("-avx512f", 16), ("+avx,+avx512f", 32)])
def test_the_width_follows_the_processor_unless_it_is_set(features, lanes, monkeypatch):
    monkeypatch.setattr("numba.config.CPU_FEATURES", features)
    monkeypatch.delenv("SPIMTORCH_LANES", raising=False)
    assert jit._chosen_lanes() == lanes
    monkeypatch.setenv("SPIMTORCH_LANES", str(48 - lanes))
    assert jit._chosen_lanes() == 48 - lanes
    monkeypatch.setenv("SPIMTORCH_LANES", "8")
    with pytest.raises(ValueError, match="SPIMTORCH_LANES must be 16 or 32, got '8'"):
        jit._chosen_lanes()
