"""Whatever a PyTorch or Lightning user changes is honoured.

Each case trains under Lightning, with the fast path on and off, and must end at the parameters of
`plain_loop`, which shares only the sampler with the package.
"""

import copy
from functools import partial

import lightning
import pytest
import torch
from lightning.pytorch.loggers import Logger
from torch import nn
from torch.nn.utils import parametrize, prune
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import spimtorch
from spimtorch import MulticomponentHamiltonian
from spimtorch.learning import (
    ContrastiveDivergence,
    Learner,
    Machine,
    MaximumPseudoLikelihood,
    Rates,
    evaluate,
    log_partition,
    machine_from,
    settled_likelihood,
)
from spimtorch.learning.machines import HiddenMachine, VisibleMachine
from spimtorch.learning.trainer import quiet_lightning
from spimtorch.models import Layout, RestrictedBoltzmannMachine
from spimtorch.sampling import Chains, Sampler
from spimtorch.sampling.selection import choose_backend
from tests.helpers import SIGNIFICANCE, all_states, gibbs_p_value, random_model, random_spins

SIZE, RATE = 5, 0.05
SGD = Rates("sgd", RATE, RATE, RATE)
BATCHES = random_spins(48, SIZE).split(8)
STATES = all_states(SIZE)
LABELLED = Layout((3,), 2)
ONE_HOT = STATES[:, 3] != STATES[:, 4]


@pytest.fixture(params=[True, False], ids=["fast", "general"])
def fast(request):
    return request.param


class Quartic(MulticomponentHamiltonian):
    """Its forward does not know the keyword `validate`."""

    def __init__(self):
        super().__init__(**random_model().state_dict())
        self.strength = nn.Parameter(torch.tensor(0.01, dtype=torch.float64))

    def forward(self, spins):
        return super().forward(spins) - self.strength * spins.sum(-1) ** 4


def with_a_hook():
    h = random_model()
    h.register_forward_hook(lambda _, given, energies: energies + given[0][..., :3].prod(-1))
    return h


def pruned():
    h = random_model()
    prune.l1_unstructured(h, "amplitudes", 0.4)
    return h


def parametrised():
    h = random_model()
    parametrize.register_parametrization(h, "amplitudes", nn.Tanh())
    return h


class Network(nn.Module):
    """An energy that is no Hamiltonian at all."""

    num_spins = SIZE

    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.layers = nn.Sequential(nn.Linear(SIZE, 4), nn.Tanh(), nn.Linear(4, 1)).double()

    def forward(self, spins):
        return 3 * self.layers(spins)[:, 0]


CHANGED = [Quartic, with_a_hook, Network]
MODELS = [random_model, pruned, parametrised, *CHANGED]


def contrast(h, batch, step, one_hot=()):
    chains = Sampler(one_hot=one_hot).step(h, Chains(batch, 0, step)).spins
    return h(batch).mean() - h(chains).mean()


def plain_loop(h, loss=contrast, optimizer=None, scheduler=None, clip=None, every=1, rows=BATCHES):
    optimizer = optimizer or torch.optim.SGD(h.parameters(), RATE)
    for step, batch in enumerate(rows):
        (loss(h, batch, step) / every).backward()
        if (step + 1) % every == 0:
            if clip:
                nn.utils.clip_grad_norm_(h.parameters(), clip)
            optimizer.step()
            optimizer.zero_grad()
            if scheduler:
                scheduler.step()
    return list(h.parameters())


def trainer_with(**options):
    usual = {"accelerator": "cpu", "max_epochs": 1, "logger": False, "num_sanity_val_steps": 0}
    quiet = dict.fromkeys(["enable_checkpointing", "enable_progress_bar"], False)
    with quiet_lightning():
        return lightning.Trainer(**usual | quiet | options, enable_model_summary=False)


def trained(learner, loader=None, **options):
    with quiet_lightning():
        trainer_with(**options).fit(learner, loader or DataLoader(torch.cat(BATCHES), 8))
    return list(learner.machine.parameters())


@pytest.mark.parametrize("make", MODELS)
def test_any_model_trains_with_all_its_parameters(make, fast):
    learner = ContrastiveDivergence(make(), SGD, fast_path=fast)
    assert_close(trained(learner), plain_loop(make()))
    closed = fast and make is random_model
    assert learner.paths["gradient"] == ("closed form" if closed else "autograd")
    assert learner.paths["sweeps"] == ("general" if make in CHANGED else "numba")


def test_a_compiled_model_keeps_the_fast_paths(fast):
    compiled = torch.compile(random_model())
    assert choose_backend("auto", compiled, "heat_bath").__name__ == "NumbaBackend"
    assert torch.equal(*(spimtorch.sample(h, 9, 3).spins for h in (compiled, random_model())))
    learner = ContrastiveDivergence(compiled, SGD, fast_path=fast)
    assert_close(trained(learner), plain_loop(random_model()))


