"""Optimisation problems: their objectives, constraints and spin models."""

from typing import TYPE_CHECKING

from spimtorch.lazy import lazy_attributes
from spimtorch.problems.binary_program import BinaryProgram
from spimtorch.problems.history import portfolio_from_history
from spimtorch.problems.knapsack import Knapsack
from spimtorch.problems.low_rank import Constraint, LowRankProblem, Partition, portfolio
from spimtorch.problems.market_split import MarketSplit
from spimtorch.problems.problem import Problem
from spimtorch.problems.quadratic import Ising, MaxCut, Qubo

if TYPE_CHECKING:
    from spimtorch.formats import read_problem
    from spimtorch.search import Result, solve

__all__ = [
    "BinaryProgram",
    "Constraint",
    "Ising",
    "Knapsack",
    "LowRankProblem",
    "MarketSplit",
    "MaxCut",
    "Partition",
    "Problem",
    "Qubo",
    "Result",
    "portfolio",
    "portfolio_from_history",
    "read_problem",
    "solve",
]

__getattr__ = lazy_attributes(__name__)
