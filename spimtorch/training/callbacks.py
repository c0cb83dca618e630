"""What happens around the steps of training: selection, stopping, logging and progress."""

import math
import sys
import time
from dataclasses import asdict
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint
from tqdm import tqdm

from spimtorch.files import PathLike
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.training.board import Board
from spimtorch.training.pace import Pace
from spimtorch.training.pictures import model_figures

# A finite pseudo-likelihood this many times worse than a coin toss for each spin is a divergence.
_DIVERGED = 20
_SECONDS_BETWEEN_PICTURES = 10


class Supervisor(Checkpoint):
    """After each validation: stop on divergence, keep the best model, write a checkpoint.

    They are one callback so that one atomic file holds a consistent view of them all, including
    the decision to stop, which Lightning's `EarlyStopping` does not restore.

    Args:
        monitor: the validation score to maximise.
        patience: stop after this many validations without a new best; None never stops.
        independent: for an adaptive run, the validation log-likelihood of independent spins. The
            rates then follow a `Pace`, and a fit far below it sends training back to its best.
            Each lower rate starts from the best model so far, and its own best is then kept:
            high rates leave the modes' weights astray, which a pseudo-likelihood does not see.
    """

    def __init__(
        self, path: PathLike, monitor: str, patience: int | None, independent: float | None = None
    ) -> None:
        self.independent, self.pace = independent, Pace()
        self.fallback: list[torch.Tensor] = []
        self.path, self.monitor, self.patience = path, monitor, patience
        self.history: list[dict[str, Any]] = []
        self.best_state: dict[str, torch.Tensor] = {}
        self.best_index = 0

    def state_dict(self) -> dict[str, Any]:
        names = "history", "best_state", "best_index", "fallback"
        return {name: getattr(self, name) for name in names} | {"pace": asdict(self.pace)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict, pace=Pace(**state_dict.get("pace", {})))

    def best_model(self) -> MulticomponentHamiltonian:
        """The model at the best validation so far."""
        if not self.history:
            raise ValueError("training ended before its first validation; let it run for longer")
        return MulticomponentHamiltonian(**self.best_state)

    def on_train_start(self, trainer: lightning.Trainer, learner: Any) -> None:
        trainer.should_stop, learner.rate_factor = self._out_of_patience(), self.pace.factor
        if not self.fallback:
            self._remember(learner)

    def on_validation_start(self, trainer: lightning.Trainer, learner: Any) -> None:
        if not all(parameter.isfinite().all() for parameter in learner.parameters()):
            self._diverged(trainer, learner, "a parameter is NaN or infinite")

    def on_validation_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        scores = {
            key[4:]: float(x)
            for key, x in trainer.callback_metrics.items()
            if key.startswith("val/")
        }
        fit, coin_toss = scores["pseudo_likelihood"], -math.log(2) * learner.machine.layout.visible
        floor = (
            _DIVERGED * coin_toss if self.independent is None else 2 * self.independent + coin_toss
        )
        if not math.isfinite(fit) or (learner.generative_weight and fit < floor):
            self._diverged(trainer, learner, f"the validation pseudo-likelihood is {fit:.3g}")
            return
        if self.independent is not None:
            label_term = learner.label_weight * scores.get("label_likelihood", 0)
            scores["objective"] = learner.generative_weight * fit + label_term
        model = learner.machine.hamiltonian().cpu()
        if learner.sparsity and not learner.machine.layout.hidden:
            model = model.orthogonalised()  # the gradient is slow to merge parallel components
        magnitudes = model.magnitudes().tolist()
        position = {"epoch": trainer.current_epoch + 1, "step": trainer.global_step}
        self.history.append(
            {
                **position,
                **scores,
                "effective_rank": model.effective_rank(),
                "magnitudes": magnitudes,
            }
        )
        # A sparsity penalty gives up fit on purpose: the best fit would be the least pruned.
        latest = learner.sparsity or not self.best_state or self.pace.just_cut
        if latest or scores[self.monitor] > self.history[self.best_index][self.monitor]:
            self.best_state, self.best_index = dict(model.state_dict()), len(self.history) - 1
            self._remember(learner)
        waiting = learner.sparsity and trainer.global_step <= learner.sparsity_start_step
        if self.independent is not None and not waiting:
            pruning = learner.sparsity * float(model.magnitudes().detach().sqrt().sum())
            self.pace.note(scores[self.monitor] - pruning)
            learner.rate_factor = self.pace.factor
            if self.pace.just_cut:
                self._go_back(learner)
        trainer.should_stop = trainer.should_stop or self._out_of_patience()

    def on_train_epoch_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        # Only at the end of a whole epoch can Lightning resume to the same batches.
        validated = self.history and self.history[-1]["step"] == trainer.global_step
        if validated and trainer.is_last_batch:
            trainer.save_checkpoint(str(self.path), weights_only=False)

    def _out_of_patience(self) -> bool:
        stale = len(self.history) - self.best_index
        return self.pace.finished or (self.patience is not None and stale > self.patience)

    def _remember(self, learner: Any) -> None:
        if self.independent is not None:
            self.fallback = [x.detach().to("cpu", copy=True) for x in learner.parameters()]

    @torch.no_grad()
    def _go_back(self, learner: Any) -> None:
        for parameter, good in zip(learner.parameters(), self.fallback, strict=True):
            parameter.copy_(good)

    def _diverged(self, trainer: lightning.Trainer, learner: Any, symptom: str) -> None:
        if self.independent is not None and self.pace.retreat():
            self._go_back(learner)
            trainer.optimizers[0].state.clear()
            learner.rate_factor, learner.chains = self.pace.factor, None
            if trainer.is_global_zero:
                going = f"going on from the best model at {self.pace.factor:.2g} of the rates"
                tqdm.write(f"step {trainer.global_step}: {symptom}; {going}", file=sys.stderr)
            return
        kept = (
            f"{self.path} keeps epoch {self.history[-1]['epoch']}"
            if self.history
            else "no epoch was good"
        )
        raise FloatingPointError(
            f"training diverged by step {trainer.global_step}: {symptom}; {kept}. "
            "Lower optimizer.lr_weights and optimizer.lr_amplitudes"
        )


