"""The Lightning module that every objective builds on: its terms, optimiser and checkpoint."""

import json
from dataclasses import asdict, replace
from inspect import signature
from typing import Any, Self

import lightning
import torch
from torch import Tensor
from torch.nn.utils import parametrize

from spimtorch.checks import check_count, check_not_negative, check_rows, check_spins
from spimtorch.files import PathLike
from spimtorch.learning.adam import LeanAdam
from spimtorch.learning.machines import Machine, VisibleMachine
from spimtorch.learning.missing import fillings, has_label, row_scores, without_labels
from spimtorch.learning.rates import Rates
from spimtorch.learning.recipe import Recipe
from spimtorch.learning.restoring import (
    CHECKPOINT_KEY,
    CHECKPOINT_VERSION,
    machine_in,
    read_checkpoint,
)
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.sampling import Sampler

_SMOOTHING = 1e-6  # keeps the slope of √magnitude finite
_PENALISED_AT_ONCE = 300_000  # couplings
_HIDDEN_SHARE = 0.3  # of the penalty: hidden spins need many couplings each


def coupling_size(machine: Machine, spins: Tensor, step: int) -> Tensor:
    """Σ_{i<j} s_i s_j |J_ij| + 0.3 Σ s_i |W_ij|, where s is each spin's spread in the batch.

    A large model's rows take turns from step to step, so J is never whole.
    """
    layout = machine.layout
    spreads = spins.var(0, correction=0).clamp(min=1 / len(spins)).sqrt()
    turns = 1 + layout.visible * (layout.visible + layout.hidden) // _PENALISED_AT_ONCE
    first, turns = step % min(turns, layout.visible), min(turns, layout.visible)
    partners = torch.cat([spreads / 2, spreads.new_full((layout.hidden,), _HIDDEN_SHARE)])
    scales = torch.outer(turns * spreads[first::turns], partners)
    scales[torch.arange(len(scales)), torch.arange(first, layout.visible, turns)] = 0
    return (machine.coupling_rows(slice(first, None, turns)).abs() * scales).sum()


