"""The learning rates of an adaptive run, and its end, from the validation scores alone."""

from dataclasses import dataclass

_PATIENCE = 3  # validations
_LEAST_GAIN = 1e-3  # as a share of the score
_CUT, _MOST_CUTS = 3.0, 3
_MOST_RETREATS = 10


@dataclass
class Pace:
    """When the score stops rising the rates fall to a third, and the fourth time training ends.

    Attributes:
        factor: multiplies the rates.
        retreats: the divergences so far.
        just_cut: whether the last score lowered the rates.
    """

    factor: float = 1.0
    best: float | None = None
    stale: int = 0
    cuts: int = 0
    retreats: int = 0
    just_cut: bool = False

    @property
    def finished(self) -> bool:
        """Whether to stop."""
        return self.cuts > _MOST_CUTS

    def note(self, score: float) -> None:
        """Take in a validation score."""
        self.just_cut = False
        if self.best is None or score > self.best + _LEAST_GAIN * abs(self.best):
            self.best, self.stale = score, 0
            return
        self.stale += 1
        if self.stale == _PATIENCE:
            self.factor, self.stale, self.cuts = self.factor / _CUT, 0, self.cuts + 1
            self.just_cut = not self.finished

    def retreat(self) -> bool:
        """Lower the rates after a divergence; False if that has been tried often enough."""
        self.factor, self.stale, self.retreats = self.factor / _CUT, 0, self.retreats + 1
        return self.retreats <= _MOST_RETREATS
