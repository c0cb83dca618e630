"""One training run, from a config to a folder of results."""

import json
import sys
import time
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from spimtorch.checks import check_count
from spimtorch.data import Batches, SpinData
from spimtorch.files import PathLike, write_json
from spimtorch.learning.evaluation import ROWS_AT_ONCE, machine_from
from spimtorch.learning.learners import Learner
from spimtorch.learning.likelihood import warn_if_independent
from spimtorch.learning.marginals import independent_log_likelihoods
from spimtorch.learning.recipe import limited_threads, useful_threads
from spimtorch.optics.linear_layer import readout_name
from spimtorch.training.adapting import passes_an_epoch, settled
from spimtorch.training.assembly import build_learner, build_machine
from spimtorch.training.board import Board
from spimtorch.training.callbacks import Reporter, Supervisor
from spimtorch.training.checkpoints import SafeCheckpointIO, read_checkpoint
from spimtorch.training.config import Config
from spimtorch.training.datasets import load_data
from spimtorch.training.density import search_for_model
from spimtorch.training.launch import build_trainer, launch, quiet_lightning
from spimtorch.training.overrides import PATH_KEYS
from spimtorch.training.results import write_results
from spimtorch.training.run_folder import RunFolder, flatten


def train(config: Config, folder: PathLike) -> dict[str, Any]:
    """Train, write the run folder, and return the contents of its metrics.json.

    A folder that holds a checkpoint of the same config is resumed.
    """
    run = RunFolder(folder)
    config = run.continued(config)
    # Absolute, so that resuming and evaluating work from any directory.
    places = {key: getattr(config.data, key) for key in PATH_KEYS}
    absolute: dict[str, Any] = {
        k: str(Path(p).expanduser().resolve()) for k, p in places.items() if p
    }
    config = replace(config, data=replace(config.data, **absolute))
    if config.optics is not None:
        config = replace(config, readout=readout_name(config.readout or run.readout()))
    plain = config.data.groups is None and not config.model.bias  # groups need a bias
    data = load_data(replace(config.data, groups=False) if plain else config.data)
    if config.search is not None:
        search_for_model(config, data, run)
    else:
        used = settled(config, data.layout, len(data.train))
        with quiet_lightning(), limited_threads(_threads(used, data)):
            launch(used.trainer, partial(_train_on_one_device, config, data, run))
    # Under torchrun or Slurm, only the first process writes.
    return json.loads(run.metrics.read_bytes()) if run.metrics.exists() else {}


def _threads(config: Config, data: SpinData) -> int:
    if config.threads is not None:
        return check_count("threads", config.threads)
    model, spins = config.model, data.layout.visible + (config.model.hidden or 0)
    return useful_threads(max(1, config.data.batch_size or 1), max(1, model.rank or 1), spins)


def _train_on_one_device(asked: Config, data: SpinData, run: RunFolder) -> None:
    started, config = time.perf_counter(), settled(asked, data.layout, len(data.train))
    patience = config.early_stopping.patience
    if patience is not None:
        check_count("early_stopping.patience", patience)
    resumed_step = (
        read_checkpoint(run.checkpoint)["global_step"] if run.checkpoint.exists() else None
    )
    board = Board(run.path, resumed_step)
    supervisor = Supervisor(run.checkpoint, "pseudo_likelihood", patience)
    if config.adaptive:
        independent = independent_log_likelihoods(data.layout, data.validation, data.train)
        supervisor.independent = float(independent.mean())
    trainer = build_trainer(
        config.trainer,
        logger=False,
        callbacks=[supervisor, Reporter(supervisor, board, config.sampler.backend)],
        plugins=[SafeCheckpointIO()],
        default_root_dir=run.checkpoint.parent,  # where no hpc_ckpt file can lie
    )
    process, processes = trainer.global_rank, trainer.world_size
    learner = build_learner(config, build_machine(config, data, process), data)
    supervisor.monitor = _monitored_score(config, learner)
    batches = Batches(
        data.train,
        check_count("batch_size", config.data.batch_size),
        config.seed,
        layout=data.layout,
        shift=config.data.shift,
        process=process,
        processes=processes,
        passes=passes_an_epoch(config, len(data.train)),
    )
    # Every process takes the same number of validation steps, and no row counts twice.
    validation = _Chunks(
        [chunk[process::processes] for chunk in data.validation.split(ROWS_AT_ONCE)]
    )
    if trainer.is_global_zero:
        run.claim(asked, config)
        board.open(flatten(asdict(config)), learner.machine.layout)
        action = "training" if resumed_step is None else f"resuming at step {resumed_step}"
        rows = f"{len(data.train):,} rows of {config.data.name}"
        spins = f"{data.layout.features} features, {data.layout.classes} classes"
        for note in data.notes:
            print(note, file=sys.stderr)
        print(f"{action} in {run.path}: {rows}, {spins}", file=sys.stderr)
    try:
        trainer.fit(
            learner, batches, validation, ckpt_path=None if resumed_step is None else run.checkpoint
        )
        if trainer.is_global_zero:
            _write_results(config, data, run, supervisor, learner, board, started)
    finally:
        board.close()


class _Chunks:
    """Batches in a list, which Lightning would take for a list of loaders."""

    def __init__(self, chunks: list[torch.Tensor]) -> None:
        self.chunks = chunks

    def __len__(self) -> int:
        return len(self.chunks)

    def __iter__(self) -> Any:
        return iter(self.chunks)


def _monitored_score(config: Config, learner: Learner) -> str:
    monitor = config.early_stopping.monitor
    if monitor is None and config.adaptive:
        return "objective"
    if monitor is None:
        return "accuracy" if learner.label_weight else "pseudo_likelihood"
    if monitor != "pseudo_likelihood" and (
        monitor != "accuracy" or not learner.machine.layout.classes
    ):
        raise ValueError(
            "early_stopping.monitor must be pseudo_likelihood or, with labels, accuracy; "
            f"got {monitor!r}"
        )
    return monitor


def _write_results(
    config: Config,
    data: SpinData,
    run: RunFolder,
    supervisor: Supervisor,
    learner: Learner,
    board: Board,
    started: float,
) -> None:
    model, layout = supervisor.best_model(), learner.machine.layout
    best, last = supervisor.history[supervisor.best_index], supervisor.history[-1]
    write_json(run.history, supervisor.history)
    metrics = write_results(config, data, run, model, layout, board, last["step"])
    metrics |= {f"val_{x}": best[x] for x in ("pseudo_likelihood", "accuracy") if x in best}
    metrics |= {"best_epoch": best["epoch"], "epochs": last["epoch"]}
    if config.adaptive:
        warn_if_independent(machine_from(model, layout), data.validation, data.train)
    write_json(run.metrics, {**metrics, "seconds": round(time.perf_counter() - started, 1)})
