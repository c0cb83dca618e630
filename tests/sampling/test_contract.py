"""What every back end must do under every rule. Without a GPU, Triton runs in its interpreter."""

import pytest
import torch

import spimtorch
from spimtorch import MulticomponentHamiltonian
from tests.helpers import SIGNIFICANCE, all_states, dense_energies, gibbs_p_value, random_model

CHAINS = 4091  # a prime: no multiple of any vector width
SWEEPS = {"heat_bath": 12, "metropolis": 24, "multi_flip": 160}
# Triton's interpreter is slow, so there two rules take only some tests. Metropolis differs from
# heat-bath in nothing but its thresholds, and multi-flip needs too many sweeps for the others.
INTERPRETED = {
    "metropolis": ("test_histogram_matches", "test_a_schedule", "test_a_cold_sweep"),
    "multi_flip": ("test_large_proposals", "test_a_seed_repeats"),
}
PLACES = [
    ("numba", "cpu", []),
    ("torch", "cpu", []),
    ("measured", "cpu", []),
    ("triton", "cpu", []),
    ("triton", "cuda", [pytest.mark.gpu]),
    ("torch", "cuda", [pytest.mark.gpu]),
]


class Measured(torch.nn.Module):
    """Hides the Hamiltonian, so that the sampler can only ask for energies."""

    def __init__(self, h):
        super().__init__()
        self.h, self.num_spins = h, h.num_spins

    def forward(self, spins):
        return self.h(spins)


@pytest.fixture(
    params=[
        pytest.param((backend, device, rule), id=f"{backend}-{device}-{rule}", marks=marks)
        for backend, device, marks in PLACES
        for rule in SWEEPS
    ]
)
def draw(request):
    backend, device, rule = request.param
    if (backend, device) == ("triton", "cpu"):
        request.getfixturevalue("triton_interpreter")
        if not request.function.__name__.startswith(INTERPRETED.get(rule, "test")):
            pytest.skip("too slow in the interpreter")

    def draw(h, chains=CHAINS, sweeps=SWEEPS[rule], **options):
        energy, name = (Measured(h), "auto") if backend == "measured" else (h.to(device), backend)
        return spimtorch.sample(energy, chains, sweeps, rule=rule, backend=name, **options)

    draw.rule, draw.sweeps = rule, SWEEPS[rule]
    return draw


def p_value(h, spins, temperature=1.0, allowed=None):
    return gibbs_p_value(spins, dense_energies(h, all_states(h.num_spins)), temperature, allowed)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_histogram_matches_enumeration_and_a_wrong_temperature_does_not(draw, dtype):
    h = random_model(dtype=dtype)
    samples = draw(h, temperature=1.3)
    assert samples.spins.dtype == samples.energies.dtype == dtype
    assert p_value(h, samples.spins, 1.3) > SIGNIFICANCE
    assert p_value(h, samples.spins, 1.3 * 1.3) < SIGNIFICANCE
    torch.testing.assert_close(samples.energies, h(samples.spins))


@pytest.mark.parametrize(("size", "rank", "bias"), [(1, 1, True), (1, 3, True), (4, 1, False)])
def test_smallest_sizes(draw, size, rank, bias):
    h = random_model(size, rank, bias, torch.float32, seed=2, scale=0.7)
    assert p_value(h, draw(h).spins) > SIGNIFICANCE


def test_clamps_and_one_hot_groups_across_blocks(draw):
    h, states = random_model(11, 3, dtype=torch.float32, scale=0.3), all_states(11)
    groups, clamp = [[9, 2, 7, 5], [3, 10]], {0: 1, 4: -1, 5: -1}
    allowed = (states[:, list(clamp)] == torch.tensor(list(clamp.values()))).all(1)
    for group in groups:
        allowed &= (states[:, group] > 0).sum(1) == 1
    spins = draw(h, clamp=clamp, one_hot=groups, temperature=0.8).spins
    assert p_value(h, spins, 0.8, allowed) > SIGNIFICANCE
    assert p_value(h, spins, 1.1, allowed) < SIGNIFICANCE


@pytest.mark.parametrize("rank", [3, 130])
def test_large_proposals_with_clamps_groups_and_many_components(draw, rank):
    if draw.rule != "multi_flip":
        pytest.skip("it flips one spin at a time")
    h = random_model(18, rank, dtype=torch.float32, scale=0.45 / rank**0.25)
    free, states = [0, 5, 15, 16, 17], torch.ones(32, 18).double()
    states[:, free] = all_states(5)
    clamp = {i: 1 for i in range(18) if i not in free}
    options = {"clamp": clamp, "one_hot": [[5, 17]], "flip_probability": 0.5, "temperature": 2.0}
    spins = draw(h, 1021, 20, **options).spins[:, free]
    energies, allowed = dense_energies(h, states), states[:, 5] != states[:, 17]
    assert gibbs_p_value(spins, energies, 2.0, allowed) > SIGNIFICANCE
    assert gibbs_p_value(spins, energies, 4.0, allowed) < SIGNIFICANCE


