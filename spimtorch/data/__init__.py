"""Data as spins: MNIST, splits and batches."""

from typing import TYPE_CHECKING

from spimtorch.data.mnist import load_mnist
from spimtorch.data.spin_data import Batches, SpinData
from spimtorch.lazy import lazy_attributes

if TYPE_CHECKING:
    from spimtorch.formats import load_file

__all__ = ["Batches", "SpinData", "load_file", "load_mnist"]

__getattr__ = lazy_attributes(__name__)
