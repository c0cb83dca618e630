"""Reading a checkpoint without unpickling, and rebuilding the machine that it holds."""

import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from spimtorch.files import PathLike
from spimtorch.formats.model_files import find_model
from spimtorch.learning.layered import LayeredMachine
from spimtorch.learning.machines import HiddenMachine, Machine, VisibleMachine
from spimtorch.models import (
    LayeredBoltzmannMachine,
    Layout,
    MulticomponentHamiltonian,
    RestrictedBoltzmannMachine,
    load_metadata,
)
from spimtorch.models.storage import check_format_version

CHECKPOINT_KEY = "spimtorch"
CHECKPOINT_VERSION = 1
_MODEL = "machine.model."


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


def machine_in(checkpoint: dict[str, Any], path: PathLike) -> Machine:
    """A numerical machine with the checkpoint's parameters, centred as it was."""
    state = checkpoint["state_dict"]
    parts = {key.removeprefix(_MODEL): x for key, x in state.items() if key.startswith(_MODEL)}
    if len(parts) < len(state):
        warnings.warn(f"{path} was trained through optics; pass model= to go on so", stacklevel=3)

    def parameter(name: str) -> Any:
        return parts.get(f"parametrizations.{name}.original", parts.get(name))

    machine: Machine
    if "mean" in parts:
        layout = Layout(**checkpoint[CHECKPOINT_KEY]["layout"])
        layout = Layout.from_metadata(checkpoint[CHECKPOINT_KEY], layout.num_spins)
        return LayeredMachine(LayeredBoltzmannMachine.from_state(parts, layout), layout)
    if "amplitudes" in parts:
        h = MulticomponentHamiltonian(*map(parameter, ("weights", "amplitudes", "bias", "offset")))
        machine = VisibleMachine(h, _layout(checkpoint, path, h.num_spins, 0))
    else:
        names = [
            "weights",
            "visible_amplitudes",
            "hidden_amplitudes",
            "visible_bias",
            "hidden_bias",
        ]
        model = RestrictedBoltzmannMachine(*map(parameter, names))
        sizes = len(model.visible_bias), len(model.hidden_bias)
        machine = HiddenMachine(model, _layout(checkpoint, path, *sizes))
    for name in ("bias", "hidden_bias", "visible_bias"):
        if (mean := parts.get(f"parametrizations.{name}.0.mean")) is not None:
            getattr(machine, "centre_hidden" if name == "visible_bias" else "centre")(mean)
    return machine


def _layout(checkpoint: dict[str, Any], path: PathLike, visible: int, hidden: int) -> Layout:
    """From the checkpoint, or from the model of its run."""
    metadata = checkpoint[CHECKPOINT_KEY]
    if "layout" not in metadata:
        try:
            metadata = load_metadata(find_model(Path(path)))
        except (OSError, ValueError):
            warnings.warn(f"{path} does not say which spins are labels; pass model=", stacklevel=4)
            return Layout((visible,), 0, hidden)
    return Layout.from_metadata(metadata, visible + hidden)
