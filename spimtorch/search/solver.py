"""`solve`: from a problem to a verified answer."""

import math
import os
import time
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from spimtorch.checks import check_count, check_seed
from spimtorch.files import PathLike
from spimtorch.formats.problems import read_problem
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.optics import Bench
from spimtorch.optics.meter import FramesSpent
from spimtorch.optics.presets import Settings
from spimtorch.problems.exact import Number
from spimtorch.problems.low_rank import LowRankProblem
from spimtorch.problems.problem import Problem
from spimtorch.search.annealing import TemperatureScale, anneal, quench, temper
from spimtorch.search.incumbent import Incumbent, Result
from spimtorch.search.population import Population
from spimtorch.search.selection import make_population
from spimtorch.search.through_light import LightSearch

_CREDITS = {"anneal": "annealing", "temper": "tempering"}
METHODS = tuple(_CREDITS)
_FIRST_SWEEPS, _GROWTH = 200, 3  # of the successive anneals
_VISITS = 200  # a small problem ends after this many proposals for each of its states
_CHECKING_SHARE = 0.02  # of the time, at most, goes to recomputing objectives


class _Default(float):
    """Tells the default time limit from the same number given on purpose."""


_DEFAULT_SECONDS = _Default(10)


def solve(
    problem: Problem | MulticomponentHamiltonian | PathLike,
    time_limit: float | None = _DEFAULT_SECONDS,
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
    frames: int | None = None,
    readout: str | None = None,
    repeats: int | None = None,
) -> Result:
    """Search for the best solution of a problem, a Hamiltonian or a problem file.

    Temperatures and penalties set themselves. Ctrl-C returns the best so far.

    Args:
        time_limit: seconds of search, or None. How far a search gets in it depends on the machine.
        method: "anneal" runs ever longer anneals; "temper" is parallel tempering.
        sweeps: a limit on the sweeps. With `chains` and no time limit, a seed repeats exactly.
        target: stop at an objective at least this good.
        optics: a preset, a YAML file or a bench. States are then accepted and chosen by
            measurement, and the computer checks one state a chain and anneal.
        rank: with optics, truncate explicit couplings to this many components.
        device: a GPU runs low-rank problems on the Triton kernel.
        progress: show a bar. By default, only on a terminal.
        frames: with optics, a budget of camera frames, calibration included. It replaces the
            default time limit, and a seed then repeats exactly.
        readout: with optics, "best" (the default), "linear", "pairs" or "energy".
        repeats: with optics, take each frame this many times.
    """
    problem = _as_problem(problem)
    if frames is not None and time_limit is _DEFAULT_SECONDS:
        time_limit = None
    _check_arguments(time_limit, seed, method, {"sweeps": sweeps, "frames": frames}, chains)
    for name, given in {
        "rank": rank,
        "frames": frames,
        "readout": readout,
        "repeats": repeats,
    }.items():
        if given is not None and optics is None:
            raise ValueError(f"{name} is a setting of the search through light, so it needs optics")
    if optics is not None and str(device) != "cpu":
        raise ValueError("a search through the optics runs on the CPU only")
    incumbent = Incumbent(problem, target, on_its_own=optics is not None)
    if not problem.size:
        return incumbent.result("optimal")
    limits = _Limits(math.inf if time_limit is None else time_limit, sweeps or math.inf, progress)
    model = problem.spin_model()
    if optics is None:
        return _on_the_computer(
            make_population(model, chains, seed, device), incumbent, method, limits
        )
    too_few = ValueError(f"{frames} frames are too few to calibrate the bench and sweep once")
    try:
        search = LightSearch(
            model,
            optics,
            readout or "best",
            method=method,
            seed=seed,
            chains=chains,
            rank=rank,
            frames=frames,
            repeats=1 if repeats is None else repeats,
        )
    except FramesSpent:
        raise too_few from None
    result = _through_light(search, incumbent, limits)
    if result.stopped_by == "frames" and not search.checks:
        raise too_few
    return result


