"""From a config to the data, the machine and the learner that it describes."""

from dataclasses import replace
from typing import Any

import torch

from spimtorch.checks import check_count, check_not_negative, check_seed
from spimtorch.data import SpinData
from spimtorch.learning import learners
from spimtorch.learning.design import SPREAD, Design, fresh_machine, known_means
from spimtorch.learning.linear import LinearHiddenMachine, LinearVisibleMachine
from spimtorch.learning.machines import HiddenMachine, Machine, VisibleMachine, bias_for_means
from spimtorch.learning.optical import OpticalVisibleMachine
from spimtorch.learning.recipe import Recipe
from spimtorch.models import Layout, MulticomponentHamiltonian, RestrictedBoltzmannMachine
from spimtorch.optics import SPIM
from spimtorch.optics.linear_layer import LinearSPIM, build_readout, readout_name
from spimtorch.sampling import Sampler
from spimtorch.training.adapting import settled
from spimtorch.training.config import Config, ModelConfig

# Measured chains are slow, so by default the label term is what adapts a classifier to the optics.
OPTICAL_LABEL_WEIGHT = 100.0


def build_machine(config: Config, data: SpinData, process: int = 0) -> Machine:
    """A fresh machine. Every process gets the same parameters, and its own optical noise."""
    config = settled(config, data.layout, len(data.train))
    model, seed = config.model, check_seed(config.seed)
    rank = check_count("model.rank", model.rank)
    check_not_negative("model.weight_std", model.weight_std)
    check_not_negative("model.amplitude_std", model.amplitude_std)
    layout = replace(
        data.layout,
        hidden=check_count("model.hidden", model.hidden, 0),
        deep=model.deep,
        categorical=model.categorical_label,
        label_temperature=1.0 if model.label_temperature is None else model.label_temperature,
    )
    visible_rank = model.visible_rank or (0 if layout.hidden else None)
    design = Design.within_rank(rank, layout.visible, layout.hidden, layout.deep, visible_rank)
    if layout.deep or layout.groups or layout.open_groups or (layout.hidden and visible_rank):
        return _layered_machine(config, design, layout, data.train)
    mean = known_means(data.train)
    bias = bias_for_means(mean)
    machine: Machine
    readout, noise_seed = readout_name(config.readout or "best"), (seed + process) % 2**64
    measured = config.optics is not None and _measures_chains(config, layout)
    if layout.hidden:
        if not model.bias:
            raise ValueError("a model with hidden spins has biases; set model.bias=true")
        restricted = _random_restricted(model, rank // 2, layout, bias, seed)
        if config.optics is None:
            machine = HiddenMachine(restricted, layout)
        elif readout == "energy":
            raise ValueError("hidden spins are trained with readout=linear or readout=pairs")
        else:
            size = max(layout.visible, layout.hidden if measured else 0)
            meter = build_readout(readout, size, config.optics, noise_seed)
            machine = LinearHiddenMachine(restricted, layout, meter, measured)
    else:
        draw = MulticomponentHamiltonian.random(
            layout.visible,
            rank,
            weight_std=model.weight_std,
            amplitude_std=model.amplitude_std,
            seed=seed,
        )
        h = MulticomponentHamiltonian(draw.weights, draw.amplitudes, bias if model.bias else None)
        if config.optics is None:
            machine = VisibleMachine(h, layout)
        elif readout == "energy":
            machine = OpticalVisibleMachine(
                SPIM(h, config.optics, seed=noise_seed), layout, measured
            )
        else:
            spim = LinearSPIM(h, config.optics, readout=readout, seed=noise_seed)
            machine = LinearVisibleMachine(spim, layout, measured)
    if model.centred and model.bias:
        machine.centre(mean)
        if isinstance(machine, HiddenMachine) and model.hidden_bias:
            machine.centre_hidden(torch.full((layout.hidden,), model.hidden_bias).tanh())
    return machine


def build_learner(
    config: Config, machine: Machine, data: SpinData | None = None
) -> learners.Learner:
    """The Lightning module for the config's objective. Without `data`, it has no penalty."""
    rows = 1 if data is None else len(data.train)
    config = settled(config, machine.layout, rows)
    objective, moves = config.objective, config.sampler
    penalty = check_not_negative("objective.penalty", objective.penalty or 0)
    options: dict[str, Any] = {
        "generative_weight": objective.generative_weight,
        "label_weight": _label_weight(config, machine.layout),
        "sparsity": objective.sparsity,
        "sparsity_start_step": objective.sparsity_start_step,
        "penalty": 0.0 if data is None else Recipe(rows, machine.layout, 1).penalty(penalty),
        "missing": data is not None and bool((data.train == 0).any()),
    }
    if moves.rungs != 1 and (objective.name != "pcd" or config.optics is not None):
        raise ValueError("sampler.rungs needs objective=pcd, and no optics")
    if objective.name == "pseudo_likelihood":
        return learners.MaximumPseudoLikelihood(machine, config.optimizer, **options)
    options["sampler"] = Sampler(
        moves.rule,
        one_hot=machine.layout.one_hot,
        flip_probability=moves.flip_probability,
        remeasure=moves.remeasure,
        backend=moves.backend,
    )
    options |= {"sweeps": moves.sweeps, "seed": config.seed}
    if objective.name == "cd":
        return learners.ContrastiveDivergence(machine, config.optimizer, **options)
    if objective.name == "pcd":
        options |= {"chains": moves.chains, "rungs": moves.rungs, "hottest": moves.hottest}
        return learners.PersistentContrastiveDivergence(machine, config.optimizer, **options)
    raise ValueError(f"objective.name must be cd, pcd or pseudo_likelihood, got {objective.name!r}")


def _layered_machine(
    config: Config, design: Design, layout: Layout, train: torch.Tensor
) -> Machine:
    model = config.model
    if config.optics is not None or not model.bias:
        raise ValueError(
            "a model with categorical columns, a second hidden layer or model.visible_rank needs "
            "model.bias=true and no optics; once trained, 'spimtorch evaluate' runs it through them"
        )
    machine = fresh_machine(design, layout, train, config.seed, model.hidden_bias or 0.0)
    within, to_hidden = machine.model.within, machine.model.to_hidden
    spreads = torch.full((layout.visible,), model.amplitude_std)
    if model.label_std is not None:
        spreads[layout.features :] = model.label_std
    with torch.no_grad():
        for block in filter(None, (within, to_hidden)):
            block.factors()[0].mul_(model.weight_std)
            block.factors()[1].mul_(spreads / SPREAD)
        if to_hidden is not None and model.hidden_std is not None:
            to_hidden.factors()[2].mul_(model.hidden_std * layout.hidden**0.5)
        machine.model.mean.mul_(model.centred)
    return machine


def _label_weight(config: Config, layout: Layout) -> float:
    if config.objective.label_weight is not None:
        return config.objective.label_weight
    return OPTICAL_LABEL_WEIGHT if config.optics is not None and layout.classes else 0.0


def _measures_chains(config: Config, layout: Layout) -> bool:
    """By default only without a label term, when nothing else would pass through the optics."""
    labelled = bool(_label_weight(config, layout))
    measured = not labelled if config.sampler.measured is None else config.sampler.measured
    if not labelled and (not measured or config.objective.name == "pseudo_likelihood"):
        raise ValueError(
            "nothing would be trained through the optics: that needs objective.label_weight, "
            "or objective=cd or pcd with sampler.measured=true"
        )
    return measured


def _random_restricted(
    model: ModelConfig, pairs: int, layout: Layout, bias: torch.Tensor, seed: int
) -> RestrictedBoltzmannMachine:
    generator = torch.Generator().manual_seed(seed)
    spreads = torch.full((layout.visible + layout.hidden,), model.amplitude_std)
    if model.label_std is not None:
        spreads[layout.features : layout.visible] = check_not_negative(
            "model.label_std", model.label_std
        )
    if model.hidden_std is not None:
        spreads[layout.visible :] = check_not_negative("model.hidden_std", model.hidden_std)
    visible, hidden = (
        part * torch.randn(pairs, len(part), generator=generator)
        for part in spreads.split([layout.visible, layout.hidden])
    )
    weights = torch.full((pairs,), model.weight_std)
    hidden_bias = torch.full((layout.hidden,), model.hidden_bias or 0.0)
    return RestrictedBoltzmannMachine(weights, visible, hidden, bias, hidden_bias)
