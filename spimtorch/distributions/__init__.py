"""The Boltzmann distribution as a differentiable part of any PyTorch network."""

from spimtorch.distributions import divergence as divergence  # registers with torch
from spimtorch.distributions.boltzmann import Boltzmann
from spimtorch.distributions.layer import BoltzmannLayer

__all__ = ["Boltzmann", "BoltzmannLayer"]
