"""The files of a run."""

import platform
from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from spimtorch import __version__
from spimtorch.files import PathLike, write_json, write_text
from spimtorch.formats.model_files import MODEL_NAME
from spimtorch.training.auto import as_fixed
from spimtorch.training.config import Config, config_errors, load_config, typed
from spimtorch.training.overrides import PATH_KEYS, split_override

# Keys that a run may change when it resumes: they do not alter the steps already taken.
_FREE_KEYS = (
    "trainer.",
    "threads",
    "search.time_limit",
    "early_stopping.patience",
    "sampler.backend",
    *(f"data.{key}" for key in PATH_KEYS),
    "data.download",
)
_GROUPS = ("data", "model", "sampler", "objective", "optimizer", "trainer", "optics", "experiment")
_PLACEMENT = ("accelerator", "devices", "num_nodes", "strategy")
_PACKAGES = ("torch", "numpy", "numba", "lightning", "hydra-core", "safetensors")


class RunFolder:
    """Where each file of a run lies."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.config = self.path / "config.yaml"
        self.record = self.path / "run.json"
        self.checkpoint = self.path / "checkpoints" / "last.ckpt"
        self.trials = self.path / "checkpoints" / "trials.safetensors"
        self.model = self.path / MODEL_NAME
        self.metrics = self.path / "metrics.json"
        self.history = self.path / "history.json"
        self.figures = self.path / "figures"

    def read_config(
        self, overrides: list[str] | None = None, config_dir: PathLike | None = None
    ) -> Config:
        """The run's config, with today's defaults for newer keys and Hydra's overrides."""
        if not self.config.is_file():
            raise FileNotFoundError(f"{self.path} is not a run folder: it has no config.yaml")
        words, saved = overrides or [], self.saved_config()
        kind = [] if saved.get("adaptive") else ["experiment=classify"]
        defaults = asdict(load_config(kind))
        choices = [word for word in words if _chooses_a_group(word)]
        if choices:
            chosen = asdict(load_config([*kind, *choices], config_dir))
            for word in choices:
                _apply_group(split_override(word)[0], chosen, defaults, saved)
        with config_errors():
            keys = [word.lstrip("+") for word in words if word not in choices]
            return typed(defaults, saved, OmegaConf.from_dotlist(keys))

    def continued(self, config: Config) -> Config:
        """`config`, with fixed values if the folder's run has no key `adaptive`."""
        begun = self.checkpoint.exists() and self.config.exists()
        if not (begun and config.adaptive) or "adaptive" in (saved := self.saved_config()):
            return config
        return typed(as_fixed(asdict(config), saved))

    def readout(self) -> str:
        """The readout to go on with. A run whose config has no such key used the energy readout."""
        if not (self.checkpoint.exists() and self.config.exists()):
            return "best"
        return self.saved_config().get("readout", "energy") or "best"

    def claim(self, config: Config, used: Config | None = None) -> None:
        """Record the config and the versions, unless the folder holds another run.

        Args:
            used: the config with the values that followed from the data.
        """
        if self.checkpoint.exists() or self.model.exists() or self.trials.exists():
            if not self.config.exists():
                raise FileExistsError(
                    f"{self.path} holds a model but no config.yaml; use a new folder"
                )
            saved, asked = flatten(self.saved_config()), flatten(asdict(config))
            if config.optics is not None:
                saved["readout"] = saved.get("readout", "energy")
            if (saved.get("optics", {}) is None) != (config.optics is None):
                saved, asked = (
                    {"optics": "null" if config.optics else "set"},
                    {"optics": "otherwise"},
                )
            for keys in (saved, asked):
                keys["search"] = "on" if "search.time_limit" in keys else "null"
            for key in sorted(saved.keys() & asked.keys()):
                if saved[key] != asked[key] and not key.startswith(_FREE_KEYS):
                    raise FileExistsError(
                        f"{self.path} holds a run with {key}={saved[key]}, not {asked[key]}; "
                        "use a new folder, or resume=FOLDER to go on with that run"
                    )
        elif self.config.exists() and not self.record.exists():
            raise FileExistsError(f"{self.config} is not a run's; use a new folder")
        versions = {"spimtorch": __version__, "python": platform.python_version()}
        versions |= {name: version(name) for name in _PACKAGES}
        asked = flatten(asdict(config))
        adapted = {k: x for k, x in flatten(asdict(used or config)).items() if x != asked.get(k)}
        write_json(self.record, {"seed": config.seed, "versions": versions, "adapted": adapted})
        write_text(self.config, yaml.safe_dump(asdict(config), sort_keys=False))
        for folder in (self.path, self.checkpoint.parent, self.figures):
            for leftover in folder.glob(".*.partial"):  # from a process killed while writing
                leftover.unlink()

    def saved_config(self) -> dict[str, Any]:
        """config.yaml, as it was written."""
        with config_errors():
            saved = yaml.safe_load(self.config.read_bytes())
        if not isinstance(saved, dict):
            raise ValueError(f"{self.config} is not the config of a run")
        return saved


def _chooses_a_group(word: str) -> bool:
    key, value = split_override(word)
    return key in _GROUPS and not value.startswith("{")


def _apply_group(
    group: str, chosen: dict[str, Any], defaults: dict[str, Any], saved: dict[str, Any]
) -> None:
    """Put a group's option into `saved`. A trainer moves the run, but keeps its length."""
    if group == "trainer":
        kept = {key: x for key, x in saved[group].items() if key not in _PLACEMENT}
        saved[group] = kept | {
            key: x
            for key, x in chosen[group].items()
            if key in _PLACEMENT or x != defaults[group].get(key)
        }
    elif group == "experiment":
        saved |= {name: chosen[name] for name in ("model", "sampler", "objective", "optimizer")}
    elif group != "data" or chosen[group]["name"] != saved[group]["name"]:
        saved[group] = chosen[group]


def flatten(tree: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat
