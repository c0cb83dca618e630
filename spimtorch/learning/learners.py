"""Lightning modules that fit a machine to batches of ±1 spins."""

import json
import math
import warnings
from dataclasses import asdict, replace
from inspect import signature
from typing import Any, Self

import lightning
import numpy as np
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor
from torch.nn.utils import parametrize

from spimtorch.checks import check_count, check_not_negative, check_seed, check_spins
from spimtorch.files import PathLike
from spimtorch.learning.adam import LeanAdam
from spimtorch.learning.contrast import ClosedForm, closed_form, store_known_gradient
from spimtorch.learning.machines import Machine, VisibleMachine
from spimtorch.learning.rates import Rates
from spimtorch.learning.restoring import (
    CHECKPOINT_KEY,
    CHECKPOINT_VERSION,
    machine_in,
    read_checkpoint,
)
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.models.precision import full_precision
from spimtorch.sampling import Chains, ConvergenceWarning, Sampler
from spimtorch.sampling.tempering import exchange_chains

_FEWEST_SWAPS = 0.02
_SMOOTHING = 1e-6  # keeps the slope of √magnitude finite


class Learner(lightning.LightningModule):
    """Minimises  α · generative loss - β ⟨log P(label | features)⟩ + γ Σ_k √(|λ_k| ‖ξ_k‖²).

    The square root shrinks small components far more than large ones, which selects the rank.

    Args:
        model: a Hamiltonian, trained in place, or a `Machine` (see `machine_from`).
        generative_weight: α.
        label_weight: β.
        sparsity: γ, from step `sparsity_start_step` on, when the components have had time to grow.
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
    ) -> None:
        super().__init__()
        self.machine = model if isinstance(model, Machine) else VisibleMachine(model)
        self.rates = rates or Rates()
        self.generative_weight = check_not_negative("generative_weight", generative_weight)
        self.label_weight = check_not_negative("label_weight", label_weight)
        self.sparsity = check_not_negative("sparsity", sparsity)
        self.sparsity_start_step = check_count("sparsity_start_step", sparsity_start_step, 0)
        if not generative_weight and not label_weight:
            raise ValueError("generative_weight and label_weight are both 0: nothing to learn")
        if label_weight and not self.machine.layout.classes:
            raise ValueError("label_weight needs data with labels; set it to 0")

    def generative_loss(self, spins: Tensor) -> Tensor:
        """A scalar whose gradient fits the model to the batch."""
        raise NotImplementedError

    def loss(self, spins: Tensor) -> Tensor:
        """The whole objective on floating spins [batch, visible]."""
        loss = self._fit_terms(spins)
        if self.sparsity and self.global_step >= self.sparsity_start_step:
            loss = loss + self.sparsity * (self.machine.magnitudes() + _SMOOTHING).sqrt().sum()
        return loss

    def _fit_terms(self, spins: Tensor) -> Tensor:
        terms = []
        with parametrize.cached():
            # Cache a centred bias now, with its gradient: the sampler would cache it without.
            for name in getattr(self.machine.model, "parametrizations", ()):
                getattr(self.machine.model, name)
            if self.generative_weight:
                terms.append(self.generative_weight * self.generative_loss(spins))
            if self.label_weight:
                terms.append(-self.label_weight * self.machine.label_log_likelihood(spins).mean())
        return sum(terms[1:], start=terms[0])

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Tensor:
        spins = batch[0] if isinstance(batch, list | tuple) else batch
        if self.global_step == 0:
            check_spins(spins, self.machine.layout.visible, "a batch")
        return spins

    def transfer_batch_to_device(
        self, batch: Tensor, device: torch.device, dataloader_idx: int
    ) -> Tensor:
        spins = batch.to(device, non_blocking=device.type == "cuda")
        return spins.to(self.machine.model.weights.dtype)

    def training_step(self, spins: Tensor, index: int) -> Tensor:
        self.machine.prepare(spins, self.global_step)
        return self.loss(spins)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A function of the step alone, so a resumed or extended run follows the same rates.
        half_life = self.rates.half_life_steps
        factor = 0.5 ** (self.global_step / half_life) if half_life else 1.0
        for group in optimizer.param_groups:
            group["lr"] = group["initial_lr"] * factor

    def optimizer_zero_grad(self, epoch: int, index: int, optimizer: Any) -> None:
        for group in optimizer.param_groups:  # torch's own takes a tenth of a millisecond
            for parameter in group["params"]:
                parameter.grad = None

    def on_validation_epoch_start(self) -> None:
        self._totals: dict[str, Tensor] = {}

    def validation_step(self, spins: Tensor, index: int) -> None:
        columns = {"rows": spins.new_ones(len(spins)), **self.machine.scores(spins)}
        for name, values in columns.items():
            self._totals[name] = values.float().sum() + self._totals.get(name, 0)

    def on_validation_epoch_end(self) -> None:
        # Summed here: Lightning's weighted mean rounds down the mean row count of the processes.
        totals = torch.stack(list(self._totals.values()))
        rows, *sums = self.trainer.strategy.reduce(totals, reduce_op="sum")
        for name, total in zip(list(self._totals)[1:], sums, strict=True):
            self.log(f"val/{name}", total / rows, sync_dist=True, logger=False)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        rates = self.rates
        settings = {
            "weights": (rates.lr_weights, rates.l2_weights),
            "amplitudes": (rates.lr_amplitudes, rates.l2_amplitudes),
            "bias": (rates.lr_bias, 0.0),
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
        return LeanAdam(groups, fused=self.device.type in ("cpu", "cuda") and not clips)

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
        return {"rates": asdict(self.rates), **{name: getattr(self, name) for name in names}}


class MaximumPseudoLikelihood(Learner):
    """Maximises Σ_i log P(σ_i | the other spins), which needs no sampling."""

    def generative_loss(self, spins: Tensor) -> Tensor:
        return -self.machine.pseudo_log_likelihood(spins).mean()


class ContrastiveDivergence(Learner):
    """CD-k: the model's expectation comes from chains started at the batch.

    The loss is ⟨H⟩_data - ⟨H⟩_chains at fixed chains. Its gradient is minus the paper's
    Eqs. 10-11, with C = ⟨σσᵀ⟩_data - ⟨σσᵀ⟩_chains never formed:

        ∂ log L / ∂λ_k = 1/2 ξ_kᵀ C ξ_k,    ∂ log L / ∂ξ_k = λ_k C ξ_k

    Args:
        sweeps: k.
        sampler: heat-bath by default, with the label as one categorical variable.
        options: as for `Learner`.
    """

    def __init__(
        self,
        model: MulticomponentHamiltonian | Machine,
        rates: Rates | None = None,
        *,
        sweeps: int = 1,
        sampler: Sampler | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(model, rates, **options)
        self.sweeps, self.seed = check_count("sweeps", sweeps), check_seed(seed)
        self.sampler = sampler or Sampler(one_hot=self.machine.layout.one_hot)
        self.chains: Chains | None = None
        self._closed_form: ClosedForm | None = None

    def generative_loss(self, spins: Tensor) -> Tensor:
        energies = self.machine.free_energies(torch.cat([spins, self._model_samples(spins)]))
        return energies[: len(spins)].mean() - energies[len(spins) :].mean()

    def _model_samples(self, spins: Tensor) -> Tensor:
        self.chains = self.machine.advance(self.sampler, self._start(spins), self.sweeps)
        return self.chains.spins

    def _fit_terms(self, spins: Tensor) -> Tensor:
        if self._closed_form is None or not self.generative_weight:
            return super()._fit_terms(spins)
        chains, weights = self._start(spins), (self.generative_weight, self.label_weight)
        if not self._closed_form.suits(spins, chains):
            return super()._fit_terms(spins)
        loss, self.chains = self._closed_form(spins, chains, *weights)
        return loss

    def backward(self, loss: Tensor, *arguments: Any, **keywords: Any) -> None:
        trainer = self._trainer
        # DDP listens to autograd. Otherwise Lightning has only divided the loss by 1.
        plain = (
            trainer is not None
            and isinstance(trainer.strategy, SingleDeviceStrategy)
            and trainer.accumulate_grad_batches == 1
            and trainer.precision in ("32-true", "64-true")
            and self.automatic_optimization
        )
        if not (plain and store_known_gradient(loss)):
            super().backward(loss, *arguments, **keywords)

    def on_train_epoch_start(self) -> None:
        if type(self).generative_loss is ContrastiveDivergence.generative_loss:
            self._closed_form = closed_form(self.machine, self.sampler, self.sweeps)

    def on_train_epoch_end(self) -> None:
        self._closed_form = None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Every process comes here, so the checkpoint can hold the chains of all of them."""
        super().on_save_checkpoint(checkpoint)
        if self.chains is not None:
            mine = self.chains.spins.to(self.device, torch.int8).contiguous()
            shares = [mine.clone() for _ in range(self._processes())]
            if len(shares) > 1:
                torch.distributed.all_gather(shares, mine)
            gathered = replace(self.chains, spins=torch.cat(shares).cpu(), first_chain=0)
            checkpoint[CHECKPOINT_KEY]["chains"] = gathered.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if state := checkpoint[CHECKPOINT_KEY].get("chains"):
            share = self._share_of(len(state["spins"]))
            first = self.global_rank * share
            mine = state["spins"][first : first + share]
            self.chains = replace(Chains(**state), spins=mine, first_chain=first)

    def _start(self, spins: Tensor) -> Chains:
        step = 0 if self.chains is None else self.chains.step
        return Chains(spins, self.seed, step, first_chain=self.global_rank * len(spins))

    def _settings(self) -> dict[str, Any]:
        sampler = {**asdict(self.sampler.moves), "backend": self.sampler.backend}
        return {**super()._settings(), "sweeps": self.sweeps, "seed": self.seed, "sampler": sampler}

    def _share_of(self, saved: int) -> int:
        return saved // self._processes()

    def _processes(self) -> int:
        return 1 if self._trainer is None else self.trainer.world_size


