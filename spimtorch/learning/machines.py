"""A model as learning sees it: free energies, label energies and a way to move chains."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import parametrize

from spimtorch.kernels.independent import draw_spins, summed_out
from spimtorch.kernels.noise import Noise
from spimtorch.models import Layout, MulticomponentHamiltonian, RestrictedBoltzmannMachine
from spimtorch.sampling import Chains, Sampler
from spimtorch.sampling.block_gibbs import alternate, block_gibbs

PSEUDO_LIKELIHOOD_TERMS = 16  # with hidden spins each term costs a free energy, so they are sampled
_LARGEST_MEAN = 0.999


def bias_for_means(means: Tensor) -> Tensor:
    """The fields under which independent spins have these means; finite for a constant spin."""
    return means.clamp(-_LARGEST_MEAN, _LARGEST_MEAN).atanh()


class Machine(nn.Module, ABC):
    """A distribution over the visible spins of `layout`. Spins are floating [batch, visible]."""

    model: Any

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.layout = layout

    @abstractmethod
    def free_energies(self, spins: Tensor) -> Tensor:
        """-log P(spins) - log Z, shape [batch]."""

    @abstractmethod
    def label_energies(self, spins: Tensor) -> Tensor:
        """The free energies [batch, classes] with each label in turn, up to a constant a row."""

    @abstractmethod
    def advance(self, sampler: Sampler, chains: Chains, sweeps: int) -> Chains:
        """The chains of visible spins after more sweeps at T = 1."""

    @abstractmethod
    def magnitudes(self) -> Tensor:
        """The differentiable size of each component of `hamiltonian()`, shape [K]."""

    @abstractmethod
    def hamiltonian(self) -> MulticomponentHamiltonian:
        """A plain copy of the model, on the visible and then the hidden spins."""

    def coupling_rows(self, places: slice) -> Tensor:
        """The differentiable couplings [places, visible + hidden] of some visible spins."""
        raise ValueError(f"{type(self).__name__} has no penalty on its couplings; set it to 0")

    @abstractmethod
    def centre(self, mean: Tensor) -> None:
        """Couple σ - mean instead of σ: the same family of models, but better conditioned."""

    @abstractmethod
    def _conditional_log_likelihood(self, spins: Tensor, count: int) -> Tensor:
        """Σ_i log P(σ_i | the other visible spins) over the first `count` spins."""

    def prepare(self, spins: Tensor, step: int) -> None:
        """Called with each training batch before it is used."""

    def sampled_hamiltonian(self) -> MulticomponentHamiltonian:
        """`hamiltonian()` up to a constant energy, in whichever form is quickest to make."""
        return self.hamiltonian()

    def advance_tempered(
        self, sampler: Sampler, chains: Chains, sweeps: int, temperatures: Tensor
    ) -> tuple[Chains, Tensor]:
        """`advance` at `temperatures` [chains], and energies [chains] to exchange them by."""
        raise ValueError(f"{type(self).__name__} has no tempered chains; set sampler.rungs=1")

    def scores(self, spins: Tensor) -> dict[str, Tensor]:
        """Each row's pseudo_likelihood and, with labels, its accuracy (0 or 1)."""
        if not self.layout.classes:
            return {"pseudo_likelihood": self.pseudo_log_likelihood(spins)}
        energies = self.label_energies(spins)
        right = energies.argmin(-1) == self.layout.labels(spins)
        return {
            "pseudo_likelihood": self._pseudo_log_likelihood(spins, energies),
            "accuracy": right.to(spins.dtype),
        }

    def classify(self, spins: Tensor) -> Tensor:
        """The label of lowest free energy, [batch]. Label spins may be given, and are ignored."""
        if not self.layout.classes:
            raise ValueError("this model has no label spins")
        return self.label_energies(spins.to(next(self.parameters()))).argmin(-1)

    def label_log_likelihood(self, spins: Tensor) -> Tensor:
        """log P(label | features) at the layout's label temperature, shape [batch]."""
        energies, temperature = self.label_energies(spins), self.layout.label_temperature
        return self._label_log_likelihood(spins, energies / temperature)

    def pseudo_log_likelihood(self, spins: Tensor) -> Tensor:
        """Σ log P(variable | the others), [batch]. A categorical label is one variable."""
        one_label = self.layout.classes and self.layout.categorical
        energies = self.label_energies(spins) if one_label else None
        return self._pseudo_log_likelihood(spins, energies)

    def _label_log_likelihood(self, spins: Tensor, energies: Tensor) -> Tensor:
        return -functional.cross_entropy(-energies, self.layout.labels(spins), reduction="none")

    def _pseudo_log_likelihood(self, spins: Tensor, label_energies: Tensor | None) -> Tensor:
        if label_energies is None or not self.layout.categorical:
            return self._conditional_log_likelihood(spins, self.layout.visible)
        features = self._conditional_log_likelihood(spins, self.layout.features)
        return features + self._label_log_likelihood(spins, label_energies)


