"""Scoring a trained model, numerically or through the optics."""

import warnings
from collections import defaultdict

import torch
from torch import Tensor
from tqdm import tqdm

from spimtorch.checks import check_rows
from spimtorch.files import PathLike
from spimtorch.learning.layered import LayeredMachine
from spimtorch.learning.linear import (
    LinearHiddenMachine,
    LinearLayeredMachine,
    LinearVisibleMachine,
)
from spimtorch.learning.machines import HiddenMachine, Machine, VisibleMachine
from spimtorch.learning.missing import class_chances, row_scores
from spimtorch.learning.optical import OpticalHiddenMachine, OpticalVisibleMachine
from spimtorch.models import (
    LayeredBoltzmannMachine,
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
    if not _is_visible_or_restricted(hamiltonian, layout):
        model = LayeredBoltzmannMachine.from_hamiltonian(hamiltonian, layout)
        if optics is None:
            return LayeredMachine(model, layout)
        if readout_name(readout) == "energy":
            readout = "pairs"
            warnings.warn(
                "a model with layers or groups is read as pairs of energies", stacklevel=2
            )
        meter = build_readout(readout, layout.visible, optics, seed, repeats)
        return LinearLayeredMachine(model, layout, meter)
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


def _is_visible_or_restricted(h: MulticomponentHamiltonian, layout: Layout) -> bool:
    if layout.deep or layout.groups or layout.open_groups:
        return False
    try:
        return not layout.hidden or bool(
            RestrictedBoltzmannMachine.from_hamiltonian(h, layout.visible)
        )
    except ValueError:
        return False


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

    A missing spin is 0, and is not scored.

    Args:
        expose_on: typical rows, such as training data, by which optics set their exposures and
            calibrate. Their labels are not used by a signed readout.
    """
    check_rows(spins, machine.layout.visible)
    if expose_on is not None:
        _expose(machine, expose_on[:ROWS_AT_ONCE])
    return mean_scores(machine, spins)


def mean_scores(machine: Machine, spins: Tensor, label_term: bool = False) -> dict[str, float]:
    """The mean of each of the `row_scores`, over the rows that have it."""
    like, columns = next(machine.parameters()), defaultdict(list)
    for chunk in tqdm(spins.split(ROWS_AT_ONCE), "scoring", disable=None, delay=2, leave=False):
        for name, values in row_scores(machine, chunk.to(like), label_term).items():
            columns[name].append(values.cpu().double())
    labelled = (spins[:, machine.layout.features :] > 0).any(1).cpu()
    if machine.layout.classes and not labelled.any():
        raise ValueError(f"none of the {len(spins)} rows to score has a label")
    return {
        name: float(torch.cat(x)[slice(None) if name == "pseudo_likelihood" else labelled].mean())
        for name, x in columns.items()
    }


@torch.no_grad()
def label_probabilities(machine: Machine, features: Tensor) -> Tensor:
    """P(label | features), [rows, classes], of spins [rows, layout.features]; a missing one is 0.

    Optics set their exposures on these rows.
    """
    check_rows(features, machine.layout.features, "features")
    return probabilities_of_labels(machine, features)


def probabilities_of_labels(machine: Machine, features: Tensor) -> Tensor:
    """`label_probabilities` of spins that are known to be spins."""
    like = next(machine.parameters())
    spins = torch.nn.functional.pad(features, (0, machine.layout.classes), value=-1)
    _expose(machine, spins[:: max(1, len(spins) // ROWS_AT_ONCE)])
    return torch.cat([class_chances(machine, x.to(like)) for x in spins.split(ROWS_AT_ONCE)])


def _expose(machine: Machine, rows: Tensor) -> None:
    rows = rows.to(next(machine.parameters()))
    machine.prepare(rows.where(rows != 0, -1), 0)