def test_each_chain_has_its_own_temperature_and_clamp(draw):
    h, states = random_model(4, 2), all_states(4)
    odd = torch.arange(CHAINS) % 2 == 1
    clamp = torch.zeros(CHAINS, 4)
    clamp[odd, 3] = 1
    spins = draw(
        h, temperature=torch.where(odd, 2.0, 0.6)[None], clamp=clamp, one_hot=[[2, 3]]
    ).spins.cpu()
    one_hot = states[:, 2] != states[:, 3]
    assert p_value(h, spins[~odd], 0.6, one_hot) > SIGNIFICANCE
    assert p_value(h, spins[odd], 2.0, one_hot & (states[:, 3] > 0)) > SIGNIFICANCE


def test_each_chain_has_its_own_fields(draw):
    h, states = random_model(4, 2, dtype=torch.float32), all_states(4)
    kinds = torch.tensor([[0.8, -0.5, 0.6, -0.3], [-0.6, 0.4, -0.2, 0.7]])
    kind = torch.arange(CHAINS) % 3 % 2
    samples = draw(h, fields=kinds[kind], one_hot=[[2, 3]], temperature=1.2)
    spins, one_hot = samples.spins.cpu(), states[:, 2] != states[:, 3]
    energies = dense_energies(h, states) - kinds.double() @ states.T
    for own in range(2):
        assert gibbs_p_value(spins[kind == own], energies[own], 1.2, one_hot) > SIGNIFICANCE
        assert gibbs_p_value(spins[kind != own], energies[own], 1.2, one_hot) < SIGNIFICANCE
    expected = dense_energies(h, spins) - (spins * kinds[kind]).sum(1)
    torch.testing.assert_close(samples.energies.cpu(), expected.float())


@pytest.mark.parametrize("chains", [1, 33])
def test_a_schedule_to_zero_finds_the_ground_state(draw, chains):
    h = MulticomponentHamiltonian([0.1], [[1.0, -1, 1]], [1.0, -1, 1])
    # The biases outweigh the couplings, so one cold visit settles a spin.
    cold = draw.sweeps if draw.rule == "multi_flip" else 1
    schedule = torch.cat([torch.full((2,), 50.0), torch.zeros(cold)])
    assert (draw(h, chains, len(schedule), temperature=schedule).spins.cpu() == h.bias.cpu()).all()


def test_a_seed_repeats_and_recording_and_continuing_change_nothing(draw):
    h = random_model()
    whole = draw(h, 70, 6, seed=0, record_every=2)
    start = draw(h, 70, 4, seed=0)
    kept = start.spins.clone()
    assert torch.equal(draw(h, start.state, 2).spins, whole.spins)
    assert torch.equal(start.spins, kept)
    assert torch.equal(whole.trajectory.spins[1], start.spins.char())
    torch.testing.assert_close(whole.trajectory.energies, h(whole.trajectory.spins))
    usual = draw(h, 70, 1, initial=kept).spins
    for seed in (1, 2**32, 2**64 - 1):
        assert not torch.equal(draw(h, 70, 1, seed=seed, initial=kept).spins, usual)


def test_chains_from_one_state_are_independent(draw):
    h = MulticomponentHamiltonian([0.0], [[0.0]], [0.3])
    spins = draw(h, initial=torch.ones(1)).spins[:, 0].cpu().double()
    centred = (spins - spins.mean()) / spins.std()
    correlations = torch.stack([(centred * centred.roll(lag)).mean() for lag in range(1, 130)])
    assert correlations.abs().max() < 4.9 / CHAINS**0.5  # 129 tests, 1e-4 in all


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_cold_sweep_equals_the_spin_by_spin_rule_at_high_rank(draw, dtype):
    if draw.rule == "multi_flip":
        pytest.skip("its proposals are random")
    h = random_model(70, 130, dtype=dtype, scale=0.1)
    chains = 2 if dtype == torch.float32 else 5  # the CPU has another loop for a few
    start = spimtorch.sample(h, chains, 0).spins
    fields = torch.randn(chains, 70, dtype=dtype, generator=torch.Generator().manual_seed(0))
    expected = start.clone()
    for i in range(70):
        flipped = expected.clone()
        flipped[:, i] *= -1
        costs = dense_energies(h, flipped) - dense_energies(h, expected)
        costs += 2 * expected[:, i] * fields[:, i]
        expected = torch.where(costs[:, None] < 0, flipped, expected)
    swept = draw(h, chains, 1, temperature=0, initial=start, fields=fields)
    assert torch.equal(swept.spins.cpu(), expected)
