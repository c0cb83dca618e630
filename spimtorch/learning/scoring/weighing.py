"""Samples with every mode at its weight, and log Z, for a model that is close to a mixture."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from spimtorch.learning.machines import Machine
from spimtorch.learning.mixture import Mixture
from spimtorch.learning.modes import jump, with_scouts
from spimtorch.models.precision import without_autocast
from spimtorch.sampling import Chains, Estimate, Sampler
from spimtorch.sampling.tempering import systematic_draw

# Set by experiments/clusters.py, where they give a mode's share to about 0.01.
_CHAINS = 1024
_DRAWS_A_CHAIN = 4
_MORE_DRAWS = 3  # times as many again, for log Z; its error comes mostly from the draws
_BURN_IN = 12
_RECORDS = 12
_LEAST_MOVED = 0.8  # the share of the chains that must have jumped by the end of the burn-in
_HOPELESS_RATE = 0.05  # of jumps after the first two sweeps
_BRIDGE_ITERATIONS = 30


@dataclass(frozen=True, eq=False)
class JumpSamples:
    """Chains that sweep and jump. With w = exp(-F) / q for the proposal q:

    Attributes:
        states: their visible spins, int8 [records, chains, visible].
        log_weights: log w of those, [records, chains].
        drawn_log_weights: log w of independent draws from q, [draws].
        rate: the share of the jumps that were accepted.
    """

    states: Tensor
    log_weights: Tensor
    drawn_log_weights: Tensor
    rate: float

    @property
    def effective_count(self) -> float:
        """About how many independent samples they are worth, if a jump renews a chain."""
        records, chains = self.log_weights.shape
        return chains * max(1, records * self.rate / (2 - self.rate))

    def log_partitions(self) -> list[Estimate]:
        """One estimate from the chains that began at draws resampled by w, and one from those that
        began at plain draws. They agree only if both have forgotten their modes' first weights."""
        halves = zip(self.drawn_log_weights.chunk(2), self.log_weights.chunk(2, dim=1), strict=True)
        return [_bridged(drawn, sampled) for drawn, sampled in halves]


@torch.no_grad()
@without_autocast
def sample_by_jumps(
    machine: Machine, clusters: Mixture, seed: int
) -> tuple[JumpSamples | None, Tensor]:
    """The samples, or None if too few jumps are accepted; and the states where scouts settled."""
    proposal, scouts = with_scouts(clusters.to(next(machine.parameters())), machine, seed)
    if len(clusters) < 2 or machine.layout.deep:  # a deep free energy is only a bound
        return None, scouts
    generator = np.random.default_rng([seed, 2])
    drawn = proposal.draw(_DRAWS_A_CHAIN * _CHAINS, generator)
    drawn_weights = _log_weights(machine, proposal, drawn)
    resampled = systematic_draw(drawn_weights.softmax(0), _CHAINS // 2, generator)
    chains = Chains(torch.cat([drawn[resampled], drawn[: _CHAINS // 2]]), seed + 2)
    sampler = Sampler(one_hot=machine.layout.one_hot)
    moved = torch.zeros(_CHAINS, dtype=torch.bool, device=drawn.device)
    records = []
    for step in range(_BURN_IN + _RECORDS):
        chains = machine.advance(sampler, chains, 1)
        if step >= _BURN_IN:
            records.append(chains.spins[:, : machine.layout.visible])
        chains, accepted = jump(machine, proposal, chains)
        moved |= accepted
        hopeless = step == 1 and accepted.float().mean() < _HOPELESS_RATE
        if hopeless or (step == _BURN_IN and moved.float().mean() < _LEAST_MOVED):
            return None, scouts
    weights = torch.stack([_log_weights(machine, proposal, states) for states in records])
    for _ in range(_MORE_DRAWS):
        more = _log_weights(machine, proposal, proposal.draw(len(drawn), generator))
        drawn_weights = torch.cat([drawn_weights, more])
    rate = float(accepted.float().mean())
    return JumpSamples(torch.stack(records).to(torch.int8), weights, drawn_weights, rate), scouts


def _log_weights(machine: Machine, proposal: Mixture, states: Tensor) -> Tensor:
    return -machine(states).cpu().double() - proposal.log_prob(states).cpu().double()


def _bridged(drawn: Tensor, sampled: Tensor) -> Estimate:
    """log Z that solves ⟨w / (w + Z)⟩_q = ⟨Z / (w + Z)⟩_P (Bennett, 1976; Meng and Wong, 1996)."""
    log_z = float(drawn.logsumexp(0)) - math.log(len(drawn))
    for _ in range(_BRIDGE_ITERATIONS):
        from_proposal = torch.sigmoid(drawn - log_z)
        from_chains = torch.sigmoid(log_z - sampled).mean(0)
        log_z += float(from_proposal.mean().log() - from_chains.mean().log())
    variances = (x.var() / len(x) / x.mean().square() for x in (from_proposal, from_chains))
    return Estimate(log_z, math.sqrt(sum(variances)))
