"""The distribution to sample, as a model of its free spins at T = 1."""

import math
import time
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from spimtorch.kernels.chains import Chains, Clamp, clamp_values
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.models.precision import working_precision
from spimtorch.sampling.product import Product
from spimtorch.sampling.sampler import Sampler

_NEGLIGIBLE_ENERGY = 1e-7


class Target:
    """P(σ) ∝ exp(1/2 Σ_k s_k (x_k·σ)² + b·σ) over the free spins, with orthogonal x and s = ±1.

    It also holds what every stage shares: the generator, the deadline and the work done.

    Attributes:
        h: that model, in at least float32, on the device of the given one.
        rows, bias: x [K, free] and b [free], in float64 on the CPU.
        positive: how many s are +1; they come first.
        log_factor: log Z of the given model, less that of `h`.
    """

    def __init__(
        self,
        given: MulticomponentHamiltonian,
        temperature: float,
        clamp: Clamp | None,
        one_hot: Iterable[Iterable[int]],
        backend: str,
        seed: int,
        time_limit: float | None,
    ) -> None:
        self.deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
        self.work = 0.0
        self.generator = np.random.default_rng(seed)
        sampler = Sampler(one_hot=one_hot, backend=backend)
        self.held = _held_spins(given, clamp, sampler)
        self.free = (self.held == 0).nonzero()[:, 0]
        places = ((self.held == 0).cumsum(0) - 1).where(self.held == 0, -1).tolist()
        groups = [[places[i] for i in g if places[i] >= 0] for g in sampler.moves.one_hot]
        self.sampler = Sampler(one_hot=filter(None, groups), backend=backend)
        self.product = Product(len(self.free), self.sampler.moves.one_hot)
        weights, amplitudes = (
            given.weights.cpu().double() / temperature,
            given.amplitudes.cpu().double(),
        )
        bias = torch.zeros_like(self.held) if given.bias is None else given.bias.cpu().double()
        bias, pulls = bias / temperature, amplitudes @ self.held
        self.log_factor = float(
            weights @ pulls.square() / 2 + bias @ self.held - float(given.offset) / temperature
        )
        self.bias = (bias + (weights * pulls) @ amplitudes)[self.free]
        self.size, self.like = len(self.free), working_precision(given.weights.detach())
        if self.size:
            self.patterns = weights, amplitudes[:, self.free]
            self._orthogonalise(MulticomponentHamiltonian(*self.patterns))

    def _orthogonalise(self, model: MulticomponentHamiltonian) -> None:
        eigen = model.orthogonalised().requires_grad_(False)
        values = eigen.weights * (eigen.weights.abs() * self.size > _NEGLIGIBLE_ENERGY)
        order = values.argsort(descending=True, stable=True)
        order = order[values[order] != 0] if values.any() else order[:1]
        self.rows = values[order].abs().sqrt()[:, None] * eigen.amplitudes[order]
        signs = torch.where(values[order] < 0, -1.0, 1.0)
        self.positive = int((signs > 0).sum())
        parts = (x.to(self.like.dtype).to(self.like.device) for x in (signs, self.rows, self.bias))
        self.h = MulticomponentHamiltonian(*parts).requires_grad_(False)

    def new_seed(self) -> int:
        """A key for draws apart from all others."""
        return int(self.generator.integers(2**63))

    def out_of_time(self) -> bool:
        """Whether the time limit has passed."""
        return time.monotonic() > self.deadline

    def chains_at(self, fields: Tensor) -> Chains:
        """New chains, drawn from P ∝ exp(f·σ) for each row f of `fields`."""
        return Chains(self.product.draw(fields, self.new_seed()), self.new_seed())

    def coordinates(self, spins: Tensor) -> Tensor:
        """x·σ [..., K], in float64 on the CPU."""
        return (spins @ self.h.amplitudes.T).cpu().double()

    def whole(self, spins: Tensor) -> Tensor:
        """States [rows, free] with the clamped spins put back."""
        if self.size == len(self.held):
            return spins
        states = self.held.to(spins.dtype).to(spins.device).repeat(len(spins), 1)
        states[:, self.free] = spins
        return states


def _held_spins(h: MulticomponentHamiltonian, clamp: Clamp | None, sampler: Sampler) -> Tensor:
    """±1 for a spin that is clamped or whose group has its winner clamped, else 0."""
    size = h.num_spins
    sampler.moves.check_size(size)
    if clamp is None:
        return torch.zeros(size, dtype=torch.float64)
    if getattr(clamp, "ndim", 1) == 2 and len(clamp) != 1:
        raise ValueError("clamp must be the same for all samples, since each clamp has its own Z")
    sampler.init(h, 1, clamp=clamp)  # refuses a clamp that breaks a group
    held = clamp_values(clamp, 1, size)[0].cpu().double().clone()
    for members in map(list, sampler.moves.one_hot):
        if (held[members] > 0).any():
            held[members] = torch.where(held[members] > 0, 1.0, -1.0).double()
    return held
