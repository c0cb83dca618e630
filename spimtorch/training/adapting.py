"""Filling in what an adaptive config leaves to the data."""

import math
from dataclasses import replace
from typing import Any

from spimtorch.checks import check_count
from spimtorch.learning.design import HIDDEN_BIAS, Design
from spimtorch.learning.recipe import PENALTY, Recipe
from spimtorch.models import Layout
from spimtorch.training.config import Config

STEPS_AN_EPOCH = 100  # about, at least: an epoch goes several times through a small data set
_MOST_STEPS = 100_000
# A fully visible model draws each class from one blurred template. A label that pulls this much
# harder than the likelihood asks gives digits that can be read; see docs/training.md.
_IMAGE_LABEL_TEMPERATURE = 2.5


def passes_an_epoch(config: Config, rows: int) -> int:
    """How often an epoch of a settled config goes through the rows."""
    steps = rows // min(rows, check_count("batch_size", config.data.batch_size))
    return max(1, round(STEPS_AN_EPOCH / steps)) if config.adaptive else 1


def settled(config: Config, layout: Layout, rows: int) -> Config:
    """`config` with a value for every None that follows from `rows` training rows of `layout`."""
    if not config.adaptive:
        return config
    model, objective = config.model, config.objective
    rank, hidden = (
        check_count("model.rank", model.rank),
        check_count("model.hidden", model.hidden, 0),
    )
    recipe = Recipe(rows, replace(layout, hidden=hidden, deep=model.deep), rank)
    objective = _filled(objective, label_weight=recipe.label_weight)
    images = len(layout.shape) == 2
    sharp = images and objective.label_weight and objective.generative_weight
    model = _filled(
        model,
        hidden_bias=HIDDEN_BIAS,
        label_temperature=_IMAGE_LABEL_TEMPERATURE if sharp else 1.0,
    )
    if hidden and model.visible_rank is None:
        design = Design.within_rank(rank, layout.visible, hidden, model.deep)
        model = replace(model, visible_rank=design.visible_rank)
    rates = {key: x for key, x in vars(recipe.rates).items() if key.startswith("lr_")}
    config = replace(
        config,
        data=_filled(config.data, batch_size=recipe.batch_size),
        model=model,
        sampler=_filled(config.sampler, sweeps=recipe.sweeps, chains=recipe.chains),
        objective=_filled(objective, penalty=0.0 if images else PENALTY),
        optimizer=_filled(config.optimizer, **rates),
    )
    if config.trainer.get("max_epochs") is not None:
        return config
    steps = passes_an_epoch(config, rows) * max(1, rows // (config.data.batch_size or 1))
    return replace(config, trainer=config.trainer | {"max_epochs": math.ceil(_MOST_STEPS / steps)})


def _filled(part: Any, **values: Any) -> Any:
    return replace(part, **{key: x for key, x in values.items() if getattr(part, key) is None})
