"""States that the caller knows, such as data, as evidence on log Z and as starts for scouts."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from spimtorch.checks import as_tensor, check_rows
from spimtorch.sampling.equilibrium.base import BaseTarget

_MOST_SPINS = 2e7  # rows times N that are looked at
_FILLING_SWEEPS = 2


def checked_known(known: Any, size: int) -> Tensor | None:
    """`known` as a tensor [rows, size] of ±1 and 0; None if there are no rows."""
    if known is None:
        return None
    rows = as_tensor(known).detach()
    if rows.ndim != 2:
        raise ValueError(f"known must have shape [rows, {size}], got {list(rows.shape)}")
    if not len(rows):
        return None
    check_rows(rows, size, "known")
    return rows


def known_scouts(target: BaseTarget, known: Tensor, count: int) -> Tensor:
    """Let the target observe the rows, and choose up to `count` states [count, free] of them.

    Half are random, which favours large clusters. Each of the others is the row that is farthest
    from all before it, which reaches the small clusters.
    """
    order = torch.from_numpy(target.generator.permutation(len(known)))
    rows = known[order[: max(count, int(_MOST_SPINS / target.size))]]
    rows = target.cast(rows[:, target.free])
    complete = rows.all(1)
    target.observe(rows[complete])
    if len(rows) > count:
        chosen = list(range(count // 2))
        nearness = (rows @ rows[chosen].T).amax(1)
        while len(chosen) < count:
            chosen.append(int(nearness.argmin()))
            nearness = nearness.maximum(rows @ rows[chosen[-1]])
        rows = rows[chosen]
    # Drawing them mends broken groups; the sweeps then fill in the missing spins.
    chains = replace(target.chains_along(rows), clamped=rows != 0)
    return target.sweep(chains, _FILLING_SWEEPS).spins
