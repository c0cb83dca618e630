"""`Boltzmann.of` each kind of model, and of light."""

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from spimtorch import Boltzmann, BoltzmannLayer, MulticomponentHamiltonian
from spimtorch.learning.machines import LayeredMachine
from spimtorch.models import LayeredBoltzmannMachine, Layout, RestrictedBoltzmannMachine
from spimtorch.models.blocks import FullRank, LowRank
from spimtorch.optics import SPIM, Emulator, Lens, LinearSPIM
from spimtorch.sampling.equilibrium import rounds
from tests.distributions.references import allowed_states, assert_same, gradients, summed
from tests.helpers import (
    SIGNIFICANCE,
    Interferometer,
    all_states,
    dense_energies,
    gibbs_p_value,
    random_model,
)


class Quartic(MulticomponentHamiltonian):
    def forward(self, spins):
        return super().forward(spins) + 0.02 * (spins @ self.amplitudes[0]) ** 4


class Opaque(Interferometer):
    """A bench that gives no gradient, as a real one."""

    def capture(self, patterns):
        return super().capture(patterns).detach()


def normal(*shape, seed=0):
    return 0.4 * torch.randn(shape, generator=torch.Generator().manual_seed(seed)).double()


def layered(layout):
    within, hidden = FullRank(normal(5, 5), True), LowRank(normal(2), normal(2, 5), normal(2, 3))
    deep = FullRank(normal(3, layout.deep)) if layout.deep else None
    bias = normal(8 + layout.deep, seed=1)
    return LayeredBoltzmannMachine(layout, within, hidden, deep, bias, bias / 2)


def models(name):
    """A model, its states, and their energies."""
    h, states = random_model(), all_states(5)
    if name == "pruned":
        prune.l1_unstructured(h, "amplitudes", 0.3)
    if name == "overridden":
        with torch.no_grad():
            h = Quartic(h.weights, h.amplitudes, h.bias)
    if name == "restricted":
        h = RestrictedBoltzmannMachine(normal(2), normal(2, 5), normal(2, 3), normal(5), normal(3))
    if name == "machine":
        layout = Layout((5,), hidden=3, groups=((0, 1),), open_groups=((2, 3),))
        h, states = (
            LayeredMachine(layered(layout), layout),
            allowed_states(6, None, [[0, 1], [2, 3, 5]]),
        )
        return h, states, h(states[:, :5])
    return h, states, h(states)


@pytest.mark.parametrize("name", ["plain", "pruned", "overridden", "restricted", "machine"])
def test_a_model_gets_the_gradients_of_its_own_energy(name):
    model, states, energies = models(name)
    fields = normal(2, states.shape[1]).requires_grad_()
    d = Boltzmann.of(model, fields, 0.8)
    expected = summed((fields @ states.T - energies) / 0.8, states)
    for found, value in zip((d.log_partition, d.mean, d.entropy()), expected, strict=True):
        assert_same(found, value, [fields, *model.parameters()])


@pytest.mark.parametrize("name", ["overridden", "restricted", "machine"])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_sampled_model_has_the_log_z_of_its_own_energy(name, batch, monkeypatch):
    monkeypatch.setattr(rounds, "_AMPLE_WORK", 0)
    model, states, energies = models(name)
    fields = normal(*batch, states.shape[1])
    d = Boltzmann.of(model, fields, method="sampling", samples=1000, seed=0)
    log_z, means, _ = summed(fields @ states.T - energies, states)
    assert ((d.log_partition - log_z).abs() < 4 * d.log_partition_error + 1e-6).all()
    assert ((d.mean - means).abs() < 4 * d.expectation_error(lambda spins: spins)).all()


@pytest.mark.parametrize("name", ["plain", "overridden", "restricted"])
@pytest.mark.parametrize("method", ["enumeration", "sampling"])
def test_a_distribution_keeps_the_parameters_of_a_functional_call(name, method):
    model, states, _ = models(name)
    layer = BoltzmannLayer(model)
    given = {key: (0.5 * x).detach().requires_grad_() for key, x in model.named_parameters()}
    swapped = {f"model.{key}": x for key, x in given.items()}
    options = {"method": method, "seed": 0}
    d = torch.func.functional_call(layer, swapped, (torch.zeros(3, 5).double(),), options)
    expected = (-torch.func.functional_call(model, given, (states,))).logsumexp(0)
    assert ((d.log_partition - expected).abs() <= 4 * d.log_partition_error).all()
    d.log_partition.sum().backward()
    assert all(x.grad is not None for x in given.values()) and model.weights.grad is None