class Reporter(Checkpoint):
    """Shows what a `Supervisor` recorded: a bar and lines on the terminal, and TensorBoard.

    Lightning runs `Checkpoint` callbacks last and in the order given, hence the base class.
    """

    def __init__(self, supervisor: Supervisor, board: Board, backend: str = "auto") -> None:
        self.supervisor, self.board, self.backend = supervisor, board, backend
        self.bar: Any = None
        self.next_picture = 0.0

    def on_train_start(self, trainer: lightning.Trainer, learner: Any) -> None:
        self.bar = tqdm(
            total=trainer.estimated_stepping_batches
            if self.supervisor.independent is None
            else None,
            initial=trainer.global_step,
            unit="step",
            leave=False,
            disable=None if trainer.is_global_zero else True,
        )

    def on_train_batch_end(self, *arguments: Any) -> None:
        self.bar.update()

    def on_validation_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        history = self.supervisor.history
        if not trainer.is_global_zero or not history or history[-1]["step"] != trainer.global_step:
            return
        record = history[-1]
        line = f"epoch {record['epoch']}: "
        line += f"validation pseudo-likelihood {record['pseudo_likelihood']:.2f}"
        if "accuracy" in record:
            line += f", accuracy {record['accuracy']:.2%}"
        tqdm.write(f"{line}, effective rank {record['effective_rank']}", file=sys.stderr)
        self.board.add_validation(record)
        if time.monotonic() >= self.next_picture:
            machine = learner.machine
            figures = model_figures(machine.hamiltonian(), machine.layout, self.backend, 200)
            self.board.add_figures(figures, record["step"])
            self.next_picture = time.monotonic() + _SECONDS_BETWEEN_PICTURES

    def teardown(self, *arguments: Any, **keywords: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    on_exception = teardown
