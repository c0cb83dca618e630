"""`equilibrate` and the phase diagrams, against enumeration and exact sums over blocks."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import spimtorch
from experiments.block_models import BlockModel, curie_weiss, four_patterns
from experiments.equilibrium import deviations, multimodal_models
from spimtorch import MulticomponentHamiltonian, equilibrate
from spimtorch.optics import optical_layer
from spimtorch.sampling import (
    ConvergenceWarning,
    PhaseDiagram,
    binder_crossing,
    observables,
    phase_diagram,
)
from spimtorch.sampling.equilibrium import modes, rounds
from spimtorch.sampling.equilibrium.target import Target
from tests.helpers import SIGNIFICANCE, all_states, dense_energies, gibbs_p_value, random_model

pytestmark = [
    pytest.mark.filterwarnings("error::spimtorch.sampling.ConvergenceWarning"),
    pytest.mark.usefixtures("first_trusted_result"),
]
GROUPS, CLAMP = [[9, 2, 7, 5], [3, 10], [6, 11]], {0: 1, 5: -1, 6: 1}


def allowed_states():
    states = all_states(12)
    allowed = (states[:, list(CLAMP)] == torch.tensor(list(CLAMP.values()))).all(1)
    for group in GROUPS:
        allowed &= (states[:, group] > 0).sum(1) == 1
    return allowed


def assert_enumerated(h, found, temperature, allowed):
    energies = dense_energies(h, all_states(h.num_spins)).detach()
    log_z = (-energies[allowed] / temperature).logsumexp(0).item()
    assert found.converged and found.log_partition_error < 0.05
    assert abs(found.log_partition - log_z) < 4 * found.log_partition_error
    assert gibbs_p_value(found.spins, energies, temperature, allowed) > SIGNIFICANCE
    torch.testing.assert_close(found.energies, h(found.spins))


@pytest.mark.parametrize(
    ("backend", "device"),
    [
        ("numba", "cpu"),
        ("torch", "cpu"),
        pytest.param("triton", "cuda", marks=pytest.mark.gpu),
        pytest.param("torch", "cuda", marks=pytest.mark.gpu),
    ],
)
def test_tempering_matches_enumeration_with_any_signs_clamps_and_groups(backend, device):
    h = random_model(12, 4, dtype=torch.float32).to(device)
    found = equilibrate(h, 3000, 0.7, clamp=CLAMP, one_hot=GROUPS, backend=backend)
    assert found.method == "tempering"
    assert_enumerated(h, found, 0.7, allowed_states())
    energies = dense_energies(h, all_states(12))
    assert gibbs_p_value(found.spins, energies, 1.0, allowed_states()) < SIGNIFICANCE


@pytest.mark.usefixtures("triton_interpreter")
def test_tempering_matches_enumeration_in_tritons_interpreter(monkeypatch):
    monkeypatch.setattr(rounds, "find_modes", lambda *_: ([], None))  # too many sweeps for it
    h = random_model(5, 2, dtype=torch.float32)
    found = equilibrate(h, 1000, backend="triton", time_limit=None)
    assert_enumerated(h, found, 1.0, torch.ones(32, dtype=torch.bool))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rank", "temperature"), [(1, 1.0), (3, 0.6), (2, 0.01)])
def test_quadrature_matches_enumeration(rank, temperature, dtype):
    h = random_model(12, rank, dtype=dtype)
    h.weights.data.abs_()
    found = equilibrate(h, 4000, temperature, clamp=CLAMP, one_hot=GROUPS)
    assert found.method == "quadrature" and found.log_partition_error < 1e-4
    assert found.spins.dtype == dtype
    if temperature > 0.1:
        assert_enumerated(h, found, temperature, allowed_states())
    log_z = (-dense_energies(h, all_states(12))[allowed_states()] / temperature).logsumexp(0)
    assert abs(found.log_partition - log_z) <= found.log_partition_error


def test_quadrature_in_float32_stays_within_its_bound():
    random = np.random.default_rng(0)
    columns, fields = 1 + 0.3 * random.standard_normal(5000), 0.1 * random.standard_normal(5000)
    h = MulticomponentHamiltonian([1.2 / 5000], columns[None], fields)
    z = np.arange(-120, 120, 0.5)
    x = fields + math.sqrt(h.weights.item()) * z[:, None] * columns
    terms = np.logaddexp(x, -x).sum(1) - z**2 / 2 + math.log(0.5 / math.sqrt(2 * math.pi))
    found = equilibrate(h, 10)
    assert abs(found.log_partition - np.logaddexp.reduce(terms)) < found.log_partition_error < 1e-3


@pytest.mark.parametrize("name", [name for name in multimodal_models(8) if "four" not in name])
@pytest.mark.parametrize("method", ["auto", "tempering"])
def test_separated_modes_get_their_exact_weights(name, method):
    size = 150 if "mixed" in name else 1000
    model, inside = multimodal_models(size)[name]
    if method == "auto" and min(model.strengths) < 0:
        pytest.skip("auto is tempering here")
    found = equilibrate(model.hamiltonian(), 400, method=method, time_limit=None)
    exact, share = model.mean(inside), inside(model.block_sums(found.spins)).mean()
    assert found.converged
    assert abs(share - exact) < 4 * math.sqrt(exact * (1 - exact) / found.effective_count)
    assert deviations(model, found) < 4


def test_four_patterns_and_the_trap_of_plain_sampling():
    model = four_patterns(120)
    assert deviations(model, equilibrate(model.hamiltonian())) < 4
    magnet = curie_weiss(1000, 1.5, 0.5)
    plain = (spimtorch.sample(magnet.hamiltonian(), 1000).spins.sum(1) > 0).float().mean()
    assert magnet.mean(lambda x: x[:, 0] > 0) - plain > 0.1


def test_a_potts_magnet_orders_beyond_its_first_order_transition():
    sites, colours, strength = 150, 4, 0.9
    amplitudes = torch.eye(colours).repeat(1, sites)
    h = MulticomponentHamiltonian([strength / sites] * colours, amplitudes)
    groups = torch.arange(sites * colours).view(sites, colours)
    counts = torch.cartesian_prod(*[torch.arange(sites + 1.0).double()] * 3)
    counts = torch.cat([counts, sites - counts.sum(1, keepdim=True)], 1)
    counts = counts[counts[:, -1] >= 0]
    terms = strength / sites / 2 * (2 * counts - sites).square().sum(1) - (counts + 1).lgamma().sum(
        1
    )
    found = equilibrate(h, 400, one_hot=groups, method="tempering", time_limit=None)
    off = found.log_partition - terms.logsumexp(0) - math.lgamma(sites + 1)
    assert found.converged and abs(off) < 4 * found.log_partition_error < 0.4


def test_jumps_alone_restore_the_weights_of_modes_under_a_negative_component():
    model = BlockModel([2, -1], [[1, 1], [1, 0]], [0.001, 0.001], [200, 200])
    target = Target(model.hamiltonian(), 1.0, None, (), "auto", 0, None)
    found, _ = modes.find_modes(target, 64)
    spins = spimtorch.sample(target.h, 2000, 30, initial=-torch.ones(400)).spins
    assert not (spins.sum(1) > 0).any()
    for _ in range(25):
        modes.jump(target, found, spins)
    exact = model.mean(lambda x: x.sum(1) > 0)
    assert exact > 0.6 and abs((spins.sum(1) > 0).double().mean() - exact) < 4 * 0.5 / 2000**0.5


def test_a_budget_that_is_too_short_is_not_called_converged():
    h = multimodal_models(1000)["mixed signs; M > 0"][0].hamiltonian()
    with pytest.warns(ConvergenceWarning, match="longer time_limit"):
        found = equilibrate(h, 50, time_limit=1e-3)
    assert not found.converged and found.spins.shape == (50, 1000)


def test_a_seed_repeats_and_nothing_free_is_no_trouble():
    h = random_model()
    first, again, other = (equilibrate(h, 50, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first.spins, again.spins) and first.log_partition == again.log_partition
    assert not torch.equal(first.spins, other.spins)
    held = equilibrate(h, 2, 2.0, clamp=torch.ones(5))
    assert held.log_partition == pytest.approx(-h(torch.ones(5)).item() / 2)
    flat = MulticomponentHamiltonian([0.0], [[1.0, 1.0]], [0.5, 0.0])
    assert equilibrate(flat, 1).log_partition == pytest.approx(math.log(4 * math.cosh(0.5)), 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"temperature": 0}, "temperature"),
        ({"temperature": [1, 2]}, "one positive"),
        ({"count": 0}, "count"),
        ({"time_limit": 0}, "time_limit"),
        ({"method": "quadrature"}, "all positive"),
        ({"clamp": torch.ones(2, 5)}, "same for all"),
        ({"clamp": {0: 1, 1: 1}, "one_hot": [[0, 1]]}, "no state"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        equilibrate(random_model(), **options)


def exact_observables(size, temperature):
    model = curie_weiss(size, 1 / temperature)
    m1, m2, m4 = (model.mean(lambda x, p=p: np.abs(x[:, 0] / size) ** p) for p in (1, 2, 4))
    return {
        "energy": -m2 / 2,
        "heat_capacity": size * (m4 - m2**2) / 4 / temperature**2,
        "magnetisation": m1,
        "overlap_0": m1,
        "susceptibility": size * (m2 - m1**2) / temperature,
        "binder": 1 - m4 / (3 * m2**2),
    }


@pytest.mark.parametrize("optics", [None, "paper"])
def test_observables_match_exact_sums(optics):
    size = 10 if optics else 24  # the optics take a reading for each spin of each sweep
    h = curie_weiss(size).hamiltonian()
    energy, count = (optical_layer(h, optics), 60) if optics else (h, 4000)
    temperatures = [0.9] if optics else [0.9, 1.4]
    diagram = phase_diagram(energy, temperatures, count, patterns=-2 * torch.ones(size), sweeps=80)
    assert diagram.converged.all()
    for index, temperature in enumerate(diagram.temperatures):
        for name, exact in exact_observables(size, temperature).items():
            value, error = diagram.values[name][index], diagram.errors[name][index]
            assert abs(value - exact) < 4.5 * error < 0.6 * abs(exact), name


def test_the_error_bars_have_the_size_of_the_scatter():
    drawn = equilibrate(curie_weiss(30).hamiltonian(), 60_000)
    runs = [
        observables(*x, 1.0)
        for x in zip(drawn.spins.split(600), drawn.energies.split(600), strict=True)
    ]
    for name in runs[0]:
        values, errors = np.array([run[name] for run in runs]).T
        assert 0.75 < values.std() / errors.mean() < 1.35, name


def test_two_readings_keep_the_noise_out_of_the_heat_capacity():
    h, generator = curie_weiss(30).hamiltonian(), torch.Generator().manual_seed(0)
    drawn = equilibrate(h, 20_000)
    first, second = drawn.energies + 2 * torch.randn(2, 20_000, generator=generator)
    value, error = observables(drawn.spins, first, 1.0, second_energies=second)["heat_capacity"]
    assert abs(value - exact_observables(30, 1.0)["heat_capacity"]) < 4 * error < 2**2 / 30 / 2


def test_the_crossing_of_exact_cumulants_is_found_on_a_coarse_grid():
    def cumulants(size, temperatures):
        values = np.array([exact_observables(size, t)["binder"] for t in temperatures])
        return PhaseDiagram(temperatures, {"binder": values}, {"binder": 0 * values}, None)

    def gap(t):
        return exact_observables(128, t)["binder"] - exact_observables(32, t)["binder"]

    found = binder_crossing(*(cumulants(n, np.linspace(1.07, 0.83, 5)) for n in (32, 128)))
    assert found.value == pytest.approx(brentq(gap, 0.9, 1.1), abs=0.002)


def test_the_binder_crossing_finds_the_critical_temperature():
    temperatures = np.linspace(0.97, 1.02, 5)
    small, large = (
        phase_diagram(curie_weiss(n).hamiltonian(), temperatures, 20_000, n) for n in (300, 1500)
    )
    found = binder_crossing(small, large)
    assert abs(found.value - 1) < 0.01 and found.error < 0.003
    cold = [phase_diagram(curie_weiss(n).hamiltonian(), [0.5, 0.6]) for n in (10, 100)]
    with pytest.raises(ValueError, match="do not cross"):
        binder_crossing(*cold)
