"""The layer's loss has the likelihood's gradient, and its chains persist."""

import pytest
import torch
from torch import nn

from spimtorch import BoltzmannLayer, MulticomponentHamiltonian
from spimtorch.optics import LinearSPIM
from tests.distributions.references import allowed_states
from tests.helpers import Interferometer, dense_energies, random_model

GROUPS = [[3, 4]]
STATES = allowed_states(5, None, GROUPS)


def fields_for(rows):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(*rows, 5, generator=generator).double().requires_grad_()


def log_likelihoods(h, fields, temperature):
    return ((fields @ STATES.T - dense_energies(h, STATES)) / temperature).log_softmax(-1)


@pytest.mark.parametrize("case", ["shared", "same batch", "shuffled rows", "relaxed", "light"])
def test_the_mean_gradient_is_that_of_the_likelihood(case):
    """One sweep from the targets would miss it, so the chains must persist."""
    h, temperature = random_model(scale=0.7), nn.Parameter(torch.tensor(1.2).double())
    model = LinearSPIM(h, Interferometer()) if case == "light" else h
    layer = BoltzmannLayer(model, sweeps=1, temperature=temperature, one_hot=GROUPS, seed=0)
    fields = fields_for(() if case in ("shared", "relaxed") else (256,))
    chosen = torch.arange(256) % 3
    spins, log_p = STATES[chosen], log_likelihoods(h, fields, temperature).expand(256, -1)
    exact = -log_p[torch.arange(256), chosen].mean()
    if case == "relaxed":
        shares = (STATES @ fields_for((2,))[1].detach()).softmax(0)
        spins, exact = (shares @ STATES)[None], -shares @ log_p[0]

    def gradient(loss):
        *others, by_fields = torch.autograd.grad(loss, [*h.parameters(), temperature, fields])
        return torch.cat([*(x.flatten() for x in others), by_fields.view(-1, 5).sum(0)])

    generator = torch.Generator().manual_seed(0)
    found = []
    for _ in range(50 if case == "light" else 80):
        if case == "shuffled rows":
            rows = torch.randperm(256, generator=generator)
            loss = layer.loss(spins[rows], fields[rows], rows=rows)
        else:
            loss = layer.loss(spins, fields, relaxed=case == "relaxed")
        found.append(gradient(loss))
    expected = gradient(exact)
    means = torch.stack(found[10:]).unflatten(0, (10, -1)).mean(1)
    tolerance = 6 * means.std(0) / 10**0.5 + 1e-6  # Student's t of 9 degrees, for 29 entries
    assert ((means.mean(0) - expected).abs() < tolerance).all()
    assert not ((found[0] - expected).abs() < tolerance).all()


def test_a_chain_starts_again_when_its_row_has_another_target():
    frozen = random_model(3, 1, bias=False)
    with torch.no_grad():
        frozen.weights.fill_(50)
        frozen.amplitudes.fill_(1)
    layer, up = BoltzmannLayer(frozen, chains=2, jumps=False), torch.ones(2, 3)
    layer.loss(up, 0 * up)
    layer.loss(-up, 0 * up, rows=torch.arange(2))
    assert (layer.chains == 1).all()
    layer.loss(torch.stack([-up[0], up[0]]), 0 * up)
    layer.loss(-up, 0 * up)
    assert layer.chains[:, 0].tolist() == [1, -1]


def test_a_state_dict_resumes_the_chains_and_evaluation_leaves_them():
    layer, resumed = (BoltzmannLayer(5, 2, chains=16, seed=seed) for seed in (2**64 - 1, 1))
    spins, fields = STATES[:8].float(), fields_for((8,)).float()
    layer.loss(spins, fields)
    resumed.load_state_dict(layer.state_dict())
    layer.eval().loss(spins, fields)
    layer.train()
    for _ in range(3):
        assert torch.equal(layer.loss(spins, fields), resumed.loss(spins, fields))
    assert len(layer.chains[:8].unique(dim=0)) > 3


def test_a_network_learns_labels_that_agree():
    torch.manual_seed(0)
    inputs = torch.randn(256, 1)
    labels = (inputs + torch.randn(256, 1)).sign().expand(-1, 4)
    network = nn.Sequential(nn.Linear(1, 4), BoltzmannLayer(4, 2))
    optimiser = torch.optim.Adam(network.parameters(), 0.08)
    for _ in range(60):
        optimiser.zero_grad()
        network[1].loss(labels, network[0](inputs)).backward()
        optimiser.step()
    assert network(inputs).log_prob(labels).mean() > -0.8  # independent labels reach -2


def test_jumps_teach_the_weights_of_separated_modes():
    generator = torch.Generator().manual_seed(0)
    bit = torch.where(torch.arange(200) < 160, 1.0, -1.0)[:, None]
    layer = BoltzmannLayer(40, 1, sweeps=1, seed=0)
    optimiser = torch.optim.Adam(layer.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, 200)
    for _ in range(200):
        optimiser.zero_grad()
        layer.loss(bit * (torch.rand(200, 40, generator=generator) - 0.03).sign()).backward()
        optimiser.step()
        schedule.step()
    assert abs(layer().mean.mean() / 0.94 - (0.8 - 0.2)) < 0.1


def test_chains_find_the_mirror_image_of_the_data():
    layer = BoltzmannLayer(MulticomponentHamiltonian([0.3], torch.ones(1, 20)), seed=0)
    for _ in range(30):
        layer.loss(torch.ones(4, 20))
    assert layer.chains.float().mean().abs() < 4 / 256**0.5


def test_the_loss_follows_a_hook_on_the_layer():
    hooked, plain = (BoltzmannLayer(5, 2, seed=0) for _ in range(2))
    hooked.register_forward_pre_hook(lambda layer, arguments: 3 * arguments[0])
    fields = fields_for((8,))
    assert torch.equal(hooked.loss(STATES[:8], fields), plain.loss(STATES[:8], 3 * fields))


def test_the_loss_refuses_what_it_would_get_wrong():
    layer = BoltzmannLayer(5, 2, chains=4, one_hot=GROUPS)
    spins, fields = STATES[:8], fields_for((8,))
    for arguments, options, message in (
        (((spins + 1) / 2,), {}, "2 \\* x - 1"),
        ((spins.abs(),), {}, "exactly one"),
        ((spins, fields), {}, "raise its argument chains"),
        ((spins[:2], fields[:2]), {"rows": torch.tensor([-1, 0])}, "need a chain"),
        ((spins, fields[:2]), {}, "fields must have shape"),
        ((2 * spins,), {"relaxed": True}, "between"),
    ):
        with pytest.raises(ValueError, match=message):
            layer.loss(*arguments, **options)
    (gradient,) = torch.autograd.grad(layer.loss(spins), layer.model.amplitudes, create_graph=True)
    with pytest.raises(RuntimeError, match="only its first derivative"):
        gradient.sum().backward()
