import pytest
import torch
from torch.testing import assert_close

from spimtorch.data import load_mnist
from spimtorch.learning import evaluate, load_machine, machine_from
from spimtorch.models import Layout
from spimtorch.optics import OpticsWarning
from spimtorch.training import load_config
from spimtorch.training.assembly import build_learner, build_machine
from tests.helpers import DARK, TINY, random_model, random_spins

SMALL = ["data.size=14", "trainer.max_epochs=3", "optimizer.lr_amplitudes=0.01"]
HIDDEN = ["experiment=hidden_wide", "model.hidden=32", "model.rank=40"]


@pytest.fixture(scope="module")
def data():
    return load_mnist(size=14)


@pytest.fixture(scope="module", params=[["experiment=hybrid"], HIDDEN], ids=["visible", "hidden"])
def model(request, train_briefly):
    folder, metrics = train_briefly(*request.param, *SMALL)
    assert metrics["test_accuracy"] > 0.75
    return folder / "model.safetensors"


@pytest.mark.filterwarnings("ignore::spimtorch.optics.OpticsWarning")
def test_a_trained_model_keeps_its_labels_through_light(model, data):
    exact = load_machine(model)
    labels, products = exact.classify(data.test), 20 if exact.layout.hidden else 10
    for preset, least in (("ideal", 0.999), ("paper", 0.97), ("rough", 0.93)):
        for readout, frames in (("best", products), ("pairs", 2 * products)):
            machine = load_machine(model, preset, readout=readout)
            evaluate(machine, data.test, data.train)
            assert machine.meter.frames_used == frames * len(data.test)
            assert (machine.classify(data.test) == labels).float().mean() > least


def test_with_the_light_off_accuracy_is_at_chance(model, data):
    with pytest.warns(OpticsWarning):
        scores = evaluate(load_machine(model, DARK, readout="best"), data.test, data.train)
    assert scores["accuracy"] == pytest.approx(0.1, abs=4 * (0.09 / len(data.test)) ** 0.5)


@pytest.mark.parametrize(("rank", "frames"), [(2, 2), (6, 4)])
def test_label_probabilities_are_exact_from_the_fewer_of_classes_and_components(rank, frames):
    h, layout, spins = random_model(12, rank), Layout((8,), 4), random_spins(30, 12)
    machine = machine_from(h, layout, "ideal", readout="linear")
    expected = machine_from(h, layout).label_log_likelihood(spins)
    assert_close(machine.label_log_likelihood(spins), expected, atol=1e-6, rtol=0)
    assert machine.meter.frames_used == 30 * frames


@pytest.mark.parametrize(
    "overrides", [["experiment=hybrid"], ["experiment=hidden", "model.hidden=8"]]
)
def test_every_term_through_ideal_optics_has_the_numerical_gradient(overrides):
    """The chains of hidden machines draw the same numbers; visible ones are held at the data."""
    small, gradients = load_mnist(size=7), []
    for optics in ([], ["optics=ideal", "sampler.measured=true"]):
        config = load_config([*overrides, *TINY, *optics])
        learner = build_learner(config, build_machine(config, small)).double()
        machine, batch = learner.machine, small.train[:64].double()
        machine.prepare(batch, 0)
        hidden = machine.layout.hidden
        generative = (
            learner.generative_loss(batch) if hidden else machine.free_energies(batch).mean()
        )
        loss = generative + machine.label_log_likelihood(batch).mean()
        gradients.append(torch.autograd.grad(loss, list(machine.model.parameters())))
    assert machine.meter.frames_used > 0
    assert_close(*gradients, atol=1e-5, rtol=0)
