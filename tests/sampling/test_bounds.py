"""The lower bound on log Z, against enumeration and exact sums."""

import math

import pytest
import torch

from experiments.block_models import curie_weiss
from spimtorch.sampling.bounds import MeanField, log_partition_bound
from spimtorch.sampling.product import Product
from tests.helpers import all_states, dense_energies, random_model, random_spins

STATES = all_states(8)
GROUPS = [[7, 2, 5], [3, 0]]
ALLOWED = STATES[((STATES[:, GROUPS[0]] > 0).sum(1) == 1) & (STATES[:, 3] != STATES[:, 0])]


def test_any_energy_sums_each_allowed_state_once():
    def energy(spins):
        return spins[:, :3].prod(1) + spins[:, 4]

    seen = torch.cat([STATES, ALLOWED[:9]])
    exact = (-energy(ALLOWED) / 0.6).logsumexp(0).item()
    assert log_partition_bound(energy, seen, 0.6, one_hot=GROUPS) == pytest.approx(exact)
    assert log_partition_bound(energy, torch.ones(1, 8), one_hot=GROUPS) == -math.inf


@torch.no_grad()
def test_the_mean_field_bound_is_the_entropy_less_the_mean_energy():
    h = random_model(8)
    fields = random_spins(3, 8) * torch.linspace(0.1, 1, 8)
    log_q = (fields @ ALLOWED.T).log_softmax(1)
    exact = (log_q.exp() * (-log_q - dense_energies(h, ALLOWED) / 0.6)).sum(1)
    torch.testing.assert_close(MeanField(h, 0.6, Product(8, GROUPS)).evaluate(fields)[0], exact)


@pytest.mark.parametrize("temperature", [0.05, 0.5, 5.0])
@pytest.mark.parametrize("groups", [[], GROUPS])
def test_the_bound_never_passes_log_z(temperature, groups):
    states = ALLOWED if groups else STATES
    for seed in range(4):
        h = random_model(8, bias=seed % 2, seed=seed)
        log_z = (-dense_energies(h, states) / temperature).logsumexp(0).item()
        bound = log_partition_bound(h, states[::3], temperature, one_hot=groups)
        assert log_z - 0.5 / temperature - 1 < bound <= log_z + 1e-9


def test_the_bound_counts_the_entropy_of_each_mode_once():
    magnet = curie_weiss(500, 2.0)
    up = torch.ones(5, 500).triu(1) * 2 - 1
    one, both = (log_partition_bound(magnet.hamiltonian(), x) for x in (up, torch.cat([up, -up])))
    assert both - one == pytest.approx(math.log(2), abs=1e-3)
    assert 0 < magnet.log_partition - both < 0.05
