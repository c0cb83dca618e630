"""MNIST and users' own binary data, as spins."""

from spimtorch.data.binary_file import load_file
from spimtorch.data.mnist import load_mnist
from spimtorch.data.spin_data import Batches, SpinData

__all__ = ["Batches", "SpinData", "load_file", "load_mnist"]
