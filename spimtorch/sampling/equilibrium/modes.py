"""Finding the modes of a model, and jumping between them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from spimtorch.kernels.chains import Chains
from spimtorch.sampling.equilibrium.base import BaseTarget
from spimtorch.sampling.equilibrium.target import Target

MOST_MODES = 24
_SETTLING_SWEEPS, _RECORDS, _SWEEPS_A_RECORD = 40, 12, 2
_SURVEYORS = 64
_UNLIKELY, _UNLIKELY_A_SPIN = 30.0, 0.05  # nats below the best mode's rough weight
_JUMPS_A_MODE, _MOST_JUMPS, _PATIENCE = 6, 40, 3


@dataclass(frozen=True, eq=False)
class Mode:
    """A place where chains stay.

    Attributes:
        centre, radius: a ball in `Target.coordinates` that holds its states.
        fields: [free], of the independent spins that resemble it.
        likeness: its states have at least this fields·σ.
        share: its probability, as far as it is known.
    """

    centre: Tensor
    radius: float
    fields: Tensor
    likeness: float
    share: float = 0.0


def find_modes(target: BaseTarget, scouts: int) -> tuple[list[Mode], bool]:
    """The heaviest places where scouts settle, and whether those are all that may matter.

    Scouts start fully aligned with components and with mixtures of them. So they reach an ordered
    phase that cooling misses, as beyond a first-order transition.
    """
    chains = target.sweep(target.scouts(scouts), _SETTLING_SWEEPS)
    means, places, energies = _watch(target, chains)
    weights = target.product.entropies(means) - energies  # the mean-field estimate
    centres, modes = places.mean(0), list[Mode]()
    spreads = (places - centres).square().sum(-1).mean(0).sqrt()
    left = weights > weights.max() - _UNLIKELY - _UNLIKELY_A_SPIN * target.size
    while left.any() and len(modes) < MOST_MODES and not target.out_of_time():
        best = weights.where(left, -torch.inf).argmax()
        near = left & ((centres - centres[best]).norm(dim=1) <= spreads[best] + 0.5)
        mode = _survey(target, chains.spins[near])
        # Chains wander slowly along a soft direction, so one mode is wider than a scout's range.
        wider = left & ((centres - mode.centre).norm(dim=1) <= mode.radius / 2)
        wider &= (chains.spins @ mode.fields).cpu() >= mode.likeness
        modes.append(_survey(target, chains.spins[near | wider]) if (wider & ~near).any() else mode)
        left &= ~(near | wider)
    return modes, not left.any()


def _watch(target: BaseTarget, chains: Chains) -> tuple[Tensor, Tensor, Tensor]:
    """Each chain's mean spins, its coordinates [records, chains, K], and its mean energy."""
    sums, places, energies = torch.zeros_like(chains.spins), [], []
    for _ in range(_RECORDS):
        chains = target.sweep(chains, _SWEEPS_A_RECORD)
        sums += target.expected_spins(chains.spins)
        places.append(target.coordinates(chains.spins))
        energies.append(target.h(chains.spins).cpu())
    return sums / _RECORDS, torch.stack(places), torch.stack(energies).mean(0)


def _survey(target: BaseTarget, spins: Tensor) -> Mode:
    spins = spins[torch.arange(_SURVEYORS) % len(spins)]
    means, places, _ = _watch(target, Chains(spins, target.new_seed()))
    centre = places.mean((0, 1))
    radius = 1.25 * float((places - centre).norm(dim=-1).max()) + 0.5
    fields = target.product.fields_for(means.mean(0), 2 / (_RECORDS * len(spins)))
    likeness = target.sweep(Chains(spins, target.new_seed()), _RECORDS).spins @ fields
    return Mode(centre, radius, fields, float(likeness.mean() - 6 * likeness.std()) - 1)


def mix_by_jumps(target: Target, modes: list[Mode], chains: Chains) -> Chains:
    """Sweeps, and between them jumps for as long as some are accepted."""
    refusals = 0
    for _ in range(min(_JUMPS_A_MODE * len(modes), _MOST_JUMPS) if len(modes) > 1 else 0):
        if refusals == _PATIENCE or target.out_of_time() or not target.positive:
            break
        refusals = 0 if jump(target, modes, chains.spins) else refusals + 1
        chains = target.sweep(chains)
    return chains


def jump(target: Target, modes: list[Mode], spins: Tensor) -> int:
    """One Metropolis move of whole states, in place; returns how many changed their mode.

    Draw the Gaussian variables z of the positive components, shift them from the nearest mode's
    centre to a random mode's, and draw all spins anew given z. The negative components y enter
    that draw linearly, about the mode's own values u, and the acceptance corrects for that.
    """
    count, positive, generator = len(spins), target.positive, target.generator
    centres, h = torch.stack([mode.centre for mode in modes]), target.h
    assert h.bias is not None

    def nearest(z: Tensor) -> Tensor:
        return torch.cdist(z, centres[:, :positive]).argmin(1)

    def fields(z: Tensor, mode: Tensor) -> Tensor:
        pulls = torch.cat([z, -centres[mode, positive:]], 1).to(spins.dtype).to(spins.device)
        return torch.addmm(h.bias, pulls, h.amplitudes)  # type: ignore[arg-type]

    def log_weights(z: Tensor, mode: Tensor, given: Tensor, places: Tensor) -> Tensor:
        y, u = places[:, positive:], centres[mode, positive:]
        return (
            target.product.log_normalisers(given) - z.square().sum(1) / 2 + (y * (u - y / 2)).sum(1)
        )

    places = target.coordinates(spins)
    z = places[:, :positive] + torch.from_numpy(generator.standard_normal((count, positive)))
    here, there = nearest(z), torch.from_numpy(generator.integers(len(modes), size=count))
    moved = z + (centres[there] - centres[here])[:, :positive]
    given = fields(moved, there)
    proposed = target.product.draw(given, target.new_seed())
    gains = log_weights(moved, there, given, target.coordinates(proposed))
    gains -= log_weights(z, here, fields(z, here), places)
    accepted = -gains < torch.from_numpy(generator.standard_exponential(count))
    accepted &= nearest(moved) == there  # or the jump could not be undone
    rows = accepted.nonzero()[:, 0].to(spins.device)
    spins[rows] = proposed[rows]
    return int((accepted & (here != there)).sum())
