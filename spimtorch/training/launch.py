"""Starting one process a device."""

import logging
import os
import socket
from collections.abc import Callable
from typing import Any

import torch

from spimtorch.errors import USER_ERRORS
from spimtorch.learning.trainer import build_trainer as build_trainer
from spimtorch.learning.trainer import quiet_lightning as quiet_lightning
from spimtorch.training.overrides import PLACEMENT


def launch(settings: dict[str, Any], task: Callable[[], object]) -> None:
    """Run `task` here, or in one new process for each of the trainer's devices.

    Lightning would start them by running the command line again, which repeats a whole sweep and
    fails in a notebook. Processes that torchrun or Slurm started are used as they are.
    """
    named = {key: x for key, x in settings.items() if not isinstance(x, dict)}
    trainer = build_trainer({key: named[key] for key in PLACEMENT if key in named}, logger=False)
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
