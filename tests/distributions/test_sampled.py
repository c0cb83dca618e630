"""Estimates from samples, within their Monte Carlo errors of exact sums."""

import pytest
import torch
from torch.distributions import Bernoulli, kl_divergence

from spimtorch import Boltzmann
from spimtorch.distributions import annealing, sampled
from spimtorch.sampling import ConvergenceWarning
from spimtorch.sampling.equilibrium import rounds
from tests.distributions.references import allowed_states, block_sums, leaves, log_weights
from tests.helpers import SIGNIFICANCE, all_states, gibbs_p_value

SIZES = torch.tensor([900, 100])


@pytest.fixture(autouse=True)
def first_trusted_result(monkeypatch):
    monkeypatch.setattr(rounds, "_AMPLE_WORK", 0)


def assert_within_errors(d, tensors, logits, function, values):
    """log Z, ⟨f⟩ and their gradients, of the batch's first row.

    A gradient is a mean of terms over the samples, whose exact variance gives its tolerance.
    """
    logits = logits.reshape(-1, logits.shape[-1])[0]
    shares = logits.softmax(0).detach()
    log_z = d.log_partition.flatten()[0]
    assert abs(log_z - logits.logsumexp(0)) < 4 * d.log_partition_error.flatten()[0]
    average = d.expectation(function).flatten()[0]
    error = d.expectation_error(function).flatten()[0]
    assert abs(average - shares @ values) < 4 * error
    centred = values - shares @ values
    effective = shares @ centred.square() / error**2
    for tensor in tensors:
        direction = torch.randn(tensor.shape, generator=torch.Generator().manual_seed(0)).double()
        probe = torch.zeros_like(logits, requires_grad=True)
        (pulled,) = torch.autograd.grad(logits, tensor, probe, create_graph=True)
        (scores,) = torch.autograd.grad((pulled * direction).sum(), probe, retain_graph=True)
        for found, terms in ((log_z, scores), (average, centred * (scores - shares @ scores))):
            (gradient,) = torch.autograd.grad(found, tensor, retain_graph=True)
            spread = (shares @ (terms - shares @ terms).square() / effective).sqrt()
            assert abs((gradient * direction).sum() - shares @ terms) < 4.5 * spread


def two_modes(bias):
    """N = 1,000, with weights of both signs; as blocks, and as the tensors of `Boltzmann`."""
    columns = torch.tensor([[1.0, 1.0], [0.2, -2.0]]) / 1000**0.5
    parts = torch.tensor([1.5, -0.8]), columns, torch.tensor(bias), torch.tensor(1.0)
    tensors = [part.double().requires_grad_() for part in parts]
    spread = [x.repeat_interleave(SIZES, -1) for x in tensors[1:3]]
    return tensors, (tensors[0], *spread, tensors[3])


def test_a_thousand_spins_with_separated_modes_and_mixed_signs():
    tensors, given = two_modes([0.001, -0.003])
    logits, sums, ways = block_sums(*tensors, SIZES.tolist())
    d = Boltzmann(*given, seed=0, samples=1000)
    assert d.method == "sampling" and d.converged
    assert_within_errors(d, tensors, logits, lambda spins: spins.mean(-1), sums.sum(1) / 1000)
    entropy = -logits.softmax(0) @ (logits.log_softmax(0) - ways)
    assert abs(d.entropy() - entropy) < 4 * d.log_partition_error.hypot(
        d.expectation_error(d.energy)
    )
    assert (d.mode == 1).all()


def test_a_batch_is_annealed_together_with_clamps_and_groups(monkeypatch):
    monkeypatch.delattr(sampled, "equilibrate")
    tensors = leaves(8, 3, (5,))
    rules = {"clamp": {0: 1}, "one_hot": [[2, 5, 6]]}
    states = allowed_states(8, **rules)
    logits = log_weights(*tensors, states)
    d = Boltzmann(*tensors, **rules, method="sampling", samples=4000, seed=0)
    assert d.converged
    assert_within_errors(
        d, tensors, logits, lambda x: x[..., 1] * x[..., 3], states[:, 1] * states[:, 3]
    )
    assert ((d.log_partition - logits.logsumexp(-1)).abs() < 4 * d.log_partition_error).all()
    assert torch.equal(d.mode, states[logits.argmax(-1)])
    spins = d.sample((3000,))
    energies = -log_weights(*tensors, all_states(8))
    allowed = d.log_prob(all_states(8)[:, None])[:, 0].isfinite()
    assert gibbs_p_value(spins[:, 4], energies[4], 1.0, allowed) > SIGNIFICANCE
    assert gibbs_p_value(spins[:, 4], energies[3], 1.0, allowed) < SIGNIFICANCE


