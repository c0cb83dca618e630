"""Metropolis on a `ConstrainedHamiltonian` with single and pair flips, in float64."""

import triton
import triton.language as tl

from spimtorch.kernels.gpu.noise import flip_threshold, random_words


@triton.jit
def _score(
    m: tl.tensor,
    squares: tl.tensor,
    linear: tl.tensor,
    lower: tl.tensor,
    upper: tl.tensor,
    slopes: tl.tensor,
) -> tuple:
    """The objective, the penalty and the largest violation of each chain."""
    excess = tl.maximum(tl.maximum(m - upper, lower - m), 0.0)
    return tl.sum(m * (squares * m + linear), 1), tl.sum(slopes * excess, 1), tl.max(excess, 1)


@triton.jit(do_not_specialize=["size", "free", "count", "entries", "sweeps", "seed", "step"])
def search_kernel(
    columns: tl.tensor,  # [N, RANK], padded with zeros
    row_terms: tl.tensor,  # [5, RANK]: each row's square and linear factors, bounds and slope
    table: tl.tensor,  # [entries] spins to draw pairs from
    spins: tl.tensor,  # int8 [count, N]
    projections: tl.tensor,  # [count, RANK]
    tallies: tl.tensor,  # [3, count]: energy, climbs, energy climbed
    best_objectives: tl.tensor,  # [count]
    best_states: tl.tensor,  # int8 [count, N]
    temperatures: tl.tensor,  # [count]
    size: tl.tensor,
    free: tl.tensor,
    count: tl.tensor,
    entries: tl.tensor,
    sweeps: tl.tensor,
    seed: tl.tensor,
    step: tl.tensor,
    MOVES: tl.constexpr,  # a spin: its own flip, then pairs
    CHAINS: tl.constexpr,
    RANK: tl.constexpr,
    STRIP: tl.constexpr,
) -> None:
    chains = tl.program_id(0) * CHAINS + tl.arange(0, CHAINS)
    k = tl.arange(0, RANK)[None, :]
    live, rows = chains < count, chains.to(tl.int64) * size
    squares, linear = tl.load(row_terms + k), tl.load(row_terms + RANK + k)
    lower, upper = tl.load(row_terms + 2 * RANK + k), tl.load(row_terms + 3 * RANK + k)
    slopes = tl.load(row_terms + 4 * RANK + k)
    temperature = tl.load(temperatures + chains, mask=live, other=0.0)
    best = tl.load(best_objectives + chains, mask=live, other=float("-inf"))
    m = tl.zeros([CHAINS, RANK], tl.float64)
    for i in range(size):
        spin = tl.load(spins + rows + i, mask=live, other=1).to(tl.float64)
        m += spin[:, None] * tl.load(columns + tl.cast(i, tl.int64) * RANK + k)
    held_objective, held_penalty, _worst = _score(m, squares, linear, lower, upper, slopes)
    climbs, climbed = tl.zeros_like(temperature), tl.zeros_like(temperature)

    for sweep in range(sweeps):
        for move in range(free * MOVES):
            # The stream of a chain past the last picks the pair, the same for all chains.
            left, right, _third, _fourth = random_words(
                seed, count + tl.arange(0, 1), move, step + sweep
            )
            single = move % MOVES == 0
            i = tl.where(
                single, move // MOVES, tl.load(table + tl.sum(left.to(tl.int64)) % entries)
            )
            j = tl.where(
                single, move // MOVES, tl.load(table + tl.sum(right.to(tl.int64)) % entries)
            )
            first = tl.load(spins + rows + i, mask=live, other=1)
            second = tl.load(spins + rows + j, mask=live, other=1)
            trial = m - 2 * first.to(tl.float64)[:, None] * tl.load(
                columns + i.to(tl.int64) * RANK + k
            )
            if i != j:
                trial -= (
                    2
                    * second.to(tl.float64)[:, None]
                    * tl.load(columns + j.to(tl.int64) * RANK + k)
                )
            objective, penalty, worst = _score(trial, squares, linear, lower, upper, slopes)
            improved = (worst == 0) & (objective < best)
            if tl.max(improved.to(tl.int32)) > 0:
                for start in range(0, size, STRIP):
                    sites = start + tl.arange(0, STRIP)[None, :]
                    mask = improved[:, None] & (sites < size)
                    strip = tl.load(spins + rows[:, None] + sites, mask=mask, other=1)
                    strip = tl.where((sites == i) | (sites == j), -strip, strip)
                    tl.store(best_states + rows[:, None] + sites, strip, mask=mask)
            best = tl.where(improved, objective, best)
            cost = (objective - held_objective) + (penalty - held_penalty)
            bits, _second, _third2, _fourth2 = random_words(seed, chains, move, step + sweep)
            accepted = live & (cost < temperature * flip_threshold(bits, False).to(tl.float64))
            tl.debug_barrier()
            tl.store(spins + rows + i, -first, mask=accepted)
            tl.store(spins + rows + j, -second, mask=accepted)
            tl.debug_barrier()
            m = tl.where(accepted[:, None], trial, m)
            held_objective = tl.where(accepted, objective, held_objective)
            held_penalty = tl.where(accepted, penalty, held_penalty)
            climbs += tl.where(accepted & (cost > 0), 1.0, 0.0)
            climbed += tl.where(accepted & (cost > 0), cost, 0.0)

    tl.store(projections + chains[:, None].to(tl.int64) * RANK + k, m, mask=live[:, None])
    tl.store(best_objectives + chains, best, mask=live)
    tl.store(tallies + chains, held_objective + held_penalty, mask=live)
    tl.store(tallies + count + chains, climbs, mask=live)
    tl.store(tallies + 2 * count + chains, climbed, mask=live)
