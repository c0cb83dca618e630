"""How the kernels are shaped and launched."""

from typing import Any

import torch
import triton

_INTERPRETED_ELEMENTS = 2**16
# Left to guess a limit, NVIDIA's assembler spills a few values to reach a higher occupancy.
NVIDIA_OPTIONS = {"maxnreg": 255}


def tile_shape(rank: int, itemsize: int, interpreted_chains: int | None = None) -> dict[str, int]:
    """CHAINS, RANK and num_warps, so that a thread holds about 32 bytes of projections.

    The interpreter runs programs one after another, so there one program takes many chains.
    """
    width = triton.next_power_of_2(rank)
    chains = max(1, min(32, 1024 // (width * itemsize)))
    if interpreted_chains:
        chains = min(triton.next_power_of_2(interpreted_chains), _INTERPRETED_ELEMENTS // width)
    return {"CHAINS": chains, "RANK": width, "num_warps": max(1, min(8, width * itemsize // 1024))}


def launch(
    kernel: Any, like: torch.Tensor, chains: int, rank: int, *arguments: Any, **constants: Any
) -> None:
    """Run `kernel` over `chains` chains, on the device of `like` and for its dtype."""
    shape = tile_shape(rank, like.element_size(), None if like.is_cuda else chains)
    if like.is_cuda and torch.version.hip is None:
        shape |= NVIDIA_OPTIONS
    with torch.cuda.device_of(like):
        kernel[(triton.cdiv(chains, shape["CHAINS"]),)](*arguments, **constants, **shape)


def signed(seed: int) -> int:
    """The same 64 bits as a signed integer, which is what a kernel's argument can be."""
    return seed - 2**64 if seed >= 2**63 else seed
