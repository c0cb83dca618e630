"""Enumeration and quadrature, against plain sums over all states."""

import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import Bernoulli, Independent, kl_divergence

from spimtorch import Boltzmann, MulticomponentHamiltonian
from spimtorch.distributions import enumeration, quadrature
from tests.distributions.references import (
    allowed_states,
    assert_same,
    block_sums,
    leaves,
    log_weights,
    summed,
)
from tests.helpers import SIGNIFICANCE, all_states, gibbs_p_value

TOLERANCE = {"enumeration": 1e-9, "quadrature": 1e-3}
RULES = {"clamp": {0: 1, 5: -1}, "one_hot": [[2, 5, 6, 3], [4, 7]]}
methods = pytest.mark.parametrize("method", TOLERANCE)


def pair(spins):
    return (spins[..., 0] * spins[..., 1] + spins[..., 2]).exp()


@pytest.fixture(params=["whole", "in chunks"])
def chunks(request, monkeypatch):
    if request.param == "in chunks":
        monkeypatch.setattr(enumeration, "_NUMBERS_AT_ONCE", 2**14)
        monkeypatch.setattr(quadrature, "_FIELDS_AT_ONCE", 2**14)


@methods
@pytest.mark.parametrize("rules", [{}, RULES], ids=["free", "clamps and groups"])
@pytest.mark.usefixtures("chunks")
def test_values_and_gradients(method, rules):
    tensors = leaves(12, 2, (2, 1), positive=method == "quadrature")
    states = allowed_states(12, **rules)
    logits = log_weights(*tensors, states)
    d = Boltzmann(*tensors, method=method, **rules)
    assert (d.batch_shape, d.event_shape, d.method, d.converged) == ((2, 1), (12,), method, True)
    for found, expected in zip(
        (d.log_partition, d.mean, d.entropy()), summed(logits, states), strict=True
    ):
        assert_same(found, expected, tensors, TOLERANCE[method])
    assert ((d.log_partition - logits.logsumexp(-1)).abs() <= d.log_partition_error).all()
    log_p = logits.log_softmax(-1)[..., :7].movedim(-1, 0)
    assert_same(d.log_prob(states[:7, None, None]), log_p, tensors, TOLERANCE[method])
    assert torch.equal(d.mode, states[logits.argmax(-1)])
    if method == "enumeration":
        assert_same(d.expectation(pair), logits.softmax(-1) @ pair(states), tensors)
        assert not d.expectation_error(pair).any()


@methods
def test_every_parameter_and_the_clamp_may_have_a_batch(method):
    weights, amplitudes, bias, temperature = leaves(6, 2, (3,), positive=True)
    scales = torch.tensor([[1.0], [0.5]]).double()
    batched = weights * scales[..., None], amplitudes * bias[:, None], bias, temperature / scales
    clamp = torch.tensor([[0, 0, 0, 0, 0, 1], [-1, 0, 1, 0, 0, 1], [1, 0, 0, -1, 0, 1]])
    states = allowed_states(6, one_hot=[[2, 3, 4]])
    breaks = (clamp[:, None] * states < 0).any(-1)
    logits = log_weights(*batched, states).masked_fill(breaks, -1e9)
    d = Boltzmann(*batched, clamp=clamp, one_hot=[[2, 3, 4]], method=method)
    tensors = [weights, amplitudes, bias, temperature]
    for found, expected in zip(
        (d.log_partition, d.mean, d.entropy()), summed(logits, states), strict=True
    ):
        assert_same(found, expected, tensors, TOLERANCE[method])
    assert torch.equal(d.log_prob(states[:, None, None]).isneginf()[:, 0].T, breaks)
    assert d.log_prob(torch.ones(6)).isneginf().all()
    spins = d.sample((3000,))
    for row, column in ((0, 0), (1, 2)):
        energies = -log_weights(*batched, all_states(6))[row, column]
        allowed = d.log_prob(all_states(6)[:, None, None])[:, row, column].isfinite()
        assert gibbs_p_value(spins[:, row, column], energies, 1.0, allowed) > SIGNIFICANCE
        assert gibbs_p_value(spins[:, row, column], energies, 3.0, allowed) < SIGNIFICANCE


