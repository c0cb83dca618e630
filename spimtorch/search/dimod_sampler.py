"""The annealer as a dimod sampler."""

import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from spimtorch.checks import check_count, check_seed
from spimtorch.models.couplings import SparseHamiltonian
from spimtorch.problems.exact import numbers
from spimtorch.search.annealing import TemperatureScale, anneal, quench
from spimtorch.search.population import ConstrainedPopulation
from spimtorch.search.selection import make_population

try:
    import dimod
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("SpimSampler needs dimod: pip install dimod", name="dimod") from error


class SpimSampler(dimod.Sampler):
    """Simulated annealing of a binary quadratic model, with the arguments of dwave-samplers.

    A dense model whose couplings are of low rank runs on its components, at O(K) a flip;
    `sampleset.info["rank"]` is then K, and otherwise None.
    """

    @property
    def parameters(self) -> dict[str, list[str]]:
        return {name: [] for name in ("num_reads", "num_sweeps", "seed", "beta_range")}

    @property
    def properties(self) -> dict[str, Any]:
        return {}

    def sample(
        self,
        bqm: dimod.BinaryQuadraticModel,
        *,
        num_reads: int | None = None,
        num_sweeps: int | None = None,
        seed: int | None = None,
        beta_range: Sequence[float] | None = None,
        **unknown: Any,
    ) -> dimod.SampleSet:
        """One independent anneal a read, ending in a short quench.

        Args:
            num_reads: 1 by default.
            num_sweeps: 1000 by default.
            seed: a random one by default.
            beta_range: the first and the last 1 / T of a geometric schedule. By default the
                temperatures are measured from the model.
        """
        self.remove_unknown_kwargs(**unknown)
        reads = check_count("num_reads", 1 if num_reads is None else num_reads)
        sweeps = check_count("num_sweeps", 1000 if num_sweeps is None else num_sweeps, minimum=0)
        seed = secrets.randbits(63) if seed is None else check_seed(seed)
        if beta_range is not None and (
            len(beta_range) != 2 or not all(0 < b < np.inf for b in beta_range)
        ):
            raise ValueError(f"beta_range must be two positive numbers, got {beta_range!r}")
        labels = list(bqm.variables)
        spins: np.ndarray = np.ones((reads, 0), np.int8)
        rank = None
        if labels:
            spins, rank = _anneal(_spin_model(bqm, labels), reads, sweeps, seed, beta_range)
        samples = spins if bqm.vartype is dimod.SPIN else (spins + 1) // 2
        energies = bqm.energies((samples, labels)) if labels else np.full(reads, bqm.offset)
        return dimod.SampleSet.from_samples(
            (samples, labels), bqm.vartype, energies, info={"rank": rank}
        )


def _spin_model(bqm: dimod.BinaryQuadraticModel, labels: list[Any]) -> SparseHamiltonian:
    copy = dimod.BinaryQuadraticModel(bqm, dtype=np.float64).change_vartype(dimod.SPIN)
    linear, (first, second, values), *_ = copy.to_numpy_vectors(labels)
    fields, couplings = (-numbers("the biases", x).astype(np.float64) for x in (linear, values))
    return SparseHamiltonian.from_pairs(
        first.astype(np.int64), second.astype(np.int64), couplings, fields
    )


def _anneal(
    model: SparseHamiltonian, reads: int, sweeps: int, seed: int, beta_range: Sequence[float] | None
) -> tuple[np.ndarray, int | None]:
    population = make_population(model, reads, seed)
    if sweeps:
        if beta_range is None:
            scale = TemperatureScale(population.scale or 1.0)
            list(scale.survey(population))
        else:
            scale = TemperatureScale(1 / beta_range[0], 1 / beta_range[1])
        list(anneal(population, scale, sweeps))
        if beta_range is None:
            quench(population)
    rank = len(population.model.weights) if isinstance(population, ConstrainedPopulation) else None
    return population.spins(), rank
