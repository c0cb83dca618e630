"""A bench with its accounts: frames, seconds, light and saturation."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from spimtorch.checks import as_tensor, check_count, unwrapped
from spimtorch.optics.bench import Bench, Patterns
from spimtorch.optics.calibration import SATURATED
from spimtorch.optics.emulator import Emulator

_PIXELS_A_CAPTURE = 2**21  # states go to the bench in chunks of about this many camera pixels


class _FramesAndSeconds(NamedTuple):
    frames: int
    seconds: float


class Budget(_FramesAndSeconds):
    """The pair (frames, seconds): the exposures used, and their time on the bench.

    Attributes:
        joules: the laser's light during those exposures; None on a bench whose light is free.
    """

    joules: float | None = None

    def __new__(cls, frames: int, seconds: float, joules: float | None = None) -> "Budget":
        budget = super().__new__(cls, frames, seconds)
        budget.joules = joules
        return budget


class OpticsWarning(UserWarning):
    """Readings are not to be trusted: frames saturate, or noise hides the signal."""


class FramesSpent(Exception):
    """The next capture would pass a meter's `frame_limit`."""


class Meter(nn.Module):
    """What every readout has in common: it shows patterns to a bench, and counts the cost.

    Attributes:
        name: of the readout.
        repeats: each frame is taken this many times, and averaged.
        frames_used: frames of measurement; a multiplexed exposure is one. Setting it to zero
            starts all the accounts anew.
        calibration_frames: frames spent on exposures, gains and offsets, which are counted apart.
        saturated_frames: of `frames_used`, those with a pixel clipped at full scale.
        frame_limit: the two kinds of frames together never pass it; `FramesSpent` is raised.
    """

    name: str

    def __init__(self, bench: Bench, repeats: int = 1) -> None:
        super().__init__()
        if not isinstance(bench, Bench):
            raise TypeError("a bench needs capture, reference_frame and frame_rate_hz")
        self.bench: Bench = bench
        self.repeats = check_count("repeats", repeats)
        self.frame_limit: float = math.inf
        self.frames_used = 0
        self._calibrating = False
        self._on_slm1: Tensor | None = None
        self._warned: set[str] = set()

    @property
    def frames_used(self) -> int:
        return self._frames

    @frames_used.setter
    def frames_used(self, count: int) -> None:
        self._frames = count
        if not count:
            self.calibration_frames = self.saturated_frames = self._pattern_changes = 0
            self._light = self._overtime = 0.0
            self._exposed: float | None = None

    @property
    def budget(self) -> Budget:
        """The cost of all measurements since `frames_used` was last zero, without calibration.

        SLM1 settles once for each change of its pattern. A batch of states is shown under one
        pattern before the next, so it shares that wait. An exposure may outlast its frame.
        """
        settling = self._pattern_changes * getattr(self.bench, "settling_s", 0.0)
        seconds = self.frames_used / self.bench.frame_rate_hz + settling + self._overtime
        watts = getattr(self.bench, "power_w", None)
        joules = None if self._exposed is None or watts is None else watts * self._exposed
        return Budget(self.frames_used, seconds, joules)

    def exposures_for(self, components: int) -> int:
        """The frames that one state takes, with those that the camera throws away."""
        exposures = -(-components // getattr(self.bench, "components_an_exposure", 1))
        return exposures * getattr(self.bench, "frames_an_exposure", 1)

    @property
    def photons(self) -> float | None:
        """Photoelectrons that an emulator's detector region has recorded in `frames_used`."""
        if not isinstance(self.bench, Emulator):
            return None
        return self._light * float(self.bench.camera.full_well_e.detach())

    @contextmanager
    def calibrating(self) -> Iterator[None]:
        """Count what is measured inside as calibration."""
        self._calibrating = True
        try:
            yield
        finally:
            self._calibrating = False

    def reference_frame(self, like: Tensor) -> Tensor:
        """The bench's reference frame, in the dtype and on the device of `like`."""
        return as_tensor(self.bench.reference_frame()).to(like)

    def measure(
        self,
        patterns: Patterns,
        reference: Tensor,
        reduce: Callable[[Tensor], Tensor],
        watched: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """`reduce` of the frames [B, K, height, width], and how many of the B clipped, [K].

        Args:
            watched: a mask [K or 1, height, width] of the pixels that the readings depend on.
                None marks the frames as calibration.
        """
        frames_a_state = len(patterns.amplitudes)
        cost = len(patterns.spins) * self.exposures_for(frames_a_state) * self.repeats
        if self.frames_used + self.calibration_frames + cost > self.frame_limit:
            raise FramesSpent
        states = max(1, _PIXELS_A_CAPTURE // (frames_a_state * reference.numel() * self.repeats))
        results = [reduce(reference.new_zeros(0, frames_a_state, *reference.shape))]
        clipped = reference.new_zeros(frames_a_state)
        for spins in patterns.spins.split(states) if cost else ():
            repeated = spins if self.repeats == 1 else spins.repeat(self.repeats, 1)
            frames = as_tensor(self.bench.capture(replace(patterns, spins=repeated))).to(reference)
            expected = [len(repeated), frames_a_state, *reference.shape]
            if list(frames.shape) != expected:
                raise ValueError(f"the bench returned frames {list(frames.shape)}, not {expected}")
            if watched is None or self._calibrating:
                self.calibration_frames += len(repeated) * self.exposures_for(frames_a_state)
            else:
                self.count(patterns, frames)
                if not isinstance(self.bench, Emulator) or self.bench.camera.saturation:
                    peaks = (frames.detach() * watched).amax((-2, -1))
                    clipped += ((peaks >= SATURATED) & (peaks <= 1)).sum(0)
            if self.repeats > 1:
                frames = frames.unflatten(0, (self.repeats, -1)).mean(0)
            results.append(reduce(frames))
        return torch.cat(results), clipped

    def count(self, patterns: Patterns, frames: Tensor) -> None:
        """Enter captured frames [B, K, height, width] in the accounts."""
        # Under `torch.func.vmap`, the accounts are those of the whole batch.
        every = unwrapped(frames)
        states = len(frames) * every.numel() // max(1, frames.numel())
        self._frames += states * self.exposures_for(frames.shape[1])
        if frames.is_meta:
            return
        if (times := getattr(self.bench, "exposure_seconds", lambda _: None)(patterns)) is not None:
            taken = states * getattr(self.bench, "frames_an_exposure", 1)
            self._exposed = (self._exposed or 0.0) + taken * float(times.sum())
            self._overtime += taken * float(
                (times - 1 / self.bench.frame_rate_hz).clamp(min=0).sum()
            )
        shown = unwrapped(patterns.amplitudes.abs())
        shown = shown.reshape(-1, patterns.amplitudes.shape[1])
        last = self._on_slm1
        kept = last is not None and torch.equal(last.to(shown), shown[0])
        self._pattern_changes += (not kept) + int((shown[1:] != shown[:-1]).any(1).sum())
        self._on_slm1 = shown[-1]
        self._light += float(every.sum())

    def report_saturation(self, clipped: Tensor, tolerated: float = 0.0) -> None:
        """Count clipped frames, and warn if there are more than `tolerated`."""
        count = 0 if clipped.is_meta else int(unwrapped(clipped).sum())
        self.saturated_frames += count
        if count > tolerated:
            self.warn_once(
                "frames saturate the camera, so their readings are too small: these states are "
                "brighter than those that the exposures were set on"
            )

    def warn_once(self, message: str) -> None:
        """Give an `OpticsWarning`, unless this meter has already given it."""
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, OpticsWarning, stacklevel=2)
