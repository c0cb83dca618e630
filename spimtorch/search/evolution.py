"""Explicit couplings: anneals in which good chains replace bad ones, and swap their best parts."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count

import numpy as np

from spimtorch.kernels.cpu.clusters import recombine
from spimtorch.kernels.cpu.tiles import over_tiles
from spimtorch.models.couplings import SparseHamiltonian
from spimtorch.search.annealing import TemperatureScale, anneal, quench
from spimtorch.search.elimination import eliminate
from spimtorch.search.incumbent import Incumbent
from spimtorch.search.on_cpu import SparsePopulation, WholePopulation
from spimtorch.search.population import Population
from spimtorch.search.selection import default_chains

_FIRST_SWEEPS, _GROWTH = 1000, 4  # of the successive generations
_RESAMPLINGS, _REHEATINGS, _PARTNERS = 20, 8, 3
_REHEATED_TO = 0.25, 0.55  # as progress along the scale
_SWEEPS_A_RESAMPLING, _SWEEPS_A_REHEATING = 200, 500  # at least, or the copying takes longer


def evolve(
    model: SparseHamiltonian, incumbent: Incumbent, chains: int | None, seed: int, seconds: float
) -> Iterator[None]:
    """Ever longer generations until `seconds` on the incumbent's clock; the last takes the rest.

    Half of a generation is one anneal. In the other half the states are heated a little, cooled,
    and recombined with their earlier selves and each other, several times over.
    """
    breeder = _Breeder(model, incumbent, chains, seed)
    yield from breeder.survey()
    spent = 0.0
    for index in count():
        began, sweeps = incumbent.seconds, float(_FIRST_SWEEPS * _GROWTH ** min(index, 30))
        if (left := seconds - began) <= 0:
            return
        if (1 + _GROWTH / 2) * _GROWTH * spent > left:
            sweeps = math.inf
        yield from breeder.generation(
            sweeps, partial(_part_of, lambda: incumbent.seconds, began, left)
        )
        spent = incumbent.seconds - began


class _Breeder:
    def __init__(
        self, model: SparseHamiltonian, incumbent: Incumbent, chains: int | None, seed: int
    ) -> None:
        self.reduction, self.incumbent = eliminate(model), incumbent
        model, self.generator = self.reduction.model, np.random.default_rng([seed, 5])
        chains, unit = chains or default_chains(model.num_spins), WholePopulation.unit_of(model)
        self.arrays = model.starts, model.neighbours, model.couplings, model.bias
        self.surveyed = SparsePopulation(model, chains, seed)
        self.population = (
            self.surveyed if unit is None else WholePopulation(model, unit, chains, seed)
        )
        self.scale, self.lowest = TemperatureScale(self.surveyed.scale or 1.0), math.inf
        with incumbent.off_the_clock():
            for population in (self.surveyed, self.population):
                population.advance(np.zeros(chains), 0)
            states = self.population.spins()
            self._recombined(states, states, np.zeros((chains, 0), np.int64))

    def survey(self) -> Iterator[None]:
        return self.scale.survey(self.surveyed)

    def generation(self, sweeps: float, elapsed: Callable[[], float]) -> Iterator[None]:
        """`elapsed` is the share of the generation's time that is gone."""
        population, chains, first = self.population, self.population.chains, self.population.step
        resamplings, done = (
            min(_RESAMPLINGS, sweeps // 2 // _SWEEPS_A_RESAMPLING)
            if math.isfinite(sweeps)
            else _RESAMPLINGS,
            0,
        )
        for _ in anneal(population, self.scale, sweeps / 2, lambda: 2 * elapsed()):
            if 2 * max((population.step - first) / sweeps, elapsed()) * resamplings > done + 1:
                _resample(population)
                done += 1
            self._report()
            yield
        energies, states = quench(population), population.spins()
        cycles = int(max(1, min(_REHEATINGS, sweeps / 2 / _SWEEPS_A_REHEATING)))
        for cycle in range(cycles + 1):
            partners = self.generator.integers(chains, size=(chains, _PARTNERS))
            energies += self._recombined(states, states.copy(), partners)
            self._offer(states, energies)
            yield
            if cycle == cycles or (begun := elapsed()) >= 1:
                break
            population.start_from(states)
            cooler = self.scale.from_progress(self.generator.uniform(*_REHEATED_TO))
            share = (1 - begun) / (cycles - cycle + 0.2)  # the rest is for the last recombination
            clock = partial(_part_of, elapsed, begun, share)
            for _ in anneal(population, cooler, sweeps / 2 / cycles, clock):
                self._report()
                yield
            new_energies, new = quench(population), population.spins()
            new_energies += self._recombined(new, states, np.arange(chains)[:, None])
            better = new_energies <= energies
            states[better], energies[better] = new[better], new_energies[better]
        # What the best solution so far does better, a cluster at a time, is taken over too.
        known = 2 * self.incumbent.solution[None, self.reduction.kept] - 1
        best = states[[energies.argmin()]]
        self._offer(
            best, energies.min() + self._recombined(best, known, np.zeros((1, 1), np.int64))
        )
        self.incumbent.offer_all(
            np.array([*map(self.reduction.whole, states[: self.incumbent.wanted - 1])]),
            "recombination",
        )

    def _recombined(
        self, states: np.ndarray, donors: np.ndarray, partners: np.ndarray
    ) -> np.ndarray:
        changes = np.zeros(len(states))
        task = partial(
            recombine, self.arrays, states, np.ascontiguousarray(donors, np.int8), partners, changes
        )
        over_tiles(task, len(states), 10 * partners.shape[1] * len(self.arrays[1]))
        return changes

    def _report(self) -> None:
        """Checking each new best of a cooling chain would take longer than the cooling."""
        energy, spins = self.population.best()
        if energy < self.lowest < math.inf:
            self.lowest = energy
            self.incumbent.offer(self.reduction.whole(spins), "annealing")

    def _offer(self, states: np.ndarray, energies: np.ndarray) -> None:
        annealed, spins = self.population.best()
        for energy, state, method in (
            (annealed, spins, "annealing"),
            (energies.min(), states[energies.argmin()], "recombination"),
        ):
            if energy < self.lowest:
                self.lowest = energy
                self.incumbent.offer(self.reduction.whole(state), method)


def _part_of(clock: Callable[[], float], start: float, length: float) -> float:
    return (clock() - start) / length


def _resample(population: Population) -> None:
    """The best quarter of the chains replaces the worst."""
    order = np.argsort(population.advance(np.zeros(population.chains), 0).energies, kind="stable")
    if quarter := population.chains // 4:
        states = population.spins()
        states[order[-quarter:]] = states[order[:quarter]]
        population.start_from(states)
