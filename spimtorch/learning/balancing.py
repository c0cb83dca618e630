"""The last step of training on clustered data: giving each mode its share.

A mode's weight is an exponential of a sum over all the spins, so the noise of the last steps leaves
it astray. Adding to the bias a field Σ_c a_c (μ_c - μ), where μ_c is a cluster's mean, moves weight
between the modes and hardly changes their shapes. The likelihood is concave in a, and weighted
samples of the model give its maximum.
"""

import time
import warnings

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from spimtorch.data.spin_data import known_means
from spimtorch.learning.machines import Machine
from spimtorch.learning.mixture import Mixture
from spimtorch.learning.scoring.likelihood import completed_rows
from spimtorch.learning.scoring.weighing import WeightedDraws
from spimtorch.models.precision import without_autocast
from spimtorch.sampling import ConvergenceWarning, equilibrate

# A Gaussian prior on the change of a cluster's log weight, as strong as this many samples.
_PRIOR_SAMPLES = 1.0
_SAMPLES = 4000
_KNOWN_ROWS = 500
# Directions of the clusters' means that explain less of their spread than this are no modes.
_LEAST_SPREAD = 0.02


@torch.no_grad()
@without_autocast
def balance(machine: Machine, rows: Tensor, clusters: Mixture, seconds: float = 0.0) -> bool:
    """Shift the bias to the likeliest for `rows`; False if the model could not be sampled well.

    Args:
        seconds: for `equilibrate`, which is needed if the model is far from the mixture.
    """
    if len(clusters) < 2 or machine.change() is not None:
        return False
    sampled = _weighted_samples(machine, rows, clusters, time.monotonic() + seconds)
    if sampled is None:
        return False
    states, log_weights, count = sampled
    directions = _directions(clusters)
    means = known_means(rows)
    features = torch.cat(
        [(x.cpu().float() - means.cpu()) @ directions.T for x in states.split(2048)]
    )
    features = features.double()
    prior = _PRIOR_SAMPLES / count

    def loss_and_slope(values: np.ndarray) -> tuple[float, np.ndarray]:
        shift = torch.from_numpy(values)
        logs = log_weights + features @ shift
        loss = logs.logsumexp(0) + prior * shift @ shift / 2
        return float(loss), (logs.softmax(0) @ features + prior * shift).numpy()

    shift = minimize(loss_and_slope, np.zeros(len(directions)), jac=True).x
    return machine.add_fields(torch.from_numpy(shift).float() @ directions)


def _weighted_samples(
    machine: Machine, rows: Tensor, clusters: Mixture, deadline: float
) -> tuple[Tensor, Tensor, float] | None:
    """Visible states, their log weights, and how many independent samples they are worth."""
    if not machine.layout.deep and (draws := WeightedDraws.of(machine, clusters, 0)).are_enough:
        return draws.states, draws.log_weights, draws.effective_count
    if (seconds := deadline - time.monotonic()) <= 0:
        return None
    h, layout = machine.hamiltonian(), machine.layout
    known = completed_rows(h, layout, rows, min(len(rows), _KNOWN_ROWS), 0).spins
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        found = equilibrate(h, _SAMPLES, one_hot=layout.one_hot, time_limit=seconds, known=known)
    if not found.converged:
        return None
    return found.spins[:, : layout.visible], torch.zeros(_SAMPLES).double(), found.effective_count


def _directions(clusters: Mixture) -> Tensor:
    """Principal axes [D, visible] of the clusters' means, scaled so that these spread by 1."""
    means = clusters.means().cpu().float()
    spread = clusters.shares.sqrt()[:, None] * (means - clusters.shares @ means)
    _, sizes, axes = torch.linalg.svd(spread, full_matrices=False)
    kept = sizes.square() > _LEAST_SPREAD * sizes.square().sum()
    return axes[kept] / sizes[kept, None]
