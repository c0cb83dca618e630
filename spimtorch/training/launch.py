"""Building the trainer, and starting one process a device."""

import inspect
import logging
import os
import socket
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from spimtorch.errors import USER_ERRORS

_DEFAULTS = {
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,
    "inference_mode": False,  # the optics keep tensors from validation for training
}


def build_trainer(settings: dict[str, Any], **parts: Any) -> lightning.Trainer:
    """A Lightning trainer from the `trainer` config and the `parts` that a run supplies."""
    for key in settings.keys() - (
        inspect.signature(lightning.Trainer).parameters.keys() - parts.keys()
    ):
        raise ValueError(f"unknown config key 'trainer.{key}'")
    accelerator = settings.get("accelerator")
    has_gpu = torch.cuda.is_available() or (
        accelerator == "gpu" and torch.backends.mps.is_available()
    )
    if accelerator in ("gpu", "cuda") and not has_gpu:
        raise ValueError(f"trainer.accelerator={accelerator} needs a GPU, and torch finds none")
    settings = {**_DEFAULTS, "profiler": _NoProfiler(), **settings, **parts}
    several = settings.get("devices", 1) != 1 or "ddp" in str(settings.get("strategy"))
    if several and accelerator in (None, "auto") and torch.backends.mps.is_available():
        settings["accelerator"] = "cpu"  # Lightning would pick MPS, which has no DDP
    if _one_slurm_task() and settings.get("devices", 1) != 1:
        if settings.get("num_nodes", 1) != 1:
            raise ValueError("trainer.num_nodes needs a Slurm task for each device, but there is 1")
        # Lightning would wait for Slurm to start the other processes, and use one device.
        settings["plugins"] = [*settings.get("plugins", []), LightningEnvironment()]
    try:
        return lightning.Trainer(**settings)
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"the trainer config is not valid: {error}") from error


def _one_slurm_task() -> bool:
    return os.environ.get("SLURM_NTASKS") == "1" and not TorchElasticEnvironment.detect()


class _NoProfiler(PassThroughProfiler):
    """Lightning's own builds a generator for each of a step's thirty hooks."""

    def profile(self, action_name: str) -> Any:
        return nullcontext()


def launch(settings: dict[str, Any], task: Callable[[], object]) -> None:
    """Run `task` here, or in one new process for each of the trainer's devices.

    Lightning would start them by running the command line again, which repeats a whole sweep and
    fails in a notebook. Processes that torchrun or Slurm started are used as they are.
    """
    trainer = build_trainer(settings, logger=False)
    environment = getattr(trainer.strategy, "cluster_environment", None)
    if trainer.num_devices == 1 or environment is None or environment.creates_processes_externally:
        task()
        return
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    errors = torch.multiprocessing.get_context("spawn").SimpleQueue()
    threads = max(1, torch.get_num_threads() // trainer.num_devices)
    logging.getLogger("torch.multiprocessing.spawn").setLevel(logging.ERROR)
    try:
        torch.multiprocessing.spawn(_worker, (task, port, threads, errors), trainer.num_devices)
    except (
        torch.multiprocessing.ProcessExitedException,
        torch.multiprocessing.ProcessRaisedException,
    ):
        if errors.empty():
            raise
        raise errors.get() from None


def _worker(rank: int, task: Callable[[], object], port: int, threads: int, errors: Any) -> None:
    os.environ.setdefault("MASTER_ADDR", "127.0.0.1")
    os.environ.setdefault("MASTER_PORT", str(port))
    os.environ["LOCAL_RANK"] = str(rank)
    torch.set_num_threads(threads)
    try:
        with quiet_lightning():
            task()
    except USER_ERRORS as error:
        errors.put(error)
        raise SystemExit(1) from None
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners, and its advice on set-ups that are chosen here on purpose."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            for message in (
                "The number of training batches",
                "GPU available but not used",
                ".*LeafSpec",
                "You defined a `validation_step` but",
                ".*does not have many workers",
            ):
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
