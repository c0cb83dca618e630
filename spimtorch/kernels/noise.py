"""Random numbers for the torch back ends.

They come from numpy's counter-based Philox generator on the host, so they are the same on every
device and need no state but (seed, first chain, sweep).
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

_INITIAL_STATES, _SWEEPS, _JUMPS = range(3)
_SMALLEST = 2.0**-53


class Noise:
    """The draws of one sweep, in the dtype and on the device of `like`."""

    def __init__(
        self, seed: int, first_chain: int, step: int, like: Tensor, purpose: int = _SWEEPS
    ) -> None:
        self._key, self._counter = seed, (0, purpose, first_chain, step)
        self.device, self.dtype = like.device, like.dtype

    @cached_property
    def generator(self) -> np.random.Generator:
        """Made on first use, since that takes as long as thousands of draws."""
        counter = np.array(self._counter, np.uint64)
        return np.random.Generator(np.random.Philox(key=self._key, counter=counter))

    @classmethod
    def for_initial_states(cls, seed: int, first_chain: int, like: Tensor) -> "Noise":
        """A stream apart from that of every sweep."""
        return cls(seed, first_chain, 0, like, _INITIAL_STATES)

    @classmethod
    def for_jumps(cls, seed: int, first_chain: int, step: int, like: Tensor) -> "Noise":
        """A stream apart from that of the sweep with this number."""
        return cls(seed, first_chain, step, like, _JUMPS)

    def spins(self, chains: int, size: int) -> Tensor:
        """Uniform ±1. A chain's row does not depend on how many chains follow."""
        words = self.generator.bit_generator.random_raw((chains, -(-size // 64)))
        bits = np.unpackbits(words.view(np.uint8), axis=1, count=size).view(np.int8)
        return torch.from_numpy(2 * bits - 1).to(self.device, self.dtype)

    def bernoulli(self, probability: float, *shape: int) -> Tensor:
        """True with the given probability."""
        return (self._uniform(shape) < probability).to(self.device)

    def flip_thresholds(self, rule: str, *shape: int) -> Tensor:
        """θ such that flipping when ΔE < T θ is `rule`: logistic or exponential noise."""
        uniform = self._uniform(shape)
        return self._place(uniform.logit_() if rule == "heat_bath" else uniform.log_().neg_())

    def gumbel(self, *shape: int) -> Tensor:
        """-log(-log u)."""
        return self._place(self._uniform(shape).log_().neg_().log_().neg_())

    def _uniform(self, shape: tuple[int, ...]) -> Tensor:
        return torch.from_numpy(self.generator.random(shape)).clamp_(min=_SMALLEST)

    def _place(self, values: Tensor) -> Tensor:
        return values.to(self.dtype).to(self.device)  # cast first: MPS has no float64
