"""The general machine, against sums over all the states of its exported Hamiltonian."""

import numpy as np
import pytest
import torch

import spimtorch
from spimtorch.data.groups import with_groups
from spimtorch.learning import (
    ContrastiveDivergence,
    PersistentContrastiveDivergence,
    evaluate,
    label_probabilities,
    load_machine,
    settled_likelihood,
)
from spimtorch.learning.learner import coupling_size
from spimtorch.learning.model_search.architectures import Design, fresh_machine, inherit
from spimtorch.learning.scoring.marginals import independent_log_likelihoods
from spimtorch.learning.scoring.missing import chances_of_on, conditional_means
from spimtorch.models import Layout
from spimtorch.sampling import Chains, Sampler
from tests.helpers import SIGNIFICANCE, all_states, dense_energies, gibbs_p_value

LAYOUT = Layout((6,), classes=2, groups=((0, 1),), open_groups=((3, 5),))
DESIGNS = {
    "visible": (Design(3), 3),
    "restricted": (Design(0, 3, 2), 4),
    "mixed": (Design(3, 3, 1), 5),
    "full": (Design(None, 3), 11),
    "deep": (Design(1, 3, 2, 2, 1), 7),
    "deep and full": (Design(None, 2, None, 2, 2), 12),
}


def obeying(states, layout):
    return torch.stack([(states[:, list(g)] > 0).sum(1) == 1 for g in layout.one_hot]).all(0)


ROWS = all_states(9)[obeying(all_states(9), LAYOUT)][:, :8]


def strong(design, spread=0.45):
    machine, generator = (
        fresh_machine(design, LAYOUT, ROWS[:30].char(), 0).double(),
        torch.Generator().manual_seed(1),
    )
    with torch.no_grad():
        for parameter in machine.parameters():
            parameter.copy_(spread * torch.randn(parameter.shape, generator=generator))
    return machine.requires_grad_(False)


def marginals(machine):
    """log P of each of ROWS, from every state of all the spins."""
    states = all_states(machine.layout.num_spins)
    states = states[obeying(states, machine.layout)]
    logs = (-dense_energies(machine.hamiltonian(), states)).log_softmax(0).detach()
    return torch.stack([logs[(states[:, :8] == row).all(1)].logsumexp(0) for row in ROWS])


@pytest.mark.parametrize("name", DESIGNS)
def test_free_energies_labels_and_files_agree_with_the_exported_model(name, tmp_path):
    design, rank = DESIGNS[name]
    machine = strong(design)
    h, exact = machine.hamiltonian(), marginals(machine)
    assert h.rank == rank == design.rank(8) == np.linalg.matrix_rank(h.to_dense().detach())
    spimtorch.save(h, tmp_path / "model", machine.layout.to_metadata())
    for one in (machine, load_machine(tmp_path / "model")):
        own = (-one.free_energies(ROWS)).log_softmax(0)
        torch.testing.assert_close(own, exact, rtol=0, atol=0.25 if design.deep else 1e-9)
        both = own.view(-1, 2).softmax(1).flip(1)  # rows come in pairs that differ in the label
        torch.testing.assert_close(label_probabilities(one, ROWS[::2, :6]), both)
    if design.deep:  # the mean field bounds the free energy from above
        states = all_states(h.num_spins)
        log_z = (-dense_energies(h, states[obeying(states, machine.layout)])).logsumexp(0)
        assert (-machine.free_energies(ROWS) <= exact + log_z + 1e-9).all()


@pytest.mark.parametrize("name", ["visible", "mixed", "full"])
def test_the_pseudo_likelihood_takes_a_group_as_one_variable(name):
    machine = strong(DESIGNS[name][0])
    exact, expected = marginals(machine), 0
    for variable in ([0, 1], [2], [3, 5], [4], [6, 7]):
        others = ROWS[:, [i for i in range(8) if i not in variable]]
        alike = (others[:, None] == others).all(2)
        expected += exact - exact.where(alike, -torch.inf).logsumexp(1)
    torch.testing.assert_close(machine.pseudo_log_likelihood(ROWS), expected)


@pytest.mark.parametrize("name", ["mixed", "deep and full"])
def test_the_chains_draw_from_the_model(name):
    machine = strong(DESIGNS[name][0], 0.3)
    chains = machine.advance(
        Sampler(one_hot=machine.layout.one_hot), Chains(ROWS[:1].repeat(20_000, 1)), 60
    )
    allowed = (all_states(8)[:, None] == ROWS).all(2).any(1)
    energies = torch.zeros(256, dtype=torch.float64).masked_scatter(allowed, -marginals(machine))
    assert gibbs_p_value(chains.spins[:, :8], energies, allowed=allowed) > SIGNIFICANCE
    assert gibbs_p_value(chains.spins[:, :8], 0.9 * energies, allowed=allowed) < SIGNIFICANCE


def test_the_deep_machines_gradient_raises_the_exact_likelihood():
    machine, data = strong(DESIGNS["deep"][0], 0.3).requires_grad_(), ROWS[:6]
    before = marginals(machine)[:6].mean()
    ContrastiveDivergence(machine, sweeps=10).loss(data.repeat(500, 1)).backward()
    slope = sum(p.grad.square().sum() for p in machine.parameters())
    torch.optim.SGD(machine.parameters(), 1e-3).step()
    # The mean field only approximates the data's deep spins.
    assert float((marginals(machine)[:6].mean() - before) / 1e-3 / slope) == pytest.approx(
        1, abs=0.1
    )


