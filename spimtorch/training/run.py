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
from spimtorch.figures import save_picture
from spimtorch.files import PathLike, write_json
from spimtorch.learning.contrast import MULTIPLICATIONS_A_THREAD
from spimtorch.learning.evaluation import ROWS_AT_ONCE, evaluate, machine_from
from spimtorch.learning.learners import Learner
from spimtorch.models import Layout, save
from spimtorch.optics.linear_layer import readout_name
from spimtorch.training.assembly import build_learner, build_machine
from spimtorch.training.board import Board
from spimtorch.training.callbacks import Reporter, Supervisor
from spimtorch.training.checkpoints import SafeCheckpointIO, read_checkpoint
from spimtorch.training.config import Config
from spimtorch.training.datasets import load_data
from spimtorch.training.launch import build_trainer, launch, limited_threads, quiet_lightning
from spimtorch.training.overrides import PATH_KEYS
from spimtorch.training.pictures import model_pictures
from spimtorch.training.run_folder import RunFolder, flatten


def train(config: Config, folder: PathLike) -> dict[str, Any]:
    """Train, write the run folder, and return the contents of its metrics.json.

    A folder that holds a checkpoint of the same config is resumed.
    """
    run = RunFolder(folder)
    # Absolute, so that resuming and evaluating work from any directory.
    places = {key: getattr(config.data, key) for key in PATH_KEYS}
    absolute: dict[str, Any] = {
        k: str(Path(p).expanduser().resolve()) for k, p in places.items() if p
    }
    config = replace(config, data=replace(config.data, **absolute))
    if config.optics is not None:
        config = replace(config, readout=readout_name(config.readout or run.readout()))
    data = load_data(config.data)
    with quiet_lightning(), limited_threads(_useful_threads(config, data)):
        launch(config.trainer, partial(_train_on_one_device, config, data, run))
    # Under torchrun or Slurm, only the first process writes.
    return json.loads(run.metrics.read_bytes()) if run.metrics.exists() else {}


def _useful_threads(config: Config, data: SpinData) -> int:
    """A small step gains nothing from a second thread, and on a busy machine it loses much."""
    if config.threads is not None:
        return check_count("threads", config.threads)
    spins = data.layout.visible + config.model.hidden
    work = config.data.batch_size * config.model.rank * spins
    return min(torch.get_num_threads(), 1 + work // MULTIPLICATIONS_A_THREAD)


def _train_on_one_device(config: Config, data: SpinData, run: RunFolder) -> None:
    started = time.perf_counter()
    patience = config.early_stopping.patience
    if patience is not None:
        check_count("early_stopping.patience", patience)
    resumed_step = (
        read_checkpoint(run.checkpoint)["global_step"] if run.checkpoint.exists() else None
    )
    board = Board(run.path, resumed_step)
    supervisor = Supervisor(run.checkpoint, "pseudo_likelihood", patience)
    trainer = build_trainer(
        config.trainer,
        logger=False,
        callbacks=[supervisor, Reporter(supervisor, board, config.sampler.backend)],
        plugins=[SafeCheckpointIO()],
        default_root_dir=run.checkpoint.parent,  # where no hpc_ckpt file can lie
    )
    process, processes = trainer.global_rank, trainer.world_size
    learner = build_learner(config, build_machine(config, data, process))
    supervisor.monitor = _monitored_score(config, learner)
    batches = Batches(
        data.train,
        config.data.batch_size,
        config.seed,
        layout=data.layout,
        shift=config.data.shift,
        process=process,
        processes=processes,
    )
    # Every process takes the same number of validation steps, and no row counts twice.
    validation = _Chunks(
        [chunk[process::processes] for chunk in data.validation.split(ROWS_AT_ONCE)]
    )
    if trainer.is_global_zero:
        run.claim(config)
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
            _write_results(config, data, run, supervisor, learner.machine.layout, board, started)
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
    layout: Layout,
    board: Board,
    started: float,
) -> None:
    model, best = supervisor.best_model(), supervisor.history[supervisor.best_index]
    save(model, run.model, {**layout.to_metadata(), "data": asdict(config.data)})
    write_json(run.history, supervisor.history)
    readout = config.readout or "best"
    machine = machine_from(model, layout, config.optics, config.seed, readout=readout)
    scores = evaluate(machine, data.test, data.train)
    metrics: dict[str, Any] = {f"test_{name}": value for name, value in scores.items()}
    if config.optics is not None:
        exact = evaluate(machine_from(model, layout), data.test)
        metrics |= {f"test_{name}_without_optics": value for name, value in exact.items()}
        metrics["readout"] = readout
    metrics |= {f"val_{name}": best[name] for name in scores}
    metrics |= {"rank": model.rank, "effective_rank": best["effective_rank"], "seed": config.seed}
    metrics |= {"best_epoch": best["epoch"], "epochs": supervisor.history[-1]["epoch"]}
    pictures = model_pictures(model, layout, config.sampler.backend)
    last_step = supervisor.history[-1]["step"]
    board.add_scalars({f"test/{name}": value for name, value in scores.items()}, last_step)
    for name, picture in pictures.items():
        save_picture(picture, run.figures / f"{name}.png")
    board.add_pictures(pictures, last_step)
    metrics |= {"data": config.data.name, "test_rows": len(data.test)}
    write_json(run.metrics, {**metrics, "seconds": round(time.perf_counter() - started, 1)})