class VisibleMachine(Machine):
    """A fully visible Boltzmann machine: the paper's model."""

    model: MulticomponentHamiltonian

    def __init__(self, model: MulticomponentHamiltonian, layout: Layout | None = None) -> None:
        super().__init__(layout or Layout.from_metadata({}, model.num_spins))
        if self.layout.hidden or self.layout.groups or self.layout.num_spins != model.num_spins:
            raise ValueError(
                f"a fully visible model of {model.num_spins} spins cannot have {layout}"
            )
        self.model = model

    def free_energies(self, spins: Tensor) -> Tensor:
        return self.model(spins, validate=False)

    def label_energies(self, spins: Tensor) -> Tensor:
        h, features = self.model, self.layout.features
        codes = self.layout.label_codes(spins)
        from_label = codes @ h.amplitudes[:, features:].T
        fields = self.feature_fields(spins, from_label * h.weights)
        energies = -fields - from_label.square() @ h.weights / 2
        return energies if h.bias is None else energies - codes @ h.bias[features:]

    def feature_fields(self, spins: Tensor, couplings: Tensor) -> Tensor:
        """The features' projections times `couplings` [classes, K], up to a constant a row."""
        features = self.layout.features
        return spins[:, :features] @ (couplings @ self.model.amplitudes[:, :features]).T

    def advance(self, sampler: Sampler, chains: Chains, sweeps: int) -> Chains:
        return sampler.step(self.model, chains, sweeps)

    def advance_tempered(
        self, sampler: Sampler, chains: Chains, sweeps: int, temperatures: Tensor
    ) -> tuple[Chains, Tensor]:
        chains = sampler.step(self.model, chains, sweeps, temperatures[None])
        return chains, self.model(chains.spins, validate=False)

    def magnitudes(self) -> Tensor:
        return self.model.magnitudes()

    def coupling_rows(self, places: slice) -> Tensor:
        h = self.model
        return (h.amplitudes[:, places].T * h.weights) @ h.amplitudes

    def hamiltonian(self) -> MulticomponentHamiltonian:
        h = self.model
        return MulticomponentHamiltonian(h.weights, h.amplitudes, h.bias, h.offset)

    def centre(self, mean: Tensor) -> None:
        h = self.model
        if h.bias is None:
            raise ValueError("centring moves the bias, so it needs a model with one")
        shift = Centring(mean, lambda mean: (h.weights * (h.amplitudes @ mean)) @ h.amplitudes)
        parametrize.register_parametrization(h, "bias", shift)

    def _conditional_log_likelihood(self, spins: Tensor, count: int) -> Tensor:
        fields = self.model.local_fields(spins, validate=False)[:, :count]
        if fields.requires_grad or fields.dtype != torch.float32:
            return functional.logsigmoid(2 * spins[:, :count] * fields).sum(-1)
        normalisers = summed_out(fields)
        return fields.mul_(spins[:, :count]).sum(-1) - normalisers


