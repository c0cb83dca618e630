"""What a trained model's spins stand for."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from spimtorch.checks import check_count

MNIST_SHAPE, MNIST_CLASSES = (28, 28), 10


@dataclass(frozen=True)
class Layout:
    """The spins in order: features (pixels row by row), a one-hot label, hidden spins.

    Attributes:
        shape: (height, width) for images, else (features,).
        classes: the number of label spins.
        hidden: the number of hidden spins.
        categorical: whether the label spins are sampled as one variable, or one by one.
        feature_names, label_name, class_names: as in the training data, where it had them.
    """

    shape: tuple[int, ...]
    classes: int = 0
    hidden: int = 0
    categorical: bool = True
    feature_names: tuple[str, ...] | None = field(default=None, compare=False, repr=False)
    label_name: str | None = field(default=None, compare=False, repr=False)
    class_names: tuple[str, ...] | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(check_count("shape", n) for n in self.shape))
        if len(self.shape) not in (1, 2):
            raise ValueError(f"shape must be (features,) or (height, width), got {self.shape}")
        check_count("classes", self.classes, minimum=0)
        check_count("hidden", self.hidden, minimum=0)
        for key, count in (("feature_names", self.features), ("class_names", self.classes)):
            if (names := getattr(self, key)) is not None:
                if len(names) != count:
                    raise ValueError(f"there are {len(names)} {key} for {count} spins")
                object.__setattr__(self, key, tuple(map(str, names)))

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, Any], num_spins: int) -> "Layout":
        """The layout a model was saved with. Without one, N = 794 is a digit classifier."""
        if "layout" not in metadata:
            if num_spins == math.prod(MNIST_SHAPE) + MNIST_CLASSES:
                return cls(MNIST_SHAPE, MNIST_CLASSES)
            side = math.isqrt(num_spins)
            return cls((side, side) if side * side == num_spins else (num_spins,))
        try:
            layout = cls(**metadata["layout"], **metadata.get("layout_names", {}))
        except TypeError as error:
            raise ValueError(f"the model's layout is not valid: {error}") from error
        if layout.visible + layout.hidden != num_spins:
            raise ValueError(f"the model has {num_spins} spins, which do not fit its {layout}")
        return layout

    def to_metadata(self) -> dict[str, Any]:
        """The entries for a model file's metadata. Names stand apart, so any release opens it."""
        sizes = asdict(self)
        names = {key: sizes.pop(key) for key in ("feature_names", "label_name", "class_names")}
        known = {key: value for key, value in names.items() if value is not None}
        return {"layout": sizes} | ({"layout_names": known} if known else {})

    def class_index(self, label: int | str) -> int:
        """The class with this name or, if there is none, with this number from 0."""
        names = self.class_names or ()
        if str(label) in names:
            return names.index(str(label))
        if str(label).isdecimal() and int(label) < self.classes:
            return int(label)
        listed = f": {', '.join(names)}" if names else ", numbered from 0 and without names"
        raise ValueError(
            f"class {label} is out of range: the model has {self.classes} classes{listed}"
        )

    @property
    def features(self) -> int:
        """The number of spins before the label."""
        return math.prod(self.shape)

    @property
    def visible(self) -> int:
        """The number of feature and label spins."""
        return self.features + self.classes

    @property
    def one_hot(self) -> list[range]:
        """The groups to give a sampler."""
        return [range(self.features, self.visible)] if self.classes and self.categorical else []

    def labels(self, spins: Tensor) -> Tensor:
        """The class [...] that spins [..., N] encode."""
        return spins[..., self.features : self.visible].argmax(-1)

    def label_codes(self, like: Tensor) -> Tensor:
        """The label spins [classes, classes] of each class."""
        return 2 * torch.eye(self.classes, dtype=like.dtype, device=like.device) - 1
