"""Choosing the rank, the hidden spins and the penalty by the likelihood of validation rows."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from spimtorch.checks import check_count, check_not_negative
from spimtorch.learning.design import Design
from spimtorch.learning.recipe import PENALTY
from spimtorch.learning.trials import Task, Trial

_LARGEST_FULL_RANK = 400  # visible spins; beyond it, J stays low-rank
_RANKS, _HIDDEN = (2, 8, 32, 128, 512), (8, 32, 128, 512)
_WORTH_GROWING = 2e-4  # the least gain, as a share of the score, that buys a larger model
_PENALTY_STEP, _PENALTY_RANGE = 2.5, (0.01, 10.0)
_MANY_ROWS = 5000
_LAST_SHARE = 0.35  # of the time, kept for training the winner on


@dataclass(frozen=True)
class Choices:
    """What the user has fixed; None is chosen by the search.

    Attributes:
        rank: K at most. hidden: the number of hidden spins. penalty: in standard errors.
        time_limit: in seconds. most_steps: of one trial.
    """

    rank: int | None = None
    hidden: int | None = None
    penalty: float | None = None
    time_limit: float = 180.0
    most_steps: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("rank", 1), ("hidden", 0), ("most_steps", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        if self.penalty is not None:
            check_not_negative("penalty", self.penalty)
        if not 0 < self.time_limit < math.inf:
            raise ValueError(f"time_limit must be positive and finite, got {self.time_limit}")


class Search:
    """Grows a model while the validation score rises: the rank of J, then the hidden spins.

    Each trial starts from an earlier one, so the search is also one long training. Unless the
    time limit cuts it short, it depends on the seed alone.

    Args:
        done: trials of an interrupted search, which are not repeated.
        report: called with all the trials after each new one.

    Attributes:
        timed_out: whether the time limit left out or shortened a trial.
    """

    def __init__(
        self,
        task: Task,
        choices: Choices,
        done: Iterable[Trial] = (),
        report: Callable[[Sequence[Trial]], object] = lambda trials: None,
    ) -> None:
        self.task, self.choices, self.earlier, self.report = task, choices, list(done), report
        self.trials: list[Trial] = []
        self.size, self.timed_out = task.layout.visible, False
        self.steps = min(600, max(200, len(task.train)))
        self.penalty = PENALTY if choices.penalty is None else choices.penalty

    def run(self) -> Trial:
        """The winner."""
        wanted = self.choices.hidden
        best = self._tuned(self._climbed(self._visible_designs(), None))
        if wanted != 0 and (self.choices.rank != 1 or wanted):
            best = self._with_hidden_spins(best)
        last: Trial | None = best
        for length in (4, 8, 16):  # one slip is allowed, since the scores are noisy
            last = self._try(best.design, best.penalty, length * self.steps, last, 0)
            gained = last is not None and _beats(last, best)
            best = last if last is not None and last.score > best.score else best
            if last is None or not (gained or (length == 4 and len(self.task.train) > _MANY_ROWS)):
                break
        return best

    @property
    def seconds_left(self) -> float:
        """Of the time limit."""
        return self.choices.time_limit - sum(trial.seconds for trial in self.trials)

    def _visible_designs(self) -> list[Design]:
        if (rank := self.choices.rank) is not None:
            return [Design(rank if rank < self.size else None)]
        most = min(self.size / 2, max(2, len(self.task.train) / 8))
        designs = [Design(rank) for rank in _RANKS if rank <= most]
        return designs + [Design(None)] * (self.size <= _LARGEST_FULL_RANK)

    def _with_hidden_spins(self, visible: Trial) -> Trial:
        """Two lines: hidden spins beside the visible couplings, and in their place."""
        rank, wanted = self.choices.rank, self.choices.hidden
        sizes = [wanted] if wanted else [m for m in _HIDDEN if m <= max(32, 4 * self.size)]

        def design(hidden: int, alone: bool) -> Design:
            free = Design(0 if alone else visible.design.visible_rank, hidden)
            if rank is None or free.rank(self.size) <= rank:
                return free
            return Design.within_rank(rank, self.size, hidden, 0, rank % 2 if alone else None)

        beside = [design(m, False) for m in sizes]
        best = self._climbed(beside, visible, 2, bool(wanted))
        alone = design(sizes[min(2, len(sizes) - 1)], True)
        trial = self._try(alone, self.penalty, 2 * self.steps, None)
        best = trial if trial is not None and _beats(trial, best) else best
        return best if best is visible else self._tuned(best)

    def _climbed(
        self, designs: list[Design], best: Trial | None, length: int = 1, forced: bool = False
    ) -> Trial:
        """Try ever larger designs, each from the one before, while they gain."""
        last = best
        for design in designs:
            penalty = last.penalty if last else self.penalty
            spare = -math.inf if best is None or forced else _LAST_SHARE
            if (last := self._try(design, penalty, length * self.steps, last, spare)) is None:
                break
            if best is None or forced or _beats(last, best):
                best = last
            elif Design(None) not in designs and design.hidden != _HIDDEN[0]:
                break  # but full rank can win where a low one did not, and so can more hidden spins
        assert best is not None
        return best

    def _tuned(self, best: Trial) -> Trial:
        if self.choices.penalty is not None:
            return best
        start = best
        for factor in (_PENALTY_STEP, 1 / _PENALTY_STEP):
            last = start
            while _PENALTY_RANGE[0] < (penalty := last.penalty * factor) < _PENALTY_RANGE[1]:
                trial = self._try(best.design, penalty, self.steps, last)
                if trial is None or trial.score <= best.score:
                    break
                best, gained, last = trial, _beats(trial, best), trial
                if not gained:
                    break
            if last.penalty > _PENALTY_STEP * start.penalty:
                break
        return best

    def _try(
        self,
        design: Design,
        penalty: float,
        steps: int,
        parent: Trial | None,
        spare: float = _LAST_SHARE,
    ) -> Trial | None:
        """None if it would leave less than the `spare` share of the time."""
        steps, number = min(steps, self.choices.most_steps or steps), len(self.trials)
        if self.earlier and (self.earlier[0].design, self.earlier[0].penalty) == (design, penalty):
            self.trials.append(self.earlier.pop(0))
            return self.trials[-1]
        allowed = self.seconds_left - max(0, spare) * self.choices.time_limit
        if spare >= 0 and (self.earlier or allowed < self.trials[-1].seconds / 2):
            self.timed_out = True
            return None
        trial = self.task.run(design, penalty, steps, parent, time.monotonic() + 0.9 * allowed)
        self.timed_out |= trial.steps < steps + (parent.steps if parent else 0)
        self.trials.append(trial)
        self.report(self.trials)
        return self.trials[number]


def _beats(trial: Trial, other: Trial) -> bool:
    return trial.score - other.score > _WORTH_GROWING * abs(other.score)