class HiddenMachine(Machine):
    """A restricted Boltzmann machine, its hidden spins summed out exactly."""

    model: RestrictedBoltzmannMachine

    def __init__(self, model: RestrictedBoltzmannMachine, layout: Layout) -> None:
        super().__init__(layout)
        sizes = len(model.visible_bias), len(model.hidden_bias)
        if sizes != (layout.visible, layout.hidden):
            raise ValueError(f"a model of {sizes} visible and hidden spins cannot have {layout}")
        self.model = model

    def free_energies(self, spins: Tensor) -> Tensor:
        model = self.model
        fields = model.hidden_fields(spins @ model.visible_amplitudes.T)
        return -(spins @ model.visible_bias) - summed_out(fields)

    def label_energies(self, spins: Tensor) -> Tensor:
        model, features = self.model, self.layout.features
        codes = self.layout.label_codes(spins)
        from_label = codes @ model.visible_amplitudes[:, features:].T * model.weights
        fields = model.hidden_fields(self.feature_projections(spins))
        hidden = summed_out(fields, from_label @ model.hidden_amplitudes)
        return -(codes @ model.visible_bias[features:]) - hidden

    def feature_projections(self, spins: Tensor) -> Tensor:
        """a_r·v over the features alone, [batch, R]: the costly part, which optics can measure."""
        features = self.layout.features
        return spins[:, :features] @ self.model.visible_amplitudes[:, :features].T

    def advance(self, sampler: Sampler, chains: Chains, sweeps: int) -> Chains:
        return block_gibbs(self.model, chains, sweeps, sampler.moves.one_hot)

    def advance_tempered(
        self, sampler: Sampler, chains: Chains, sweeps: int, temperatures: Tensor
    ) -> tuple[Chains, Tensor]:
        model, betas = self.model, 1 / temperatures[:, None]

        def on_hidden(visible: Tensor) -> Tensor:
            return betas * model.hidden_fields(visible @ model.visible_amplitudes.T)

        def on_visible(hidden: Tensor) -> Tensor:
            return betas * model.visible_fields(hidden)

        chains = alternate(on_hidden, on_visible, chains, sweeps, sampler.moves.one_hot)
        # Whole states are exchanged, so the hidden spins are drawn once more, for their energy.
        fields = on_hidden(chains.spins)
        noise = Noise(chains.seed, chains.first_chain, chains.step, fields)
        hidden = draw_spins(fields, chains, chains.step, 1, noise)
        energies = -(hidden * fields / betas).sum(1) - chains.spins @ model.visible_bias
        return replace(chains, step=chains.step + 1), energies

    def magnitudes(self) -> Tensor:
        model = self.model
        norms = model.visible_amplitudes.norm(dim=1) * model.hidden_amplitudes.norm(dim=1)
        return (model.weights.abs() * norms).repeat_interleave(2)

    def coupling_rows(self, places: slice) -> Tensor:
        model = self.model
        rows = (model.visible_amplitudes[:, places].T * model.weights) @ model.hidden_amplitudes
        return functional.pad(rows, (self.layout.visible, 0))

    def hamiltonian(self) -> MulticomponentHamiltonian:
        return self.model.to_hamiltonian()

    def centre(self, mean: Tensor) -> None:
        rbm = self.model
        shift = Centring(
            mean,
            lambda mean: (rbm.weights * (rbm.visible_amplitudes @ mean)) @ rbm.hidden_amplitudes,
        )
        parametrize.register_parametrization(rbm, "hidden_bias", shift)

    def centre_hidden(self, mean: Tensor) -> None:
        """`centre` for the hidden spins, which matters when most of them are off."""
        rbm = self.model
        shift = Centring(
            mean,
            lambda mean: (rbm.weights * (rbm.hidden_amplitudes @ mean)) @ rbm.visible_amplitudes,
        )
        parametrize.register_parametrization(rbm, "visible_bias", shift)

    def _conditional_log_likelihood(self, spins: Tensor, count: int) -> Tensor:
        """Estimated from a run of spins that moves on from row to row; exact for few spins."""
        model, terms = self.model, min(count, PSEUDO_LIKELIHOOD_TERMS)
        chosen = torch.arange(len(spins) * terms, device=spins.device).view(-1, terms) % count
        projections, flipped = spins @ model.visible_amplitudes.T, spins.gather(1, chosen)
        moved = projections[:, None] - 2 * flipped[..., None] * model.visible_amplitudes.T[chosen]
        before, after = (summed_out(model.hidden_fields(x)) for x in (projections, moved))
        cost = before[:, None] - after + 2 * flipped * model.visible_bias[chosen]
        return functional.logsigmoid(cost).mean(-1) * count


class Centring(nn.Module):
    """Subtracts from a bias the field that the mean spins exert."""

    mean: Tensor

    def __init__(self, mean: Tensor, mean_field: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.register_buffer("mean", mean)
        self.mean_field = mean_field

    def forward(self, bias: Tensor) -> Tensor:
        return bias - self.mean_field(self.mean)