@methods
def test_first_and_second_derivatives_match_finite_differences(method):
    tensors = leaves(4, 1, positive=True) if method == "quadrature" else leaves(4, 2, (2,))
    logits = torch.tensor([0.3, -1.0, 0.5, 2.0]).double()

    def quantities(*parts):
        d = Boltzmann(*parts, one_hot=[[1, 2]], method=method)
        values = [d.log_prob(torch.tensor([1, -1, 1, 1])), d.mean, d.entropy()]
        values += [kl_divergence(d, Bernoulli(logits=logits))]
        values += [d.expectation(pair)] if method == "enumeration" else []
        return torch.cat([value.flatten() for value in values])

    assert gradcheck(quantities, tensors, fast_mode=True)
    assert gradgradcheck(quantities, tensors, fast_mode=True)


def test_quadrature_has_the_second_derivatives_of_a_thousand_spins_in_two_modes():
    sizes = torch.tensor([900, 100])
    weights = torch.tensor([1.4, 0.6]).double()
    columns = torch.tensor([[1.0, 1.0], [0.2, -2.0]]).double() / 1000**0.5
    tensors = weights, columns, torch.tensor([0.001, -0.003]).double(), torch.tensor(1.0).double()

    def found(weights, columns, bias, temperature):
        spread = (x.repeat_interleave(sizes, -1) for x in (columns, bias))
        d = Boltzmann(weights, *spread, temperature)
        assert d.method == "quadrature"
        return d.log_partition

    def expected(*parts):
        return block_sums(*parts, sizes.tolist())[0].logsumexp(0)

    hessians = (torch.autograd.functional.hessian(f, tensors) for f in (found, expected))
    torch.testing.assert_close(*hessians, rtol=1e-3, atol=1e-3)


def test_quadrature_differentiates_components_that_coincide_or_vanish():
    weights, amplitudes, bias, temperature = leaves(6, 3, positive=True)
    with torch.no_grad():
        amplitudes[1] = amplitudes[0]
        weights[2] = 1e-6
    tensors = [weights, amplitudes, bias, temperature]
    expected = summed(log_weights(*tensors, all_states(6)), all_states(6))[1]
    assert_same(Boltzmann(*tensors, method="quadrature").mean, expected, tensors, 2e-3)


@methods
def test_kl_divergences(method):
    tensors = leaves(7, 2, positive=True)
    others = leaves(7, 3, (4,), seed=1)
    logits = torch.randn(4, 7, generator=torch.Generator().manual_seed(2)).double().requires_grad_()
    states = all_states(7)
    independent = Independent(Bernoulli(logits=logits), 1)
    cases = [
        (Boltzmann(*tensors, method=method), log_weights(*tensors, states).log_softmax(-1)),
        (Boltzmann(*others), log_weights(*others, states).log_softmax(-1)),
        (independent, independent.log_prob((states[:, None] + 1) / 2).T),
    ]
    for first, second in ((0, 1), (1, 0), (0, 2), (2, 0), (2, 1)):
        (p, log_p), (q, log_q) = cases[first], cases[second]
        expected = (log_p.exp() * (log_p - log_q)).sum(-1)
        assert_same(kl_divergence(p, q), expected, [*tensors, *others, logits], TOLERANCE[method])


def test_a_kl_divergence_is_infinite_where_the_second_forbids_a_state_of_the_first():
    parts = leaves(4, 2)

    def finite(own, other):
        return bool(kl_divergence(Boltzmann(*parts, **own), Boltzmann(*parts, **other)).isfinite())

    group, pinned = {"one_hot": [[0, 1, 2]]}, {"clamp": {3: 1}}
    assert finite(group, {}) and finite(group, group) and finite(pinned | group, pinned)
    assert finite({"one_hot": [[0, 1]], "clamp": {2: -1}}, group)
    assert finite({"clamp": {0: 1, 1: -1, 2: -1}}, group)
    certain = Bernoulli(torch.tensor([0.5, 0.5, 0.5, 1.0]))
    assert kl_divergence(certain, Boltzmann(*parts, **pinned)).isfinite()
    assert not finite({}, group) and not finite(group, pinned)
    assert not finite({"one_hot": [[0, 1]]}, group) and not finite({"clamp": {3: -1}}, pinned)


def test_fields_and_couplings_of_thousands_of_nats_that_oppose_each_other():
    tensors = leaves(8, 2, (3,))
    strong = [300 * tensors[0], tensors[1], 900 * tensors[2], tensors[3]]
    states = all_states(8)
    d = Boltzmann(*strong)
    for found, expected in zip(
        (d.log_partition, d.mean), summed(log_weights(*strong, states), states), strict=False
    ):
        assert_same(found, expected, tensors)


