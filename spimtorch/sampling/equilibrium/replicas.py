"""Independent runs of sequential Monte Carlo, and what their agreement says."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from spimtorch.sampling.equilibrium.base import BaseTarget
from spimtorch.sampling.equilibrium.modes import Mode
from spimtorch.sampling.tempering import Annealer

REPLICAS = 16
SWEEPS_A_STEP = 2
_FEWEST_STEPS = 8
_CHAINS_A_MODE = 16  # in each replica, at least
_MODE_PACE = 4
_STEP_WORK = 5e6  # Python's share of a step, in multiplications
_EASY_MODE = 0.2  # its own runs agree on its log weight to this


@dataclass(frozen=True, eq=False)
class Pool:
    """Weighted states. In each replica, Σ exp(log_weights) f(σ) estimates Z ⟨f⟩ without bias.

    Attributes:
        spins: int8 [replicas, states, free].
        places: their coordinates, [replicas, states, K].
        log_weights: [replicas, states].
        steps: how many temperatures it took.
    """

    spins: Tensor
    places: Tensor
    log_weights: Tensor
    steps: int

    @cached_property
    def log_partition(self) -> float:
        """From all replicas together."""
        return float(self.log_weights.logsumexp((0, 1))) - math.log(REPLICAS)

    @cached_property
    def shares(self) -> Tensor:
        """The weights, summing to 1 over all replicas."""
        return self.log_weights.flatten().softmax(0).view(REPLICAS, -1)

    @cached_property
    def error(self) -> float:
        """The standard error of `log_partition`, from the scatter of the replicas."""
        return float(self.shares.sum(1).std()) * math.sqrt(REPLICAS)

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, variance and squared standard error of each coordinate and of its square."""
        values, shares = with_squares(self.places), self.shares[..., None]
        means = (shares * values).sum((0, 1))
        errors = (shares * (values - means)).sum(1).var(0) * REPLICAS
        rounding = (1e-4 * (1 + means.abs())).square()
        return means, (shares * (values - means).square()).sum((0, 1)) + rounding, errors

    def effective_count(self) -> float:
        """The independent samples that it is worth, for its worst coordinate."""
        _, variances, errors = self.moments()
        return min(float((variances / errors).min()), 1 / float(self.shares.square().sum()))


def with_squares(places: Tensor) -> Tensor:
    """What the replicas are compared by: the coordinates, and their squares."""
    return torch.cat([places, places.square()], -1)


def anneal(
    target: BaseTarget, base: Tensor, chains: int, pace: float, show: Callable[[float], object]
) -> Pool:
    """Anneal `chains` chains a replica from the independent spins of fields `base`.

    A step in β is `pace` over the spread of ∂H / ∂β, so that steps crowd where the heat capacity
    peaks. When the time is up, one step finishes the path.
    """
    start = target.chains_at(base.repeat(REPLICAS * chains, 1))
    annealer = Annealer(target.h, base, target.sampler, start)
    slopes, steps, stride = annealer.move_to(0.0, 0), 0, 1.0
    while annealer.beta < 1:
        spread = float(slopes.view(REPLICAS, -1).var(1).mean().sqrt())
        stride = min(pace / (spread + _FEWEST_STEPS), 2 * stride)
        late = target.out_of_time()
        beta = 1.0 if late else min(1.0, annealer.beta + stride)
        slopes = annealer.move_to(beta, 0 if late else SWEEPS_A_STEP)
        steps += 1
        annealer.resample(REPLICAS, target.generator)
        show(beta)
    target.work += steps * (target.sweep_work(REPLICAS * chains) + _STEP_WORK)
    spins = annealer.chains.spins.view(REPLICAS, chains, -1)
    log_base = target.product.log_normalisers(base[None].cpu().double()) - math.log(chains)
    log_weights = (annealer.log_weights + log_base).view(REPLICAS, -1)
    return Pool(spins.to(torch.int8), target.coordinates(spins), log_weights, steps)


def with_modes(
    target: BaseTarget, broad: Pool, modes: list[Mode], pace: float
) -> tuple[Pool, list[Mode], bool]:
    """Weigh each mode by annealing from its own independent spins, and mend `broad` by that.

    That path is short and crosses no transition. Annealing errs on the light side, so within a
    mode its own states replace those of `broad` if they are clearly heavier, or if they are far
    less noisy and not clearly lighter.

    Returns:
        The pool, the modes with their shares, and whether `broad` had missed one.
    """
    if not modes:
        return broad, [], False
    centres = torch.stack([mode.centre for mode in modes])

    def weights_inside(pool: Pool, index: int) -> Tensor:
        distances, nearest = torch.cdist(pool.places, centres[None]).min(-1)
        inside, mode = (nearest == index) & (distances <= modes[index].radius), modes[index]
        likeness = pool.spins[inside.to(pool.spins.device)].to(mode.fields) @ mode.fields
        inside[inside.clone()] = likeness.cpu() >= mode.likeness
        return pool.log_weights.where(inside, -torch.inf)

    pools, weights, log_masses, missed = [broad], [broad.log_weights.clone()], [], False
    for index, mode in enumerate(modes):
        chains = max(_CHAINS_A_MODE, round(mode.share * broad.spins.shape[1]))
        slower = 1 + _MODE_PACE * math.sqrt(mode.share)
        own = anneal(target, mode.fields, chains, pace / slower, lambda beta: None)
        ours, theirs = weights_inside(own, index), weights_inside(broad, index)
        masses = torch.stack([ours.logsumexp(1), theirs.logsumexp(1)])
        log_masses.append(float(masses.logsumexp(1).max()) - math.log(REPLICAS))
        masses = (masses - masses.max()).exp().nan_to_num()
        means, errors = masses.mean(1), masses.std(1) / math.sqrt(REPLICAS)
        excess, noise = float(means[0] - means[1]), float(errors.norm())
        own_error, broad_error = errors / means
        sharper = own_error < _EASY_MODE and not broad_error < 2 * own_error
        if excess > 3 * noise or (sharper and excess > -3 * noise):
            weights[0].masked_fill_(theirs.isfinite(), -torch.inf)
            pools.append(own)
            weights.append(ours)
            heavy = log_masses[-1] > broad.log_partition + math.log(0.01)
            missed |= heavy and excess > max(3 * noise, float(means[1]))
    spins, places = (
        torch.cat([getattr(x, name) for x in pools], 1) for name in ("spins", "places")
    )
    pool = Pool(spins, places, torch.cat(weights, 1), broad.steps)
    shares = (math.exp(min(0.0, mass - pool.log_partition)) for mass in log_masses)
    return pool, [replace(m, share=x) for m, x in zip(modes, shares, strict=True)], missed
