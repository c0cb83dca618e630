"""Searching on energies that are measured through the optics."""

import numpy as np
import torch
from torch import Tensor

from spimtorch.models import MulticomponentHamiltonian
from spimtorch.models.constrained import ConstrainedHamiltonian
from spimtorch.optics import SPIM, Bench
from spimtorch.optics.presets import Settings
from spimtorch.sampling import Chains, Sampler
from spimtorch.search.population import ConstrainedPopulation, Round

_PROPOSALS_A_SWEEP = 8
_MEAN_FLIPS = 1.5  # mostly single and pair moves


class OpticalEnergy:
    """A `ConstrainedHamiltonian` whose projections are read on a bench, one frame each.

    An intensity loses the sign of its projection. That is harmless for the squared terms. For b
    and each c, every spin gets a twin fixed at +1 with amplitude |c_i|, so that the light adds up
    to c·σ + ‖c‖₁ ≥ 0. One fixed spin of amplitude ‖c‖₁ would do the same in ideal optics, but would
    leave the others few levels of the amplitude modulator.
    """

    def __init__(
        self, model: ConstrainedHamiltonian, bench: Bench | Settings, seed: int = 0
    ) -> None:
        self.model, self.slopes, self.num_spins = model, model.slopes, model.num_spins
        rows, rank = model.rows(), len(model.weights)
        twins = np.abs(rows)
        twins[:rank] = 0
        self.lifts = twins.sum(1)
        self.shown = np.flatnonzero(rows.any(1)) if rows.any() else np.arange(1)
        amplitudes = np.hstack([rows, twins[:, twins.any(0)]])[self.shown]
        self.spim = SPIM(
            MulticomponentHamiltonian(np.ones(len(amplitudes)), amplitudes), bench, seed=seed
        )

    @torch.no_grad()
    def projections(self, spins: Tensor) -> np.ndarray:
        """Measured projections [chains, K + 1 + M]; the first K without their sign."""
        padded = torch.nn.functional.pad(spins, (0, self.spim.num_spins - self.num_spins), value=1)
        magnitudes = np.zeros((len(spins), len(self.lifts)))
        magnitudes[:, self.shown] = (
            self.spim.readings(padded, validate=False).clamp(min=0).sqrt().numpy()
        )
        return magnitudes - self.lifts

    def __call__(self, spins: Tensor) -> Tensor:
        objective, violations = self.model.objective_and_violations(self.projections(spins))
        return torch.from_numpy(objective + violations @ self.slopes)


class OpticalPopulation(ConstrainedPopulation):
    """Multi-flip Metropolis on measured energies. The computer checks the states it passes."""

    def __init__(
        self, model: ConstrainedHamiltonian, chains: int, seed: int, bench: Bench | Settings
    ) -> None:
        super().__init__(model, chains, seed, sweeps_a_round=1)
        self.energy = OpticalEnergy(model, bench, seed)
        self.energy.slopes = self.slopes
        self.rows = model.rows()
        self.sampler = Sampler(
            "multi_flip", flip_probability=_MEAN_FLIPS / max(self.free, 2 * _MEAN_FLIPS)
        )
        clamped = torch.arange(self.size)[None] >= self.free
        self.state = Chains(self.random_spins(chains, model.fixed).double(), seed, clamped=clamped)
        self.incumbent = np.inf, np.ones(self.size, np.int8)

    def advance(self, temperatures: np.ndarray, sweeps: int) -> Round:
        if not sweeps:
            return Round(*np.zeros((3, self.chains)))
        table = torch.from_numpy(temperatures)[None]
        samples = self.sampler.run(
            self.energy,
            self.state,
            sweeps * _PROPOSALS_A_SWEEP,
            table,
            record_every=1,
            progress=False,
        )
        assert samples.trajectory is not None
        self.state, self.step = samples.state, self.step + sweeps
        visited = samples.trajectory.spins.flatten(0, 1).numpy()
        objective, violations = self.model.objective_and_violations(visited @ self.rows.T)
        objective = np.where(violations.any(1), np.inf, objective - self.model.offset)
        if objective.min() < self.incumbent[0]:
            self.incumbent = float(objective.min()), visited[objective.argmin()]
        moved = samples.trajectory.spins.diff(dim=0).any(-1).numpy()
        rises = samples.trajectory.energies.diff(dim=0).clamp(min=0).numpy() * moved
        return Round(samples.energies.numpy(), (rises > 0).mean(0), rises.mean(0))

    def spins(self) -> np.ndarray:
        return self.state.spins.to(torch.int8).numpy()

    def best(self) -> tuple[float, np.ndarray]:
        return self.incumbent

    def projections(self) -> np.ndarray:
        return self.spins() @ self.rows.T

    def mean_spins(self) -> np.ndarray:
        return self.spins().mean(0)
