"""Block Gibbs sampling of a restricted Boltzmann machine."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from spimtorch.kernels.chains import Chains, write_one_hot
from spimtorch.kernels.noise import Noise
from spimtorch.models import RestrictedBoltzmannMachine
from spimtorch.models.precision import without_autocast


@torch.no_grad()
@without_autocast
def block_gibbs(
    machine: RestrictedBoltzmannMachine,
    chains: Chains,
    sweeps: int = 1,
    one_hot: Iterable[Iterable[int]] = (),
    project: Callable[[Tensor, Tensor], Tensor] = lambda rows, spins: spins @ rows.T,
) -> Chains:
    """Draw all hidden spins, then all visible ones, `sweeps` times at T = 1.

    The chains hold the visible spins only. Clamps and groups act as in `Sampler`.
    `project(rows, spins)` forms the projections of each layer, and may measure them.
    """
    visible, groups = chains.spins, [list(group) for group in one_hot]
    for step in range(chains.step, chains.step + sweeps):
        noise = Noise(chains.seed, chains.first_chain, step, visible)
        hidden = _draw(machine.hidden_fields(project(machine.visible_amplitudes, visible)), noise)
        fields = machine.fields_on_visible(project(machine.hidden_amplitudes, hidden))
        visible = _draw(fields, noise)
        for members in groups:
            scores = 2 * fields[:, members] + noise.gumbel(len(fields), len(members))
            write_one_hot(visible, scores, chains, members)
        if chains.clamped is not None:
            visible = torch.where(chains.clamped, chains.spins, visible)
    return replace(chains, spins=visible, step=chains.step + sweeps)


def _draw(fields: Tensor, noise: Noise) -> Tensor:
    up = 2 * fields > noise.flip_thresholds("heat_bath", *fields.shape)
    return 2 * up.to(fields.dtype) - 1
