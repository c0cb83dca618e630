"""Optimisation problems: their objectives, constraints and spin models."""

from typing import TYPE_CHECKING

from spimtorch.lazy import lazy_attributes
from spimtorch.problems.knapsack import Knapsack
from spimtorch.problems.low_rank import Constraint, LowRankProblem, Partition, portfolio
from spimtorch.problems.problem import Problem
from spimtorch.problems.quadratic import Ising, MaxCut, Qubo

if TYPE_CHECKING:
    from spimtorch.formats import read_problem
    from spimtorch.search import Result, solve

__all__ = [
    "Constraint",
    "Ising",
    "Knapsack",
    "LowRankProblem",
    "MaxCut",
    "Partition",
    "Problem",
    "Qubo",
    "Result",
    "portfolio",
    "read_problem",
    "solve",
]

__getattr__ = lazy_attributes(__name__)
