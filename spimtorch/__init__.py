"""Low-rank Ising models, H = -1/2 Σ λ_k (ξ_k·σ)², and the optics that evaluate them."""

from typing import TYPE_CHECKING

from spimtorch.lazy import lazy_attributes

__version__ = "0.1.0"
# SpimSampler is public too, but listing it would make `import *` need dimod.
__all__ = ["MulticomponentHamiltonian", "load", "sample", "save", "solve"]

if TYPE_CHECKING:
    from spimtorch.models import MulticomponentHamiltonian, load, save
    from spimtorch.problems import solve
    from spimtorch.problems.dimod_sampler import SpimSampler as SpimSampler
    from spimtorch.sampling import sample

__getattr__ = lazy_attributes(
    __name__,
    {
        "MulticomponentHamiltonian": "models",
        "load": "models",
        "save": "models",
        "sample": "sampling",
        "solve": "problems",
        "SpimSampler": "problems.dimod_sampler",
        **dict.fromkeys(["data", "learning", "models", "optics", "problems", "sampling"]),
    },
)
