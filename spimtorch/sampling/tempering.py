"""Moving chains between temperatures: along a path with importance weights, or by exchange.

`equilibrate` and the likelihood estimates anneal; the solver and tempered PCD exchange.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from spimtorch.kernels.chains import Chains
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.sampling.sampler import Sampler


class Annealer:
    """Weighted chains on H_β = β H - (1 - β) b₀·σ at T = 1 (Neal, 2001).

    The mean of exp(log_weights) is an unbiased estimate of Z(β) / Z(the first β).

    Args:
        base: b₀, [N].
        chains: samples at `beta`.
    """

    def __init__(
        self,
        h: MulticomponentHamiltonian,
        base: Tensor,
        sampler: Sampler,
        chains: Chains,
        beta: float = 0.0,
    ) -> None:
        self.h, self.base, self.sampler, self.chains, self.beta = h, base, sampler, chains, beta
        self.path = MulticomponentHamiltonian(h.weights, h.amplitudes, base).requires_grad_(False)
        self.log_weights = torch.zeros(len(chains.spins), dtype=torch.float64)

    def move_to(self, beta: float, sweeps: int = 1) -> Tensor:
        """Reweigh the chains, then sweep them at `beta`. Returns ∂H_β / ∂β before the sweeps."""
        h, spins, path = self.h, self.chains.spins, self.path
        bias = torch.zeros_like(self.base) if h.bias is None else h.bias
        products = (spins @ torch.cat([h.amplitudes, (self.base - bias)[None]]).T).cpu().double()
        slopes = products[:, -1] - products[:, :-1].square() @ h.weights.cpu().double() / 2
        self.log_weights -= (beta - self.beta) * (slopes + float(h.offset))
        assert path.bias is not None
        path.weights.copy_(beta * h.weights)
        path.bias.copy_(torch.lerp(self.base, bias, beta))
        self.chains, self.beta = self.sampler.step(path, self.chains, sweeps), beta
        return slopes

    def resample(self, replicas: int, generator: np.random.Generator) -> None:
        """In each of `replicas` equal parts whose weights have grown uneven, copy heavy chains
        over light ones. That makes the annealing sequential Monte Carlo."""
        parts = self.log_weights.view(replicas, -1)
        size, shares = parts.shape[1], parts.softmax(1)
        for part in (shares.square().sum(1) * size > 2).nonzero()[:, 0].tolist():
            spins = self.chains.spins[part * size : (part + 1) * size]
            spins[:] = spins[systematic_draw(shares[part], size, generator).to(spins.device)]
            parts[part] = parts[part].logsumexp(0) - math.log(size)


def systematic_draw(shares: Tensor, count: int, generator: np.random.Generator) -> Tensor:
    """`count` indices in order, each about count × its share times."""
    marks = (torch.arange(count, dtype=torch.float64) + generator.random()) / count
    return torch.searchsorted(shares.cumsum(0), marks).clamp_(max=len(shares) - 1)


def exchange(
    holders: np.ndarray,
    ladder: np.ndarray,
    energies: np.ndarray,
    parity: int,
    generator: np.random.Generator,
) -> None:
    """Swap the chains on rungs r and r + 1, for r of one parity, with probability exp(Δβ ΔE)."""
    rungs = np.arange(parity, len(ladder) - 1, 2)
    gains = (1 / ladder[rungs] - 1 / ladder[rungs + 1]) * (
        energies[holders[rungs]] - energies[holders[rungs + 1]]
    )
    rungs = rungs[-gains < generator.standard_exponential(len(rungs))]
    holders[rungs], holders[rungs + 1] = holders[rungs + 1], holders[rungs]


def exchange_chains(chains: Chains, ladder: np.ndarray, energies: Tensor) -> tuple[Chains, float]:
    """`exchange` for many ladders, chain c on rung c mod len(ladder); and the share swapped."""
    count, rungs = len(chains.spins), len(ladder)
    generator = np.random.default_rng([chains.seed, chains.first_chain, chains.step])
    holders, values = np.arange(count).reshape(-1, rungs), energies.cpu().double().numpy()
    parity = int(generator.integers(2)) if rungs > 2 else 0
    for one in holders:
        exchange(one, ladder, values, parity, generator)
    order, tried = holders.ravel(), 2 * ((rungs - parity) // 2) * len(holders)
    swapped = replace(chains, spins=chains.spins[torch.from_numpy(order).to(chains.spins.device)])
    return swapped, float((order != np.arange(count)).sum() / tried)
