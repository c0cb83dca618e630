"""The model file: safetensors, with a format version."""

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from spimtorch.files import PathLike, atomic_write
from spimtorch.models.hamiltonian import MulticomponentHamiltonian, require_quadratic

FORMAT = "spimtorch-model"
FORMAT_VERSION = 1


def save(
    hamiltonian: MulticomponentHamiltonian,
    path: PathLike,
    metadata: Mapping[str, Any] | None = None,
) -> None:
    """Write a model atomically. `metadata` is any JSON object; `load_metadata` returns it.

    Pruned or parametrised values are written as they are now. The file holds no code, so a model
    whose energy was overridden is refused: keep its `state_dict` instead.
    """
    plain = require_quadratic(hamiltonian, "a model file").quadratic_part()
    tensors = {name: value.cpu().contiguous() for name, value in plain.state_dict().items()}
    header = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "crc32": _checksum(tensors),
        "metadata": json.dumps(dict(metadata or {}), default=_plain),
    }
    with atomic_write(path) as stream:
        stream.write(safetensors.torch.save(tensors, header))


def load(path: PathLike) -> MulticomponentHamiltonian:
    """Read a model onto the CPU, in the dtype it was saved in."""
    with _open(path) as file:
        names = set(file.keys())
        if names - {"bias"} != {"weights", "amplitudes", "offset"}:
            raise ValueError(f"expected weights, amplitudes and offset, found {sorted(names)}")
        tensors = {name: file.get_tensor(name) for name in names}
        hamiltonian = MulticomponentHamiltonian(**tensors)
        if file.metadata().get("crc32") != _checksum(tensors):
            raise ValueError("it is corrupt: its values do not match its checksum")
        return hamiltonian


def load_metadata(path: PathLike) -> dict[str, Any]:
    """Read the `metadata` that a model was saved with."""
    with _open(path) as file:
        metadata = json.loads(file.metadata().get("metadata", "{}"))
        if not isinstance(metadata, dict):
            raise ValueError("its metadata is not a JSON object")
        return metadata


def check_format_version(found: object, newest: int) -> None:
    """Refuse a format version that this release cannot read."""
    if not str(found).isdecimal() or int(str(found)) < 1:
        raise ValueError(f"its format version {found!r} is not valid")
    if int(str(found)) > newest:
        raise ValueError(
            f"its format version {found} is newer than this release reads (up to {newest}); "
            "upgrade spimtorch"
        )


def _plain(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"metadata must be JSON, but holds a {type(value).__name__}")
    return value.tolist()


def _checksum(tensors: Mapping[str, torch.Tensor]) -> str:
    total = 0
    for name in sorted(tensors):
        total = zlib.crc32(tensors[name].flatten().view(torch.uint8).numpy().data, total)
    return f"{total:08x}"


@contextmanager
def _open(path: PathLike) -> Iterator[Any]:
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder; name the model.safetensors file in it")
    if not Path(path).exists():
        raise FileNotFoundError(f"no model file at {path}")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            header = file.metadata() or {}
            if header.get("format") != FORMAT:
                raise ValueError("it is a safetensors file, but not a spimtorch model")
            check_format_version(header.get("format_version"), FORMAT_VERSION)
            yield file
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"cannot load {path}: it is truncated, corrupt or not a safetensors file ({error})"
        ) from error
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from error