@pytest.mark.parametrize("method", [*TOLERANCE, "sampling"])
def test_results_follow_an_optimiser_and_outlive_a_first_look_without_gradients(method):
    tensors = leaves(5, 1, positive=True)
    d = Boltzmann(*tensors, method=method, seed=0)
    with torch.inference_mode():
        assert d.converged
    for _ in range(2):
        d.log_partition.backward()
        d.mean.sum().backward()
        expected = log_weights(*tensors, all_states(5)).logsumexp(-1)
        assert abs(d.log_partition - expected) < 1e-3
        with torch.no_grad():
            tensors[2] += 3


@methods
def test_float32_keeps_a_log_p_that_is_the_difference_of_large_numbers(method):
    bias = torch.tensor([-1e9, 0, 0])
    d = Boltzmann([1e-9], torch.ones(1, 3), bias, method=method)
    assert d.log_prob(-torch.ones(3)).item() == pytest.approx(-math.log(4), abs=1e-4)
    assert d.entropy().item() == pytest.approx(math.log(4), abs=1e-4)


def test_torch_func_transforms_an_enumeration_and_refuses_the_rest():
    weights, amplitudes, bias, temperature = (x.detach() for x in leaves(9, 2, (3,)))

    def log_z(bias, **options):
        return Boltzmann(weights, amplitudes, bias, temperature, **options).log_partition

    def expected(bias):
        return log_weights(weights, amplitudes, bias, temperature, all_states(9)).logsumexp(-1)

    hessians = (torch.func.vmap(torch.func.hessian(f))(bias) for f in (log_z, expected))
    torch.testing.assert_close(*hessians)
    with pytest.raises(RuntimeError, match="only under enumeration"):
        torch.func.grad(log_z)(bias[0], method="sampling")


def test_expanding_seeds_dtypes_and_autocast():
    parts = [x.detach().float() for x in leaves()]
    d = Boltzmann(*parts, seed=1)
    first = d.sample((20, 2))
    assert first.shape == (20, 2, 5) and first.dtype == d.entropy().dtype == torch.float32
    assert d.sample().shape == (5,) and d.sample((0,)).shape == (0, 5)
    assert not torch.equal(first, d.sample((20, 2)))
    assert torch.equal(first, Boltzmann(*parts, seed=1).sample((20, 2)))
    wide = d.expand((30,))
    assert wide.log_prob(first[0, 0]).shape == (30,) and len(wide.sample().unique(dim=0)) > 3
    with torch.autocast("cpu"):
        inside = d.log_prob(first)
    assert torch.equal(inside, d.log_prob(first))
    plain = Boltzmann([1.0], [[1.0, 1.0]]).log_partition
    assert plain.item() == pytest.approx(math.log(2 * math.exp(2) + 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bias": torch.zeros(4)}, r"shape \[..., 3\]"),
        ({"bias": torch.zeros(4, 3), "temperature": torch.ones(5)}, "do not broadcast"),
        ({"bias": torch.full((3,), math.nan)}, "must be finite"),
        ({"temperature": 0}, "positive"),
        ({"weights": torch.ones(2)}, "shapes"),
        ({"clamp": torch.zeros(3, requires_grad=True)}, "no gradient reaches a clamp"),
        ({"clamp": {0: 1, 1: 1}, "one_hot": [[0, 1]]}, "no state"),
        ({"weights": -torch.ones(1), "method": "quadrature"}, "positive"),
        ({"amplitudes": torch.ones(1, 30), "method": "enumeration"}, "at most"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Boltzmann(**{"weights": torch.ones(1), "amplitudes": torch.ones(1, 3)} | options).entropy()


def test_bits_and_functions_of_a_wrong_shape_are_refused():
    d = Boltzmann(*leaves(batch=(2,)))
    with pytest.raises(ValueError, match="2 \\* x - 1"):
        d.log_prob(torch.tensor([0, 1, 0, 1, 1]))
    with pytest.raises(ValueError, match="must return a shape"):
        d.expectation(lambda spins: spins.sum(1)[:, 0])


def test_an_overridden_energy_is_refused_rather_than_ignored():
    class Doubled(Boltzmann):
        def energy(self, spins):
            return 2 * super().energy(spins)

    with pytest.raises(TypeError, match="give it to Boltzmann"):
        Doubled(*leaves())


def test_the_hamiltonian_warns_that_it_cuts_a_graph(recwarn):
    weights, amplitudes, bias, _ = leaves()
    with pytest.warns(UserWarning, match="the given bias. spimtorch.Boltzmann"):
        h = MulticomponentHamiltonian(weights.detach(), amplitudes.detach(), 2 * bias)
    h.reduced(0).fold_bias().orthogonalised().quadratic_part()
    assert not recwarn