class _Limits(NamedTuple):
    seconds: float
    sweeps: float
    progress: bool | None

    def spent(self, incumbent: Incumbent, population: Population) -> dict[str, float]:
        """The share of each limit that is gone."""
        elapsed = time.perf_counter() - incumbent.started
        return {"time_limit": elapsed / self.seconds, "sweeps": population.step / self.sweeps}

    def bar(self) -> tqdm:
        return tqdm(
            total=100,
            bar_format="{l_bar}{bar}| {elapsed}",
            disable=None if self.progress is None else not self.progress,
            leave=False,
            delay=0.5,
        )


def _show(bar: tqdm, incumbent: Incumbent, share: float) -> None:
    bar.set_description_str(f"best {incumbent.trace[-1][1]} " if incumbent.trace else "", False)
    bar.update(min(100, 100 * share) - bar.n)


def _on_the_computer(
    population: Population, incumbent: Incumbent, method: str, limits: _Limits
) -> Result:
    population.advance(np.zeros(population.chains), 0)  # compiles, before the clock starts
    incumbent.started = time.perf_counter()
    try:
        stopped_by = _search(population, incumbent, method, limits)
    except KeyboardInterrupt:
        stopped_by = "interrupt"
    incumbent.update(population, _CREDITS[method])
    if not incumbent.feasible:
        incumbent.offer(population.spins()[0], _CREDITS[method])
    return incumbent.result(incumbent.reached() or stopped_by)


@torch.no_grad()
def _through_light(search: LightSearch, incumbent: Incumbent, limits: _Limits) -> Result:
    def spent() -> float:
        return max(limits.spent(incumbent, search.population).values())

    incumbent.started, reason = time.perf_counter(), None
    rounds = search.rounds(incumbent, spent)
    try:
        with limits.bar() as bar:
            while not reason:
                reason = next(rounds) or incumbent.reached()
                _show(bar, incumbent, search.progress(spent))
    except KeyboardInterrupt:
        reason = "interrupt"
    except FramesSpent:
        reason = "frames"
    search.check(incumbent)
    if reason == "spent":
        shares = limits.spent(incumbent, search.population)
        reason = next((name for name, share in shares.items() if share >= 1), "frames")
    return incumbent.result(incumbent.reached() or reason, search.report(incumbent), search.readout)


def _search(population: Population, incumbent: Incumbent, method: str, limits: _Limits) -> str:
    """Run rounds until something stops the search, and say what."""
    enough = _VISITS * 2.0 ** min(population.size, 200) / (population.chains * population.size)
    sweeps = {"sweeps": limits.sweeps, "exhausted": max(enough, 10 * _FIRST_SWEEPS)}
    deadline = incumbent.started + limits.seconds
    next_check, reason = 0.0, incumbent.reached()
    rounds = _rounds(population, method, deadline, min(sweeps.values()))
    with limits.bar() as bar:
        while not reason:
            next(rounds)
            now = time.perf_counter()
            if now >= next_check:
                incumbent.update(population, _CREDITS[method])
                next_check = now + (time.perf_counter() - now) / _CHECKING_SHARE
                _show(bar, incumbent, max(limits.spent(incumbent, population).values()))
            spent = (name for name, limit in sweeps.items() if population.step >= limit)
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
    time_limit: float | None,
    seed: int,
    method: str,
    budgets: dict[str, int | None],
    chains: int | None,
) -> None:
    if time_limit is None and all(budget is None for budget in budgets.values()):
        raise ValueError("give a time_limit, or a number of sweeps or of frames")
    if time_limit is not None and not time_limit > 0:
        raise ValueError(f"time_limit must be a positive number of seconds, got {time_limit}")
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}; got {method!r}")
    check_seed(seed)
    for name, value in {**budgets, "chains": chains}.items():
        if value is not None:
            check_count(name, value)
