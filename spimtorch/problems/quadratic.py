"""Problems given by pairs: Ising, QUBO and Max-Cut. Repeated and reversed pairs add up."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from spimtorch.checks import check_count
from spimtorch.models.couplings import SparseHamiltonian
from spimtorch.problems.exact import Number, add, exact_sum, numbers
from spimtorch.problems.problem import MAX_VARIABLES, Problem


class _PairProblem(Problem):
    """`entries` is {(i, j): value}, a list of (i, j, value), or a square numpy or torch matrix."""

    def __init__(self, entries: Any, size: int | None, offset: Number, maximize: bool) -> None:
        if hasattr(entries, "shape"):
            matrix = numbers("the matrix", entries, (2,))
            if matrix.shape[0] != matrix.shape[1]:
                raise ValueError(f"the matrix must be square, got shape {list(matrix.shape)}")
            indices, self.values = np.array(np.nonzero(matrix)), matrix[np.nonzero(matrix)]
            size = len(matrix) if size is None else size
        else:
            indices, self.values = _from_triples(entries)
        self.first, self.second = indices
        largest = int(indices.max(initial=-1))
        super().__init__(largest + 1 if size is None else check_count("size", size, 0), maximize)
        if largest >= self.size:
            raise ValueError(f"index {largest} is out of range for {self.size} variables")
        self.offset = numbers("offset", offset, (0,)).item()

    @abstractmethod
    def _in_spins(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The objective less its offset, as Σ_e pairs_e σ σ + linear·σ + constant."""

    def spin_model(self) -> SparseHamiltonian:
        pairs, linear, constant = self._in_spins(self.values.astype(np.float64))
        offset = self.sign * (constant + self.offset)
        return SparseHamiltonian.from_pairs(
            self.first, self.second, -self.sign * pairs, -self.sign * linear, offset
        )


class Ising(_PairProblem):
    """Minimise Σ h_i s_i + Σ J_ij s_i s_j + offset over s = 2x - 1. The signs are dimod's.

    Args:
        fields: h, as {i: value} or a list.
        couplings: J, as {(i, j): value}, a list of (i, j, value), or a square array. Every entry
            counts once, so a symmetric array counts each pair twice.
    """

    def __init__(
        self, fields: Any, couplings: Any = (), offset: Number = 0, *, maximize: bool = False
    ) -> None:
        super().__init__(couplings, None, offset, maximize)
        if isinstance(fields, Mapping):
            (self.sites, _), self.fields = _from_triples(
                [(i, i, value) for i, value in fields.items()]
            )
        else:
            self.fields = numbers("fields", fields)
            self.sites = np.arange(len(self.fields))
        self.size = max(self.size, int(self.sites.max(initial=-1)) + 1)

    def objective(self, solution: Any) -> Number:
        up = self.chosen(solution)
        pairs = np.where(up[self.first] == up[self.second], self.values, -self.values)
        return add(
            exact_sum(pairs),
            exact_sum(np.where(up[self.sites], self.fields, -self.fields)),
            self.offset,
        )

    def bound(self) -> Number:
        best = (-self.sign * exact_sum(abs(terms)) for terms in (self.values, self.fields))
        return add(*best, self.offset)

    def _in_spins(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        return values, np.bincount(self.sites, self.fields.astype(np.float64), self.size), 0.0


class Qubo(_PairProblem):
    """Minimise Σ Q_ij x_i x_j + offset. Every entry counts once, and the diagonal is linear.

    Args:
        entries: {(i, j): value}, a list of (i, j, value), or a square numpy or torch array.
    """

    def __init__(
        self, entries: Any, offset: Number = 0, *, size: int | None = None, maximize: bool = False
    ) -> None:
        super().__init__(entries, size, offset, maximize)

    def objective(self, solution: Any) -> Number:
        on = self.chosen(solution)
        return add(exact_sum(self.values[on[self.first] & on[self.second]]), self.offset)

    def bound(self) -> Number:
        return add(exact_sum(self.values[self.sign * self.values < 0]), self.offset)

    def _in_spins(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        quarters = values / 4  # x_i x_j = (1 + σ_i + σ_j + σ_i σ_j) / 4, also for i = j
        linear = sum(np.bincount(ends, quarters, self.size) for ends in (self.first, self.second))
        return quarters, np.asarray(linear), float(quarters.sum())


class MaxCut(_PairProblem):
    """Maximise the weight of the edges between two sides of a graph.

    Args:
        edges: {(i, j): weight}, a list of (i, j, weight), or a square array. Every entry counts
            once, so give one triangle of a symmetric adjacency matrix.
    """

    def __init__(self, edges: Any, *, size: int | None = None, maximize: bool = True) -> None:
        super().__init__(edges, size, 0, maximize)

    def objective(self, solution: Any) -> Number:
        side = self.chosen(solution)
        return exact_sum(self.values[side[self.first] != side[self.second]])

    def bound(self) -> Number:
        return exact_sum(self.values[(self.sign * self.values < 0) & (self.first != self.second)])

    def _in_spins(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        return -values / 2, np.zeros(self.size), float(values.sum() / 2)


def _from_triples(entries: Any) -> tuple[np.ndarray, np.ndarray]:
    """Indices [2, count] and values [count]."""
    try:
        triples = (
            [(*pair, x) for pair, x in entries.items()]
            if isinstance(entries, Mapping)
            else list(entries)
        )
        first, second, values = zip(*triples, strict=True) if triples else ((), (), ())
    except (TypeError, ValueError):
        raise ValueError(
            "expected {(i, j): value}, a list of (i, j, value), or a square array"
        ) from None
    indices = numbers("the indices", [first, second], (2,))
    if indices.dtype.kind != "i" or ((indices < 0) | (indices >= MAX_VARIABLES)).any():
        raise ValueError(f"the indices must be whole numbers from 0 to {MAX_VARIABLES - 1:,}")
    return indices, numbers("the values", values)
