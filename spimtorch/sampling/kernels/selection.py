"""Choosing a back end."""

from importlib.util import find_spec
from typing import Any

import torch

from spimtorch.models import MulticomponentHamiltonian
from spimtorch.sampling.kernels.backend import Backend, Energy
from spimtorch.sampling.kernels.measured import MeasuredBackend
from spimtorch.sampling.kernels.portable import TorchBackend

BACKENDS = ("auto", "numba", "torch")


def choose_backend(name: str, energy: Energy, rule: str) -> type[Backend]:
    """The back end called `name`, or for "auto" the fastest that can run this energy."""
    if not isinstance(energy, MulticomponentHamiltonian):
        if name not in ("auto", "torch"):
            raise ValueError(f"backend {name!r} needs a MulticomponentHamiltonian")
        return MeasuredBackend
    device, dtype = energy.amplitudes.device, energy.amplitudes.dtype
    fits = device.type == "cpu" and dtype in (torch.float32, torch.float64)
    if name == "numba" and not fits:
        raise ValueError(f"backend 'numba' needs float32 or float64 on the CPU, got {dtype} on {device}")
    if name == "torch" or not fits:
        return TorchBackend
    from spimtorch.sampling.kernels.cpu.backend import NumbaBackend

    return NumbaBackend
