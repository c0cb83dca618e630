"""A low-rank Hamiltonian to sample, as a model of its free spins at T = 1."""

from collections.abc import Iterable

import torch
from torch import Tensor

from spimtorch.kernels.chains import Chains, Clamp
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.models.precision import working_precision
from spimtorch.sampling.equilibrium.base import BaseTarget

_NEGLIGIBLE_ENERGY = 1e-7
_AIMED = 32  # the strongest components, along each of which two scouts start
_UPDATE_WORK = 25  # a spin's random number and decision, in multiplications


class Target(BaseTarget):
    """P(σ) ∝ exp(1/2 Σ_k s_k (x_k·σ)² + b·σ) over the free spins, with orthogonal x and s = ±1.

    Attributes:
        rows, bias: x [K, free] and b [free], in float64 on the CPU.
        positive: how many s are +1; they come first.
        patterns: the given λ / T [K] and ξ [K, free].
    """

    h: MulticomponentHamiltonian
    most_chains = 128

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
        super().__init__(given, clamp, one_hot, backend, seed, time_limit)
        weights = given.weights.cpu().double() / temperature
        amplitudes = given.amplitudes.cpu().double()
        bias = torch.zeros_like(self.held) if given.bias is None else given.bias.cpu().double()
        bias = bias / temperature
        pulls = amplitudes @ self.held
        self.log_factor = float(
            weights @ pulls.square() / 2 + bias @ self.held - float(given.offset) / temperature
        )
        self.bias = (bias + (weights * pulls) @ amplitudes)[self.free]
        self.dtype = given.weights.dtype
        self.like = working_precision(given.weights.detach())
        if self.size:
            self.patterns = weights, amplitudes[:, self.free]
            self._orthogonalise(MulticomponentHamiltonian(*self.patterns))

    def scouts(self, count: int) -> Chains:
        """Random states, ± the given components, then random mixtures of the positive ones."""
        weights, amplitudes = self.patterns
        strongest = (weights * amplitudes.square().sum(1)).argsort(descending=True)
        aimed = amplitudes[strongest[: min(_AIMED, count // 4)]]
        rows = self.rows[: max(1, self.positive)]
        mixed = torch.from_numpy(self.generator.standard_normal((count, len(rows)))) @ rows
        unaimed = torch.zeros_like(mixed[: count // 16])
        return self.chains_along(torch.cat([unaimed, aimed, -aimed, mixed])[:count])

    def expected_spins(self, spins: Tensor) -> Tensor:
        """Each spin's mean given the others; a member of a group as it is."""
        expected = self.h.local_fields(spins, validate=False).tanh_()
        return torch.where(self.product.single.to(spins.device), expected, spins)

    def coordinates(self, spins: Tensor) -> Tensor:
        return (spins @ self.h.amplitudes.T).cpu().double()

    def sweep_work(self, chains: int) -> float:
        return chains * self.size * (len(self.rows) + _UPDATE_WORK)

    def _orthogonalise(self, model: MulticomponentHamiltonian) -> None:
        eigen = model.orthogonalised().requires_grad_(False)
        values = eigen.weights * (eigen.weights.abs() * self.size > _NEGLIGIBLE_ENERGY)
        order = values.argsort(descending=True, stable=True)
        order = order[values[order] != 0] if values.any() else order[:1]
        self.rows = values[order].abs().sqrt()[:, None] * eigen.amplitudes[order]
        signs = torch.where(values[order] < 0, -1.0, 1.0)
        self.positive = int((signs > 0).sum())
        parts = map(self.cast, (signs, self.rows, self.bias))
        self.h = MulticomponentHamiltonian(*parts).requires_grad_(False)
