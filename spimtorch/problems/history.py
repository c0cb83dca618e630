"""A portfolio from the history of its assets, through a factor model that is fitted to it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from spimtorch.checks import check_count, check_not_negative
from spimtorch.problems.dates import STAMP, TIME_NAME, oldest_first
from spimtorch.problems.exact import numbers
from spimtorch.problems.low_rank import LowRankProblem, portfolio

_FEWEST_PERIODS = 3
_FIELDS = {"open", "high", "low", "close", "adj", "adjusted", "price", "volume"}


def portfolio_from_history(
    history: Any,
    assets: int,
    risk_aversion: float = 1.0,
    *,
    prices: bool = False,
    factors: int | None = None,
) -> LowRankProblem:
    """`portfolio` with the mean returns and a factor model of `history` [periods, N], oldest first.

    The factors are the principal components of the correlations. Each asset keeps its variance.

    Args:
        history: returns as fractions (0.01 is 1%). A data frame's columns name the assets,
            and its prices are put in the order of the dates in its index.
        prices: it holds prices instead, whose relative changes are the returns.
        factors: by default, those above the largest eigenvalue of pure noise, (1 + √(N / T))²
            by the law of Marchenko and Pastur; at least one.
    """
    returns = numbers("history", history, (2,)).astype(np.float64)
    if hasattr(history, "columns"):
        check_assets([str(name) for name in history.columns])
    if prices and hasattr(history, "iloc") and len(returns):
        returns = returns[_order_of(history.index)]
    if prices and (returns <= 0).any():
        raise ValueError("prices must be positive; are these returns?")
    if not prices and returns.min(initial=0) < -1:
        raise ValueError("a return is below -1; give fractions, not percentages")
    if not prices and returns.min(initial=1) > 0.5:
        raise ValueError("every return is above 50%; are these prices?")
    returns = returns[1:] / returns[:-1] - 1 if prices else returns
    periods, size = returns.shape
    if periods < _FEWEST_PERIODS:
        raise ValueError(f"a covariance needs {_FEWEST_PERIODS} returns an asset, not {periods}")
    means, spreads = returns.mean(0), returns.std(0, ddof=1)
    scaled = (returns - means) / np.where(spreads > 0, spreads, 1) / np.sqrt(periods - 1)
    _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
    signals = max(1, int((sizes > 1 + np.sqrt(size / periods)).sum()))
    count = signals if factors is None else min(check_count("factors", factors), len(sizes))
    loadings = spreads[:, None] * directions[:count].T * sizes[:count]
    specific = (np.square(spreads) - np.square(loadings).sum(1)).clip(min=0)
    aversion = check_not_negative("risk_aversion", risk_aversion)
    problem = portfolio(means, loadings, specific, assets, aversion)
    problem.names = list(history.columns) if hasattr(history, "columns") else None
    share = np.square(sizes[:count]).sum() / (np.square(sizes).sum() or 1)
    problem.notes.append(
        f"{count} factors, fitted to {periods} returns of {size} assets, explain {share:.0%} of "
        f"their variance; the objective is the mean return less {aversion:g} × the variance"
    )
    return problem


def check_assets(names: Sequence[str]) -> None:
    """Refuse columns that are a quote's fields. OPEN and LOW alone may be tickers."""
    words = (re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name) for name in names)
    fields = {frozenset(_FIELDS & {word.lower() for word in own}) for own in words} - {frozenset()}
    found = frozenset[str]().union(*fields)
    whole_names = {name.lower() for name in names}
    has_range = {"open", "high", "low"} <= whole_names
    if has_range or "volume" in whole_names or (len(fields) > 1 and found & {"close", "volume"}):
        raise ValueError(
            f"the columns {', '.join(names[:8])} are fields of a ticker, such as its close and "
            "volume, and no assets; give each asset one column of closing prices, under its name"
        )


def _order_of(index: Any) -> np.ndarray | slice:
    """The rows of a data frame from the oldest. An index of row numbers tells no order."""
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    labels = [" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in index]
    is_time = TIME_NAME.fullmatch(str(index.name)) or all(map(STAMP.fullmatch, labels))
    order = oldest_first(labels) if is_time or index.dtype.kind not in "iu" else None
    return slice(None) if order is None else order
