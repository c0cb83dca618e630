"""The loss of CD and PCD for the plain models on a CPU, with its gradient in closed form.

At the usual sizes, autograd's many small operations take longer than the arithmetic.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn.utils import parametrize

from spimtorch.kernels.cpu.contrast import ContrastKernel
from spimtorch.kernels.independent import summed_out, summed_out_slopes
from spimtorch.learning.machines import Centring, HiddenMachine, Machine, VisibleMachine
from spimtorch.models import MulticomponentHamiltonian, RestrictedBoltzmannMachine
from spimtorch.models.precision import without_autocast
from spimtorch.sampling import Chains, Sampler
from spimtorch.sampling.block_gibbs import alternate
from spimtorch.sampling.sampler import REFRESH_INTERVAL

MULTIPLICATIONS_A_THREAD = 40_000_000  # in one product of a step: about a millisecond


def closed_form(machine: Machine, sampler: Sampler, sweeps: int) -> "ClosedForm | None":
    """None if a subclass or a parametrisation changes the energy or the moves."""
    if type(machine) not in (VisibleMachine, HiddenMachine):
        return None
    model, dtype = machine.model, machine.model.weights.dtype
    changes = [list(map(type, x)) for x in getattr(model, "parametrizations", {}).values()]
    if any(x != [Centring] for x in changes) or not model.weights.is_cpu:
        return None
    kinds = type(machine), parametrize.type_before_parametrizations(model), type(sampler)
    if kinds == (HiddenMachine, RestrictedBoltzmannMachine, Sampler) and dtype == torch.float32:
        plain_label = machine.layout.label_temperature == 1
        return _HiddenForm(machine, sampler, sweeps) if plain_label else None
    compiled = sampler.backend in ("auto", "numba") and dtype in (torch.float32, torch.float64)
    if kinds == (VisibleMachine, MulticomponentHamiltonian, Sampler) and compiled:
        return _VisibleForm(machine, sampler, sweeps) if sweeps <= REFRESH_INTERVAL else None
    return None


class ClosedForm:
    """α (⟨F⟩_batch - ⟨F⟩_chains) - β ⟨log P(label | features)⟩, and the moved chains."""

    def __init__(self, machine: Machine, sampler: Sampler, sweeps: int) -> None:
        self.machine, self.moves, self.sweeps = machine, sampler.moves, sweeps
        self.moves.check_size(machine.layout.visible)

    def suits(self, batch: Tensor, chains: Chains) -> bool:
        """Whether to use it for this step."""
        shapes = batch.shape[1:] == chains.spins.shape[1:] == (self.machine.layout.visible,)
        return shapes and len(batch) > 0 and chains.clamped is None and not batch.requires_grad

    def __call__(
        self, batch: Tensor, chains: Chains, generative_weight: float, label_weight: float
    ) -> tuple[Tensor, Chains]:
        raise NotImplementedError


def _uncentred(model: nn.Module, name: str, size: int) -> tuple[Tensor, Tensor]:
    """The parameter behind a bias, and the mean [size] by which it is centred."""
    zeros = next(model.parameters()).new_zeros(size)
    if name in (centring := getattr(model, "parametrizations", {})):
        return centring[name].original, centring[name][0].mean.to(zeros)
    return zeros if getattr(model, name) is None else getattr(model, name), zeros


class _VisibleForm(ClosedForm):
    def __init__(self, machine: Machine, sampler: Sampler, sweeps: int) -> None:
        super().__init__(machine, sampler, sweeps)
        h: Any = machine.model
        self.h = h
        bias, self.mean = _uncentred(h, "bias", machine.layout.visible)
        self.parameters: list[Tensor] = [h.weights, h.amplitudes, bias]
        self.kernels: dict[tuple[int, int], ContrastKernel] = {}

    def suits(self, batch: Tensor, chains: Chains) -> bool:
        """It runs on one thread, so it leaves a large step to torch's threads."""
        small = len(chains.spins) * self.parameters[1].numel() < MULTIPLICATIONS_A_THREAD
        return super().suits(batch, chains) and (small or torch.get_num_threads() == 1)

    def __call__(
        self, batch: Tensor, chains: Chains, generative_weight: float, label_weight: float
    ) -> tuple[Tensor, Chains]:
        sizes = len(batch), len(chains.spins)
        if sizes not in self.kernels:
            self.kernels[sizes] = ContrastKernel(self.h, self.moves, sizes[0], chains, self.sweeps)
        value, gradients, chains = self.kernels[sizes](self.parameters, self.mean, batch, chains)
        loss = _KnownGradient.apply(value, gradients, *self.parameters)
        loss = loss if generative_weight == 1 else generative_weight * loss
        if label_weight:
            loss = loss - label_weight * self.machine.label_log_likelihood(batch).mean()
        return loss, chains


