"""`solve`: from a problem to a verified answer."""

import math
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from spimtorch.checks import check_count, check_seed
from spimtorch.files import PathLike
from spimtorch.formats.problems import read_problem
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.models.constrained import ConstrainedHamiltonian
from spimtorch.models.couplings import SparseHamiltonian
from spimtorch.optics import Bench
from spimtorch.optics.presets import Settings
from spimtorch.problems.exact import Number
from spimtorch.problems.low_rank import LowRankProblem
from spimtorch.problems.problem import Problem
from spimtorch.search.annealing import TemperatureScale, anneal, quench, temper
from spimtorch.search.optical import OpticalPopulation
from spimtorch.search.population import Population
from spimtorch.search.selection import make_population

METHODS = ("anneal", "temper")
_FIRST_SWEEPS, _GROWTH = 200, 3  # of the successive anneals
_VISITS = 200  # a small problem ends after this many proposals for each of its states
_CHECKING_SHARE = 0.02  # of the time, at most, goes to recomputing objectives
_OPTICAL_CHAINS = 32


@dataclass(frozen=True)
class Result:
    """The best solution found, checked against the problem itself.

    Attributes:
        objective: in the problem's own terms; an int for integer data.
        solution: 0 or 1 for each variable, in the problem's order.
        seconds: of the search, without reading and compiling.
        stopped_by: "time_limit", "sweeps", "target", "optimal" (a bound proves it), "exhausted"
            (a small problem, searched many times over) or "interrupt".
        trace: (seconds, objective) at each feasible improvement.
        optics: with optics, the frames, bench_seconds and rank, and any truncation error.
    """

    objective: Number
    solution: list[int]
    feasible: bool
    seconds: float
    stopped_by: str
    trace: list[tuple[float, Number]] = field(repr=False)
    optics: dict[str, Number] | None = None


def solve(
    problem: Problem | MulticomponentHamiltonian | PathLike,
    time_limit: float | None = 10.0,
    seed: int = 0,
    *,
    method: str = "anneal",
    sweeps: int | None = None,
    target: Number | None = None,
    chains: int | None = None,
    optics: Bench | Settings | None = None,
    rank: int | None = None,
    device: str | torch.device = "cpu",
    progress: bool | None = None,
) -> Result:
    """Search for the best solution of a problem, a Hamiltonian or a problem file.

    Temperatures and penalties set themselves. Ctrl-C returns the best so far.

    Args:
        time_limit: seconds of search, or None. How far a search gets in it depends on the machine.
        method: "anneal" runs ever longer anneals; "temper" is parallel tempering.
        sweeps: a limit on the sweeps. With `chains` and no time limit, a seed repeats exactly.
        target: stop at an objective at least this good.
        optics: search on energies measured by a preset, a YAML file or a bench.
        rank: with optics, truncate explicit couplings to this many components.
        device: a GPU runs low-rank problems on the Triton kernel.
        progress: show a bar. By default, only on a terminal.
    """
    problem = _as_problem(problem)
    _check_arguments(time_limit, seed, method, sweeps, chains)
    if rank is not None and optics is None:
        raise ValueError("rank truncates the couplings for the optics, so it needs optics")
    incumbent = _Incumbent(problem, target)
    if not problem.size:
        return incumbent.result("optimal", None)
    population, report = _population(problem, chains, seed, optics, rank, device)
    population.advance(np.zeros(population.chains), 0)  # compiles, before the clock starts
    incumbent.started = time.perf_counter()
    deadline = incumbent.started + (math.inf if time_limit is None else time_limit)
    try:
        stopped_by = _search(population, incumbent, method, deadline, sweeps or math.inf, progress)
    except KeyboardInterrupt:
        stopped_by = "interrupt"
    incumbent.update(population)
    if not incumbent.feasible:  # the chains at least lie near the constraints
        incumbent.solution = (population.spins()[0, : problem.size] > 0).astype(np.int8)
    if isinstance(population, OpticalPopulation):
        spim = population.energy.spim
        report = {
            "frames": spim.budget.frames,
            "bench_seconds": spim.budget.seconds,
            "rank": spim.frames_per_state,
            **report,
        }
    return incumbent.result(incumbent.reached() or stopped_by, report or None)


class _Incumbent:
    """The best solution so far, by the problem's own arithmetic."""

    def __init__(self, problem: Problem, target: Number | None) -> None:
        self.problem = problem
        self.goals = {"optimal": problem.bound(), "target": target}
        self.started, self.energy = time.perf_counter(), math.inf
        self.solution = problem.fallback()
        self.feasible = problem.is_feasible(self.solution)
        self.trace = [(0.0, problem.objective(self.solution))] if self.feasible else []

    def update(self, population: Population) -> None:
        energy, spins = population.best()
        if not energy < self.energy:
            return
        problem, solution = self.problem, (spins[: self.problem.size] > 0).astype(np.int8)
        objective = problem.objective(solution)
        better = not self.trace or problem.sign * objective < problem.sign * self.trace[-1][1]
        if better and problem.is_feasible(solution):
            self.solution, self.feasible = solution, True
            self.trace.append((time.perf_counter() - self.started, objective))
        self.energy = energy

    def reached(self) -> str | None:
        sign = self.problem.sign
        for name, goal in self.goals.items():
            if self.trace and goal is not None and sign * self.trace[-1][1] <= sign * goal:
                return name
        return None

    def result(self, stopped_by: str, optics: dict[str, Number] | None) -> Result:
        problem, solution = self.problem, self.solution
        seconds = time.perf_counter() - self.started
        objective, feasible = problem.objective(solution), problem.is_feasible(solution)
        return Result(
            objective, solution.tolist(), feasible, seconds, stopped_by, self.trace, optics
        )


