"""Parallel persistent Markov chains."""

from spimtorch.kernels.chains import Chains
from spimtorch.lazy import lazy_attributes
from spimtorch.sampling.diagnostics import effective_sample_size, effective_temperature, r_hat
from spimtorch.sampling.sampler import Sampler, Samples, Trajectory, sample
from spimtorch.sampling.schedules import geometric_schedule, linear_schedule

__all__ = [
    "Chains",
    "Sampler",
    "Samples",
    "Trajectory",
    "effective_sample_size",
    "effective_temperature",
    "geometric_schedule",
    "linear_schedule",
    "r_hat",
    "sample",
]

__getattr__ = lazy_attributes(__name__)
