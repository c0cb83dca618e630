"""A portfolio from the history of its assets, through a factor model that is fitted to it."""

from typing import Any

import numpy as np

from spimtorch.checks import check_count, check_not_negative
from spimtorch.problems.exact import numbers
from spimtorch.problems.low_rank import LowRankProblem, portfolio

_FEWEST_PERIODS = 3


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
        history: returns as fractions (0.01 is 1%). A data frame's columns name the assets.
        prices: it holds prices instead, whose relative changes are the returns.
        factors: by default, those above the largest eigenvalue of pure noise, (1 + √(N / T))²
            by the law of Marchenko and Pastur; at least one.
    """
    returns = numbers("history", history, (2,)).astype(np.float64)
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
