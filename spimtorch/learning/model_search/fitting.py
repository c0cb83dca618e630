"""From an array or a data frame to a trained machine, in one call."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from spimtorch.checks import check_device, check_seed
from spimtorch.data.groups import with_groups
from spimtorch.data.spin_data import hold_out
from spimtorch.files import PathLike
from spimtorch.formats.data_file import as_spins, feature_spins, layout_of
from spimtorch.formats.in_memory import read_rows
from spimtorch.formats.samples import Samples
from spimtorch.learning.learner import Learner
from spimtorch.learning.machines.layered import LayeredMachine
from spimtorch.learning.model_search.search import Choices, Search
from spimtorch.learning.model_search.trials import Task, Trial
from spimtorch.learning.plan import LearnerPlan
from spimtorch.learning.scoring.evaluation import probabilities_of_labels
from spimtorch.learning.scoring.filling import feature_chances, likeliest
from spimtorch.learning.scoring.likelihood import (
    Likelihood,
    settled_likelihood,
    warn_if_independent,
)
from spimtorch.learning.trainer import placement_on
from spimtorch.models import save
from spimtorch.sampling import equilibrate

_REFIT_SHARE = 0.2  # of the time


class FittedMachine(LayeredMachine):
    """A machine that also takes rows in the form that `fit` was given.

    Attributes:
        trials: every candidate of the search, with its size and its validation likelihood.
        chosen: the one that won.
    """

    def __init__(
        self, trained: Trial, chosen: Trial, search: Search, train: Tensor, options: dict[str, Any]
    ) -> None:
        super().__init__(trained.machine.model, trained.machine.layout)
        self.trials, self.chosen, self._train, self._options = search.trials, chosen, train, options

    def log_likelihood(self, rows: Any, labels: Any = None, time_limit: float = 60.0) -> Likelihood:
        """The mean log P of the rows' known cells, in nats; see `settled_likelihood`."""
        spins = as_spins("rows", self._read(rows, labels), self.layout)[0]
        return settled_likelihood(self, spins, self._train, time_limit=time_limit)

    def predict_proba(self, rows: Any) -> np.ndarray:
        """P(label | features), [rows, classes], in the order of `layout.class_names`."""
        if not self.layout.classes:
            raise ValueError("this machine was fitted without labels")
        return probabilities_of_labels(self, feature_spins(self._read(rows, None, False))).numpy()

    def predict(self, rows: Any) -> np.ndarray:
        """The likeliest label of each row: a number if all the labels are, else their text."""
        best, names = self.predict_proba(rows).argmax(1), np.array(self.layout.class_names)
        if set(names) <= {"false", "true"}:
            return names[best] == "true"
        for kind in (int, float):
            try:
                return names.astype(kind)[best]
            except ValueError:
                continue
        return names[best].astype(object)

    def fill(self, rows: Any, labels: Any = None, seed: int = 0) -> Any:
        """A copy of the rows with the likeliest value in each missing cell of a feature."""
        samples, layout = self._read(rows, labels), self.layout
        is_frame = hasattr(rows, "to_csv")
        filled: Any = rows.copy() if is_frame else np.array(rows)
        if samples.absent is None:
            return filled
        if self._options["threshold"] is not None:
            raise ValueError("cells that were read with a threshold have no value to fill in")
        if not is_frame and filled[0].size != len(layout.columns):
            raise ValueError("to fill an array, give its features alone, and the labels apart")
        on = likeliest(self, feature_chances(self, samples, seed)).numpy()
        titles = [str(x).strip().casefold() for x in rows.columns] if is_frame else []
        for number, (name, first, words) in enumerate(layout.columns):
            gaps, own = samples.absent[:, first], on[:, first : first + (len(words) or 1)]
            if not gaps.any():
                continue
            chosen = own.argmax(1) if words else own[:, 0].astype(int)
            place = titles.index(name.casefold()) if is_frame and name else number
            column = (
                rows.iloc[:, place].to_numpy()
                if is_frame
                else filled.reshape(len(on), -1)[:, place]
            )
            cells = np.array(words or samples.spellings[first], object)
            for value in range(len(cells)):  # in the column's own type, where it has that value
                if len(like := column[~gaps & (chosen == value)]):
                    cells[value] = like[0]
            values = np.where(gaps, cells[chosen], column).astype(column.dtype)
            if is_frame:
                filled.isetitem(place, values)
            else:
                column[:] = values
        return filled

    def sample(self, count: int = 1000, seed: int = 0, time_limit: float = 60.0) -> np.ndarray:
        """Rows [count, features + classes] of 0 and 1, by `equilibrate`."""
        h, groups = self.hamiltonian(), self.layout.one_hot
        spins = equilibrate(h, count, seed=seed, one_hot=groups, time_limit=time_limit).spins
        return (spins[:, : self.layout.visible] > 0).to(torch.uint8).cpu().numpy()

    def save(self, path: PathLike) -> None:
        """Write a model file, which `load_machine` and the commands open."""
        reading = {"name": "file", "threshold": self._options["threshold"], "missing": "keep"}
        save(self.hamiltonian(), path, {**self.layout.to_metadata(), "data": reading})

    def _read(self, rows: Any, labels: Any, labelled: bool = True) -> Samples:
        return read_rows("rows", rows, labels, self.layout, labelled, **self._options)


