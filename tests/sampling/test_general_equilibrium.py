"""`equilibrate` follows an energy that a user changed, against enumeration and exact sums."""

import math

import numpy as np
import pytest
import torch
from scipy.special import gammaln, logsumexp, softmax
from torch import nn
from torch.nn.utils import parametrize, prune

from spimtorch import MulticomponentHamiltonian, equilibrate
from spimtorch.optics import optical_layer
from spimtorch.sampling import ConvergenceWarning, phase_diagram
from spimtorch.sampling.equilibrium import modes
from tests.helpers import (
    SIGNIFICANCE,
    all_states,
    dense_energies,
    gibbs_p_value,
    random_model,
    random_spins,
)

pytestmark = [
    pytest.mark.filterwarnings("error::spimtorch.sampling.ConvergenceWarning"),
    pytest.mark.usefixtures("first_trusted_result"),
]
STATES = all_states(9)
GROUPS = [[7, 2, 5], [3, 8]]
CLAMP = {0: 1, 5: -1}


def triples(spins):
    return 0.8 * (spins[..., :-2] * spins[..., 1:-1] * spins[..., 2:]).sum(-1)


class Overridden(MulticomponentHamiltonian):
    def forward(self, spins):
        return super().forward(spins) + triples(spins)


class Wrapper(nn.Module):
    def __init__(self, inner, extra=triples):
        super().__init__()
        self.inner = inner
        self.extra = extra
        self.num_spins = inner.num_spins

    def forward(self, spins):
        return self.inner(spins) + self.extra(spins)


@torch.no_grad()
def overridden(h):
    return Overridden(h.weights, h.amplitudes, h.bias, h.offset)


def hooked(h, extra=triples):
    h.register_forward_hook(lambda _, inputs, energies: energies + extra(inputs[0]))
    return h


@pytest.mark.parametrize(
    ("change", "method"),
    [(overridden, "auto"), (hooked, "auto"), (Wrapper, "auto"), (overridden, "tempering")],
)
def test_a_changed_energy_matches_enumeration_with_clamps_groups_and_temperature(
    change, method, monkeypatch
):
    monkeypatch.setattr(modes, "_SETTLING_SWEEPS", 4)  # ample for 32 allowed states
    plain = dense_energies(random_model(9), STATES).detach()
    energies = plain + triples(STATES)
    allowed = (STATES[:, 0] == 1) & (STATES[:, 5] == -1)
    for group in GROUPS:
        allowed &= (STATES[:, group] > 0).sum(1) == 1
    h = change(random_model(9))
    found = equilibrate(h, 1000, 1.7, clamp=CLAMP, one_hot=iter(GROUPS), method=method)
    assert found.converged and found.method == method.replace("auto", "enumeration")
    log_z = (-energies[allowed] / 1.7).logsumexp(0)
    assert abs(found.log_partition - log_z) < 4 * found.log_partition_error < 0.1
    assert gibbs_p_value(found.spins, energies, 1.7, allowed) > SIGNIFICANCE
    assert gibbs_p_value(found.spins, plain, 1.7, allowed) < SIGNIFICANCE
    torch.testing.assert_close(found.energies, h(found.spins))


def test_a_narrow_well_beyond_a_first_order_transition_gets_its_weight():
    size, depth = 24, 0.65
    pattern = random_spins(size, dtype=torch.float32)  # which no parameter gives away
    h = MulticomponentHamiltonian([0.0], torch.ones(1, size))
    hooked(h, lambda spins: -depth * size * (spins @ pattern / size) ** 8)
    ups = np.arange(size + 1)
    overlaps = 2 * ups / size - 1
    terms = gammaln(size + 1) - gammaln(ups + 1) - gammaln(size - ups + 1)
    terms += depth * size * overlaps**8
    exact = softmax(terms) @ (np.abs(overlaps) > 0.7)
    found = equilibrate(h, 400, time_limit=None)
    assert found.converged and 0.3 < exact < 0.7
    assert abs(found.log_partition - logsumexp(terms)) < 4 * found.log_partition_error
    share = ((found.spins @ pattern).abs() > 0.7 * size).double().mean()
    assert abs(share - exact) < 4 * 0.5 / math.sqrt(found.effective_count)


def test_a_changed_energy_without_time_is_not_called_converged():
    with pytest.warns(ConvergenceWarning, match="longer time_limit"):
        found = equilibrate(hooked(random_model(60)), 20, time_limit=1e-6)
    assert not found.converged and found.spins.shape == (20, 60)


def test_enumeration_leaves_out_forbidden_states_and_takes_a_full_clamp():
    h = hooked(random_model(9), lambda spins: torch.where(spins.sum(-1) == 1, 0, torch.inf))
    energies = dense_energies(h, STATES).detach()
    found = equilibrate(h, 100)
    assert (found.spins.sum(1) == 1).all()
    assert found.log_partition == pytest.approx((-energies[STATES.sum(1) == 1]).logsumexp(0))
    assert equilibrate(h, 2, clamp=found.spins[0]).log_partition == pytest.approx(
        -found.energies[0]
    )
    with pytest.raises(ValueError, match="finite energies"):
        equilibrate(h, method="tempering")


@pytest.mark.parametrize("change", [overridden, Wrapper])
def test_a_phase_diagram_follows_a_changed_energy(change):
    energies = dense_energies(random_model(9), STATES).detach() + triples(STATES)
    diagram = phase_diagram(change(random_model(9)), [0.3, 2.0])
    for index, temperature in enumerate(diagram.temperatures):
        exact = (-energies / temperature).softmax(0) @ energies / 9
        assert abs(diagram.values["energy"][index] - exact) < 4.5 * diagram.errors["energy"][index]


def pruned(h):
    prune.l1_unstructured(h, "amplitudes", 0.4)
    h.amplitudes_orig.data.mul_(1.5)  # as an optimiser would, after the last call
    return h


def parametrised(h):
    return parametrize.register_parametrization(h, "amplitudes", nn.Tanh())


@pytest.mark.parametrize(
    "wrap", [pruned, parametrised, lambda h: torch.compile(h, backend="eager")]
)
def test_the_same_quadratic_energy_keeps_the_fast_path(wrap):
    h = random_model(9, 2)
    h.weights.data.abs_()
    found = equilibrate(wrap(h), 10)
    assert found.method == "quadrature"
    assert abs(found.log_partition - (-h(STATES)).logsumexp(0)) < found.log_partition_error


def test_measured_and_noisy_energies_are_refused():
    layer = optical_layer(random_model(), "ideal")
    for measured in (layer, Wrapper(layer), triples):
        with pytest.raises(TypeError, match="take measured energies"):
            equilibrate(measured)
    with pytest.raises(ValueError, match="same energy each time"):
        equilibrate(Wrapper(random_model(), lambda spins: torch.rand(len(spins))))
    with pytest.raises(ValueError, match="not overridden or hooked"):
        equilibrate(hooked(random_model()), method="quadrature")
