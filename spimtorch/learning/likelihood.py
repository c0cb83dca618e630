"""log Z by annealed importance sampling (Neal, 2001), forward and in reverse."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from spimtorch.checks import check_count, check_spins
from spimtorch.learning.evaluation import ROWS_AT_ONCE
from spimtorch.learning.machines import Machine, bias_for_means
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.models.precision import without_autocast
from spimtorch.models.restricted import log_2cosh
from spimtorch.sampling import Sampler

_BOOTSTRAPS = 500


class Estimate(NamedTuple):
    """A value in nats, and its standard error."""

    value: float
    error: float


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
    zeros = torch.zeros_like(h.amplitudes[0])
    base, bias = (zeros if b is None else b.to(zeros) for b in (base_bias, h.bias))
    path = MulticomponentHamiltonian(0 * h.weights, h.amplitudes, base)
    assert path.bias is not None
    betas = torch.linspace(0, 1, check_count("steps", steps) + 1, dtype=torch.float64).tolist()
    if reverse_from is None:  # one sweep of independent spins is an exact sample
        state = sampler.step(path, sampler.init(path, check_count("chains", chains, 2), seed))
    else:
        state, betas = sampler.init(path, None, seed, initial=reverse_from), betas[::-1]
    log_weights = torch.zeros(len(state.spins), dtype=torch.float64)
    for last, beta in zip(
        betas, tqdm(betas[1:], "annealing", disable=None, delay=2, leave=False), strict=False
    ):
        slope = h(state.spins, validate=False) + state.spins @ base
        log_weights -= (beta - last) * slope.cpu().double()
        path.weights.copy_(beta * h.weights)
        path.bias.copy_(torch.lerp(base, bias, beta))
        state = sampler.step(path, state)
    generator = torch.Generator().manual_seed(seed)
    resampled = log_weights[
        torch.randint(len(log_weights), (_BOOTSTRAPS, len(log_weights)), generator=generator)
    ]
    ratio = float(log_weights.logsumexp(0)) - math.log(len(log_weights))
    log_base = _independent_log_partition(base.cpu().double(), sampler.moves.one_hot)
    return Estimate(
        log_base + (ratio if reverse_from is None else -ratio), float(resampled.logsumexp(1).std())
    )


@torch.no_grad()
@without_autocast
def log_likelihood(
    machine: Machine,
    spins: Tensor,
    train: Tensor,
    chains: int = 128,
    steps: int = 2000,
    seed: int = 0,
) -> dict[str, Estimate]:
    """The mean log P of spins [rows, V], from the "forward" and the "reverse" estimate of log Z.

    `train` gives the base distribution and the starts of the reverse chains, which first run for
    `steps` sweeps on the model. The errors combine those of log Z and of the mean over rows.
    """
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
    starts = sampler.run(h, replace(data, spins=data.spins[:chains], clamped=None), steps).spins
    estimates = {}
    for offset, (name, start) in enumerate({"forward": None, "reverse": starts}.items(), 1):
        log_z = log_partition(
            h,
            chains,
            steps,
            seed + offset,
            base_bias=base,
            one_hot=layout.one_hot,
            reverse_from=start,
        )
        estimates[name] = Estimate(
            -float(energies.mean()) - log_z.value, math.hypot(log_z.error, row_error)
        )
    return estimates


def _independent_log_partition(bias: Tensor, groups: Iterable[Iterable[int]]) -> float:
    total = log_2cosh(bias).sum()
    for group in groups:
        fields = bias[list(group)]
        total += (2 * fields).logsumexp(0) - fields.sum() - log_2cosh(fields).sum()
    return float(total)
