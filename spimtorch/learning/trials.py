"""One trial of a model search: train a design by persistent chains, and score it on validation."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import torch
from torch import Tensor

from spimtorch.data import Batches
from spimtorch.learning.design import Design, fresh_machine, inherit
from spimtorch.learning.evaluation import mean_scores
from spimtorch.learning.layered import LayeredMachine
from spimtorch.learning.learners import PersistentContrastiveDivergence
from spimtorch.learning.likelihood import Ends, likelihood_of_rows
from spimtorch.learning.recipe import Recipe, limited_threads, useful_threads
from spimtorch.models import Layout

_WARM_UP = 30  # steps in which the rates rise, while the chains leave the data
_CHAINS, _ANNEALING = 128, (300, 1200)
_WORK_AN_ANNEALING, _AGREEMENT = 2e10, 2e-3
_STEPS_AT_FULL_RATE, _HIGHEST_RATE = 2000, 1.3  # long training goes on more gently
_SCORED_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Trial:
    """A trained candidate.

    Attributes:
        penalty: in standard errors of a correlation.
        steps: all the steps behind it, those of the machines it started from included.
        rank: K of its Hamiltonian.
        log_likelihood: on the validation rows, by the lower of the two estimates.
        score: what is maximised: that, plus the label's weighted log-likelihood.
    """

    design: Design
    penalty: float
    steps: int
    rank: int
    log_likelihood: float
    score: float
    seconds: float
    machine: LayeredMachine


@dataclass(frozen=True, eq=False)
class Task:
    """The rows to fit and to score, [rows, layout.visible] of ±1, and 0 where missing.

    Attributes:
        label_weight: of the label's log-likelihood; None follows from the data.
        threads: None takes one, or more for a large model.
    """

    train: Tensor
    validation: Tensor
    layout: Layout
    label_weight: float | None = None
    seed: int = 0
    device: torch.device | str = "cpu"
    threads: int | None = None

    def run(
        self, design: Design, penalty: float, steps: int, parent: Trial | None, deadline: float
    ) -> Trial:
        """Train from `parent`'s parameters. The rates fall to 0 by `steps`, or by the deadline."""
        began, before = time.monotonic(), parent.steps if parent else 0
        seed = (self.seed + 7919 * before) % 2**63
        machine = fresh_machine(design, self.layout, self.train, seed).to(self.device)
        if parent is not None:
            inherit(machine, parent.machine)
        recipe = Recipe(len(self.train), machine.layout, design.rank(self.layout.visible))
        label_weight = recipe.label_weight if self.label_weight is None else self.label_weight
        learner = PersistentContrastiveDivergence(
            machine,
            recipe.rates,
            chains=recipe.chains,
            sweeps=recipe.sweeps,
            seed=seed,
            label_weight=label_weight,
            penalty=recipe.penalty(penalty),
            missing=bool((self.train == 0).any()),
        )
        useful = useful_threads(recipe.batch_size, recipe.rank, machine.layout.num_spins)
        with limited_threads(self.threads or useful):
            batches = Batches(self.train, recipe.batch_size, seed)
            ripe = before // 2 if parent is not None and parent.design == design else 0
            peak = min(_HIGHEST_RATE, math.sqrt(_STEPS_AT_FULL_RATE / (steps + ripe)))
            done = _descend(learner, batches, steps, peak, deadline)
            rows = self.validation[:_SCORED_ROWS]
            work = _CHAINS * machine.layout.num_spins * (recipe.rank + 25)
            ends = Ends(deadline, min(_ANNEALING[1], _WORK_AN_ANNEALING / work), _AGREEMENT)
            found = likelihood_of_rows(machine, rows, self.train, _CHAINS, _ANNEALING[0], 0, ends)
            fit = float(found[1].mean())
            score = fit
            if label_weight:
                score += label_weight * mean_scores(machine, rows, True)["label_likelihood"]
        rank, seconds = machine.hamiltonian().rank, time.monotonic() - began
        return Trial(design, penalty, before + done, rank, fit, score, seconds, machine)

    def warm_up(self) -> None:
        """Compile the kernels on a toy task, so that no time limit pays for it."""
        rows = torch.tensor([[1, -1], [-1, 1], [1, 1]], dtype=torch.int8)
        Task(rows, rows, Layout((2,)), device=self.device).run(Design(1, 1), 0, 2, None, math.inf)

    def on_all_rows(self) -> "Task":
        """The task with the validation rows added to those of training."""
        return replace(self, train=torch.cat([self.train, self.validation]))


def _descend(
    learner: PersistentContrastiveDivergence,
    batches: Batches,
    steps: int,
    peak: float,
    deadline: float,
) -> int:
    """A plain loop: a Lightning trainer would install signal handlers in the caller's program."""
    optimizer, like = learner.configure_optimizers(), next(learner.parameters())
    began, step = time.monotonic(), 0
    for step, batch in enumerate(_endless(batches)):
        now = time.monotonic()
        # The clock takes over only once the remaining steps no longer fit.
        late = step > _WARM_UP and began + (now - began) * steps / step > deadline
        by_clock = (now - began) / max(deadline - began, 1e-9) if late else 0
        if (left := 1 - max(step / steps, by_clock)) <= 0:
            break
        learner.step_number = step
        learner.rate_factor = peak * min((step + 1) / _WARM_UP, left)
        learner.optimizer_zero_grad(0, step, optimizer)
        with torch.enable_grad():
            learner.loss(batch.to(like)).backward()
        learner.on_before_optimizer_step(optimizer)
        optimizer.step()
    return step


def _endless(batches: Batches) -> Iterator[Tensor]:
    for epoch in count():
        batches.set_epoch(epoch)
        yield from batches
