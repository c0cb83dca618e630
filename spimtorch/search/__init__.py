"""The search for a problem's best solution, and for the best design of a black box."""

from spimtorch.search.blackbox.loop import Minimum, minimize
from spimtorch.search.blackbox.study import NoDesignLeft, Study
from spimtorch.search.incumbent import Result
from spimtorch.search.solver import solve

__all__ = ["Minimum", "NoDesignLeft", "Result", "Study", "minimize", "solve"]
