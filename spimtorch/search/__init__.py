"""The solver: populations of chains, their temperatures, and the search through the optics."""

from spimtorch.search.solver import Result, solve

__all__ = ["Result", "solve"]
