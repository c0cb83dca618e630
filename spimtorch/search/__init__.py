"""The solver: populations of chains, their temperatures, and the search through the optics."""

from spimtorch.search.incumbent import Result
from spimtorch.search.solver import solve

__all__ = ["Result", "solve"]
