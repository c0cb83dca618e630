import gc
import os
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import settings

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--every-variant",
        action="store_true",
        help="compile each Triton kernel at each rank for all targets, not for one",
    )


def pytest_collection_finish():
    """Spare the garbage collector from walking through torch and Lightning again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("no GPU")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder: (status, stdout, stderr)."""
    from spimtorch.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        return main([str(word) for word in words]), *capsys.readouterr()

    return run


@pytest.fixture
def brief_pictures(monkeypatch):
    """A run builds its figures from two sweeps and does not render them, which saves seconds."""
    from spimtorch.training import board, results

    monkeypatch.setattr(results, "model_figures", partial(results.model_figures, sweeps=2))
    monkeypatch.setattr(results, "pixels_of", lambda figure: np.zeros((1, 1, 3), np.uint8))
    monkeypatch.setattr(board.Board, "add_figures", lambda self, figures, step: None)


@pytest.fixture
def triton_interpreter(monkeypatch):
    """Triton's interpreter, without two habits that take much of its time and change no result."""
    if torch.cuda.is_available():
        pytest.skip("needs Triton's interpreter")
    interpreter = pytest.importorskip("triton.runtime.interpreter")
    # It works out every overflow, and then ignores it unless it is debugging.
    builder = interpreter.interpreter_builder
    monkeypatch.setattr(builder, "options", replace(builder.options, sanitize_overflow=False))
    # It patches the language at each call of a helper. Once for each module and launch is enough.
    launch, patch, patched = interpreter.GridExecutor.__call__, interpreter._patch_lang, set()

    def launch_afresh(*arguments, **options):
        patched.clear()
        return launch(*arguments, **options)

    def patch_once(function):
        if function.__module__ in patched:
            return None
        patched.add(function.__module__)
        return patch(function)

    monkeypatch.setattr(interpreter.GridExecutor, "__call__", launch_afresh)
    monkeypatch.setattr(interpreter, "_patch_lang", patch_once)
