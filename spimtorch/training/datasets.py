"""The data set that a config or a saved model names."""

from collections.abc import Sequence
from dataclasses import asdict

from spimtorch.data import SpinData, load_mnist
from spimtorch.files import PathLike
from spimtorch.formats import load_file
from spimtorch.models import Layout, load_metadata
from spimtorch.training.config import Config, DataConfig, load_config, typed

# These decide what the spins mean, so they follow a model onto any data set.
_ENCODING_KEYS = ("labels", "digit", "size")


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


def data_for_model(
    model: PathLike,
    layout: Layout,
    overrides: Sequence[str] = (),
    config_dir: PathLike | None = None,
) -> tuple[Config, SpinData]:
    """The data that a model file was trained on, as far as overrides do not change it."""
    trained = load_metadata(model).get("data")
    trained = trained if isinstance(trained, dict) and "name" in trained else {}
    given = {word.lstrip("+~").partition("=")[0] for word in overrides}
    for key in given:
        if key.partition(".")[0] not in ("data", "optics", "seed"):
            raise ValueError(
                f"unknown config key {key!r}: a saved model takes data, optics and seed"
            )
    first = [f"data={trained['name']}"] if trained and "data" not in given else []
    config = load_config([*first, *overrides], config_dir)
    same_data = config.data.name == trained.get("name")
    kept = {
        key: value
        for key, value in trained.items()
        if f"data.{key}" not in given and (same_data or key in _ENCODING_KEYS)
    }
    config = typed(asdict(config), {"data": kept})
    data = load_data(config.data)
    if (data.layout.features, data.layout.classes) != (layout.features, layout.classes):
        raise ValueError(
            f"the model has {layout.features} features and {layout.classes} label spins, but "
            f"{config.data.name} has {data.layout.features} and {data.layout.classes}; "
            "choose other data, or set data.size and data.labels"
        )
    return config, data
