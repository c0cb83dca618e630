import math

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import spimtorch
from spimtorch.sampling import effective_sample_size, effective_temperature, r_hat
from tests.helpers import random_model


def autoregressive(correlation, records, *shape):
    noise = np.random.default_rng(0).standard_normal((records + 200, *shape))
    return torch.from_numpy(lfilter([1], [1, -correlation], noise, axis=0)[200:])


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.8])
def test_effective_size_matches_the_closed_form(correlation, chains):
    draws = autoregressive(correlation, 20_000, chains, 16)
    ratios = effective_sample_size(draws) / (
        20_000 * chains * (1 - correlation) / (1 + correlation)
    )
    assert abs(ratios.mean() - 1) < 0.02 + 4 * ratios.std() / 4  # truncation biases it a little low
    assert (r_hat(draws) < 1.01).all()


def test_r_hat_sees_chains_apart_and_a_single_chain_that_drifts():
    draws = autoregressive(0, 2000, 2)
    # Four half chains at means 0, 2, 0, 2 have a variance of 4/3 between them.
    assert r_hat(draws + torch.tensor([0, 2])) == pytest.approx(math.sqrt(1 + 4 / 3), abs=0.06)
    assert r_hat(draws[:, 0] + torch.linspace(0, 4, 2000)) > 1.3


def test_constant_chains():
    stuck = torch.tensor([0.1, 0.7, 0.3]).expand(1000, 3)
    assert r_hat(stuck) == math.inf
    assert 2 < effective_sample_size(stuck) < 4
    for same in (torch.full((100, 3), 0.1), torch.full((100,), 0.1)):
        assert r_hat(same).isnan() and effective_sample_size(same).isnan()


def test_too_few_draws_are_refused():
    with pytest.raises(ValueError, match="records ≥ 4"):
        r_hat(torch.zeros(3, 2))


def test_effective_temperature_recovers_the_true_one():
    h = random_model(12, 3)
    batches = spimtorch.sample(h, 16_000, 40, 1.7).spins.split(1000)
    estimates = torch.tensor([effective_temperature(h, spins) for spins in batches])
    assert abs(estimates.mean() - 1.7) < 4 * estimates.std() / 4 < 0.1
    assert effective_temperature(h, spimtorch.sample(h, 9, 30, 0).spins) == 0
