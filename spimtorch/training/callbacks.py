"""What happens around the steps of training: selection, stopping, logging and progress."""

import math
import sys
import time
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint
from tqdm import tqdm

from spimtorch.files import PathLike
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.training.board import Board
from spimtorch.training.pictures import model_pictures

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
    """

    def __init__(self, path: PathLike, monitor: str, patience: int | None) -> None:
        self.path, self.monitor, self.patience = path, monitor, patience
        self.history: list[dict[str, Any]] = []
        self.best_state: dict[str, torch.Tensor] = {}
        self.best_index = 0

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("history", "best_state", "best_index")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def best_model(self) -> MulticomponentHamiltonian:
        """The model at the best validation so far."""
        if not self.history:
            raise ValueError("training ended before its first validation; let it run for longer")
        return MulticomponentHamiltonian(**self.best_state)

    def on_train_start(self, trainer: lightning.Trainer, learner: Any) -> None:
        trainer.should_stop = self._out_of_patience()

    def on_validation_start(self, trainer: lightning.Trainer, learner: Any) -> None:
        if not all(parameter.isfinite().all() for parameter in learner.parameters()):
            self._diverged(trainer, "a parameter is NaN or infinite")

    def on_validation_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        scores = {
            key[4:]: float(x)
            for key, x in trainer.callback_metrics.items()
            if key.startswith("val/")
        }
        fit, coin_toss = scores["pseudo_likelihood"], -math.log(2) * learner.machine.layout.visible
        if not math.isfinite(fit) or (learner.generative_weight and fit < _DIVERGED * coin_toss):
            self._diverged(trainer, f"the validation pseudo-likelihood is {fit:.3g}")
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
        latest = learner.sparsity or not self.best_state
        if latest or scores[self.monitor] > self.history[self.best_index][self.monitor]:
            self.best_state, self.best_index = dict(model.state_dict()), len(self.history) - 1
        trainer.should_stop = trainer.should_stop or self._out_of_patience()

    def on_train_epoch_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        # Only at the end of a whole epoch can Lightning resume to the same batches.
        validated = self.history and self.history[-1]["step"] == trainer.global_step
        if validated and trainer.is_last_batch:
            trainer.save_checkpoint(str(self.path), weights_only=False)

    def _out_of_patience(self) -> bool:
        return self.patience is not None and len(self.history) - self.best_index > self.patience

    def _diverged(self, trainer: lightning.Trainer, symptom: str) -> None:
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
            total=trainer.estimated_stepping_batches,
            initial=trainer.global_step,
            unit="step",
            leave=False,
            disable=None if trainer.is_global_zero else True,
        )

    def on_train_batch_end(self, *arguments: Any) -> None:
        self.bar.update()

    def on_validation_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        if not trainer.is_global_zero:
            return
        record = self.supervisor.history[-1]
        line = f"epoch {record['epoch']}: "
        line += f"validation pseudo-likelihood {record['pseudo_likelihood']:.2f}"
        if "accuracy" in record:
            line += f", accuracy {record['accuracy']:.2%}"
        tqdm.write(f"{line}, effective rank {record['effective_rank']}", file=sys.stderr)
        self.board.add_validation(record)
        if time.monotonic() >= self.next_picture:
            machine = learner.machine
            self.board.add_pictures(
                model_pictures(machine.hamiltonian(), machine.layout, self.backend), record["step"]
            )
            self.next_picture = time.monotonic() + _SECONDS_BETWEEN_PICTURES

    def teardown(self, *arguments: Any, **keywords: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    on_exception = teardown
