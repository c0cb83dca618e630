"""Rows with missing cells, in which a missing spin is 0: filling them in, and scoring them."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from spimtorch.learning.machines import Machine
from spimtorch.learning.machines.layered import LayeredMachine
from spimtorch.sampling import Chains, Sampler

_SWEEPS = 8  # between two fillings
_CHAINS_A_ROW, _FILLINGS = 16, 16


@torch.no_grad()
def fillings(machine: Machine, rows: Tensor, seed: int = 0, step: int = 0) -> Iterator[Tensor]:
    """Successive draws of the missing spins given the others, as whole rows [rows, visible].

    Args:
        step: with the seed, it selects the random numbers.
    """
    energy, layout = machine.energy_and_layout(up_to_constant=True)
    lacking, sampler = (0, layout.num_spins - layout.visible), Sampler(one_hot=layout.one_hot)
    start = rows.where(rows != 0, rows.roll(1, 0))  # another row's values are a likely start
    spins = functional.pad(start.where(start != 0, -1), lacking, value=-1)
    clamped = functional.pad(rows != 0, lacking)
    # Numbered apart from the chains of training, which have the same seed.
    chains = Chains(spins, seed, step * _SWEEPS, clamped, first_chain=2**30)
    while True:
        chains = sampler.step(energy, chains, _SWEEPS)
        yield chains.spins[:, : layout.visible]


def without_labels(machine: Machine, rows: Tensor) -> Tensor:
    """The rows with their labels missing."""
    return functional.pad(rows[:, : machine.layout.features], (0, machine.layout.classes))


def has_label(machine: Machine, rows: Tensor) -> Tensor:
    """A mask [rows]."""
    return (rows[:, machine.layout.features :] > 0).any(1)


def chances_of_on(machine: Machine, rows: Tensor, seed: int = 0) -> Tensor:
    """P(spin = +1 | the known spins), [rows, visible], to about ±0.03."""
    chances, incomplete = (rows > 0).to(rows.dtype), (rows == 0).any(1)
    if incomplete.any():
        draws = _after_burn_in(machine, rows[incomplete].repeat(_CHAINS_A_ROW, 1), seed)
        total = sum((next(draws) > 0).to(rows.dtype) for _ in range(_FILLINGS))
        means = torch.as_tensor(total).unflatten(0, (_CHAINS_A_ROW, -1)).mean(0)
        chances[incomplete] = means / _FILLINGS
    return chances


@torch.no_grad()
def class_chances(machine: Machine, rows: Tensor, seed: int = 0) -> Tensor:
    """P(label | the known features), float64 [rows, classes] on the CPU."""
    layout, blind = machine.layout, without_labels(machine, rows)

    def given(spins: Tensor) -> Tensor:
        energies = machine.label_energies(spins).cpu().double()
        return torch.softmax(-energies / layout.label_temperature, dim=1)

    incomplete = (rows[:, : layout.features] == 0).any(1).cpu()
    if not incomplete.any():
        return given(rows)
    chances = torch.empty(len(rows), layout.classes, dtype=torch.float64)
    if not incomplete.all():
        chances[~incomplete] = given(rows[~incomplete])
    draws = _after_burn_in(machine, blind[incomplete].repeat(_CHAINS_A_ROW, 1), seed)
    each = torch.cat([given(next(draws)) for _ in range(4)])
    chances[incomplete] = each.view(-1, int(incomplete.sum()), layout.classes).mean(0)
    return chances


@torch.no_grad()
def row_scores(machine: Machine, rows: Tensor, label_term: bool = False) -> dict[str, Tensor]:
    """`Machine.scores` over the known cells. A row without a label has no accuracy: NaN.

    Args:
        label_term: add each row's label_likelihood, log P(label | features).
    """
    layout = machine.layout
    if bool((rows != 0).all()):
        scores = machine.scores(rows)
        return scores | (
            {"label_likelihood": machine.label_log_likelihood(rows)} if label_term else {}
        )
    general = machine
    if machine.change() is None:
        general = LayeredMachine.from_hamiltonian(machine.hamiltonian(), layout)
    filled, known = next(_after_burn_in(general, rows, 0)), (rows != 0).to(rows.dtype)
    fit = general.known_conditionals(filled, layout.features, known)
    if not layout.classes:
        return {"pseudo_likelihood": fit}
    chances, labels = class_chances(machine, rows).to(rows), layout.labels(rows)
    unknown = torch.where(has_label(machine, rows), 0, torch.nan)
    of_label = chances.gather(1, labels[:, None])[:, 0].clamp(min=1e-30).log() + unknown
    scores = {
        "pseudo_likelihood": fit + of_label.nan_to_num(),
        "accuracy": (chances.argmax(1) == labels) + unknown,
    }
    return scores | ({"label_likelihood": of_label} if label_term else {})


def _after_burn_in(machine: Machine, rows: Tensor, seed: int) -> Iterator[Tensor]:
    draws = fillings(machine, rows, seed)
    for _ in range(3):
        next(draws)
    return draws
