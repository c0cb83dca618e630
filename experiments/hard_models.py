"""Models with many or hidden modes, each with a log Z that is found without the package.

Every sum here is in numpy or plain torch, in float64.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import hadamard
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax
from torch import Tensor

from experiments.block_models import curie_weiss
from spimtorch import MulticomponentHamiltonian
from spimtorch.models.restricted import RestrictedBoltzmannMachine

_DRAWS = 20_000  # of importance sampling


@dataclass(frozen=True)
class Case:
    """A model at T = 1, with log Z and its standard error; or a lower bound, if not `exact`.

    Attributes:
        known: the rows that it was trained on, with 0 for the hidden spins.
        hidden_means: the exact means of its last spins, which tell the modes' weights.
    """

    h: MulticomponentHamiltonian
    log_partition: float
    error: float = 0.0
    exact: bool = True
    known: Tensor | None = None
    hidden_means: Tensor | None = None


def _hamiltonian(weight: float, amplitudes: np.ndarray, bias: np.ndarray | None = None):
    weights = np.full(len(amplitudes), weight)
    return MulticomponentHamiltonian(weights, 1.0 * amplitudes, bias).float().requires_grad_(False)


def _log_mean(terms: np.ndarray) -> tuple[float, float]:
    """The log of the mean of exp(terms), and its standard error."""
    error = softmax(terms).std() * math.sqrt(len(terms))
    return float(logsumexp(terms)) - math.log(len(terms)), float(error)


def wishart(size: int, temperature: float, seed: int, ratio: float = 1.0) -> Case:
    """The Wishart planted ensemble: H = Σ_k (w_k·σ)² / 2N, for ratio × N Gaussian w ⟂ t.

    The bound is the weight of the two wells at ±t, by importance sampling from independent flips.
    """
    random = np.random.default_rng(seed)
    planted = random.choice([-1.0, 1.0], size)
    rows = random.standard_normal((round(ratio * size), size))
    rows = (rows - np.outer(rows @ planted, planted) / size) * math.sqrt(size / (size - 1))
    weight = 1 / (size * temperature)
    costs = 2 * weight * (rows**2).sum(0)  # of one flip away from t
    flips = random.random((_DRAWS, size)) < expit(-costs)
    energies = weight / 2 * ((np.where(flips, -planted, planted) @ rows.T) ** 2).sum(1)
    terms = flips @ costs + np.logaddexp(0, -costs).sum() - energies
    well, error = _log_mean(np.where(flips.mean(1) < 0.5, terms, -np.inf))
    return Case(_hamiltonian(-weight, rows), well + math.log(2), error, exact=False)


def hadamard_hopfield(size: int, patterns: int, temperature: float, seed: int) -> Case:
    """All P rows of a Hadamard matrix, on blocks of N / P spins in weak random fields.

    Then Σ_μ (ξ_μ·σ)² = P Σ_b M_b², so the blocks are independent magnets, with 2^P modes.
    """
    random = np.random.default_rng(seed)
    block = size // patterns
    fields = random.normal(0, 0.3, patterns)
    log_z = sum(curie_weiss(block, 1 / temperature, field).log_partition for field in fields)
    gauge = random.choice([-1, 1], block * patterns)
    amplitudes = hadamard(patterns).repeat(block, 1) * gauge
    bias = fields.repeat(block) / block * gauge
    return Case(_hamiltonian(1 / (block * patterns * temperature), amplitudes, bias), log_z)


def hopfield(size: int, patterns: int, temperature: float, seed: int, orthogonal: bool) -> Case:
    """Random patterns, or orthogonal ones: random rows of a Hadamard matrix of order N = p + 1.

    With x = ξ / √(NT), Z = ⟨Π_i 2 cosh(z·x_i)⟩ over standard normal z [P]. That is sampled from
    Gaussians at the patterns' saddle points. It is a bound, since it can miss mixture states.
    """
    random = np.random.default_rng(seed)
    if orthogonal:
        amplitudes = _paley(size)[random.choice(size, patterns, replace=False)]
    else:
        amplitudes = random.choice([-1, 1], (patterns, size))
    x = amplitudes / math.sqrt(size * temperature)
    centres = amplitudes @ x.T
    for _ in range(100):
        centres = np.tanh(centres @ x) @ x.T
    centres = np.concatenate([centres, -centres])
    # Each saddle's variance 1 / (1 - (1 - q) / T), a little wider to keep the weights bounded.
    variance = 1.1 / (1 - (1 - (np.tanh(centres @ x) ** 2).mean()) / temperature)
    z = random.choice(centres, _DRAWS) + random.normal(0, math.sqrt(variance), (_DRAWS, patterns))
    squares = (z**2).sum(1)
    distances = squares[:, None] - 2 * z @ centres.T + (centres**2).sum(1)
    log_proposal = logsumexp(-distances / (2 * variance), 1) - math.log(len(centres))
    log_proposal -= patterns / 2 * math.log(variance)
    fields = z @ x
    log_z, error = _log_mean(np.logaddexp(fields, -fields).sum(1) - squares / 2 - log_proposal)
    return Case(_hamiltonian(1 / (size * temperature), amplitudes), log_z, error, exact=False)


def _paley(order: int) -> np.ndarray:
    """A Hadamard matrix, if order - 1 is a prime that leaves 3 when divided by 4."""
    prime = order - 1
    numbers = np.arange(prime)
    residues = np.where(np.isin(numbers, numbers**2 % prime), 1, -1)
    matrix = np.ones((order, order), int)
    matrix[1:, 1:] = -residues[numbers[:, None] - numbers]
    if not np.array_equal(matrix @ matrix.T, order * np.eye(order)):
        raise ValueError(f"Paley's construction has no matrix of order {order}")
    return matrix


def clustered_rows(size: int, clusters: int, seed: int, count: int = 2000) -> Tensor:
    """Rows [count, size] of ±1: random prototypes of unequal shares, with 10% of spins flipped."""
    random = np.random.default_rng(seed)
    prototypes = random.choice([-1.0, 1.0], (clusters, size))
    rows = random.choice(prototypes, count, p=random.dirichlet([3] * clusters))
    return torch.from_numpy(np.where(random.random(rows.shape) < 0.1, -rows, rows)).float()


def trained_restricted(rows: Tensor, hidden: int, seed: int, steps: int = 1000) -> Case:
    """A restricted machine from centred contrastive divergence; log Z sums its 2^hidden states."""
    generator = torch.Generator().manual_seed(seed)

    def draw(fields: Tensor) -> Tensor:
        return 2.0 * (torch.rand(fields.shape, generator=generator) < (2 * fields).sigmoid()) - 1

    centre = rows.mean(0).clamp(-0.99, 0.99)
    couplings = 0.01 * torch.randn(hidden, len(centre), generator=generator)
    bias = centre.atanh()
    for step in range(steps):
        rate = 0.02 * (1 - step / steps)
        data = rows[torch.randint(len(rows), (64,), generator=generator)] - centre
        model = data
        for _ in range(2):
            model = draw(draw(model @ couplings.T) @ couplings + bias) - centre
        positive, negative = ((x @ couplings.T).tanh().T @ x / len(x) for x in (data, model))
        couplings += rate * (positive - negative)
        bias += rate * (data - model).mean(0)
    states = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0]).double()] * hidden)
    fields = states @ couplings.double() + bias
    log_weights = torch.logaddexp(fields, -fields).sum(1)
    inputs = (rows @ couplings.T).double()
    hidden_bias = _fit_hidden_bias((-couplings @ centre).double(), inputs, states, log_weights)
    log_weights += states @ hidden_bias.double()
    parts = torch.ones(hidden), couplings, torch.eye(hidden), bias, hidden_bias
    return Case(
        RestrictedBoltzmannMachine(*parts).to_hamiltonian().requires_grad_(False),
        float(log_weights.logsumexp(0)),
        known=torch.nn.functional.pad(rows, (0, hidden)),
        hidden_means=log_weights.softmax(0) @ states,
    )


def _fit_hidden_bias(start: Tensor, inputs: Tensor, states: Tensor, log_weights: Tensor) -> Tensor:
    """By the exact likelihood. Contrastive divergence leaves nearly all weight in one mode."""

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        fields = inputs + torch.from_numpy(values)
        terms = log_weights + states @ torch.from_numpy(values)
        value = terms.logsumexp(0) - torch.logaddexp(fields, -fields).sum(1).mean()
        return float(value), (terms.softmax(0) @ states - fields.tanh().mean(0)).numpy()

    return torch.from_numpy(minimize(loss, start.numpy(), jac=True).x).float()
