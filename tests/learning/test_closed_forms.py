"""The hand-written gradients and sums of the CPU, against autograd and torch."""

import pytest
import torch

from spimtorch.kernels.independent import draw_spins, summed_out
from spimtorch.learning import ContrastiveDivergence, PersistentContrastiveDivergence
from spimtorch.learning.machines import HiddenMachine, VisibleMachine
from spimtorch.learning.optim import LeanAdam
from spimtorch.models import Layout, RestrictedBoltzmannMachine
from spimtorch.sampling import Chains, Sampler
from tests.helpers import SIGNIFICANCE, all_states, gibbs_p_value, random_model, random_spins

FEATURES, CLASSES = 70, 3


def machine_of(kind, centred):
    size, generator = FEATURES + CLASSES, torch.Generator().manual_seed(1)
    if kind == "hidden":
        shapes = (5,), (5, size), (5, 37), (size,), (37,)
        parts = (0.3 * torch.randn(shape, generator=generator) for shape in shapes)
        layout = Layout((FEATURES,), CLASSES, 37)
        machine = HiddenMachine(RestrictedBoltzmannMachine(*parts), layout)
    else:
        h = random_model(size, 35, bias=kind != "no bias", scale=0.1)
        h.weights.data[4] = 0
        machine = VisibleMachine(h, Layout((FEATURES,), CLASSES))
    if centred and kind != "no bias":
        machine.centre(torch.rand(size, generator=generator).to(machine.model.weights) - 0.6)
    if centred and kind == "hidden":
        machine.centre_hidden(torch.rand(37, generator=generator) - 0.6)
    return machine


@pytest.mark.parametrize("label_weight", [0.0, 3.0])
@pytest.mark.parametrize("persistent", [False, True])
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("kind", ["visible", "no bias", "hidden"])
def test_loss_gradient_and_chains_are_those_of_autograd(kind, centred, persistent, label_weight):
    outcomes = []
    for closed in (False, True):
        machine = machine_of(kind, centred)
        options = {"sweeps": 2, "generative_weight": 0.7, "label_weight": label_weight}
        learner = ContrastiveDivergence(machine, **options)
        if persistent:
            learner = PersistentContrastiveDivergence(machine, chains=33, **options)
        learner.fast_path = closed
        for seed in range(2):
            batch = random_spins(45, FEATURES + CLASSES, seed=seed).to(machine.model.weights)
            batch[:, FEATURES:] = 2 * torch.eye(CLASSES)[torch.arange(45) % CLASSES] - 1
            loss = learner.training_step(batch, seed)
            assert learner.paths["gradient"] == ("closed form" if closed else "autograd")
            (2 * loss).backward()
        outcomes.append([loss, learner.chains.spins, *(p.grad for p in learner.parameters())])
    tolerance = 1e-4 if kind == "hidden" else 1e-9
    torch.testing.assert_close(*outcomes, rtol=tolerance, atol=tolerance)


def test_a_subclass_keeps_its_own_loss():
    class Doubled(ContrastiveDivergence):
        def generative_loss(self, spins):
            return 2 * super().generative_loss(spins)

    losses = []
    for kind in (ContrastiveDivergence, Doubled):
        learner = kind(machine_of("visible", True), sampler=Sampler())
        losses.append(learner.training_step(random_spins(9, FEATURES + CLASSES), 0))
    torch.testing.assert_close(losses[1], 2 * losses[0])


@pytest.mark.parametrize("size", [1, 32, 5000])
def test_summing_spins_out_matches_float64_with_two_derivatives(size):
    generator = torch.Generator().manual_seed(0)
    fields = torch.randn(4, size, generator=generator) * torch.tensor([[0], [0.1], [3], [300]])
    shifts, outcomes = torch.randn(3, size, generator=generator), []
    for dtype in (torch.float32, torch.float64):
        given = [x.to(dtype, copy=True).requires_grad_() for x in (fields, shifts)]
        sums = summed_out(*given)
        plain = torch.autograd.grad(sums.sum(), given, retain_graph=True)
        first = torch.autograd.grad(sums.sum(), given[0], create_graph=True)[0]
        second = torch.autograd.grad(first.sum(), given[0])[0]
        outcomes.append([x.double() for x in (sums, *plain, second)])
    torch.testing.assert_close(*outcomes, rtol=1e-5, atol=1e-4)
    torch.testing.assert_close(torch.func.vmap(summed_out)(fields), summed_out(fields))


def test_independent_spins_follow_their_fields_across_vectors_and_layers():
    fields = torch.linspace(-1, 1, 70).expand(20_000, -1)
    layers = [draw_spins(fields, Chains(fields, 3), 5, layer, None) for layer in range(2)]
    chosen = [0, 1, 32, 69]
    spins = torch.cat([layer[:, chosen] for layer in layers], dim=1)
    energies = -all_states(8) @ fields[0, chosen].repeat(2).double()
    assert gibbs_p_value(spins, energies) > SIGNIFICANCE > gibbs_p_value(spins, energies, 1.2)


def test_the_lean_adam_is_torchs():
    outcomes = []
    for kind in (torch.optim.Adam, LeanAdam):
        h = random_model()
        optimiser = kind(h.parameters(), lr=0.1, weight_decay=0.01, fused=True)
        for seed in range(3):
            optimiser.zero_grad()
            h(random_spins(4, 5, seed=seed)).sum().backward()
            optimiser.step()
        outcomes.append([h.state_dict(), optimiser.state_dict()["state"]])
    torch.testing.assert_close(*outcomes, rtol=0, atol=0)
