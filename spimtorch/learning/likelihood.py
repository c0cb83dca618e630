"""log Z by annealed importance sampling (Neal, 2001), forward and in reverse."""

import math
import time
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from spimtorch.checks import check_count, check_not_negative, check_spins
from spimtorch.learning.evaluation import ROWS_AT_ONCE
from spimtorch.learning.machines import Machine, bias_for_means
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.models.precision import without_autocast
from spimtorch.sampling import ConvergenceWarning, Sampler
from spimtorch.sampling.diagnostics import Estimate as Estimate
from spimtorch.sampling.product import Product
from spimtorch.sampling.tempering import Annealer

_BOOTSTRAPS = 500
_LARGEST_ERROR = 0.5  # of a log Z; beyond it a few chains carry all the weight
_ROUNDING = 1e-3


class Likelihood(NamedTuple):
    """The mean log P of some rows, in nats, from two estimates of log Z.

    Attributes:
        forward, reverse: optimistic and pessimistic on average.
        steps: the length of their annealing.
        converged: whether they meet within the errors of log Z, and those are small.
    """

    forward: Estimate
    reverse: Estimate
    steps: int
    converged: bool


@torch.no_grad()
@without_autocast
def log_partition(
    hamiltonian: MulticomponentHamiltonian,
    chains: int = 128,
    steps: int = 2000,
    seed: int = 0,
    *,
    base_bias: Tensor | None = None,
    one_hot: Iterable[Iterable[int]] = (),
    reverse_from: Tensor | None = None,
) -> Estimate:
    """log Z at T = 1, along H_β = β H - (1 - β) b₀·σ with one sweep for each of `steps` β.

    The forward estimate is too low on average. The reverse one, which anneals samples of the model
    back to independent spins, is too high on average if they are true samples. A gap between the
    two beyond their bootstrap errors means that neither has converged.

    Args:
        base_bias: b₀, [N]; zero by default. Matching the data's means shortens the path.
        one_hot: groups, as for `Sampler`; Z then counts only the states that obey them.
        reverse_from: samples [chains, N] of the model, for the reverse estimate.
    """
    h, sampler = hamiltonian, Sampler(one_hot=one_hot)
    base = torch.zeros_like(h.amplitudes[0]) if base_bias is None else base_bias.to(h.amplitudes)
    betas = torch.linspace(0, 1, check_count("steps", steps) + 1, dtype=torch.float64).tolist()
    if reverse_from is None:  # the first sweep, of independent spins, is an exact sample
        state = sampler.init(h, check_count("chains", chains, 2), seed)
    else:
        state, betas = sampler.init(h, None, seed, initial=reverse_from), betas[::-1]
    annealer = Annealer(h, base, sampler, state, betas[0])
    first = 0 if reverse_from is None else 1
    for beta in tqdm(betas[first:], "annealing", disable=None, delay=2, leave=False):
        annealer.move_to(beta)
    log_weights = annealer.log_weights
    generator = torch.Generator().manual_seed(seed)
    resampled = log_weights[
        torch.randint(len(log_weights), (_BOOTSTRAPS, len(log_weights)), generator=generator)
    ]
    ratio = float(log_weights.logsumexp(0)) - math.log(len(log_weights))
    product = Product(h.num_spins, sampler.moves.one_hot)
    log_base = float(product.log_normalisers(base[None].cpu().double()))
    return Estimate(
        log_base + (ratio if reverse_from is None else -ratio), float(resampled.logsumexp(1).std())
    )


def log_likelihood(
    machine: Machine,
    spins: Tensor,
    train: Tensor,
    chains: int = 128,
    steps: int = 2000,
    seed: int = 0,
) -> dict[str, Estimate]:
    """The mean log P of spins [rows, V], from the "forward" and the "reverse" estimate of log Z.

    It is `settled_likelihood` at a fixed length, and warns likewise.
    """
    found = settled_likelihood(machine, spins, train, chains, steps, seed, time_limit=0)
    return {"forward": found.forward, "reverse": found.reverse}


@torch.no_grad()
@without_autocast
def settled_likelihood(
    machine: Machine,
    spins: Tensor,
    train: Tensor,
    chains: int = 128,
    steps: int = 2000,
    seed: int = 0,
    *,
    time_limit: float = 120.0,
) -> Likelihood:
    """The mean log P of spins [rows, V]. `steps` doubles until the two estimates meet.

    `train` gives the base distribution and the starts of the reverse chains, which first run for
    `steps` sweeps on the model. The errors combine those of log Z and of the mean over rows.

    Args:
        time_limit: in seconds. A doubling that would overrun it is not begun, and a warning says
            that the estimates have not met.
    """
    deadline = time.monotonic() + check_not_negative("time_limit", time_limit)
    layout, h = machine.layout, machine.hamiltonian()
    check_spins(spins, layout.visible)
    like, sampler = h.amplitudes, Sampler(one_hot=layout.one_hot)
    energies = torch.cat([machine.free_energies(c.to(like)) for c in spins.split(ROWS_AT_ONCE)])
    row_error = float(energies.std(correction=0)) / math.sqrt(len(energies))
    # Clamping the data for one sweep fills in any hidden spins.
    rows = train[torch.arange(max(chains, min(len(train), 5000))) % len(train)].to(like)
    clamp = torch.nn.functional.pad(rows, (0, layout.hidden))
    data = sampler.step(h, sampler.init(h, None, seed, clamp=clamp))
    base = bias_for_means(data.spins.mean(0))
    starts = replace(data, spins=data.spins[:chains], clamped=None)
    anneal = partial(log_partition, h, chains, base_bias=base, one_hot=layout.one_hot)
    while True:
        began, starts = time.monotonic(), sampler.run(h, starts, steps).state
        both = anneal(steps, seed + 1), anneal(steps, seed + 2, reverse_from=starts.spins)
        gap, error = abs(both[0].value - both[1].value), math.hypot(both[0].error, both[1].error)
        met = gap <= 3 * error + _ROUNDING and error <= _LARGEST_ERROR
        if met or time.monotonic() + 2 * (time.monotonic() - began) > deadline:
            break
        steps, seed = 2 * steps, seed + 2
    forward, reverse = (
        Estimate(-float(energies.mean()) - x.value, math.hypot(x.error, row_error)) for x in both
    )
    if not met:
        warnings.warn(
            f"the two log-likelihoods, {forward.value:.2f} and {reverse.value:.2f}, "
            f"have not met after {steps:,} steps of annealing, so neither can be cited. Allow more "
            "steps or time, or train with objective=pcd, whose models mix better",
            ConvergenceWarning,
            stacklevel=4,
        )
    return Likelihood(forward, reverse, steps, met)
