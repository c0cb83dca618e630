"""Score a saved model on the test split of the data it was trained on, or of other data.

examples:
  spimtorch evaluate RUN/model.safetensors
  spimtorch evaluate RUN/model.safetensors data=mnist data.root=DIR
  spimtorch evaluate RUN/model.safetensors optics=paper optics.slm1.bits=4
  spimtorch evaluate RUN/model.safetensors --likelihood --json
"""

import argparse
import json
from typing import Any

# These decide what the spins mean, so they follow the model onto any data set.
_ENCODING_KEYS = ("labels", "digit", "size")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a .safetensors file")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="data, optics and seed")
    parser.add_argument("-cd", "--config-dir", metavar="DIR", help="a folder of your own configs")
    parser.add_argument(
        "--likelihood",
        nargs="?",
        type=int,
        const=2000,
        metavar="STEPS",
        help="also estimate the log-likelihood, by annealing in STEPS steps (2000)",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    from spimtorch.learning.datasets import load_data
    from spimtorch.learning.evaluation import evaluate, load_model, machine_from
    from spimtorch.learning.likelihood import log_likelihood

    hamiltonian, layout = load_model(arguments.model)
    config = _config(arguments)
    data = load_data(config.data)
    if (data.layout.features, data.layout.classes) != (layout.features, layout.classes):
        raise ValueError(
            f"the model has {layout.features} features and {layout.classes} label spins, but "
            f"{config.data.name} has {data.layout.features} and {data.layout.classes}; "
            "choose other data, or set data.size and data.labels"
        )
    machine = machine_from(hamiltonian, layout, config.optics, config.seed)
    results: dict[str, Any] = {"data": config.data.name, "test_rows": len(data.test)}
    results |= {f"test_{name}": x for name, x in evaluate(machine, data.test, data.train).items()}
    results |= {"rank": hamiltonian.rank, "effective_rank": hamiltonian.effective_rank()}
    if spim := getattr(machine, "spim", None):
        frames = spim.frames_per_state * (1 if layout.hidden else layout.classes)
        results |= {"frames_a_row": frames, "bench_seconds_a_row": frames / spim.bench.frame_rate_hz}
    if arguments.likelihood is not None:
        exact = machine_from(hamiltonian, layout)
        estimates = log_likelihood(exact, data.test, data.train, steps=arguments.likelihood, seed=config.seed)
        for name, (value, error) in estimates.items():
            results |= {f"test_log_likelihood_{name}": value, f"test_log_likelihood_{name}_error": error}
    if arguments.json:
        print(json.dumps(results))
    else:
        for name, value in results.items():
            print(f"{name}: {value:.4f}" if isinstance(value, float) else f"{name}: {value}")
    return 0


def _config(arguments: argparse.Namespace) -> Any:
    """The overrides, on top of the data settings that the model was trained with."""
    from dataclasses import asdict

    from spimtorch.learning.config import load_config, typed
    from spimtorch.models import load_metadata

    trained = load_metadata(arguments.model).get("data")
    trained = trained if isinstance(trained, dict) and "name" in trained else {}
    given = {word.lstrip("+~").partition("=")[0] for word in arguments.overrides}
    for key in given:
        if key.partition(".")[0] not in ("data", "optics", "seed"):
            raise ValueError(f"unknown config key {key!r}: evaluate takes data, optics and seed")
    first = [f"data={trained['name']}"] if trained and "data" not in given else []
    config = load_config([*first, *arguments.overrides], arguments.config_dir)
    same_data = config.data.name == trained.get("name")
    kept = {
        key: value
        for key, value in trained.items()
        if f"data.{key}" not in given and (same_data or key in _ENCODING_KEYS)
    }
    return typed(asdict(config), {"data": kept})
