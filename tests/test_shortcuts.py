"""The suite's shortcuts give what the libraries give without them."""

import pytest
import torch

import spimtorch
from spimtorch.training import load_config
from tests.helpers import TINY, random_model
from tests.shortcuts import remember_compositions

CHOICES = [
    [*TINY, "optics=paper", "+trainer.limit_train_batches=2", "optics.slm1.bits=3"],
    ["experiment=classify", "optics=paper", "seed=4"],
    ["model=hidden", "sampler=metropolis"],
]


@pytest.fixture(autouse=True)
def quick_hydra():
    """Here the tests switch it on themselves."""


def test_remembered_compositions_equal_fresh_ones(monkeypatch):
    fresh = [load_config(words) for words in CHOICES]
    remember_compositions(monkeypatch, {})
    assert [load_config(words) for words in 2 * CHOICES] == 2 * fresh


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs Triton's interpreter")
def test_the_hastened_interpreter_draws_the_same_states(request):
    pytest.importorskip("triton")

    def draw():
        return spimtorch.sample(random_model(3), 100, 1, 5.0, 2**63 + 5, backend="triton").spins

    plain = draw()
    request.getfixturevalue("triton_interpreter")
    assert torch.equal(draw(), plain)