def _search(
    population: Population,
    incumbent: _Incumbent,
    method: str,
    deadline: float,
    sweeps: float,
    progress: bool | None,
) -> str:
    """Run rounds until something stops the search, and say what."""
    enough = _VISITS * 2.0 ** min(population.size, 200) / (population.chains * population.size)
    limits = {"sweeps": sweeps, "exhausted": max(enough, 10 * _FIRST_SWEEPS)}
    bar = tqdm(
        total=100,
        bar_format="{l_bar}{bar}| {elapsed}",
        disable=None if progress is None else not progress,
        leave=False,
        delay=0.5,
    )
    next_check, reason = 0.0, incumbent.reached()
    rounds = _rounds(population, method, deadline, min(limits.values()))
    with bar:
        while not reason:
            next(rounds)
            now = time.perf_counter()
            if now >= next_check:
                incumbent.update(population)
                next_check = now + (time.perf_counter() - now) / _CHECKING_SHARE
                share = max(
                    (now - incumbent.started) / (deadline - incumbent.started),
                    population.step / sweeps,
                )
                bar.set_description_str(
                    f"best {incumbent.trace[-1][1]} " if incumbent.trace else "", False
                )
                bar.update(min(100, 100 * share) - bar.n)
            spent = (name for name, limit in limits.items() if population.step >= limit)
            reason = incumbent.reached() or ("time_limit" if now >= deadline else next(spent, None))
    if not incumbent.reached():
        quench(population)
    return reason


def _rounds(population: Population, method: str, deadline: float, sweeps: float) -> Iterator[None]:
    """Anneals grow threefold, so an early stop has a good answer; the last takes the rest."""
    scale = TemperatureScale(population.scale or 1.0)
    yield from scale.survey(population)
    if method == "temper":
        yield from temper(population, scale)
    seconds = 0.0
    for index in count():
        start, length = time.perf_counter(), float(_FIRST_SWEEPS * _GROWTH ** min(index, 30))
        left = max(1, sweeps - population.step)
        if (1 + _GROWTH) * length > left or (1 + _GROWTH) * _GROWTH * seconds > deadline - start:
            length = left
        yield from anneal(population, scale, length, _clock(start, deadline))
        seconds = time.perf_counter() - start
        yield


def _clock(start: float, deadline: float) -> Callable[[], float]:
    return lambda: (time.perf_counter() - start) / max(deadline - start, 1e-9)


def _as_problem(problem: Any) -> Problem:
    if isinstance(problem, MulticomponentHamiltonian):
        return LowRankProblem(problem)
    if isinstance(problem, str | os.PathLike):
        return read_problem(problem)
    if not isinstance(problem, Problem):
        raise TypeError(
            f"expected a Problem, a Hamiltonian or a path, got {type(problem).__name__}"
        )
    return problem


def _check_arguments(
    time_limit: float | None, seed: int, method: str, sweeps: int | None, chains: int | None
) -> None:
    if time_limit is None and sweeps is None:
        raise ValueError("give a time_limit or a number of sweeps")
    if time_limit is not None and not time_limit > 0:
        raise ValueError(f"time_limit must be a positive number of seconds, got {time_limit}")
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}; got {method!r}")
    check_seed(seed)
    for name, value in {"sweeps": sweeps, "chains": chains}.items():
        if value is not None:
            check_count(name, value)


def _population(
    problem: Problem,
    chains: int | None,
    seed: int,
    optics: Bench | Settings | None,
    rank: int | None,
    device: str | torch.device,
) -> tuple[Population, dict[str, Number]]:
    """The chains, and what any conversion for the optics lost."""
    model = problem.spin_model()
    if optics is None:
        return make_population(model, chains, seed, device), {}
    if str(device) != "cpu":
        raise ValueError("a search through the optics runs on the CPU only")
    losses = {}
    if isinstance(model, SparseHamiltonian):
        components, error, bound = model.to_components(rank)
        model = ConstrainedHamiltonian.unconstrained(components)
        losses = {"truncation_relative_error": error, "truncation_energy_error_bound": bound}
    elif rank is not None:
        raise ValueError("rank is for Ising, QUBO and Max-Cut problems; this one has its own rank")
    return OpticalPopulation(model, chains or _OPTICAL_CHAINS, seed, optics), losses
