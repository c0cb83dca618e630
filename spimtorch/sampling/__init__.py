"""Parallel persistent Markov chains."""

from spimtorch.kernels.chains import Chains
from spimtorch.lazy import lazy_attributes
from spimtorch.sampling.diagnostics import (
    ConvergenceWarning,
    Estimate,
    effective_sample_size,
    effective_temperature,
    r_hat,
)
from spimtorch.sampling.equilibrium.driver import Equilibrium, equilibrate
from spimtorch.sampling.phases import PhaseDiagram, binder_crossing, observables, phase_diagram
from spimtorch.sampling.sampler import Sampler, Samples, Trajectory, sample
from spimtorch.sampling.schedules import geometric_schedule, linear_schedule

__all__ = [
    "Chains",
    "ConvergenceWarning",
    "Equilibrium",
    "Estimate",
    "PhaseDiagram",
    "Sampler",
    "Samples",
    "Trajectory",
    "binder_crossing",
    "effective_sample_size",
    "effective_temperature",
    "equilibrate",
    "geometric_schedule",
    "linear_schedule",
    "observables",
    "phase_diagram",
    "r_hat",
    "sample",
]

__getattr__ = lazy_attributes(__name__)
