"""Heat-bath and Metropolis sweeps of a low-rank model, many in one launch.

A program owns CHAINS chains and keeps their projections [CHAINS, RANK] in registers. Fields are
plain multiply-adds in the model's dtype: `tl.dot` would round to TF32 and bias the distribution.
Spins are int8 codes [N, chains]: ±1 if free, ±2 if clamped.
"""

import triton
import triton.language as tl

from spimtorch.kernels.gpu.noise import flip_threshold, random_words


@triton.jit
def _column(amplitudes: tl.tensor, i: tl.tensor, rank: tl.tensor, RANK: tl.constexpr) -> tl.tensor:
    k = tl.arange(0, RANK)
    return tl.load(amplitudes + tl.cast(i, tl.int64) * rank + k, mask=k < rank, other=0.0)


@triton.jit
def _spin_pointers(
    codes: tl.tensor, i: tl.tensor, count: tl.tensor, chains: tl.tensor
) -> tl.tensor:
    return codes + tl.cast(i, tl.int64) * count + chains


@triton.jit
def _set_spin(
    m: tl.tensor,
    x: tl.tensor,
    pointers: tl.tensor,
    live: tl.tensor,
    code: tl.tensor,
    change: tl.tensor,
) -> tl.tensor:
    # Several threads read each code and one writes it, so reads and writes are kept apart.
    tl.debug_barrier()
    tl.store(pointers, (code + change).to(tl.int8), mask=live & (change != 0))
    return m + change[:, None] * x[None, :]


@triton.jit(
    do_not_specialize=[
        "size",
        "count",
        "groups",
        "sweeps",
        "seed",
        "first_chain",
        "step",
        "refresh",
    ]
)
def sweep_kernel(
    amplitudes: tl.tensor,  # [N, K]
    weights: tl.tensor,  # [K]
    site_terms: tl.tensor,  # [N, 3]: bias, J_ii, and 1 if the spin flips alone, else 0
    members: tl.tensor,
    group_starts: tl.tensor,
    codes: tl.tensor,  # [N, count]
    projections: tl.tensor,  # [count, K]
    temperatures: tl.tensor,  # [sweeps, count]
    size: tl.tensor,
    rank: tl.tensor,
    count: tl.tensor,
    groups: tl.tensor,
    sweeps: tl.tensor,
    seed: tl.tensor,
    first_chain: tl.tensor,
    step: tl.tensor,
    refresh: tl.tensor,
    HEAT_BATH: tl.constexpr,
    CHAINS: tl.constexpr,
    RANK: tl.constexpr,
) -> None:
    chains = tl.program_id(0) * CHAINS + tl.arange(0, CHAINS)
    k = tl.arange(0, RANK)
    live = chains < count
    own = projections + chains[:, None].to(tl.int64) * rank + k[None, :]
    owned = live[:, None] & (k < rank)[None, :]
    lambdas = tl.load(weights + k, mask=k < rank, other=0.0)
    m = tl.load(own, mask=owned, other=0.0)
    if refresh:
        m = tl.zeros_like(m)
        for i in range(size):
            code = tl.load(_spin_pointers(codes, i, count, chains), mask=live, other=1)
            m += (
                tl.where(code > 0, 1.0, -1.0).to(m.dtype)[:, None]
                * _column(amplitudes, i, rank, RANK)[None, :]
            )

    for sweep in range(sweeps):
        temperature = tl.load(
            temperatures + tl.cast(sweep, tl.int64) * count + chains, mask=live, other=0.0
        )
        for start in range(0, size, 4):
            words = random_words(seed, first_chain + chains, start, step + sweep)
            for offset in tl.static_range(4):
                i = start + offset
                if i < size:
                    x, pointers = (
                        _column(amplitudes, i, rank, RANK),
                        _spin_pointers(codes, i, count, chains),
                    )
                    code = tl.load(pointers, mask=live, other=2).to(m.dtype)
                    field = tl.sum(m * (lambdas * x)[None, :], 1) + tl.load(site_terms + 3 * i)
                    cost = 2 * (code * field - tl.load(site_terms + 3 * i + 1))
                    threshold = temperature * flip_threshold(words[offset], HEAT_BATH).to(m.dtype)
                    flips = (code * code == tl.load(site_terms + 3 * i + 2)) & (cost < threshold)
                    m = _set_spin(m, x, pointers, live, code, tl.where(flips, -2 * code, 0.0))
        tl.debug_barrier()

        # A group: turn every member off, then turn on the best of -ΔE + T · Gumbel noise.
        for group in range(groups):
            first, last = tl.load(group_starts + group), tl.load(group_starts + group + 1)
            for position in range(first, last):
                i = tl.load(members + position)
                pointers = _spin_pointers(codes, i, count, chains)
                code = tl.load(pointers, mask=live, other=2).to(m.dtype)
                change = tl.where(code == 1, -2 * code, 0.0)
                m = _set_spin(m, _column(amplitudes, i, rank, RANK), pointers, live, code, change)
            tl.debug_barrier()
            best = tl.full([CHAINS], float("-inf"), m.dtype)
            choice = tl.full([CHAINS], -1, tl.int32)
            for position in range(first, last):
                i = tl.load(members + position)
                code = tl.load(_spin_pointers(codes, i, count, chains), mask=live, other=2).to(
                    m.dtype
                )
                field = tl.sum(m * (lambdas * _column(amplitudes, i, rank, RANK))[None, :], 1)
                field += tl.load(site_terms + 3 * i) + tl.load(site_terms + 3 * i + 1)
                bits, _, _, _ = random_words(
                    seed, first_chain + chains, size + position, step + sweep
                )
                gumbel = -tl.log(tl.maximum(flip_threshold(bits, False), 2.0**-32))
                score = 2 * field + temperature * gumbel.to(m.dtype)
                score = tl.where(code > 1, float("inf"), tl.where(code < -1, float("-inf"), score))
                choice = tl.where(score > best, position, choice)
                best = tl.maximum(score, best)
            for position in range(first, last):
                i = tl.load(members + position)
                pointers = _spin_pointers(codes, i, count, chains)
                code = tl.load(pointers, mask=live, other=2).to(m.dtype)
                change = tl.where((choice == position) & (code == -1), -2 * code, 0.0)
                m = _set_spin(m, _column(amplitudes, i, rank, RANK), pointers, live, code, change)
            tl.debug_barrier()
    tl.store(own, m, mask=owned)
