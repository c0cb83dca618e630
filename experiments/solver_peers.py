"""Other annealers on the same problems, each given a wall time to fill."""

import time
from collections.abc import Callable

import dimod
import numpy as np
import torch

from spimtorch.models.couplings import SparseHamiltonian
from spimtorch.problems import Knapsack, Problem

Peer = Callable[[dimod.BinaryQuadraticModel, int, int], np.ndarray]
"""(model, sweeps, seed) to spins [reads, N]."""
READS, AGENTS = 3, 16
# Far below the penalty that guarantees feasibility, at which the peers' answers are much worse.
STIFFNESSES = (1e1, 1e2, 1e3, 1e4)


def _in_order(samples: dimod.SampleSet) -> np.ndarray:
    return samples.record.sample[:, np.argsort(list(samples.variables))]


def dwave(bqm: dimod.BinaryQuadraticModel, sweeps: int, seed: int) -> np.ndarray:
    from dwave.samplers import SimulatedAnnealingSampler

    return _in_order(
        SimulatedAnnealingSampler().sample(bqm, num_reads=READS, num_sweeps=sweeps, seed=seed)
    )


def openjij(bqm: dimod.BinaryQuadraticModel, sweeps: int, seed: int) -> np.ndarray:
    from openjij import SASampler

    return _in_order(SASampler().sample(bqm, num_reads=READS, num_sweeps=sweeps, seed=seed + 1))


def bifurcation(bqm: dimod.BinaryQuadraticModel, sweeps: int, seed: int) -> np.ndarray:
    import simulated_bifurcation as sb

    linear, (first, second, values), _ = bqm.to_numpy_vectors(range(len(bqm)))
    matrix = np.zeros((len(bqm),) * 2, np.float32)
    matrix[first, second] = matrix[second, first] = values / 2
    torch.manual_seed(seed)
    spins, _ = sb.minimize(
        torch.from_numpy(matrix),
        torch.tensor(linear, dtype=torch.float32),
        domain="spin",
        agents=AGENTS,
        max_steps=sweeps,
        mode="discrete",
        best_only=False,
        early_stopping=False,
        verbose=False,
    )
    return spins.numpy()


PEERS: dict[str, Peer] = {
    "dwave-samplers": dwave,
    "OpenJij": openjij,
    "simulated-bifurcation": bifurcation,
}


def as_bqm(problem: Problem, stiffness: float = 1.0) -> dimod.BinaryQuadraticModel:
    """The problem in spins 0, 1, ...; a knapsack with slack bits and a quadratic penalty."""
    model = problem.spin_model()
    if isinstance(model, SparseHamiltonian):
        pairs = model.rows(), model.neighbours.astype(np.int64), -model.couplings / 2
        return dimod.BinaryQuadraticModel.from_numpy_vectors(-model.bias, pairs, 0, "SPIN")
    assert isinstance(problem, Knapsack)
    weights, rows = problem.weights.astype(float), len(problem.capacities)
    bits = 2.0 ** np.arange(int(weights.max()).bit_length())
    matrix = np.hstack([weights, np.kron(np.eye(rows), bits)])
    penalty = stiffness * problem.values.max() / weights.max() ** 2
    square = penalty * matrix.T @ matrix
    linear = square.diagonal() - 2 * penalty * problem.capacities @ matrix
    linear[: problem.size] -= problem.values
    return dimod.BinaryQuadraticModel(linear, 2 * np.triu(square, 1), 0, "BINARY").spin.copy()


def prepare(peer: Peer, problem: Problem, seconds: float) -> tuple[dimod.BinaryQuadraticModel, int]:
    """The model and the sweeps for a run; for a knapsack, with the best penalty of a trial."""
    models = [
        as_bqm(problem, x) for x in (STIFFNESSES if isinstance(problem, Knapsack) else (1.0,))
    ]
    sweeps = sweeps_that_fill(peer, models[0], seconds)
    if len(models) > 1:
        models.sort(key=lambda bqm: -best_objective(problem, peer(bqm, sweeps // 4 + 2, 99)))
        sweeps = sweeps_that_fill(peer, models[0], seconds)
    return models[0], sweeps


def sweeps_that_fill(peer: Peer, bqm: dimod.BinaryQuadraticModel, seconds: float) -> int:
    """The sweeps at which the peer spends `seconds` beyond its set-up."""

    def timed(sweeps: int) -> float:
        start = time.perf_counter()
        peer(bqm, sweeps, 0)
        return time.perf_counter() - start

    setup, sweeps = min(timed(2), timed(2)), 16
    while (spent := timed(sweeps) - setup) < seconds / 4:
        sweeps *= 2 if spent > seconds / 20 else 4
    return max(2, round(sweeps * seconds / spent))


def best_objective(problem: Problem, spins: np.ndarray) -> float:
    """The best feasible read; 0, the empty knapsack, if there is none."""
    solutions = (spins[:, : problem.size] > 0).astype(int)
    values = [problem.objective(x) for x in solutions if problem.is_feasible(x)]
    return min(values, key=lambda value: problem.sign * value, default=0)
