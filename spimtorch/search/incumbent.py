"""The best solution so far, by the problem's own arithmetic, and who found it."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from spimtorch.problems.exact import Number
from spimtorch.problems.problem import Problem
from spimtorch.search.population import Population


@dataclass(frozen=True)
class Result:
    """The best solution found, checked against the problem itself.

    Attributes:
        objective: in the problem's own terms; an int for integer data.
        solution: 0 or 1 for each variable, in the problem's order.
        seconds: of the search, without reading and compiling.
        stopped_by: "time_limit", "sweeps", "frames", "target", "optimal" (a bound proves it),
            "exhausted" (a small problem, searched many times over) or "interrupt".
        trace: (seconds, objective) at each feasible improvement.
        optics: with optics, the accounts: frames, calibration_frames, saturated_frames,
            bench_seconds, rank (the rows shown), chains, anneals, exact_checks, any truncation
            error, and the best feasible objective of the optical search alone.
        found_by: "annealing" or "tempering" on the computer; "optics"; "guessing", if noise hid
            the signal on the bench; "greedy" or "start", if the search did not beat the greedy
            rule or the solution of all zeros.
        readout: with optics, its name.
    """

    objective: Number
    solution: list[int]
    feasible: bool
    seconds: float
    stopped_by: str
    trace: list[tuple[float, Number]] = field(repr=False)
    optics: dict[str, Number] | None = None
    found_by: str = "annealing"
    readout: str | None = None


class Incumbent:
    """Starts as the problem's fallback.

    Args:
        on_its_own: the search must reach a goal itself, and has the credit for a tie with the
            fallback. A user of the optics wants to see what they can do.

    Attributes:
        searched: the best feasible objective that the search has offered.
    """

    def __init__(self, problem: Problem, target: Number | None, on_its_own: bool = False) -> None:
        self.problem, self.on_its_own = problem, on_its_own
        self.goals = {"optimal": problem.bound(), "target": target}
        self.started, self.energy = time.perf_counter(), math.inf
        self.solution = problem.fallback()
        self.found_by = problem.fallback_name if self.solution.any() else "start"
        self.feasible = problem.is_feasible(self.solution)
        self.trace = [(0.0, problem.objective(self.solution))] if self.feasible else []
        self.searched: Number | None = None

    def update(self, population: Population, found_by: str) -> None:
        """Offer the population's best state, if it is new."""
        energy, spins = population.best()
        if energy < self.energy:
            self.offer(spins, found_by)
            self.energy = energy

    def offer(self, spins: np.ndarray, found_by: str) -> None:
        """Check a state exactly, and keep it if it is better."""
        problem, solution = self.problem, (spins[: self.problem.size] > 0).astype(np.int8)
        objective, sign = problem.objective(solution), problem.sign
        if self.searched is not None and sign * objective >= sign * self.searched:
            return
        if not problem.is_feasible(solution):
            if not self.feasible:  # the chains at least lie near the constraints
                self.solution, self.found_by = solution, found_by
            return
        self.searched = objective
        if not self.trace or sign * objective < sign * self.trace[-1][1]:
            self.trace.append((time.perf_counter() - self.started, objective))
        elif not self.on_its_own or objective != self.trace[-1][1]:
            return
        self.solution, self.feasible, self.found_by = solution, True, found_by

    def reached(self) -> str | None:
        """The name of a goal that is met."""
        best = self.searched if self.on_its_own or not self.trace else self.trace[-1][1]
        sign = self.problem.sign
        for name, goal in self.goals.items():
            if best is not None and goal is not None and sign * best <= sign * goal:
                return name
        return None

    def result(
        self, stopped_by: str, optics: dict[str, Number] | None = None, readout: str | None = None
    ) -> Result:
        """The solution, checked once more."""
        return Result(
            self.problem.objective(self.solution),
            self.solution.tolist(),
            self.problem.is_feasible(self.solution),
            time.perf_counter() - self.started,
            stopped_by,
            self.trace,
            optics,
            self.found_by,
            readout,
        )