def test_tempered_chains_of_a_layered_machine_keep_its_distribution():
    machine = strong(DESIGNS["mixed"][0], 0.35)
    learner = PersistentContrastiveDivergence(machine, chains=3000, rungs=2, hottest=5.0)
    for _ in range(30):
        spins = learner.negative_phase(ROWS)[:, :8]
    allowed = (all_states(8)[:, None] == ROWS).all(2).any(1)
    energies = torch.zeros(256, dtype=torch.float64).masked_scatter(allowed, -marginals(machine))
    assert gibbs_p_value(spins, energies, allowed=allowed) > SIGNIFICANCE


@pytest.mark.parametrize("name", ["mixed", "deep"])
def test_missing_cells_are_summed_out_and_filled_in(name):
    machine = strong(DESIGNS[name][0])
    exact, rows = marginals(machine), ROWS[::3].clone()
    rows[::2, :3], rows[1::3, 3:] = 0, 0
    fits = ((rows[:, None] == ROWS) | (rows[:, None] == 0)).all(2)
    logs = exact.where(fits, -torch.inf)
    found = settled_likelihood(machine, rows.repeat(20, 1), ROWS, 512, 300)
    assert (found.steps == 0) == (name == "mixed")
    tolerance = 1e-9 if name == "mixed" else 0.03
    assert found.forward.value == pytest.approx(float(logs.logsumexp(1).mean()), abs=tolerance)
    chances, errors = conditional_means(machine, rows.repeat(2, 1), lambda spins: spins > 0)
    assert torch.equal(*chances.chunk(2)) and bool(errors.any()) == (name == "deep")
    deviations = chances[: len(rows)] - logs.softmax(1) @ (ROWS > 0).double()
    errors = errors[: len(rows)]
    if name == "mixed":
        assert deviations.abs().max() < 1e-9
    else:
        assert 0.6 < (deviations / errors)[errors > 0].square().mean().sqrt() < 1.6
        with pytest.warns(UserWarning, match="standard errors of up to"):
            chances_of_on(machine, rows)
    assert 0 <= evaluate(machine, rows)["accuracy"] <= 1


def test_a_row_that_breaks_a_group_gets_a_finite_likelihood_and_a_warning():
    rows = ROWS.clone()
    rows[0, :2] = 1
    with pytest.warns(UserWarning, match="1 of 48 rows break a one-hot group"):
        found = settled_likelihood(machine := strong(Design(3)), rows, ROWS)
    assert found.forward.value == pytest.approx(float(marginals(machine).mean()), abs=0.3)


def test_independent_variables_are_a_distribution():
    assert float(
        independent_log_likelihoods(LAYOUT, ROWS, ROWS[:11]).logsumexp(0)
    ) == pytest.approx(0, abs=1e-9)


def test_a_larger_design_starts_where_its_parent_ended():
    parent = strong(Design(3)).float()
    child = fresh_machine(Design(None, 2), LAYOUT, ROWS[:30].char(), 5)
    inherit(child, parent)
    torch.testing.assert_close(marginals(child), marginals(parent), atol=0.02, rtol=0)


def test_the_penalty_takes_every_coupling_once_over_its_turns(monkeypatch):
    machine = strong(Design(3, 3, 1))
    couplings, spreads = machine.hamiltonian().to_dense().abs()[:8], ROWS.std(0, correction=0)
    expected = (
        spreads @ couplings[:, :8].triu(1) @ spreads + 0.3 * (spreads @ couplings[:, 8:11]).sum()
    )
    monkeypatch.setattr("spimtorch.learning.penalties._PENALISED_AT_ONCE", 40)
    torch.testing.assert_close(
        sum(coupling_size(machine, ROWS, n) for n in range(3)) / 3, expected.detach()
    )


def test_a_layered_model_classifies_through_light(tmp_path):
    machine = strong(Design(3, 3, 1))
    spimtorch.save(machine.hamiltonian(), tmp_path / "model", machine.layout.to_metadata())
    measured = load_machine(tmp_path / "model", "ideal", readout="linear")
    chances = [label_probabilities(x, ROWS[:, :6]) for x in (measured, machine)]
    torch.testing.assert_close(*chances, atol=1e-3, rtol=0)
    assert measured.meter.budget.frames == len(ROWS) * 3


def test_groups_are_found_among_shuffled_columns_but_not_among_rare_words():
    generator = np.random.default_rng(0)
    closed, open_ = (np.eye(4)[generator.integers(4, size=500)] for _ in range(2))
    rare = generator.random((500, 30)) < 0.01
    order = generator.permutation(38)
    bits = np.hstack([closed, open_[:, :3], generator.random((500, 1)) < 0.5, rare])[:, order]
    layout = with_groups(Layout((38,)), torch.tensor(2 * bits - 1))
    found = [[sorted(order[list(g)]) for g in x] for x in (layout.groups, layout.open_groups)]
    assert found == [[[0, 1, 2, 3]], [[4, 5, 6]]]


def test_pixels_that_merely_never_met_are_no_group():
    pixels = spimtorch.data.load_mnist().train[:2000, :784]
    assert with_groups(Layout((784,)), pixels).one_hot == []
