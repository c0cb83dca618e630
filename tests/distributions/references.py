"""Boltzmann distributions by plain sums, which use nothing of the package."""

import torch

from tests.helpers import all_states


def leaves(size=5, rank=3, batch=(), seed=0, positive=False, scale=0.45):
    """λ, ξ, a bias [*batch, N] and T, in float64, each of which takes a gradient."""
    generator = torch.Generator().manual_seed(seed)
    signs = torch.ones(rank) if positive else torch.tensor([1.0, -1.0]).repeat(rank)[:rank]
    parts = (
        signs * (0.5 + torch.rand(rank, generator=generator)),
        scale * torch.randn(rank, size, generator=generator),
        0.4 * torch.randn(*batch, size, generator=generator),
        torch.tensor(1.3),
    )
    return [part.double().requires_grad_() for part in parts]


def log_weights(weights, amplitudes, bias, temperature, states):
    """-H / T [*batch, states], through the dense J."""
    couplings = torch.einsum("...k,...ki,...kj->...ij", weights, amplitudes, amplitudes)
    quadratic = torch.einsum("si,...ij,sj->...s", states, couplings, states) / 2
    return (quadratic + bias @ states.T) / temperature[..., None]


def allowed_states(size, clamp=None, one_hot=()):
    states = all_states(size)
    for index, value in (clamp or {}).items():
        states = states[states[:, index] == value]
    for group in one_hot:
        states = states[(states[:, group] > 0).sum(1) == 1]
    return states


def summed(logits, states):
    """log Z, the means and the entropy, from log weights [*batch, states]."""
    log_p = logits.log_softmax(-1)
    return logits.logsumexp(-1), log_p.exp() @ states, -(log_p.exp() * log_p).sum(-1)


def block_sums(weights, columns, bias, temperature, sizes):
    """For blocks of equal spins: log weights [*batch, points], the blocks' sums [points, blocks],
    and the log of the number of states at each point."""
    ups = torch.cartesian_prod(*(torch.arange(n + 1.0).double() for n in sizes))
    counts = torch.tensor(sizes).double()
    ways = ((counts + 1).lgamma() - (ups + 1).lgamma() - (counts - ups + 1).lgamma()).sum(1)
    sums = 2 * ups - counts
    energies = -(sums @ columns.T).square() @ weights / 2 - bias @ sums.T
    return ways - energies / temperature, sums, ways


def gradients(value, tensors):
    """Of a fixed random combination of the entries, as one vector."""
    mix = torch.randn(value.shape, generator=torch.Generator().manual_seed(1)).to(value)
    parts = torch.autograd.grad(
        (value * mix).sum(), tensors, retain_graph=True, materialize_grads=True
    )
    return torch.cat([part.flatten() for part in parts])


def assert_same(found, expected, tensors, tolerance=1e-9):
    """In value and in gradient."""
    close = {"atol": tolerance, "rtol": tolerance}
    torch.testing.assert_close(found, expected.to(found), **close)
    torch.testing.assert_close(gradients(found, tensors), gradients(expected, tensors), **close)