def test_parameters_of_the_learner_and_of_a_regulariser_are_each_in_one_group(fast):
    class Pull(nn.Module):
        def __init__(self):
            super().__init__()
            self.target_weights = nn.Parameter(torch.ones(3).double())

        def forward(self, machine, spins):
            return (machine.model.weights - self.target_weights).square().sum()

    class Scaled(ContrastiveDivergence):
        def training_step(self, batch, index):
            return self.scale * super().training_step(batch, index)

    learner = Scaled(random_model(), SGD, regularisers=[Pull()], fast_path=fast)
    learner.scale = nn.Parameter(torch.tensor(0.5).double())
    trained(learner)
    h, target, scale = random_model(), Pull().target_weights, nn.Parameter(0.5 + 0 * STATES[0, 0])
    plain_loop(
        h,
        lambda h, *given: scale * (contrast(h, *given) + (h.weights - target).square().sum()),
        torch.optim.SGD([*h.parameters(), target, scale], RATE),
    )
    assert_close(list(learner.parameters()), [scale, *h.parameters(), target])
    groups = learner.configure_optimizers().param_groups
    assert {x["name"]: len(x["params"]) for x in groups} == {
        "weights": 1,
        "amplitudes": 1,
        "bias": 1,
        "other": 2,
    }


@pytest.mark.parametrize("way", ["given", "returned", "added"])
def test_an_optimiser_and_a_scheduler(way, fast):
    optimizer = partial(torch.optim.RMSprop, lr=0.02, weight_decay=0.1)
    scheduler = partial(torch.optim.lr_scheduler.StepLR, step_size=2, gamma=0.3)

    class Own(ContrastiveDivergence):
        def configure_optimizers(self):
            made = optimizer(self.parameters()) if way == "returned" else None
            made = made or super().configure_optimizers()
            return [made], [{"scheduler": scheduler(made), "interval": "step"}]

    h = random_model()
    if way == "given":
        learner = ContrastiveDivergence(h, optimizer=optimizer, scheduler=scheduler, fast_path=fast)
    else:
        learner = Own(h, SGD, fast_path=fast)
    h = random_model()
    made = torch.optim.SGD(h.parameters(), RATE) if way == "added" else optimizer(h.parameters())
    assert_close(trained(learner), plain_loop(h, optimizer=made, scheduler=scheduler(made)))


def test_the_half_life_reaches_a_returned_optimiser_and_a_rate_set_by_hand_stays(fast):
    class Own(ContrastiveDivergence):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), RATE)

        def on_before_optimizer_step(self, optimizer):
            if self.global_step == 2:
                optimizer.param_groups[0]["lr"] *= 3

    h = random_model()
    optimizer = torch.optim.SGD(h.parameters(), RATE)
    factors = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda n: 0.5 ** (n / 4) * 3 ** (n > 1))
    learner = Own(random_model(), Rates(half_life_steps=4), fast_path=fast)
    assert_close(trained(learner), plain_loop(h, optimizer=optimizer, scheduler=factors))


def test_manual_optimisation_follows_the_schedule(fast):
    class Manual(ContrastiveDivergence):
        def training_step(self, batch, index):
            self.optimizers().zero_grad()
            self.manual_backward(super().training_step(batch, index))
            self.optimizers().step()

    learner = Manual(random_model(), SGD, schedule=lambda step: 0.5**step, fast_path=fast)
    learner.automatic_optimization = False
    h = random_model()
    optimizer = torch.optim.SGD(h.parameters(), RATE)
    halving = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    assert_close(trained(learner), plain_loop(h, optimizer=optimizer, scheduler=halving))


def test_a_hook_on_all_modules_is_followed():
    h = random_model()
    with nn.modules.module.register_module_forward_hook(lambda *given: 2 * given[2]):
        assert gibbs_p_value(spimtorch.sample(h, 4000, 20).spins, h(STATES)) > SIGNIFICANCE


@pytest.mark.parametrize(("clip", "every"), [(0.05, 1), (None, 3), (0.05, 2)])
def test_clipping_and_accumulation_under_adam(clip, every, fast):
    learner = ContrastiveDivergence(random_model(), Rates("adam", *[RATE] * 3), fast_path=fast)
    found = trained(learner, gradient_clip_val=clip, accumulate_grad_batches=every)
    h = random_model()
    optimizer = torch.optim.Adam(h.parameters(), RATE)
    assert_close(found, plain_loop(h, optimizer=optimizer, clip=clip, every=every))


