"""`equilibrate` on hidden wells and many modes, and what it makes of known states."""

import math

import pytest
import torch

from experiments.equilibrium import hard_deviation
from experiments.hard_models import (
    clustered_rows,
    hadamard_hopfield,
    hopfield,
    trained_restricted,
    wishart,
)
from spimtorch import MulticomponentHamiltonian, equilibrate
from spimtorch.sampling import ConvergenceWarning
from spimtorch.sampling.equilibrium import modes, rounds
from spimtorch.sampling.equilibrium.mixture import anneal_from_modes
from spimtorch.sampling.equilibrium.target import Target
from tests.helpers import all_states, dense_energies, random_model, random_spins

pytestmark = [
    pytest.mark.filterwarnings("error::spimtorch.sampling.ConvergenceWarning"),
    pytest.mark.usefixtures("first_trusted_result"),
]


def assert_right(case, found):
    """The cases' bounds are all but exact here, so an excess counts too."""
    error = math.hypot(found.log_partition_error, case.error)
    assert found.converged and abs(found.log_partition - case.log_partition) < 4.5 * error
    assert hard_deviation(case, found) < 4.5


def test_a_planted_state_in_the_null_space_is_found_and_weighed():
    case = wishart(100, 0.2, seed=0)
    assert_right(case, equilibrate(case.h, 400, time_limit=None))


def test_a_planted_state_that_no_scout_can_find_is_not_ruled_out(monkeypatch):
    case = wishart(100, 0.08, seed=0, ratio=0.5)
    monkeypatch.setattr(rounds, "_doubt", lambda *_: None)  # as if the populations agreed
    monkeypatch.setattr(rounds, "find_modes", lambda *_: ([], None))
    with pytest.warns(ConvergenceWarning, match="cannot rule one out"):
        found = equilibrate(case.h, 100, time_limit=None)
    assert not found.converged


def test_more_patterns_than_cooling_can_weigh():
    case = hopfield(200, 16, 0.4, seed=0, orthogonal=True)
    found = equilibrate(case.h, 640, time_limit=None)
    assert_right(case, found)
    overlaps = case.h.projections(found.spins)
    counts = torch.cat([overlaps, -overlaps], 1).argmax(1).bincount(minlength=32)
    assert (counts - 20).abs().max() < 4.5 * math.sqrt(20)


def test_more_modes_than_there_is_room_for_are_left_to_cooling(monkeypatch):
    monkeypatch.setattr(modes, "MOST_MODES", 8)
    case = hadamard_hopfield(64, 8, 0.4, seed=0)
    assert_right(case, equilibrate(case.h, 400, time_limit=None))


def test_a_trained_machine_gets_its_clusters_weights_from_rows_without_hidden_spins():
    case = trained_restricted(clustered_rows(80, 3, seed=0), 6, seed=0, steps=300)
    assert_right(case, equilibrate(case.h, known=case.known, time_limit=None))


@torch.no_grad()
def test_annealing_from_overlapping_and_repeated_modes_is_unbiased():
    h = random_model(8)
    target = Target(h, 0.7, None, (), "auto", 0, None)
    fields = 0.5 * random_spins(3, 8)[[0, 1, 1, 2]]
    pool = anneal_from_modes(target, [modes.Mode(None, x, 0) for x in fields], None, 256, 8)
    log_z = (-dense_energies(h, all_states(8)) / 0.7).logsumexp(0)
    assert abs(pool.log_partition + target.log_factor - log_z) < 4.5 * pool.error < 0.2


def test_a_known_state_reveals_a_well_with_no_slope_towards_it(monkeypatch):
    monkeypatch.setattr(modes, "_SETTLING_SWEEPS", 2)  # the energy is flat elsewhere
    size, bonus = 24, 21.0
    secret = random_spins(1, size, dtype=torch.float32)
    h = MulticomponentHamiltonian([0.0], torch.ones(1, size))
    h.register_forward_hook(lambda _, x, energies: energies - bonus * (x[0] == secret).all(-1))
    found = equilibrate(h, 200, known=secret, time_limit=None)
    log_z = math.log(2**size + math.exp(bonus))
    assert found.converged and abs(found.log_partition - log_z) < 4.5 * found.log_partition_error
    assert (found.spins == secret).all(1).double().mean() > 0.9


def test_an_estimate_below_the_bound_is_not_converged(monkeypatch):
    """Without scouts, cooling misses the planted wells, which a known state gives away."""
    case = wishart(160, 0.3, seed=0)
    planted = torch.linalg.svd(case.h.amplitudes).Vh[-1:].sign()

    def no_modes(target, scouts, known):
        target.observe(known)
        return [], None

    def accept_and_stop(*_):
        monkeypatch.setattr(Target, "out_of_time", lambda _: True)

    monkeypatch.setattr(rounds, "find_modes", no_modes)
    monkeypatch.setattr(rounds, "broken_bound", accept_and_stop)
    monkeypatch.setattr(rounds, "_doubt", accept_and_stop)
    with pytest.warns(ConvergenceWarning, match="fell short of log Z"):
        found = equilibrate(case.h, 100, known=planted, time_limit=None)
    assert not found.converged
    assert case.log_partition - found.log_partition == pytest.approx(math.log(2), abs=0.05)


@pytest.mark.parametrize(
    ("known", "message"),
    [(torch.ones(5), r"\[rows, 5\]"), (torch.ones(2, 4), "shape"), (torch.eye(5), "0/1")],
)
def test_bad_known_states_are_named(known, message):
    with pytest.raises(ValueError, match=message):
        equilibrate(random_model(), known=known)


def test_known_rows_may_break_the_clamps_and_the_groups():
    h = random_model(6)
    states = all_states(6)
    allowed = states[(states[:, 0] == 1) & ((states[:, 1:4] > 0).sum(1) == 1)]
    found = equilibrate(h, 200, clamp={0: 1}, one_hot=[[1, 2, 3]], known=states.to(torch.int8))
    log_z = (-dense_energies(h, allowed)).logsumexp(0)
    assert found.converged and abs(found.log_partition - log_z) < 4.5 * found.log_partition_error