def fit(
    rows: Any,
    labels: Any = None,
    *,
    validation: Any = None,
    rank: int | None = None,
    hidden: int | None = None,
    penalty: float | None = None,
    time_limit: float = 180.0,
    seed: int = 0,
    threshold: float | None = None,
    ignore_columns: Sequence[int | str] = (),
    groups: bool = True,
    device: str | torch.device = "cpu",
    categorical_columns: Sequence[int | str] = (),
    objective: Callable[..., Learner] | None = None,
    optimizer: Callable[[Any], torch.optim.Optimizer] | None = None,
    trainer: Mapping[str, Any] | None = None,
) -> FittedMachine:
    """Learn a distribution of binary and categorical rows, choosing the model's size by itself.

    Args:
        rows: a data frame or an array of 0/1, ±1, booleans, yes/no or words; NaN is missing.
        labels: a column's name or position, or one value a row. By default, a column headed
            label, class or target. A machine with labels also classifies.
        validation: the rows that choose the model, or (rows, labels). By default a fifth is held
            out for that, and the winner then trains on all the rows.
        rank, hidden, penalty: K at most, the number of hidden spins, and the L1 penalty in
            standard errors of a correlation. None is chosen. `hidden=0, penalty=0` with a rank of
            N is the inverse Ising problem.
        time_limit: in seconds. Unless it is reached, a seed gives the same machine.
        threshold, ignore_columns, categorical_columns: as for `load_file`.
        groups: treat columns that exclude each other as one categorical variable.
        device: "auto" takes a GPU if there is one.
        objective: a subclass of `Learner`, or a `partial` of one; by default persistent chains.
        optimizer: as for `Learner`. Its rates rise and fall over each trial.
        trainer: arguments of `lightning.Trainer`, such as `gradient_clip_val` or `callbacks`.
            With these or an `objective`, each trial runs under a trainer.
    """
    choices = Choices(rank, hidden, penalty, time_limit)
    options: dict[str, Any] = {"threshold": threshold, "ignore_columns": ignore_columns}
    if len(categorical_columns):
        options["categorical_columns"] = categorical_columns
    samples = read_rows("rows", rows, labels, **options)
    layout = layout_of(samples)
    train = as_spins("rows", samples, layout)[0]
    if validation is None:
        train, held = hold_out(train, min(0.2, max(0.1, 1000 / len(train))), "the validation share")
        choices = replace(choices, time_limit=(1 - _REFIT_SHARE) * time_limit)
    else:
        column = labels if isinstance(labels, str | int) else None
        given, own = validation if isinstance(validation, tuple) else (validation, column)
        held = as_spins(
            "validation", read_rows("validation", given, own, layout, **options), layout
        )[0]
    layout = with_groups(layout, torch.cat([train, held])) if groups else layout
    device = check_device(device)
    plan = LearnerPlan(settings={"optimizer": optimizer})
    if objective is not None:
        plan = replace(plan, objective=objective)
    if objective is not None or trainer is not None:
        trainer = placement_on(device) | dict(trainer or {})
    task = Task(train, held, layout, None, check_seed(seed), device, plan=plan, trainer=trainer)
    with tqdm(desc="fitting", unit="trial", disable=None, delay=2, leave=False) as bar:
        search = Search(task, choices, report=lambda _: bar.update())
        chosen = search.run()
        warn_if_independent(chosen.machine, held, train)
        if validation is None:
            deadline = time.monotonic() + max(0, search.seconds_left) + _REFIT_SHARE * time_limit
            task = task.on_all_rows()
            refit = task.run(chosen.design, chosen.penalty, 4 * search.steps, chosen, deadline)
            # It has now seen the validation rows, so a lower score on them means harm.
            chosen = refit if refit.score >= chosen.score else chosen
    if search.timed_out:
        warnings.warn(
            f"time_limit={time_limit:g} ended the search; more may fit better", stacklevel=2
        )
    return FittedMachine(chosen, chosen, search, task.train, options)
