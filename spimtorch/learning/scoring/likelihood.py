"""log Z by annealed importance sampling (Neal, 2001), forward and in reverse."""

import math
import time
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from spimtorch.checks import check_count, check_not_negative, check_rows
from spimtorch.learning.machines import Machine
from spimtorch.learning.mixture import Mixture
from spimtorch.learning.modes import with_scouts
from spimtorch.learning.scoring.evaluation import mean_scores
from spimtorch.learning.scoring.marginals import (
    exact_log_partition,
    independent_log_likelihoods,
    log_weights,
)
from spimtorch.learning.scoring.missing import has_label
from spimtorch.learning.scoring.weighing import WeightedDraws
from spimtorch.models import Layout
from spimtorch.models.precision import without_autocast
from spimtorch.sampling import Chains, ConvergenceWarning, Sampler
from spimtorch.sampling.bounds import log_partition_bound
from spimtorch.sampling.diagnostics import Estimate as Estimate
from spimtorch.sampling.product import Product
from spimtorch.sampling.tempering import Annealer

_BOOTSTRAPS = 500
_LARGEST_ERROR = 0.5  # of a log Z; beyond it a few chains carry all the weight
_ROUNDING = 1e-3
_UNLIKELY_EXCESS = (
    3.0  # an unbiased estimate of Z is this many nats too high less than 1 time in 20
)
_COMPARED_ROWS = 2000
_CLEARLY_WORSE = 0.1  # than independent spins, as a share of their log-likelihood
_BOUNDING_ROWS = 256
_MARGIN = 1e-3  # of the base distribution's means from ±1


class Likelihood(NamedTuple):
    """The mean log P of some rows, in nats, from two estimates of log Z.

    Attributes:
        forward, reverse: optimistic and pessimistic on average.
        steps: the length of their annealing; 0 if log Z is an exact sum, and both are the same.
        converged: whether they meet within the errors of log Z, those are small, and neither
            breaks the lower bound that the data and scouts put on log Z.
    """

    forward: Estimate
    reverse: Estimate
    steps: int
    converged: bool


class Ends(NamedTuple):
    """When annealing stops doubling: by the clock, at a length, or once it agrees to a share."""

    deadline: float = math.inf
    most_steps: float = math.inf
    within: float = math.inf


