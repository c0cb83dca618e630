"""Energies measured with light."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from spimtorch.checks import check_spins
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.optics.bench import Bench, Patterns
from spimtorch.optics.calibration import Calibration
from spimtorch.optics.emulator import Emulator
from spimtorch.optics.presets import Settings, build_emulator

_PIXELS_A_CAPTURE = 2**21  # states go to the bench in chunks of about this many camera pixels
_LARGEST_EXPOSURE_STEP = 1000


class Budget(NamedTuple):
    """Frames used, and the time they take at the bench's frame rate."""

    frames: int
    seconds: float


class SPIM(nn.Module):
    """A Hamiltonian evaluated on a bench: H = -1/2 Σ_k λ_k r_k + offset, with readings r_k ≈ m_k².

    Frame k shows ξ_k / max|ξ_k|, and its reading is scaled back. A bias takes one more spin, fixed
    at +1, and two more frames. The layer shares the Hamiltonian's parameters.

    Args:
        bench: a preset ("ideal", "paper"), a YAML file, a mapping of settings, or any `Bench`.
        seed: for the noise of an emulator built here.
        target: an image [height, width] of the detector region. A reading is then the frame's
            overlap with it, as in the primitive SPIM, instead of the region's sum.
    """

    full_scale: Tensor
    gains: Tensor | None
    phases: Tensor | None
    target: Tensor | None

    def __init__(
        self,
        hamiltonian: MulticomponentHamiltonian,
        bench: Bench | Settings = "ideal",
        *,
        seed: int = 0,
        target: Tensor | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(hamiltonian, MulticomponentHamiltonian):
            raise TypeError(
                f"SPIM takes a MulticomponentHamiltonian, got {type(hamiltonian).__name__}"
            )
        self.hamiltonian = hamiltonian
        like, biased = hamiltonian.amplitudes, hamiltonian.bias is not None
        self.macropixels = hamiltonian.num_spins + biased
        self.frames_per_state = hamiltonian.rank + 2 * biased
        if isinstance(bench, str | Mapping):
            bench = build_emulator(self.macropixels, bench, seed)
        if not isinstance(bench, Bench):
            raise TypeError("a bench needs capture, reference_frame and frame_rate_hz")
        if isinstance(bench, nn.Module):
            bench.to(like.device, like.dtype)
        self.bench: Bench = bench
        self.frames_used = 0
        # The reading that fills the camera, as a share of the largest possible one, ‖ξ_k‖₁².
        self.register_buffer("full_scale", like.new_ones(self.frames_per_state))
        self.register_buffer("gains", None)
        self.register_buffer("phases", None)
        self.register_buffer("target", None if target is None else target.to(like))
        if self.target is not None:
            reference = bench.reference_frame().to(like)
            if self.target.shape != reference.shape or not (self.target * reference).sum() > 0:
                raise ValueError(
                    f"target must have the detector's shape, {list(reference.shape)}, and overlap "
                    f"the zero order; got shape {list(self.target.shape)}"
                )

    @property
    def num_spins(self) -> int:
        """N, without the fixed spin."""
        return self.hamiltonian.num_spins

    @property
    def budget(self) -> Budget:
        """The cost of all measurements since `frames_used` was last zero."""
        return Budget(self.frames_used, self.frames_used / self.bench.frame_rate_hz)

    def forward(self, spins: Tensor, *, validate: bool = True) -> Tensor:
        """Measured energies [...] of spins [..., N]."""
        weights, amplitudes = self._components()
        return self.hamiltonian.offset - 0.5 * self._read(amplitudes, spins, validate) @ weights

    def readings(self, spins: Tensor, *, validate: bool = True) -> Tensor:
        """The measured m_k², shape [..., frames_per_state]."""
        return self._read(self._components()[1], spins, validate)

    def patterns(self, spins: Tensor) -> Patterns:
        """What the bench is shown for spins [..., N], the leading dimensions flattened."""
        return self._encode(self._components()[1], spins, True)[0]

    def images(self, spins: Tensor, pixels: int | None = None) -> Tensor:
        """Camera frames [..., frames_per_state, height, width], in full scales.

        They show the detector region or, on an emulator, a window of `pixels` a side.
        """
        patterns = self.patterns(spins)
        if pixels is None:
            frames = self.bench.capture(patterns)
        elif isinstance(self.bench, Emulator):
            frames = self.bench.capture(patterns, pixels)
        else:
            raise ValueError("only an Emulator can show more than its detector region")
        self.frames_used += frames.shape[:2].numel()
        return frames.reshape(*spins.shape[:-1], *frames.shape[1:])

    @torch.no_grad()
    def auto_expose(self, spins: Tensor, headroom: float = 2.0, *, validate: bool = True) -> None:
        """Measure typical spins, then expose each frame so that the brightest is at 1 / headroom.

        Until then, frames are exposed for the brightest possible state, and typical ones are dim.
        """
        if not headroom > 0:
            raise ValueError(f"headroom must be positive, got {headroom}")
        amplitudes = self._components()[1]
        self.full_scale = torch.ones_like(self.full_scale)
        readings = self._read(amplitudes, spins, validate).reshape(-1, self.frames_per_state)
        shares = headroom * readings.amax(0) / _largest_readings(amplitudes)
        self.full_scale = shares.clamp(min=1 / _LARGEST_EXPOSURE_STEP)

    def precompensate(self, calibration: Calibration) -> None:
        """From now on, divide ξ by each macropixel's fitted complex response."""
        gains, phases = calibration.correction()
        if len(gains) != self.macropixels:
            raise ValueError(f"the calibration is for {len(gains)} spins, not {self.macropixels}")
        self.gains, self.phases = gains.to(self.full_scale), phases.to(self.full_scale)

    def _components(self) -> tuple[Tensor, Tensor]:
        h = self.hamiltonian
        return (h.weights, h.amplitudes) if h.bias is None else h.folded_components()

    def _encode(self, amplitudes: Tensor, spins: Tensor, validate: bool) -> tuple[Patterns, Tensor]:
        """The patterns, and the reading [K] that a frame as bright as the reference stands for."""
        if validate:
            check_spins(spins, self.num_spins)
        spins = spins.reshape(-1, self.num_spins).to(amplitudes.dtype)
        spins = functional.pad(spins, (0, self.macropixels - self.num_spins), value=1.0)
        full_scale = self.full_scale * _largest_readings(amplitudes)
        if self.gains is not None:
            amplitudes = amplitudes * self.gains
        # Scales and exposures cancel out of an ideal reading, so they carry no gradient.
        scales = amplitudes.detach().abs().amax(1)
        scales = torch.where(scales > 0, scales, 1)
        exposures = (self.macropixels * scales).square() / full_scale
        patterns = Patterns.binary(amplitudes / scales[:, None], spins, exposures)
        return patterns if self.phases is None else replace(
            patterns, phases=self.phases
        ), full_scale

    def _read(self, amplitudes: Tensor, spins: Tensor, validate: bool) -> Tensor:
        patterns, full_scale = self._encode(amplitudes, spins, validate)
        reference = self.bench.reference_frame().to(amplitudes)
        target = torch.ones_like(reference) if self.target is None else self.target
        target = target / (target * reference).sum()
        states = max(1, _PIXELS_A_CAPTURE // (self.frames_per_state * reference.numel()))
        readings = [amplitudes.new_zeros(0, self.frames_per_state)]
        for start in range(0, len(patterns.spins), states):
            chunk = replace(patterns, spins=patterns.spins[start : start + states])
            frames = self.bench.capture(chunk).to(amplitudes)
            expected = [len(chunk.spins), self.frames_per_state, *reference.shape]
            if list(frames.shape) != expected:
                raise ValueError(f"the bench returned frames {list(frames.shape)}, not {expected}")
            self.frames_used += expected[0] * expected[1]
            readings.append((frames * target).sum((-2, -1)) * full_scale)
        return torch.cat(readings).reshape(*spins.shape[:-1], self.frames_per_state)


def _largest_readings(amplitudes: Tensor) -> Tensor:
    largest = amplitudes.detach().abs().sum(1).square()
    return torch.where(largest > 0, largest, 1)
