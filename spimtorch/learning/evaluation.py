"""Scoring a trained model, numerically or through the optics."""

from collections import defaultdict

import torch
from torch import Tensor
from tqdm import tqdm

from spimtorch.checks import check_spins
from spimtorch.files import PathLike
from spimtorch.learning.linear import LinearHiddenMachine, LinearVisibleMachine
from spimtorch.learning.machines import HiddenMachine, Machine, VisibleMachine
from spimtorch.learning.optical import OpticalHiddenMachine, OpticalVisibleMachine
from spimtorch.models import (
    Layout,
    MulticomponentHamiltonian,
    RestrictedBoltzmannMachine,
    load,
    load_metadata,
)
from spimtorch.optics import SPIM, Bench
from spimtorch.optics.linear_layer import LinearSPIM, build_readout, readout_name
from spimtorch.optics.presets import Settings

ROWS_AT_ONCE = 500


def machine_from(
    hamiltonian: MulticomponentHamiltonian,
    layout: Layout,
    optics: Bench | Settings | None = None,
    seed: int = 0,
    *,
    readout: str = "energy",
    repeats: int = 1,
) -> Machine:
    """The machine that a Hamiltonian and its layout describe; with `optics`, a measured one.

    A measured machine keeps its frames, seconds and photons in `machine.meter`.

    Args:
        readout: "energy", as in the paper; or "best", "linear" or "pairs", which classify far
            better on a noisy bench.
        repeats: take each frame this many times, and average.
    """
    if optics is not None and readout_name(readout) == "energy":
        kind = OpticalHiddenMachine if layout.hidden else OpticalVisibleMachine
        return kind(SPIM(hamiltonian, optics, seed=seed, repeats=repeats), layout)
    if not layout.hidden:
        if optics is None:
            return VisibleMachine(hamiltonian, layout)
        spim = LinearSPIM(hamiltonian, optics, readout=readout, seed=seed, repeats=repeats)
        return LinearVisibleMachine(spim, layout)
    restricted = RestrictedBoltzmannMachine.from_hamiltonian(hamiltonian, layout.visible)
    if optics is None:
        return HiddenMachine(restricted, layout)
    meter = build_readout(readout, layout.visible, optics, seed, repeats)
    return LinearHiddenMachine(restricted, layout, meter)


def load_model(path: PathLike) -> tuple[MulticomponentHamiltonian, Layout]:
    """A saved Hamiltonian and what its spins stand for."""
    hamiltonian = load(path)
    return hamiltonian, Layout.from_metadata(load_metadata(path), hamiltonian.num_spins)


def load_machine(
    path: PathLike,
    optics: Bench | Settings | None = None,
    seed: int = 0,
    *,
    readout: str = "energy",
    repeats: int = 1,
) -> Machine:
    """`machine_from` for a model file."""
    return machine_from(*load_model(path), optics, seed, readout=readout, repeats=repeats)


@torch.no_grad()
def evaluate(machine: Machine, spins: Tensor, expose_on: Tensor | None = None) -> dict[str, float]:
    """The mean pseudo_likelihood (nats a row) and, with labels, the accuracy on spins [rows, V].

    Args:
        expose_on: typical rows, such as training data, by which optics set their exposures and
            calibrate. Their labels are not used by a signed readout.
    """
    check_spins(spins, machine.layout.visible)
    like = next(machine.parameters())
    if expose_on is not None:
        machine.prepare(expose_on[:ROWS_AT_ONCE].to(like), 0)
    totals: dict[str, float] = defaultdict(float)
    for chunk in tqdm(spins.split(ROWS_AT_ONCE), "scoring", disable=None, delay=2, leave=False):
        for name, values in machine.scores(chunk.to(like)).items():
            totals[name] += float(values.sum())
    return {name: total / len(spins) for name, total in totals.items()}


@torch.no_grad()
def label_probabilities(machine: Machine, features: Tensor) -> Tensor:
    """P(label | features), [rows, classes], of spins [rows, layout.features].

    Optics set their exposures on these rows.
    """
    layout, like = machine.layout, next(machine.parameters())
    check_spins(features, layout.features, "features")
    spins = torch.nn.functional.pad(features, (0, layout.classes), value=-1)
    machine.prepare(spins[:: max(1, len(spins) // ROWS_AT_ONCE)].to(like), 0)
    energies = [machine.label_energies(chunk.to(like)) for chunk in spins.split(ROWS_AT_ONCE)]
    return torch.softmax(-torch.cat(energies).double(), dim=1)