def test_a_layered_model_is_the_distribution_of_all_its_spins():
    layout = Layout((5,), hidden=3, deep=2)
    model, states = layered(layout), all_states(10)
    expected = (-dense_energies(model.to_hamiltonian(), states)).log_softmax(0)
    torch.testing.assert_close(Boltzmann.of(model).log_prob(states), expected)
    with pytest.raises(ValueError, match="only a bound"):
        Boltzmann.of(LayeredMachine(model, layout))


def test_a_module_may_forbid_states_but_not_be_random():
    class Walled(nn.Module):
        num_spins, noise = 3, 0.0

        def forward(self, spins):
            return torch.where(spins[:, 0] > 0, torch.inf, self.noise * torch.rand(len(spins)))

    walled, fields = Walled(), torch.zeros(3, requires_grad=True)
    entropy = Boltzmann.of(walled, fields).entropy()
    assert (
        entropy.exp().item() == pytest.approx(4) and gradients(entropy, [fields]).isfinite().all()
    )
    walled.noise = 1.0
    with pytest.raises(ValueError, match="dropout"):
        Boltzmann.of(walled).entropy()


@pytest.mark.parametrize("kind", [SPIM, LinearSPIM])
def test_a_bench_without_gradients_trains_every_parameter(kind):
    h, states, bench = random_model(), all_states(5), Opaque()
    fields = normal(2, 5).requires_grad_()
    d = Boltzmann.of(kind(h, bench), fields)
    expected = (fields @ states.T - dense_energies(h, states)).log_softmax(1)[:, 3]
    assert_same(d.log_prob(states[3]), expected, [fields, *h.parameters()], 1e-5)
    assert bench.frames > 32 * h.rank and d.converged


@pytest.mark.parametrize("kind", [SPIM, LinearSPIM])
def test_chains_run_on_the_bench_and_follow_what_it_measures(kind):
    h, states, bench = random_model(3, 2), all_states(3), Opaque()
    fields = 2 * normal(3)
    d = Boltzmann.of(kind(h, bench), fields, method="sampling", seed=0, one_hot=[[1, 2]])
    spins = d.sample((1000,))
    energies, allowed = dense_energies(h, states) - states @ fields, states[:, 1] != states[:, 2]
    assert gibbs_p_value(spins, energies, 1.0, allowed) > SIGNIFICANCE
    assert gibbs_p_value(spins, dense_energies(h, states), 1.0, allowed) < SIGNIFICANCE
    assert bench.frames > 10_000


def test_an_aberration_changes_the_energies_and_gets_its_gradient():
    h, states = random_model(), all_states(5)
    defocus = nn.Parameter(torch.tensor(0.5))
    light = SPIM(h, Emulator(6, lens=Lens(zernike_rad={4: defocus, 5: 0.1})))
    found = Boltzmann.of(light).log_partition
    assert abs(found - Boltzmann.of(h).log_partition) > 0.001
    assert_same(found, (-light(states)).logsumexp(0), [defocus])
    assert any(parameter is defocus for parameter in light.parameters())
    (slope,) = torch.autograd.grad(found, defocus)
    with torch.no_grad():
        defocus += 1e-6
        assert ((Boltzmann.of(light).log_partition - found) / 1e-6 / slope - 1).abs() < 1e-3


@pytest.mark.parametrize("through", ["numbers", "light"])
def test_vmap_and_grad_on_energies(through):
    h, states = random_model(), all_states(5)[:6]
    model = h if through == "numbers" else SPIM(h)
    expected = dense_energies(h, states)
    torch.testing.assert_close(torch.func.vmap(model)(states), expected)
    if through == "light":
        assert model.frames_used == 6 * model.frames_per_state

    def energy(parameters, spins):
        return torch.func.functional_call(model, parameters, (spins,))

    parameters = {name: x.detach() for name, x in model.named_parameters()}
    each = torch.func.vmap(torch.func.grad(energy), (None, 0))(parameters, states)
    third = torch.autograd.grad(expected[2], list(h.parameters()))
    torch.testing.assert_close([x[2] for x in each.values()], list(third))
    doubled = {name: torch.stack([x, 2 * x]) for name, x in parameters.items()}
    torch.testing.assert_close(torch.func.vmap(energy, (0, None))(doubled, states)[0], expected)
    torch.testing.assert_close(model(states), expected)
    with pytest.raises(ValueError, match="-1 or \\+1"):
        torch.func.vmap(model)(states / 2)
    relaxed = torch.func.grad(lambda spins: model(spins, validate=False))(states[0] / 2)
    torch.testing.assert_close(relaxed, -(h.to_dense() @ states[0] / 2 + h.bias))
