"""Optimisation problems, their files, and the solver."""

from spimtorch.problems.knapsack import Knapsack
from spimtorch.problems.low_rank import Constraint, LowRankProblem, Partition, portfolio
from spimtorch.problems.problem import Problem
from spimtorch.problems.quadratic import Ising, MaxCut, Qubo
from spimtorch.problems.readers import read_problem
from spimtorch.problems.solver import Result, solve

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