class Learner(lightning.LightningModule):
    """Minimises  α · generative loss - β ⟨log P(label | features)⟩ + γ Σ_k √(|λ_k| ‖ξ_k‖²).

    The square root shrinks small components far more than large ones, which selects the rank.

    Args:
        model: a Hamiltonian, trained in place, or a `Machine` (see `machine_from`).
        generative_weight: α.
        label_weight: β.
        sparsity: γ, from step `sparsity_start_step` on, when the components have had time to grow.
        penalty: the weight of one more term, `coupling_size`, which pulls weak couplings to zero.
        missing: whether a batch may hold 0 for a missing spin. Each step draws those anew.

    Attributes:
        rate_factor: multiplies all the learning rates.
    """

    def __init__(
        self,
        model: MulticomponentHamiltonian | Machine,
        rates: Rates | None = None,
        *,
        generative_weight: float = 1.0,
        label_weight: float = 0.0,
        sparsity: float = 0.0,
        sparsity_start_step: int = 0,
        penalty: float = 0.0,
        missing: bool = False,
    ) -> None:
        super().__init__()
        self.machine = model if isinstance(model, Machine) else VisibleMachine(model)
        self.rates = rates or Rates()
        self.generative_weight = check_not_negative("generative_weight", generative_weight)
        self.label_weight = check_not_negative("label_weight", label_weight)
        self.sparsity = check_not_negative("sparsity", sparsity)
        self.sparsity_start_step = check_count("sparsity_start_step", sparsity_start_step, 0)
        self.penalty, self.missing = check_not_negative("penalty", penalty), bool(missing)
        self.rate_factor, self.step_number = 1.0, 0
        if not generative_weight and not label_weight:
            raise ValueError("generative_weight and label_weight are both 0: nothing to learn")
        if label_weight and not self.machine.layout.classes:
            raise ValueError("label_weight needs data with labels; set it to 0")

    def generative_loss(self, spins: Tensor) -> Tensor:
        """A scalar whose gradient fits the model to the batch."""
        raise NotImplementedError

    def loss(self, spins: Tensor) -> Tensor:
        """The whole objective on floating spins [batch, visible]."""
        loss = self._incomplete_terms(spins) if self.missing else self._fit_terms(spins)
        if self.penalty:
            loss = loss + self.penalty * coupling_size(self.machine, spins, self.step_number)
        if self.sparsity and self.global_step >= self.sparsity_start_step:
            loss = loss + self.sparsity * (self.machine.magnitudes() + _SMOOTHING).sqrt().sum()
        return loss

    def _incomplete_terms(self, spins: Tensor) -> Tensor:
        """For the label term, features are filled in without the label, which they would leak."""
        machine, labelled = self.machine, spins[:0]
        if self.label_weight:
            labelled = spins[has_label(machine, spins)]
        both = torch.cat([spins, without_labels(machine, labelled)])
        filled = next(fillings(machine, both, self.global_rank, self.step_number))
        features = machine.layout.features
        blind = torch.cat([filled[len(spins) :, :features], labelled[:, features:]], dim=1)
        machine.prepare(filled, self.step_number)
        return self._weighted_terms(filled[: len(spins)], blind)

    def _fit_terms(self, spins: Tensor) -> Tensor:
        return self._weighted_terms(spins, spins)

    def _weighted_terms(self, spins: Tensor, labelled: Tensor) -> Tensor:
        terms = []
        with parametrize.cached():
            # Cache a centred bias now, with its gradient: the sampler would cache it without.
            for name in getattr(self.machine.model, "parametrizations", ()):
                getattr(self.machine.model, name)
            if self.generative_weight:
                terms.append(self.generative_weight * self.generative_loss(spins))
            if self.label_weight and len(labelled):
                fit = self.machine.label_log_likelihood(labelled).mean()
                terms.append(-self.label_weight * fit)
        if not terms:  # the label alone is learned, and no row of this batch has one
            return 0 * self.machine.magnitudes().sum()
        return sum(terms[1:], start=terms[0])

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Tensor:
        spins = batch[0] if isinstance(batch, list | tuple) else batch
        if self.global_step == 0:
            (check_rows if self.missing else check_spins)(
                spins, self.machine.layout.visible, "a batch"
            )
        return spins

    def transfer_batch_to_device(
        self, batch: Tensor, device: torch.device, dataloader_idx: int
    ) -> Tensor:
        spins = batch.to(device, non_blocking=device.type == "cuda")
        return spins.to(next(self.machine.parameters()).dtype)

    def training_step(self, spins: Tensor, index: int) -> Tensor:
        self.step_number = self.global_step
        if not self.missing:
            self.machine.prepare(spins, self.step_number)
        return self.loss(spins)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A function of the step alone, so a resumed or extended run follows the same rates.
        half_life = self.rates.half_life_steps
        factor = 0.5 ** (self.global_step / half_life) if half_life else 1.0
        for group in optimizer.param_groups:
            group["lr"] = group["initial_lr"] * factor * self.rate_factor

    def optimizer_zero_grad(self, epoch: int, index: int, optimizer: Any) -> None:
        for group in optimizer.param_groups:  # torch's own takes a tenth of a millisecond
            for parameter in group["params"]:
                parameter.grad = None

    def on_validation_epoch_start(self) -> None:
        self._totals: dict[str, Tensor] = {}  # each score's sum, and the rows that have it

    def validation_step(self, spins: Tensor, index: int) -> None:
        label_term = bool(self.label_weight) and not hasattr(self.machine, "meter")
        labelled = has_label(self.machine, spins)
        for name, values in row_scores(self.machine, spins, label_term).items():
            counted = labelled | (name == "pseudo_likelihood")
            total = torch.stack([values.float().where(counted, 0).sum(), counted.sum()])
            self._totals[name] = total + self._totals.get(name, 0)

    def on_validation_epoch_end(self) -> None:
        # Summed here: Lightning's weighted mean rounds down the mean row count of the processes.
        totals = torch.stack(list(self._totals.values()))
        totals = self.trainer.strategy.reduce(totals, reduce_op="sum")
        for name, (total, rows) in zip(self._totals, totals, strict=True):
            self.log(f"val/{name}", total / rows.clamp(min=1), sync_dist=True, logger=False)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        usual = Recipe(1, self.machine.layout, 1).rates
        unset = {k: x for k, x in vars(usual).items() if k.startswith("lr_")}
        rates = replace(
            self.rates, **{k: x for k, x in unset.items() if vars(self.rates)[k] is None}
        )
        settings = {
            "weights": (rates.lr_weights, rates.l2_weights),
            "amplitudes": (rates.lr_amplitudes, rates.l2_amplitudes),
            "bias": (rates.lr_bias, 0.0),
            "entries": (rates.lr_amplitudes, rates.l2_amplitudes),
        }
        groups = [
            {"params": parameters, "lr": lr, "initial_lr": lr, "weight_decay": l2}
            for kind, (lr, l2) in settings.items()
            if (parameters := [p for name, p in self.machine.named_parameters() if kind in name])
        ]
        if rates.name == "sgd":
            return torch.optim.SGD(groups)
        # Lightning cannot clip the gradients of a fused optimiser under mixed precision.
        clips = self._trainer is not None and bool(self.trainer.gradient_clip_val)
        fused = self.device.type in ("cpu", "cuda") and not clips
        return LeanAdam(groups, betas=(rates.momentum, 0.999), fused=fused)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = {
            "format_version": CHECKPOINT_VERSION,
            "settings": json.dumps(self._settings(), default=float),
            **self.machine.layout.to_metadata(),
        }

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: PathLike, map_location: Any = None, **arguments: Any
    ) -> Self:
        """The learner of a checkpoint. `arguments` replace those of its constructor.

        A checkpoint that does not record its rates and weights gets the defaults.
        """
        checkpoint = read_checkpoint(checkpoint_path)
        strict = arguments.pop("strict", None) is not False
        for ignored in ("hparams_file", "weights_only"):
            arguments.pop(ignored, None)
        saved = json.loads(checkpoint[CHECKPOINT_KEY].get("settings", "{}"))
        kinds = {"rates": Rates, "sampler": Sampler}
        accepted = {name for kind in cls.__mro__ for name in signature(kind.__init__).parameters}  # type: ignore[misc]
        saved = {k: kinds[k](**x) if k in kinds else x for k, x in saved.items() if k in accepted}
        if "model" in arguments:
            learner = cls(**saved | arguments)
            learner.load_state_dict(checkpoint["state_dict"], strict)
        else:
            learner = cls(machine_in(checkpoint, checkpoint_path), **saved | arguments)
        learner.on_load_checkpoint(checkpoint)
        return learner.to(map_location) if isinstance(map_location, str | torch.device) else learner

    def _settings(self) -> dict[str, Any]:
        names = "generative_weight", "label_weight", "sparsity", "sparsity_start_step"
        mine = {name: getattr(self, name) for name in (*names, "penalty", "missing")}
        return {"rates": asdict(self.rates), **mine}