class _HiddenForm(ClosedForm):
    """With p = w · a (v - mean), the hidden fields are pᵀc + d, and F = -b·v - Σ log 2cosh."""

    def __init__(self, machine: Machine, sampler: Sampler, sweeps: int) -> None:
        super().__init__(machine, sampler, sweeps)
        model: Any = machine.model
        visible_bias, self.hidden_mean = _uncentred(model, "visible_bias", machine.layout.hidden)
        hidden_bias, self.mean = _uncentred(model, "hidden_bias", machine.layout.visible)
        amplitudes = model.visible_amplitudes, model.hidden_amplitudes
        self.parameters = [model.weights, *amplitudes, visible_bias, hidden_bias]
        self.codes = machine.layout.label_codes(self.mean)

    def __call__(
        self, batch: Tensor, chains: Chains, generative_weight: float, label_weight: float
    ) -> tuple[Tensor, Chains]:
        loss, gradients, chains = self._evaluate(batch, chains, generative_weight, label_weight)
        return _KnownGradient.apply(loss, gradients, *self.parameters), chains

    @torch.no_grad()
    @without_autocast
    def _evaluate(
        self, batch: Tensor, chains: Chains, generative_weight: float, label_weight: float
    ) -> tuple[float, list[Tensor], Chains]:
        (w, a, c, b, d), rows = self.parameters, len(batch)
        centre, hidden_centre = a @ self.mean, c @ self.hidden_mean
        b, scaled = b - (w * hidden_centre) @ a, w[:, None] * c
        at_batch = torch.addmm(centre, batch, a.T, beta=-1)

        def on_hidden(visible: Tensor) -> Tensor:
            known = visible is batch
            return torch.addmm(d, at_batch if known else visible @ a.T - centre, scaled)

        chains = alternate(
            on_hidden,
            lambda hidden: torch.addmm(b, hidden @ scaled.T, a),
            chains,
            self.sweeps,
            self.moves.one_hot,
        )
        parts = [at_batch, torch.addmm(centre, chains.spins, a.T, beta=-1)]
        features, count = self.machine.layout.features, len(chains.spins)
        if label_weight:  # two more kinds of row: the features alone, and each label alone
            parts += [at_batch - batch[:, features:] @ a[:, features:].T]
            parts += [self.codes @ a[:, features:].T]
        projections, whole = torch.cat(parts), rows + count
        fields = torch.addmm(d, projections, scaled)
        shares = fields.new_full((whole, 1), generative_weight / count)
        shares[:rows] = -generative_weight / rows
        slopes = summed_out_slopes(fields[:whole], fields.new_zeros(1, len(d)), shares)[0]
        by_b = shares[:rows, 0] @ batch + shares[rows:, 0] @ chains.spins
        loss = shares[:, 0] @ summed_out(fields[:whole]) + by_b @ b
        if label_weight:
            alone, shifts = fields[whole : whole + rows], fields[whole + rows :] - d
            logits = (summed_out(alone, shifts) + self.codes @ b[features:]).log_softmax(1)
            right = torch.eye(len(shifts))[self.machine.layout.labels(batch)]
            loss -= label_weight / rows * (logits * right).sum()
            errors = (logits.exp_() - right).mul_(label_weight / rows)
            slopes = torch.cat([slopes, *summed_out_slopes(alone, shifts, errors)])
            by_b[features:] += errors.sum(0) @ self.codes
        pulls, by_d = slopes @ c.T, slopes[: whole + rows].sum(0)
        on_bias = a @ by_b
        by_w = (pulls * projections).sum(0) - hidden_centre * on_bias
        by_c = torch.addr(projections.T @ slopes, on_bias, self.hidden_mean, alpha=-1)
        by_a = torch.outer(pulls[: whole + rows].sum(0), -self.mean)
        by_a.addr_(hidden_centre, by_b, alpha=-1).addmm_(pulls[rows:whole].T, chains.spins)
        on_batch = pulls[:rows]
        if label_weight:
            on_features, on_labels = pulls[whole : whole + rows], pulls[whole + rows :]
            by_a[:, features:] += on_labels.T @ self.codes - on_features.T @ batch[:, features:]
            on_batch = on_batch + on_features
        by_a.addmm_(on_batch.T, batch)
        return float(loss), [by_w, by_a.mul_(w[:, None]), by_c.mul_(w[:, None]), by_b, by_d], chains


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, loss: float, gradients: list[Tensor], *parameters: Tensor) -> Tensor:
        context.gradients, context.parameters_of_closed_form = gradients, parameters
        return parameters[0].new_full((), loss)

    @staticmethod
    @once_differentiable
    def backward(context: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(scale * gradient for gradient in context.gradients)


def store_known_gradient(loss: Tensor) -> bool:
    """`loss.backward()` without autograd's engine, if `loss` is a closed form divided by 1."""
    division: Any = loss.grad_fn
    if division is None or division.name() != "DivBackward0":
        return False
    known = division.next_functions[0][0]
    parameters = getattr(known, "parameters_of_closed_form", ())
    if not parameters or any(
        p.grad is not None or p._backward_hooks or p._post_accumulate_grad_hooks for p in parameters
    ):
        return False
    for parameter, gradient in zip(parameters, known.gradients, strict=True):
        parameter.grad = gradient if parameter.requires_grad else None
    return True
