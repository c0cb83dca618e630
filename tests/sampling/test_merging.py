"""Which scouts of `equilibrate` share a mode, and which of its two annealings counts there."""

import math

import pytest
import torch

from experiments.block_models import mixed_signs
from spimtorch import equilibrate
from spimtorch.sampling.equilibrium import mixture, target
from spimtorch.sampling.equilibrium.replicas import REPLICAS, Pool

MODES = 64


@pytest.mark.parametrize(
    ("replicas", "factor", "counts"),
    [(1, 50.0, False), (1, 5000.0, True), (REPLICAS, 1.5, True)],
    ids=["one lucky replica", "one replica beyond luck", "all replicas"],
)
def test_cooling_overrules_a_precise_weight_only_beyond_its_luck(
    monkeypatch, replicas, factor, counts
):
    monkeypatch.setattr(mixture, "cells", lambda target, modes, spins: spins[..., 0].long())
    states = torch.arange(MODES).expand(REPLICAS, -1)[..., None]
    noise = 0.05 * torch.randn(REPLICAS, MODES, generator=torch.Generator().manual_seed(0)).double()
    cooled = 2 * noise.flip(0)
    cooled[:replicas, 0] += math.log(factor * REPLICAS / replicas)
    broad, own = (Pool(states, states, weights, 0) for weights in (cooled, noise))
    merged = mixture.merge(None, [None] * MODES, broad, own)
    assert bool(merged.log_weights[0, 0].isfinite()) == counts


@pytest.mark.usefixtures("first_trusted_result")
def test_a_light_mode_stays_apart_from_its_neighbour_at_any_rank(monkeypatch):
    monkeypatch.setattr(target, "_FEW_COMPONENTS", 0)
    model = mixed_signs(150)
    found = equilibrate(model.hamiltonian(), 400, time_limit=None)
    assert found.converged
    assert abs(found.log_partition - model.log_partition) < 4 * found.log_partition_error
