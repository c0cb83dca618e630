"""The IDX format of MNIST and its relatives."""

import gzip
import math
import zlib
from pathlib import Path

import numpy as np

_UNSIGNED_BYTES = b"\x00\x00\x08"


def read_idx(path: Path, dimensions: int) -> np.ndarray:
    """An array of bytes from a plain or gzipped IDX file, which must be whole."""
    raw = path.read_bytes()
    remedy = "delete it and fetch it again"
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"{path} is cut off or corrupt ({error}); {remedy}") from None
    header = 4 + 4 * dimensions
    if len(raw) < header or raw[:4] != _UNSIGNED_BYTES + bytes([dimensions]):
        raise ValueError(f"{path} is not an IDX file of {dimensions}-dimensional bytes; {remedy}")
    shape = np.frombuffer(raw, ">u4", dimensions, offset=4).tolist()
    if len(raw) - header != math.prod(shape):
        raise ValueError(
            f"{path} is cut off or corrupt: its header promises {math.prod(shape):,} bytes, "
            f"and {len(raw) - header:,} follow; {remedy}"
        )
    return np.frombuffer(raw, np.uint8, offset=header).reshape(shape).copy()
