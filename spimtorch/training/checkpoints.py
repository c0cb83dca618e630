"""Checkpoint files: written atomically, and read without unpickling."""

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from spimtorch.files import PathLike, atomic_write
from spimtorch.learning.learners import CHECKPOINT_KEY, CHECKPOINT_VERSION
from spimtorch.models.storage import check_format_version


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    """A checkpoint on the CPU. One that is damaged, foreign or too new is refused."""
    try:
        with zipfile.ZipFile(path) as archive:  # torch does not verify the checksums it writes
            if archive.testzip():
                raise ValueError("it is corrupt: its contents do not match their checksums")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get(CHECKPOINT_KEY), dict):
            raise ValueError("it is not a spimtorch checkpoint")
        check_format_version(checkpoint[CHECKPOINT_KEY].get("format_version"), CHECKPOINT_VERSION)
    except pickle.UnpicklingError:
        raise ValueError(
            f"cannot load {path}: it holds Python objects, which are never run"
        ) from None
    except (zipfile.BadZipFile, RuntimeError, EOFError) as error:
        raise ValueError(
            f"cannot load {path}: it is truncated, corrupt or not a checkpoint"
        ) from error
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from None
    return checkpoint


class SafeCheckpointIO(TorchCheckpointIO):
    """Lightning's own writer moves a file from the temporary folder, which is not atomic across
    file systems, and its reader unpickles unless told otherwise."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        buffer = io.BytesIO()  # torch would report a full disk as an obscure RuntimeError
        torch.save(checkpoint, buffer)
        with atomic_write(path) as stream:
            stream.write(buffer.getbuffer())

    def load_checkpoint(self, path: str | Path, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(path)