def test_hooks_on_the_loss_and_on_a_parameter(fast):
    class Hooked(ContrastiveDivergence):
        def on_before_backward(self, loss):
            loss.register_hook(lambda gradient: 2 * gradient)

    models = random_model(), random_model()
    for h in models:
        h.bias.register_hook(torch.neg)
    expected = plain_loop(models[0], lambda *given: 2 * contrast(*given))
    assert_close(trained(Hooked(models[1], SGD, fast_path=fast)), expected)


def test_a_hook_added_during_training_counts_from_then_on(fast):
    def double(h):
        h.register_forward_hook(lambda _, given, energies: 2 * energies)

    def loss(h, batch, step):
        if step == 3:
            double(h)
        return contrast(h, batch, step)

    def midway(trainer, learner, batch, step):
        if step == 3:
            double(learner.machine.model)

    callback = lightning.pytorch.callbacks.LambdaCallback(on_train_batch_start=midway)
    learner = ContrastiveDivergence(random_model(), SGD, fast_path=fast)
    assert_close(trained(learner, callbacks=[callback]), plain_loop(random_model(), loss))


def test_an_overridden_negative_phase(fast):
    class Mirrored(ContrastiveDivergence):
        def negative_phase(self, spins):
            return -spins.roll(1, 1)

    expected = plain_loop(random_model(), lambda h, x, _: h(x).mean() - h(-x.roll(1, 1)).mean())
    assert_close(trained(Mirrored(random_model(), SGD, fast_path=fast)), expected)


def test_a_new_objective_on_a_new_kind_of_machine():
    class Exact(Learner):
        def generative_loss(self, spins):
            return self.machine(spins).mean() + (-self.machine(STATES)).logsumexp(0)

    class Own(Machine):
        def __init__(self):
            super().__init__(Layout((SIZE,)))
            self.network = Network()

        def free_energies(self, spins):
            return self.network(spins)

    expected = plain_loop(Network(), lambda h, x, _: h(x).mean() + (-h(STATES)).logsumexp(0))
    assert_close(trained(Exact(Own(), SGD)), expected)
    assert_close(trained(ContrastiveDivergence(Own(), SGD)), plain_loop(Network()))


def test_labels_come_from_xy_batches(fast):
    x = torch.cat(BATCHES)[:, :3]
    y = (x[:, 0] > 0).long()
    rows = torch.cat([x, 2 * torch.eye(2)[y].double() - 1], dim=1).split(8)
    expected = plain_loop(random_model(), partial(contrast, one_hot=[[3, 4]]), rows=rows)
    for labels in (y, torch.eye(2)[y]):
        learner = ContrastiveDivergence(random_model(), SGD, layout=LABELLED, fast_path=fast)
        loader = DataLoader(TensorDataset(x.view(-1, 1, 1, 3), labels), 8)
        assert_close(trained(learner, loader), expected)
    with pytest.raises(ValueError, match="classes from 0 to 1, got 2"):
        trained(learner, DataLoader(TensorDataset(x, y + 1), 8))
    with pytest.raises(ValueError, match="layout=Layout"):
        trained(ContrastiveDivergence(random_model()), DataLoader(TensorDataset(x, y), 8))
    with pytest.warns(UserWarning, match="rest of each batch is not used"):
        loader = DataLoader(TensorDataset(torch.cat(BATCHES), y), 8)
        trained(ContrastiveDivergence(random_model()), loader)


class Memory(Logger):
    name, version = "memory", 0

    def __init__(self):
        super().__init__()
        self.series = {}

    def log_metrics(self, metrics, step=None):
        for name, value in metrics.items():
            self.series.setdefault(name, []).append(value)

    def log_hyperparams(self, *arguments):
        pass


def test_a_logger_gets_the_loss_the_rates_the_norm_and_what_the_user_logs(fast):
    class Logging(ContrastiveDivergence):
        def on_train_batch_start(self, batch, index):
            self.log("mine", float(index))

    losses, norms, logger = [], [], Memory()

    def loss(h, batch, step):
        value = contrast(h, batch, step)
        slopes = torch.autograd.grad(value, list(h.parameters()), retain_graph=True)
        losses.append(value.item())
        norms.append(torch.cat([x.flatten() for x in slopes]).norm().item())
        return value

    plain_loop(random_model(), loss)
    trained(Logging(random_model(), SGD, fast_path=fast), logger=logger, log_every_n_steps=2)
    assert logger.series["mine"] == [1, 3, 5]
    assert logger.series["train/loss"] == pytest.approx(losses[1::2], abs=1e-6)
    assert logger.series["train/gradient_norm"] == pytest.approx(norms[1::2], rel=1e-5)
    assert logger.series["train/lr_bias"] == pytest.approx([RATE] * 3)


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
