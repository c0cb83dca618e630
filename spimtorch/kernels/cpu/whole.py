"""Metropolis sweeps for explicit couplings that are small whole numbers, in 16-bit arithmetic.

Random numbers would take most of the time, so the thresholds come from a table that is renewed
as it is used. Each has the right distribution, but serves several spins: good for a search, and
not for sampling.
"""

from typing import Any

import numpy as np

from spimtorch.kernels.cpu.jit import inline, kernel
from spimtorch.kernels.cpu.rng import flip_threshold, next_bits, start_stream
from spimtorch.kernels.cpu.simd import LANES, convert, full, load, store, where
from spimtorch.kernels.cpu.sparse import ENERGY

SPINS_A_THRESHOLD = 16
LARGEST_FIELD = 2**15 // SPINS_A_THRESHOLD - 1
_TABLE_BITS = 7


@inline
def _threshold(stream: Any, half_temperature: Any) -> Any:
    """⌈T θ / 2⌉: a flip is taken if σ_i f_i is less."""
    bits, stream = next_bits(stream)
    limit = half_temperature * flip_threshold(bits, False)
    limit = where(limit > LARGEST_FIELD, LARGEST_FIELD, limit)
    return convert(convert(limit, np.int32), np.int16) + 1, stream


@inline
def _sweep(
    model: Any, spins: np.ndarray, table: np.ndarray, half: Any, stream: Any, pick: Any
) -> Any:
    starts, neighbours, couplings, bias = model
    total = full(0, np.float64)
    for first in range(0, len(spins), SPINS_A_THRESHOLD):
        fresh, stream = _threshold(stream, half)
        pick = pick * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        row = np.int64(pick >> np.uint64(64 - _TABLE_BITS))
        stride = np.int64(pick >> np.uint64(40)) | 1
        store(table, np.int64(pick >> np.uint64(32)) & (len(table) - 1), fresh)
        change = full(0, table)
        for i in range(first, min(first + SPINS_A_THRESHOLD, len(spins))):
            field = full(bias[i], table)
            for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                field = field + couplings[entry] * convert(load(spins, neighbours[entry]), table)
            spin, row = load(spins, i), (row + stride) & (len(table) - 1)
            cost = convert(spin, table) * field
            flips = cost < load(table, row)
            store(spins, i, where(flips, spin * -1, spin))
            change = where(flips, change + cost, change)
        total = total + convert(change, total)
    return 2 * total, pick


@kernel
def advance_tiles(
    model: Any,
    states: np.ndarray,
    tallies: np.ndarray,
    best_energies: np.ndarray,
    best_states: np.ndarray,
    temperatures: np.ndarray,
    unit: float,
    sweeps: int,
    seed: np.uint64,
    step: int,
    first_tile: int,
    last_tile: int,
) -> None:
    """As `sparse.advance_tiles`, for int8 states and an int16 model in multiples of `unit`.

    The tallies must hold the energies, and get no climbs.
    """
    table = np.empty((1 << _TABLE_BITS, LANES), np.int16)
    for tile in range(first_tile, last_tile):
        spins, tally = states[tile], tallies[tile]
        half = convert(load(temperatures, tile) * (0.5 / unit), np.float32)
        stream = start_stream(~seed, tile * LANES, step)
        for row in range(len(table)):
            fresh, stream = _threshold(stream, half)
            store(table, row, fresh)
        pick = seed + np.uint64(step) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(tile)
        for sweep in range(sweeps):
            stream = start_stream(seed, tile * LANES, step + sweep)
            change, pick = _sweep(model, spins, table, half, stream, pick)
            store(tally, ENERGY, load(tally, ENERGY) + unit * change)
            lane = np.argmin(tally[ENERGY])
            if tally[ENERGY, lane] < best_energies[tile]:
                best_energies[tile] = tally[ENERGY, lane]
                for i in range(len(spins)):
                    best_states[tile, i] = spins[i, lane]
