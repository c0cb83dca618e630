import numba
import numpy as np
import pytest

from spimtorch.kernels.cpu import rng
from spimtorch.kernels.cpu.simd import LANES, load, store


@numba.njit
def apply(words, seed, out):
    state = load(words, 0), load(words, 1), load(words, 2), load(words, 3)
    for row, vector in enumerate(rng.philox(state, seed)):
        store(out, row, vector)
    for row in range(4, len(out)):
        bits, state = rng.next_bits(state)
        store(out, row, bits)


def outputs(words, seed):
    out = np.empty((24, LANES), np.uint32)
    apply(np.array(words, np.uint32)[:, None].repeat(LANES, 1), np.uint64(seed), out)
    return out[:, -1].tolist()


@pytest.mark.parametrize(
    ("counter", "key", "published"),  # Random123's known answers
    [
        ([0] * 4, 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 4, 2**64 - 1, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            0x299F31D0A4093822,
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox(counter, key, published):
    assert outputs(counter, key)[:4] == published


def test_xoshiro_gives_the_reference_sequence():
    assert outputs([1, 2, 3, 4], 0)[4:9] == [641, 1573767, 3222811527, 3517856514, 836907274]


@numba.njit
def thresholds(bits, heat_bath, out):
    for row in range(len(bits)):
        store(out, row, rng.flip_threshold(load(bits, row), heat_bath))


@pytest.mark.parametrize("heat_bath", [False, True])
def test_thresholds_are_accurate_into_both_tails(heat_bath):
    tail = np.geomspace(1, 2**31, 500 * LANES).astype(np.uint32) - 1
    bits = np.concatenate([tail, ~tail]).reshape(-1, LANES)
    out, u = np.empty(bits.shape, np.float32), ((bits >> 1) + 0.5) / 2**31
    thresholds(bits, heat_bath, out)
    np.testing.assert_allclose(out, np.log((1 - heat_bath * u) / u), atol=3e-7, rtol=2e-7)
