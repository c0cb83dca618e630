"""Samplers, scores and files follow a changed energy, or say that they cannot."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import spimtorch
from spimtorch.learning import (
    ContrastiveDivergence,
    MaximumPseudoLikelihood,
    evaluate,
    log_partition,
    machine_from,
    settled_likelihood,
)
from spimtorch.learning.machines import HiddenMachine, VisibleMachine
from spimtorch.learning.trainer import quiet_lightning
from spimtorch.models import Layout, RestrictedBoltzmannMachine
from spimtorch.sampling import Chains, Sampler
from tests.helpers import SIGNIFICANCE, gibbs_p_value, random_model, random_spins
from tests.learning.contract.loops import (
    BATCHES,
    SGD,
    trained,
    trainer_with,
)
from tests.learning.contract.models import (
    CHANGED,
    LABELLED,
    MODELS,
    ONE_HOT,
    SIZE,
    STATES,
    Quartic,
    parametrised,
    pruned,
    with_a_hook,
)


def enumerated_scores(energy):
    """The pseudo-likelihood and P(class 0) of each state with a one-hot label."""
    energies, index = energy(STATES).detach(), torch.arange(32)[ONE_HOT]
    terms = [torch.sigmoid(energies[index ^ mask] - energies[index]) for mask in (16, 8, 4, 3)]
    first = STATES[ONE_HOT, 3] > 0
    return sum(x.log() for x in terms), terms[-1].where(first, 1 - terms[-1])


@pytest.mark.parametrize("make", MODELS)
def test_test_and_predict_follow_the_energy(make):
    learner, rows = MaximumPseudoLikelihood(make(), layout=LABELLED), STATES[ONE_HOT]
    fits, chances = enumerated_scores(make())
    labels = LABELLED.labels(rows)
    right = (chances < 0.5) == labels
    with quiet_lightning():
        loader = DataLoader(TensorDataset(rows[:, :3], labels), 5)
        scores = trainer_with().test(learner, loader, verbose=False)[0]
        predicted = trainer_with().predict(learner, DataLoader(rows[:, :3], 5))
    expected = {"test/pseudo_likelihood": fits.mean(), "test/accuracy": right.double().mean()}
    assert scores == pytest.approx({name: float(x) for name, x in expected.items()}, rel=1e-5)
    assert_close(torch.cat(predicted)[:, 0], chances)


class TiltedRestricted(RestrictedBoltzmannMachine):
    def forward(self, visible):
        return super().forward(visible) + visible[:, :3].prod(1)


class TiltedMachine(VisibleMachine):
    def free_energies(self, spins):
        return super().free_energies(spins) + spins[:, 1:4].prod(1)


def changed_machine(kind):
    if kind == "restricted":
        shapes = (2,), (2, SIZE), (2, 3), (SIZE,), (3,)
        parts = (0.5 * random_spins(*shape, seed=len(shape)) for shape in shapes)
        return HiddenMachine(TiltedRestricted(*parts), Layout((3,), 2, 3))
    if kind == "machine":
        return TiltedMachine(random_model(), LABELLED)
    return machine_from(kind(), LABELLED)


@pytest.mark.parametrize("kind", [*CHANGED, "restricted", "machine"])
def test_chains_scores_and_likelihoods_follow_a_changed_energy(kind):
    machine, rows = changed_machine(kind), STATES[ONE_HOT]
    energy = machine.free_energies if kind == "machine" else machine.model
    energies = energy(STATES).detach()
    start = Chains(rows[:1].repeat(4000, 1))
    spins = machine.advance(Sampler(one_hot=[[3, 4]]), start, 40).spins
    assert gibbs_p_value(spins, energies, allowed=ONE_HOT) > SIGNIFICANCE
    assert gibbs_p_value(spins, energies, 1.3, ONE_HOT) < SIGNIFICANCE
    fit = evaluate(machine, rows)["pseudo_likelihood"]
    assert fit == pytest.approx(float(enumerated_scores(energy)[0].mean()))
    exact = float((-energies[ONE_HOT]).log_softmax(0).mean())
    assert settled_likelihood(machine, rows, rows).forward.value == pytest.approx(exact)
    many = rows.repeat(4000, 1)
    annealed = settled_likelihood(machine, many, rows, 1000, 30, exact=False).forward
    assert abs(annealed.value - exact) < 4 * annealed.error < 0.15


@pytest.mark.parametrize("make", [Quartic, with_a_hook])
def test_a_changed_hamiltonian_is_sampled_and_refused_where_it_cannot_be_followed(make, tmp_path):
    h = make()
    energies = h(STATES).detach()
    assert gibbs_p_value(spimtorch.sample(h, 4000, 300, 2.0).spins, energies, 2.0) > SIGNIFICANCE
    estimate = log_partition(h, 1000, 30)
    assert abs(estimate.value - float((-energies).logsumexp(0))) < 4 * estimate.error < 0.15
    flips = [energies[torch.arange(32) ^ 2**i] - energies for i in range(SIZE)]
    assert_close(h.pseudo_log_likelihood(STATES), sum(x.sigmoid().log() for x in flips))
    for use in (
        partial(spimtorch.save, path=tmp_path / "model"),
        spimtorch.optics.SPIM,
        spimtorch.optics.LinearSPIM,
        spimtorch.solve,
        partial(machine_from, layout=LABELLED, optics="ideal"),
    ):
        with pytest.raises(ValueError, match=r"overrides forward|has a forward hook"):
            use(h)


@pytest.mark.parametrize("make", [pruned, parametrised])
def test_a_pruned_or_parametrised_model_is_saved_as_it_computes(make, tmp_path):
    h = make()
    trained(ContrastiveDivergence(h, SGD))
    spimtorch.save(h, tmp_path / "model")
    assert_close(spimtorch.load(tmp_path / "model")(STATES), h(STATES))


def test_a_copy_of_a_centred_learner_is_centred_by_its_own_couplings():
    learner = ContrastiveDivergence(random_model())
    learner.machine.centre(torch.full((SIZE,), 0.3).double())
    learner.training_step(BATCHES[0], 0)
    twin, energies = copy.deepcopy(learner), learner.machine(STATES)
    expected = learner.training_step(BATCHES[1], 1)
    learner.machine.model.weights.data *= 2
    assert_close(twin.machine(STATES), energies)
    assert_close(twin.training_step(BATCHES[1], 1), expected)


def test_a_checkpoint_never_comes_back_with_another_energy(tmp_path):
    trainer, path = trainer_with(), tmp_path / "last.ckpt"
    with quiet_lightning():
        trainer.fit(ContrastiveDivergence(h := Quartic(), SGD), DataLoader(BATCHES[0], 8))
    trainer.save_checkpoint(path)
    with pytest.raises(ValueError, match=r"Quartic overrides forward\. Pass one as model="):
        ContrastiveDivergence.load_from_checkpoint(path)
    again = ContrastiveDivergence.load_from_checkpoint(path, model=Quartic())
    assert_close(again.machine(STATES), h(STATES))


def test_a_hook_on_all_modules_is_followed():
    h = random_model()
    with nn.modules.module.register_module_forward_hook(lambda *given: 2 * given[2]):
        assert gibbs_p_value(spimtorch.sample(h, 4000, 20).spins, h(STATES)) > SIGNIFICANCE