@torch.no_grad()
@without_autocast
def log_partition(
    hamiltonian: Any,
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
        hamiltonian: or any module from spins to energies that has `num_spins`.
        base_bias: b₀, [N]; zero by default. Matching the data's means shortens the path.
        one_hot: groups, as for `Sampler`; Z then counts only the states that obey them.
        reverse_from: samples [chains, N] of the model, for the reverse estimate.
    """
    h, sampler = hamiltonian, Sampler(one_hot=one_hot)
    like = next(h.parameters())
    base = like.new_zeros(h.num_spins) if base_bias is None else base_bias.to(like)
    betas = torch.linspace(0, 1, check_count("steps", steps) + 1, dtype=torch.float64).tolist()
    if reverse_from is None:  # the first sweep, of independent spins, is an exact sample
        state = sampler.init(h, check_count("chains", chains, 2), seed)
    else:
        state, betas = sampler.init(h, None, seed, initial=reverse_from), betas[::-1]
    annealer = Annealer(h, base, sampler, state, betas[0])
    first = 0 if reverse_from is None else 1
    for beta in tqdm(betas[first:], "annealing", disable=None, delay=2, leave=False):
        annealer.move_to(beta)
    weights = annealer.log_weights
    generator = torch.Generator().manual_seed(seed)
    resampled = weights[
        torch.randint(len(weights), (_BOOTSTRAPS, len(weights)), generator=generator)
    ]
    ratio = float(weights.logsumexp(0)) - math.log(len(weights))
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
    found = settled_likelihood(
        machine, spins, train, chains, steps, seed, time_limit=0, exact=False
    )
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
    exact: bool = True,
    within: float = math.inf,
) -> Likelihood:
    """The mean log P of spins [rows, V], 0 where missing. `steps` doubles until the estimates meet.

    `train` gives the base distribution and the starts of the reverse chains, which first run for
    `steps` sweeps on the model. The errors combine those of log Z and of the mean over rows.

    Args:
        time_limit: in seconds. A doubling that would overrun it is not begun, and a warning says
            that the estimates have not met.
        exact: sum over all visible states if there are at most 2²⁰. Failing that, draw from the
            clusters of `train` if the model is close to their mixture, and only check by annealing.
        within: go on, even if they have met, until they differ by less than this share.
    """
    check_rows(spins, machine.layout.visible)
    ends = Ends(time.monotonic() + check_not_negative("time_limit", time_limit), within=within)
    found = likelihood_of_rows(machine, spins, train, chains, steps, seed, ends, exact)[0]
    if broken := int((~machine.layout.obeys_groups(spins)).sum()):
        warnings.warn(
            f"{broken} of {len(spins)} rows break a one-hot group, so the model alone rules them "
            f"out; the likelihood is that of a mixture with 1 / {len(train) + 2} of independent "
            "bits. data.groups=false trains without groups",
            stacklevel=4,
        )
    if not found.converged:
        warnings.warn(
            f"the two log-likelihoods, {found.forward.value:.2f} and {found.reverse.value:.2f}, "
            f"have not met after {found.steps:,} steps of annealing, so neither can be cited. "
            "Allow more steps or time, or train with objective=pcd, whose models mix better",
            ConvergenceWarning,
            stacklevel=4,
        )
    return found


@torch.no_grad()
@without_autocast
def likelihood_of_rows(
    machine: Machine,
    spins: Tensor,
    train: Tensor,
    chains: int,
    steps: int,
    seed: int = 0,
    ends: Ends | None = None,
    exact: bool = True,
    clusters: Mixture | None = None,
) -> tuple[Likelihood, Tensor]:
    """`settled_likelihood` without its warnings, and each row's log P by the lower estimate.

    Args:
        clusters: those of `train`, if they are at hand.
    """
    h, layout = machine.energy_and_layout()
    chains, steps = check_count("chains", chains, 2), check_count("steps", steps)
    data = completed_rows(h, layout, train, max(chains, min(len(train), 5000)), seed)
    base = Product(layout.num_spins, layout.one_hot).fields_for(data.spins.mean(0), _MARGIN)
    weights = log_weights(machine, h, spins, base)
    if exact and (log_z := exact_log_partition(machine)) is not None:
        both, steps, met = [Estimate(log_z, 0.0)] * 2, 0, True
    else:
        clusters = clusters or Mixture.of_rows(train, layout)
        draws = None
        if exact and len(clusters) > 1 and not layout.deep:
            draws = WeightedDraws.of(machine, clusters, seed)
        scouts = draws.scouts if draws else with_scouts(clusters.to(base), machine, seed)[1]
        seen = torch.cat([data.spins[:_BOUNDING_ROWS], scouts])
        bound = max(log_partition_bound(h, seen, one_hot=layout.one_hot), _bound_by(spins, weights))
        both, met = [], False
        if draws is not None and draws.are_enough:
            both = [draws.log_partition(), draws.bridged_log_partition(machine, seed + 3)]
            check = log_partition(
                h, chains, steps, seed + 1, base_bias=base, one_hot=layout.one_hot
            )
            met = _have_met(both, max(bound, check.value - 3 * check.error - _LARGEST_ERROR))
        if not met:
            if draws is not None:
                bound = max(bound, draws.log_partition().value - _UNLIKELY_EXCESS)
            starts = replace(data, spins=data.spins[:chains], clamped=None)
            typical = float(weights[weights.isfinite()].mean().nan_to_num())
            both, steps, met = _from_both_ends(
                h, layout, base, starts, steps, typical, ends or Ends(0), bound
            )
        both = [Estimate(max(x.value, bound), x.error) for x in both]
    rows = [_with_escape(layout, weights - x.value, spins, train) for x in both]
    row_error = float(rows[0].std(correction=0)) / math.sqrt(len(spins))
    forward, reverse = (
        Estimate(float(x.mean()), math.hypot(log_z.error, row_error))
        for x, log_z in zip(rows, both, strict=True)
    )
    return Likelihood(forward, reverse, steps, met), torch.minimum(*rows)


def likelihood_metrics(found: Likelihood) -> dict[str, float]:
    """The likelihood of test rows, as entries of a report. The plain one is the lower estimate."""
    metrics = {"test_log_likelihood": min(found.forward.value, found.reverse.value)}
    for name, (value, error) in {"forward": found.forward, "reverse": found.reverse}.items():
        metrics |= {
            f"test_log_likelihood_{name}": value,
            f"test_log_likelihood_{name}_error": error,
        }
    return metrics | {
        "likelihood_exact": not found.steps,
        "likelihood_steps": found.steps,
        "likelihood_converged": found.converged,
    }


def warn_if_independent(machine: Machine, spins: Tensor, train: Tensor) -> None:
    """Warn unless held-out rows are likelier than under independent spins, by two standard errors.

    A machine with labels also gives up likelihood to classify, so its accuracy may stand in.
    """
    layout, spins = machine.layout, spins[:_COMPARED_ROWS]
    if layout.classes and (labelled := spins[has_label(machine, spins)]).numel():
        commonest = (train[:, layout.features :] > 0).sum(0).argmax()
        guessed = float((layout.labels(labelled) == commonest).double().mean())
        if mean_scores(machine, labelled)["accuracy"] > guessed + len(labelled) ** -0.5:
            return
    independent = independent_log_likelihoods(layout, spins, train)
    own = likelihood_of_rows(machine, spins, train, 64, 200)[1]
    gains = own - independent
    error = gains.std(correction=0) / math.sqrt(len(gains))
    if gains.mean() <= 2 * error:
        cause = "The columns may be unrelated, or the rows or the training too few to tell"
        if gains.mean() < -3 * error - _CLEARLY_WORSE * independent.mean().abs():
            cause = "It has overfitted or its training has failed; use a lower rank or lower rates"
        warnings.warn(
            f"the model is no better than independent spins: on {len(spins):,} validation rows its "
            f"log-likelihood is {own.mean():.2f}, and theirs {independent.mean():.2f}. {cause}",
            stacklevel=3,
        )


def completed_rows(h: Any, layout: Layout, train: Tensor, count: int, seed: int) -> Chains:
    """Training rows with their hidden and missing spins drawn."""
    rows = train[torch.arange(count) % len(train)].to(next(h.parameters()))
    rows = rows * layout.obeys_groups(rows)[:, None]
    clamp = torch.nn.functional.pad(rows, (0, h.num_spins - layout.visible))
    sampler = Sampler(one_hot=layout.one_hot)
    return sampler.step(h, sampler.init(h, None, seed, clamp=clamp), 5 if layout.deep else 1)


def _from_both_ends(
    h: Any,
    layout: Layout,
    base: Tensor,
    starts: Chains,
    steps: int,
    log_weight: float,
    ends: Ends,
    bound: float,
) -> tuple[list[Estimate], int, bool]:
    sampler, seed = Sampler(one_hot=layout.one_hot), starts.seed
    anneal = partial(log_partition, h, len(starts.spins), base_bias=base, one_hot=layout.one_hot)
    while True:
        began, starts = time.monotonic(), sampler.run(h, starts, steps).state
        both = [anneal(steps, seed + 1), anneal(steps, seed + 2, reverse_from=starts.spins)]
        gap, error = abs(both[0].value - both[1].value), math.hypot(both[0].error, both[1].error)
        met = _have_met(both, bound)
        close = max(gap, error) <= ends.within * max(1, abs(log_weight - both[0].value))
        late = time.monotonic() + 2 * (time.monotonic() - began) > ends.deadline
        if (met and close) or late or 2 * steps > ends.most_steps:
            return both, steps, met
        steps, seed = 2 * steps, seed + 2


def _have_met(both: list[Estimate], bound: float) -> bool:
    """Whether two estimates of log Z are sharp, agree, and do not break a lower bound."""
    error = math.hypot(both[0].error, both[1].error)
    values = sorted(x.value for x in both)
    return error <= _LARGEST_ERROR and max(values[1], bound) - values[0] <= 3 * error + _ROUNDING


def _bound_by(spins: Tensor, log_weights: Tensor) -> float:
    """log Z is at least the log of the summed weights of the distinct, complete rows."""
    whole = (spins != 0).all(1).cpu()
    if not whole.any():
        return -math.inf
    places = np.unique(
        np.packbits(spins.cpu()[whole].numpy() > 0, axis=1), axis=0, return_index=True
    )
    return float(log_weights[whole][places[1]].logsumexp(0))


def _with_escape(layout: Layout, log_p: Tensor, spins: Tensor, train: Tensor) -> Tensor:
    """If a row breaks a group: log P under a mixture with a little of independent bits."""
    if not log_p.isneginf().any():
        return log_p
    share = 1 / (len(train) + 2)
    bits = independent_log_likelihoods(Layout((layout.visible,)), spins, train)
    return torch.logaddexp(log_p + math.log1p(-share), bits + math.log(share))
