"""A training run, from its config to its folder. Only `train` imports Lightning."""

from typing import TYPE_CHECKING

from spimtorch.lazy import lazy_attributes

__all__ = ["load_config", "load_run", "train"]

if TYPE_CHECKING:
    from spimtorch.training.config import load_config
    from spimtorch.training.run import load_run, train

__getattr__ = lazy_attributes(
    __name__, {"load_config": "config", "load_run": "run", "train": "run"}
)
