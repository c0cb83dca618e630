"""Compile the Triton kernels ahead of time, with no GPU, and report registers and spills."""

import argparse
import json
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from spimtorch.kernels.gpu.constrained import search_kernel
from spimtorch.kernels.gpu.launch import NVIDIA_OPTIONS, tile_shape
from spimtorch.kernels.gpu.low_rank import sweep_kernel
from spimtorch.search.on_gpu import SEARCH_CONSTANTS

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
RANKS = (2, 100, 794)
# name: (kernel, bits of its floats, constants)
VARIANTS = {
    "heat-bath float32": (sweep_kernel, 32, {"HEAT_BATH": True}),
    "Metropolis float64": (sweep_kernel, 64, {"HEAT_BATH": False}),
    "constrained float64": (search_kernel, 64, SEARCH_CONSTANTS),
}
SCALARS = ("size", "rank", "free", "count", "entries", "groups", "sweeps", "first_chain", "refresh")
TYPES = {
    **dict.fromkeys(SCALARS, "i32"),
    **dict.fromkeys(("seed", "step"), "i64"),
    **dict.fromkeys(("members", "group_starts", "table"), "*i32"),
    **dict.fromkeys(("codes", "spins", "best_states"), "*i8"),
}


def resources(variant: str, target: str, rank: int) -> dict[str, Any]:
    """Registers a thread, bytes spilled, and whether a matrix unit (reduced precision) is used."""
    kernel, bits, constants = VARIANTS[variant]
    constants = {**constants, **tile_shape(rank, bits // 8)}
    options = {"num_warps": constants.pop("num_warps")}
    if TARGETS[target].backend == "cuda":
        options |= NVIDIA_OPTIONS
    signature = {
        n: "constexpr" if n in constants else TYPES.get(n, f"*fp{bits}") for n in kernel.arg_names
    }
    compiled = triton.compile(ASTSource(kernel, signature, constants), TARGETS[target], options)
    if TARGETS[target].backend == "hip":
        report = code = compiled.asm["amdgcn"]
        patterns = r"\.vgpr_count:\s+(\d+)", r"\.private_segment_fixed_size:\s+(\d+)"
    else:
        code, patterns = compiled.asm["ptx"], (r"REG:(\d+)", r"STACK:(\d+)")
        with tempfile.TemporaryDirectory() as folder:
            (cubin := Path(folder) / "kernel.cubin").write_bytes(compiled.asm["cubin"])
            tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
            report = subprocess.check_output([tool, "--dump-resource-usage", cubin], text=True)
    registers, spilled = (int(re.findall(pattern, report)[0]) for pattern in patterns)
    return {
        "kernel": variant,
        "target": target,
        "rank": rank,
        "registers": registers,
        "spilled_bytes": spilled,
        "matrix_units": bool(re.search(r"\b(mma\.|wgmma\.|v_mfma)", code)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", choices=TARGETS, action="append")
    targets = parser.parse_args().target or TARGETS
    print(json.dumps([resources(v, t, rank) for v in VARIANTS for t in targets for rank in RANKS]))


if __name__ == "__main__":
    main()
