"""What `auto` means in a config: a fixed value, or in an adaptive run one that suits the data."""

from typing import Any

AUTO = "auto"
# Each key's value in a run that is not adaptive, and in one that is. None follows from the data.
VALUES: dict[str, tuple[Any, Any]] = {
    "data.batch_size": (100, None),
    "data.missing": ("error", "keep"),
    "data.groups": (False, None),
    "model.hidden_bias": (0.0, None),
    "model.label_temperature": (1.0, None),
    "sampler.sweeps": (1, None),
    "sampler.chains": (100, None),
    "objective.name": ("cd", "pcd"),
    "objective.penalty": (0.0, None),
    "optimizer.lr_weights": (1e-2, None),
    "optimizer.lr_amplitudes": (2e-3, None),
    "optimizer.lr_bias": (1e-3, None),
    "optimizer.momentum": (0.9, 0.5),
    "optimizer.half_life_steps": (1200, None),
    "trainer.max_epochs": (12, None),
    "early_stopping.patience": (5, None),
}


def without_auto(settings: dict[str, Any]) -> dict[str, Any]:
    """Replace each `auto` in place. Frames are too costly to train until nothing improves, so a
    run through optics is never adaptive."""
    if settings.get("optics") is not None:
        settings["adaptive"] = False
    for key, values in VALUES.items():
        group, name = key.split(".")
        if isinstance(settings.get(group), dict) and settings[group].get(name) == AUTO:
            settings[group][name] = values[bool(settings.get("adaptive"))]
    return settings


def as_fixed(settings: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
    """Adaptive settings in place, for a folder whose run began before there were any."""
    for key, (fixed, adaptive) in VALUES.items():
        group, name = key.split(".")
        if settings[group].get(name) == adaptive and saved[group].get(name, fixed) != adaptive:
            settings[group][name] = fixed
    return settings | {"adaptive": False}
