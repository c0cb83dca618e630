"""Parallel persistent Markov chains."""

from spimtorch.sampling.chains import Chains
from spimtorch.sampling.sampler import Sampler, Samples, Trajectory, sample
from spimtorch.sampling.schedules import geometric_schedule, linear_schedule

__all__ = [
    "Chains",
    "Sampler",
    "Samples",
    "Trajectory",
    "geometric_schedule",
    "linear_schedule",
    "sample",
]
