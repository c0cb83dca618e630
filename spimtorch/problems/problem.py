"""What the solver needs to know of a problem."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from spimtorch.models.constrained import ConstrainedHamiltonian
from spimtorch.models.couplings import SparseHamiltonian
from spimtorch.problems.exact import Number

MAX_VARIABLES = 10_000_000

SpinModel = ConstrainedHamiltonian | SparseHamiltonian


class Problem(ABC):
    """Choose x ∈ {0, 1}^size. Spin i stands for x_i, as σ = 2x - 1.

    Attributes:
        maximize: whether a larger objective is better.
        notes: what a reader had to assume about the file.
        fallback_name: who has the credit if the answer is a `fallback` other than all zeros.
    """

    fallback_name = "fallback"

    def __init__(self, size: int, maximize: bool) -> None:
        if size > MAX_VARIABLES:
            raise ValueError(f"{size:,} variables are too many; the limit is {MAX_VARIABLES:,}")
        self.size, self.maximize = size, maximize
        self.notes: list[str] = []

    @abstractmethod
    def objective(self, solution: Any) -> Number:
        """The value of a 0/1 solution in the problem's own terms; exact for integer data."""

    @abstractmethod
    def spin_model(self) -> SpinModel:
        """The energy to minimise. Its first `size` spins are the variables."""

    def is_feasible(self, solution: Any) -> bool:
        """Whether a 0/1 solution obeys the constraints."""
        return True

    def fallback(self) -> np.ndarray:
        """The answer until the search finds a better one."""
        return np.zeros(self.size, np.int8)

    def bound(self) -> Number | None:
        """An objective that cannot be beaten, if one is cheap to know. The search stops there."""
        return None

    def describe(self, solution: Any) -> list[str]:
        """Lines that present a solution to a person."""
        return [f"solution: {''.join(map(str, self.chosen(solution).astype(int)))}"]

    def chosen(self, solution: Any) -> np.ndarray:
        """A checked solution, as booleans."""
        values = np.asarray(solution)
        if values.shape != (self.size,) or not ((values == 0) | (values == 1)).all():
            raise ValueError(f"a solution must be {self.size} values of 0 or 1")
        return values.astype(bool)

    @property
    def sign(self) -> int:
        """The factor that turns the objective into something to minimise."""
        return -1 if self.maximize else 1
