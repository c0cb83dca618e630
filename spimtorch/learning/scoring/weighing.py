"""log Z by importance sampling from a mixture that covers the modes of a model."""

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

_DRAWS = 16_384
_DRAWS_AT_ONCE = 2048
_FEWEST_EFFECTIVE = 200  # draws; log Z is then known to 0.07
_BRIDGE_CHAINS = 512
_BRIDGE_STEPS = 8


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    """States [draws, visible] as int8 from a `proposal` q, with log(exp(-F) / q) in float64.

    Attributes:
        scouts: the whole states by which the proposal covers the modes that the data lacks.
    """

    proposal: Mixture
    scouts: Tensor
    states: Tensor
    log_weights: Tensor

    @classmethod
    @torch.no_grad()
    @without_autocast
    def of(cls, machine: Machine, clusters: Mixture, seed: int) -> "WeightedDraws":
        """Draws from the data's clusters and from the places where scouts settle."""
        proposal, scouts = with_scouts(clusters.to(next(machine.parameters())), machine, seed)
        generator = np.random.default_rng([seed, 2])
        states, log_weights = [], []
        while sum(map(len, states)) < _DRAWS:
            drawn = proposal.draw(_DRAWS_AT_ONCE, generator)
            states.append(drawn.to(torch.int8))
            log_weights.append(_log_weights(machine, proposal, drawn))
            found = cls(proposal, scouts, torch.cat(states), torch.cat(log_weights))
            if found.effective_count * _DRAWS / len(found.states) < _FEWEST_EFFECTIVE / 4:
                break  # more draws would not make them enough
        return found

    @property
    def effective_count(self) -> float:
        """How many samples of the model they are worth (Kish)."""
        return 1 / float(self.log_weights.softmax(0).square().sum())

    @property
    def are_enough(self) -> bool:
        """Whether the proposal is so close to the model that averages can be trusted."""
        return self.effective_count >= _FEWEST_EFFECTIVE

    def log_partition(self) -> Estimate:
        """From the mean weight; too low on average."""
        return _log_mean(self.log_weights)

    @torch.no_grad()
    @without_autocast
    def bridged_log_partition(self, machine: Machine, seed: int) -> Estimate:
        """From Z = ⟨√w⟩_q / ⟨1 / √w⟩_P (Meng and Wong, 1996), with P sampled by sweeps and jumps.

        The sweeps reach states that the proposal lacks, which then raise this estimate.
        """
        chosen = systematic_draw(
            self.log_weights.softmax(0), _BRIDGE_CHAINS, np.random.default_rng(seed)
        )
        chains = Chains(self.states[chosen].to(self.proposal.fields), seed)
        sampler = Sampler(one_hot=machine.layout.one_hot)
        for _ in range(_BRIDGE_STEPS):
            chains = machine.advance(sampler, jump(machine, self.proposal, chains)[0], 2)
        sampled = _log_weights(machine, self.proposal, chains.spins[:, : machine.layout.visible])
        above, below = _log_mean(self.log_weights / 2), _log_mean(-sampled / 2)
        return Estimate(above.value - below.value, math.hypot(above.error, below.error))


def _log_weights(machine: Machine, proposal: Mixture, states: Tensor) -> Tensor:
    return -machine(states).cpu().double() - proposal.log_prob(states).cpu().double()


def _log_mean(logs: Tensor) -> Estimate:
    variance = float(logs.softmax(0).square().sum()) - 1 / len(logs)
    return Estimate(float(logs.logsumexp(0)) - math.log(len(logs)), math.sqrt(max(variance, 0)))
