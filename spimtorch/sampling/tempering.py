"""Moving chains between temperatures: along a path with importance weights, or by exchange.

`equilibrate` and the likelihood estimates anneal; the solver and tempered PCD exchange.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from spimtorch.kernels.backend import Energy
from spimtorch.kernels.chains import Chains
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.models.hamiltonian import quadratic_form
from spimtorch.sampling.sampler import Sampler


class _Path(ABC):
    """The energies H_β along an annealing."""

    @abstractmethod
    def slopes(self, spins: Tensor) -> Tensor:
        """∂H_β / ∂β [chains], in float64 on the CPU."""

    @abstractmethod
    def sweep(self, sampler: Sampler, chains: Chains, sweeps: int, beta: float) -> Chains:
        """The chains after more sweeps on H_β."""


class _QuadraticPath(_Path):
    """H_β as a Hamiltonian, which the compiled kernels can sweep."""

    def __init__(self, h: MulticomponentHamiltonian, base: Tensor) -> None:
        self.h = h
        self.base = base
        self.bias = torch.zeros_like(base) if h.bias is None else h.bias
        self.mixed = MulticomponentHamiltonian(h.weights, h.amplitudes, base).requires_grad_(False)

    def slopes(self, spins: Tensor) -> Tensor:
        h = self.h
        rows = torch.cat([h.amplitudes, (self.base - self.bias)[None]])
        products = (spins @ rows.T).cpu().double()
        squares = products[:, :-1].square() @ h.weights.cpu().double()
        return products[:, -1] - squares / 2 + float(h.offset)

    def sweep(self, sampler: Sampler, chains: Chains, sweeps: int, beta: float) -> Chains:
        assert self.mixed.bias is not None
        self.mixed.weights.copy_(beta * self.h.weights)
        self.mixed.bias.copy_(torch.lerp(self.base, self.bias, beta))
        return sampler.step(self.mixed, chains, sweeps)


class _GeneralPath(_Path):
    """H_β as a function that calls the energy."""

    def __init__(self, energy: Energy, base: Tensor) -> None:
        self.energy = energy
        self.base = base

    def slopes(self, spins: Tensor) -> Tensor:
        return self.energy(spins).cpu().double() + (spins @ self.base).cpu().double()

    def sweep(self, sampler: Sampler, chains: Chains, sweeps: int, beta: float) -> Chains:
        def mixed(spins: Tensor) -> Tensor:
            return beta * self.energy(spins) - (1 - beta) * (spins @ self.base)

        return sampler.step(mixed, chains, sweeps)


class _PathWithFields(_Path):
    """H_β as the energy itself at T / β, in fields of each chain's own. Any back end takes it."""

    def __init__(self, energy: Energy, base: Tensor, fields: Tensor, temperature: float) -> None:
        self.energy = energy
        self.base = base
        self.fields = fields
        self.temperature = temperature
        self.shift = base - fields / temperature

    def slopes(self, spins: Tensor) -> Tensor:
        energies = self.energy(spins).cpu().double() / self.temperature
        return energies + (spins * self.shift).sum(1).cpu().double()

    def sweep(self, sampler: Sampler, chains: Chains, sweeps: int, beta: float) -> Chains:
        if not sweeps:
            return chains
        temperature = self.temperature / beta
        fields = self.fields.add(self.base, alpha=(1 - beta) * temperature)
        return sampler.step(self.energy, chains, sweeps, temperature, fields=fields)


class Annealer:
    """Weighted chains on H_β = β H - (1 - β) b₀·σ at T = 1 (Neal, 2001).

    The mean of exp(log_weights) is an unbiased estimate of Z(β) / Z(the first β).

    Args:
        h: a Hamiltonian, or any energy, which is then called once a proposal.
        base: b₀, [N].
        chains: samples at `beta`.
        fields: f [chains, N]. H is then (H - f·σ) / `temperature`, b₀ may be [chains, N] too, and
            there can be no sweep at β = 0.
    """

    def __init__(
        self,
        h: Energy,
        base: Tensor,
        sampler: Sampler,
        chains: Chains,
        beta: float = 0.0,
        *,
        fields: Tensor | None = None,
        temperature: float = 1.0,
    ) -> None:
        self.h, self.base, self.sampler, self.chains, self.beta = h, base, sampler, chains, beta
        self.path: _Path
        if fields is not None:
            self.path = _PathWithFields(h, base, fields, temperature)
        elif (quadratic := quadratic_form(h)) is not None:
            self.path = _QuadraticPath(quadratic, base)
        else:
            self.path = _GeneralPath(h, base)
        self.log_weights = torch.zeros(len(chains.spins), dtype=torch.float64)

    def move_to(self, beta: float, sweeps: int = 1) -> Tensor:
        """Reweigh the chains, then sweep them at `beta`. Returns ∂H_β / ∂β before the sweeps."""
        slopes = self.path.slopes(self.chains.spins)
        self.log_weights -= (beta - self.beta) * slopes
        self.chains = self.path.sweep(self.sampler, self.chains, sweeps, beta)
        self.beta = beta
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
