"""Pictures of a model's components and samples, as grey values in [0, 1]."""

import torch
from torch import Tensor

from spimtorch.figures import signed_to_grey, tile
from spimtorch.models import Layout, MulticomponentHamiltonian
from spimtorch.sampling import sample

MOST_SHOWN = 100
_CHAINS, _SWEEPS = 30, 50


@torch.no_grad()
def component_picture(h: MulticomponentHamiltonian, layout: Layout) -> Tensor:
    """The amplitudes of the largest components, largest first."""
    order = h.magnitudes().argsort(descending=True, stable=True)[:MOST_SHOWN]
    return tile(signed_to_grey(h.amplitudes[order, : layout.features]), layout.shape)


@torch.no_grad()
def state_picture(h: MulticomponentHamiltonian, layout: Layout, spins: Tensor) -> Tensor:
    """Each pixel's P(+1 | the other spins), as the paper draws its samples."""
    return tile(h.conditional_probabilities(spins[:MOST_SHOWN]), layout.shape)


def label_clamp(layout: Layout, labels: Tensor) -> Tensor:
    """A clamp [chains, N] that holds each chain's label."""
    clamp = torch.zeros(len(labels), layout.visible + layout.hidden)
    clamp[:, layout.features : layout.visible] = layout.label_codes(clamp)[labels]
    return clamp


def model_pictures(
    h: MulticomponentHamiltonian, layout: Layout, backend: str = "auto"
) -> dict[str, Tensor]:
    """Its "components", and "samples" from random states: with labels, the classes in turn."""
    labels = torch.arange(_CHAINS) % max(1, layout.classes)
    clamp = label_clamp(layout, labels) if layout.classes else None
    if backend == "triton" and h.weights.is_cpu:  # the saved model is on the CPU
        backend = "auto"
    spins = sample(h, _CHAINS, _SWEEPS, clamp=clamp, backend=backend, progress=False).spins
    return {"components": component_picture(h, layout), "samples": state_picture(h, layout, spins)}
