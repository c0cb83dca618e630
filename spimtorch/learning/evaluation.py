"""Scoring a trained model, numerically or through the optics."""

from collections import defaultdict

import torch
from torch import Tensor
from tqdm import tqdm

from spimtorch.checks import check_spins
from spimtorch.files import PathLike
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
from spimtorch.optics.presets import Settings

ROWS_AT_ONCE = 500


def machine_from(
    hamiltonian: MulticomponentHamiltonian,
    layout: Layout,
    optics: Bench | Settings | None = None,
    seed: int = 0,
) -> Machine:
    """The machine that a Hamiltonian and its layout describe; with `optics`, a measured one."""
    if optics is not None:
        kind = OpticalHiddenMachine if layout.hidden else OpticalVisibleMachine
        return kind(SPIM(hamiltonian, optics, seed=seed), layout)
    if not layout.hidden:
        return VisibleMachine(hamiltonian, layout)
    restricted = RestrictedBoltzmannMachine.from_hamiltonian(hamiltonian, layout.visible)
    return HiddenMachine(restricted, layout)


def load_model(path: PathLike) -> tuple[MulticomponentHamiltonian, Layout]:
    """A saved Hamiltonian and what its spins stand for."""
    hamiltonian = load(path)
    return hamiltonian, Layout.from_metadata(load_metadata(path), hamiltonian.num_spins)


def load_machine(path: PathLike, optics: Bench | Settings | None = None, seed: int = 0) -> Machine:
    """`machine_from` for a model file."""
    return machine_from(*load_model(path), optics, seed)


@torch.no_grad()
def evaluate(machine: Machine, spins: Tensor, expose_on: Tensor | None = None) -> dict[str, float]:
    """The mean pseudo_likelihood (nats a row) and, with labels, the accuracy on spins [rows, V].

    Args:
        expose_on: typical rows, such as training data, by which optics set their exposures.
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
