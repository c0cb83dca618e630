import os
import shutil

from tests.helpers import ROOT, python

KERNEL = """
from kernels.helper import answer
from kernels.jit import kernel

@kernel
def ask():
    return answer()

print(ask(), sum(ask.stats.cache_hits.values()))
"""
HELPER = "from kernels.jit import inline\n\n@inline\ndef answer():\n    return {}\n"


def test_a_changed_helper_renews_the_cache(tmp_path):
    (package := tmp_path / "kernels").mkdir()
    shutil.copy(ROOT / "spimtorch/kernels/cpu/jit.py", package)
    (package / "__init__.py").touch()
    (package / "main.py").write_text(KERNEL)
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    printed = []
    for answer in (1, 1, 2):
        (package / "helper.py").write_text(HELPER.format(answer))
        printed.append(python("-c", "import kernels.main", cwd=tmp_path, env=environment).split())
    assert printed == [["1", "0"], ["1", "1"], ["2", "0"]]
