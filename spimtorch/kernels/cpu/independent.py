"""Spins that are independent given their fields: drawing them, and summing them out.

The lanes run along a row here. Rows are float32, and padded by the caller to whole vectors.
"""

from typing import Any

import numpy as np

from spimtorch.kernels.cpu.jit import inline, kernel
from spimtorch.kernels.cpu.rng import flip_threshold, log_ratio, next_bits, philox
from spimtorch.kernels.cpu.simd import (
    LANES,
    convert,
    full,
    lane_numbers,
    load,
    reinterpret,
    store,
    sum_lanes,
    where,
)

_LOG_2 = float(np.log(2))
_FACTORS_A_LOGARITHM = 64  # each is at most 2, so their product stays finite


@kernel
def draw_rows(
    fields: np.ndarray,
    spins: np.ndarray,
    seed: np.uint64,
    first_chain: int,
    step: int,
    layer: int,
    first_row: int,
    last_row: int,
) -> None:
    """Fill rows of `spins` with +1 at probability sigmoid(2 · field), else -1. No padding."""
    size, lanes = fields.shape[1], lane_numbers()
    whole, tail = size // LANES, np.zeros(LANES, fields.dtype)
    for row in range(first_row, last_row):
        # A sweep's streams have 0 as their last word, so these are apart from them.
        last_word = lanes + LANES * (1 + layer)
        counter = full(first_chain + row, lanes), full(step, lanes), full(step >> 32, lanes)
        stream = philox((*counter, last_word), seed)
        for v in range(whole):
            bits, stream = next_bits(stream)
            store(spins[row], v, _spins(load(fields[row], v), bits))
        for i in range(whole * LANES, size):
            tail[i - whole * LANES] = fields[row, i]
        store(tail, 0, _spins(load(tail, 0), next_bits(stream)[0]))
        for i in range(whole * LANES, size):
            spins[row, i] = tail[i - whole * LANES]


@inline
def _spins(fields: Any, bits: Any) -> Any:
    return where(2 * fields > convert(flip_threshold(bits, True), fields), full(1, fields), -1)


@inline
def _decay(sizes: Any) -> Any:
    """exp(-2 · size) to float32 rounding, as 2^-n times a series."""
    exponent = where(sizes > 40, 40, sizes) * (2 / _LOG_2)
    halvings = convert(exponent + 0.5, np.int32)
    x = (convert(halvings, sizes) - exponent) * _LOG_2
    series = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    return series * reinterpret((127 - halvings) << 23, np.float32)


@kernel
def sum_log_2cosh(fields: np.ndarray, shifts: np.ndarray, size: int, sums: np.ndarray) -> None:
    """sums[n, c] = Σ_{j < size} log 2cosh(fields[n, j] + shifts[c, j]); the padding is 0."""
    vectors, one = fields.shape[1] // LANES, full(1, fields)
    padding = (fields.shape[1] - size) * _LOG_2
    for n in range(len(fields)):
        for c in range(len(shifts)):
            total = full(0, fields)
            for start in range(0, vectors, _FACTORS_A_LOGARITHM):
                product = one
                for v in range(start, min(vectors, start + _FACTORS_A_LOGARITHM)):
                    x = load(fields[n], v) + load(shifts[c], v)
                    sizes = where(x < 0, x * -1, x)
                    total, product = total + sizes, product + product * _decay(sizes)
                total = total + log_ratio(product, one)
            sums[n, c] = sum_lanes(total) - padding


@kernel
def add_tanh(
    fields: np.ndarray,
    shifts: np.ndarray,
    scales: np.ndarray,
    by_fields: np.ndarray,
    by_shifts: np.ndarray,
) -> None:
    """Add the gradients of Σ scales[n, c] · sums[n, c]."""
    for n in range(len(fields)):
        for c in range(len(shifts)):
            for v in range(fields.shape[1] // LANES):
                x = load(fields[n], v) + load(shifts[c], v)
                decay = _decay(where(x < 0, x * -1, x))
                slope = where(x < 0, decay - 1, 1 - decay) / (1 + decay) * scales[n, c]
                store(by_fields[n], v, load(by_fields[n], v) + slope)
                store(by_shifts[c], v, load(by_shifts[c], v) + slope)
