"""The data set that a config names."""

from spimtorch.data import SpinData, load_file, load_mnist
from spimtorch.learning.config import DataConfig


def load_data(data: DataConfig) -> SpinData:
    """Read and split the data."""
    if data.name != "file":
        return load_mnist(
            data.name,
            data.root or ".",
            labels=data.labels,
            digit=data.digit,
            size=data.size,
            validation_fraction=data.validation_fraction,
            download=data.download,
        )
    if data.path is None:
        raise ValueError("data=file needs data.path=FILE, a .npy or CSV file")
    return load_file(
        data.path,
        label_column=data.label_column,
        image_shape=data.image_shape,
        validation_fraction=data.validation_fraction,
        test_fraction=data.test_fraction,
    )