class PersistentContrastiveDivergence(ContrastiveDivergence):
    """PCD: `chains` chains, over all processes, start at the first batch and are never reset.

    Args:
        rungs: above 1, each chain gets hotter companions and exchanges states with them (parallel
            tempering), which lets it cross between modes. `swap_rate` is the recent share of
            exchanges that were accepted.
        hottest: the top rung's temperature. The rungs are evenly spaced in 1 / T.
    """

    def __init__(
        self,
        model: MulticomponentHamiltonian | Machine,
        rates: Rates | None = None,
        *,
        chains: int = 100,
        rungs: int = 1,
        hottest: float = 2.0,
        **options: Any,
    ) -> None:
        super().__init__(model, rates, **options)
        self.chain_count, self.rungs = check_count("chains", chains), check_count("rungs", rungs)
        if not 1 < hottest < math.inf:
            raise ValueError(f"hottest must be a finite temperature above 1, got {hottest}")
        self.hottest, self.swap_rate = float(hottest), 1.0

    def on_train_epoch_start(self) -> None:
        if self.rungs == 1:
            super().on_train_epoch_start()

    def on_train_end(self) -> None:
        super().on_train_end()
        if self.swap_rate < _FEWEST_SWAPS:
            warnings.warn(
                f"only {self.swap_rate:.1%} of the exchanges were accepted, so tempering did "
                "little; use more rungs, or a lower hottest temperature",
                ConvergenceWarning,
                stacklevel=1,
            )

    def _model_samples(self, spins: Tensor) -> Tensor:
        if self.rungs == 1:
            return super()._model_samples(spins)
        chains, ladder = self._start(spins), 1 / np.linspace(1, 1 / self.hottest, self.rungs)
        temperatures = spins.new_tensor(ladder).repeat(len(chains.spins) // self.rungs)
        with torch.no_grad(), full_precision(spins.device):
            moved = self.machine.advance_tempered(self.sampler, chains, self.sweeps, temperatures)
        self.chains, swapped = exchange_chains(moved[0], ladder, moved[1])
        self.swap_rate += 0.1 * (swapped - self.swap_rate)
        return self.chains.spins[:: self.rungs]

    def _settings(self) -> dict[str, Any]:
        mine = {"chains": self.chain_count, "rungs": self.rungs, "hottest": self.hottest}
        return super()._settings() | mine

    def _share_of(self, saved: int) -> int:
        return super()._share_of(saved // self.rungs) * self.rungs

    def _start(self, spins: Tensor) -> Chains:
        if self.chains is not None:
            return replace(self.chains, spins=self.chains.spins.to(spins))
        share = self.chain_count // self._processes()
        if not share:
            raise ValueError(
                f"{self.chain_count} chains are too few for {self._processes()} devices"
            )
        rows = torch.arange(share * self.rungs, device=spins.device) // self.rungs
        return super()._start(spins[rows % len(spins)])
