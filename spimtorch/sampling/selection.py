"""Choosing a back end. The compiled ones are imported only when they are chosen."""

import os
from importlib.util import find_spec

import torch

from spimtorch.kernels.backend import Backend, Energy
from spimtorch.kernels.portable import TorchBackend
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.optics.linear_layer import LinearSPIM
from spimtorch.sampling.measured import MeasuredBackend
from spimtorch.sampling.one_frame import OneFrameBackend

BACKENDS = ("auto", "numba", "triton", "torch")
MAX_TRITON_RANK = 1024


def choose_backend(name: str, energy: Energy, rule: str) -> type[Backend]:
    """The back end called `name`, or for "auto" the fastest that can run this energy."""
    if not isinstance(energy, MulticomponentHamiltonian):
        if name not in ("auto", "torch"):
            raise ValueError(f"backend {name!r} needs a MulticomponentHamiltonian")
        by_fields = isinstance(energy, LinearSPIM) and rule != "multi_flip"
        return OneFrameBackend if by_fields else MeasuredBackend
    device, dtype = energy.amplitudes.device, energy.amplitudes.dtype
    wanted = (
        {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch") if name == "auto" else name
    )
    obstacle = None
    if wanted == "numba" and (device.type != "cpu" or dtype not in (torch.float32, torch.float64)):
        obstacle = f"it needs float32 or float64 on the CPU, not {dtype} on {device}"
    if wanted == "triton":
        obstacle = (
            "it has no multi_flip rule"
            if rule == "multi_flip"
            else triton_obstacle(device, energy.rank)
        )
    if obstacle and name != "auto":
        raise ValueError(f"backend {name!r} cannot run this: {obstacle}")
    if obstacle or wanted == "torch":
        return TorchBackend
    if wanted == "numba":
        from spimtorch.kernels.cpu.backend import NumbaBackend

        return NumbaBackend
    from spimtorch.kernels.gpu.backend import TritonBackend

    return TritonBackend


def triton_obstacle(device: torch.device, rank: int) -> str | None:
    """Why the Triton kernels cannot run, if they cannot. torch calls ROCm devices "cuda" too."""
    if find_spec("triton") is None:
        return "Triton is not installed"
    if device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        return f"it needs a CUDA or ROCm device, not {device}"
    if rank > MAX_TRITON_RANK:
        return f"it holds up to {MAX_TRITON_RANK} projections, not {rank}"
    return None