def test_the_errors_of_a_batch_are_those_of_its_scatter():
    weights, amplitudes, bias, temperature = leaves(12, 4)
    exact = Boltzmann(weights, amplitudes, bias, temperature).log_partition
    d = Boltzmann(weights, amplitudes, bias.expand(200, -1), temperature, method="sampling", seed=0)
    scores = (d.log_partition - exact) / d.log_partition_error
    assert 0.5 < scores.square().mean().sqrt() < 1 + 4 / 400**0.5  # they err on the safe side
    assert abs(scores.mean()) < 4 / 200**0.5


def test_each_row_of_a_batch_weighs_its_own_modes():
    sizes = [150, 50]
    columns = torch.tensor([[1.0, 1.0], [0.2, -2.0]]).double() / 200**0.5
    weights, bias = (
        torch.tensor([2.0, -0.8]).double(),
        torch.tensor([[0.004, 0], [-0.1, 0]]).double(),
    )
    logits, sums, _ = block_sums(weights, columns, bias, 1.0, sizes)
    spread = (x.repeat_interleave(torch.tensor(sizes), -1) for x in (columns, bias))
    d = Boltzmann(weights, *spread, seed=0, samples=256)
    assert d.converged
    assert ((d.log_partition - logits.logsumexp(1)).abs() < 4 * d.log_partition_error).all()

    def up(spins):
        return spins.sum(-1) > 0

    expected = logits.softmax(1) @ (sums.sum(1) > 0).double()
    assert ((d.expectation(up) - expected).abs() <= 4 * d.expectation_error(up) + 1e-6).all()


def test_scouts_reveal_a_narrow_well_that_annealing_misses(monkeypatch):
    class Well(torch.nn.Module):
        num_spins = 30

        def forward(self, spins):
            return -25 * (spins.mean(-1) > 0.9)

    def unavailable(*arguments):
        raise LookupError("in doubt")

    monkeypatch.setattr(annealing, "_MOST_STEPS", 8)
    monkeypatch.setattr(annealing, "_fields_like", lambda spins, rows: 0.0 * spins[:, 0])
    monkeypatch.setattr(sampled, "_equilibrate", unavailable)
    with pytest.raises(LookupError, match="in doubt"):
        Boltzmann.of(Well(), torch.zeros(2, 30), seed=0).entropy()


def test_a_kl_divergence_from_independent_spins_needs_samples_only_for_log_z():
    tensors = leaves(8, 3)
    q = Bernoulli(logits=torch.linspace(-1, 1, 8).double())
    d = Boltzmann(*tensors, method="sampling", seed=0)
    exact = Boltzmann(*tensors)
    gap = kl_divergence(q, d) - kl_divergence(q, exact)
    assert gap.item() == pytest.approx((d.log_partition - exact.log_partition).item(), abs=1e-7)


@pytest.mark.parametrize("name", ["log_partition", "mean"])
def test_a_second_derivative_raises_but_a_graph_of_the_first_does_not(name):
    tensors = leaves(6, 2, (2,))
    value = getattr(Boltzmann(*tensors, method="sampling", seed=0), name).sum()
    (gradient,) = torch.autograd.grad(value, tensors[2], create_graph=True)
    with pytest.raises(RuntimeError, match="only its first derivative"):
        gradient.sum().backward()


def test_the_mean_of_a_rare_spin_is_resolved():
    weights, amplitudes, bias, _ = leaves(8, 2, (2,), scale=0.1)
    found, exact = (
        1 + Boltzmann(weights, amplitudes, bias - 4, method=method, seed=0).mean
        for method in ("sampling", "enumeration")
    )
    assert exact.max() < 1 / 128 and (found / exact - 1).abs().max() < 0.01


def test_running_out_of_time_is_not_silent():
    d = Boltzmann(*two_modes([0.001, -0.003])[1], time_limit=1e-3, samples=16)
    with pytest.warns(ConvergenceWarning, match="1 of 1"):
        assert not d.converged
