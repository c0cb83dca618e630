"""DDP with two CPU processes on loopback."""

import json
import sys
from functools import partial

import pytest
import torch

import spimtorch
from spimtorch.learning import Learner
from spimtorch.training import load_config, train
from spimtorch.training.datasets import data_of
from spimtorch.training.defaults import settled
from spimtorch.training.launch import launch
from spimtorch.training.run import RunFolder, _train_on_one_device
from tests import shortcuts, warm
from tests.helpers import ONE_SLURM_TASK, TINY

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"

# 693 validation rows: the two processes get unequal shares.
SETTINGS = [*TINY, "objective=pcd", "sampler.chains=500", "data.validation_fraction=0.099"]
# Not Adam, which turns the rounding error in a constant pixel's zero gradient into a full step.
SETTINGS += ["optimizer=sgd", "optimizer.lr_amplitudes=0.02", "model.amplitude_std=0.1"]
TWO = [*SETTINGS, "trainer=ddp", "trainer.accelerator=cpu"]


def train_and_save_each_process(config, folder):
    def save(self):
        state = {"parameters": self.state_dict(), "chains": self.chains.spins}
        torch.save(state, folder / f"process{self.global_rank}.pt")

    Learner.on_train_end = save
    shortcuts.shorten_pictures(pytest.MonkeyPatch())  # the process ends with this run
    data = data_of(config)
    used = settled(config, data.layout, len(data.train))
    _train_on_one_device(config, used, data, RunFolder(folder))


@pytest.mark.usefixtures("brief_pictures")
def test_two_processes_match_one_and_resume(tmp_path, monkeypatch):
    # First, so that the other processes find the kernels compiled.
    alone = train(load_config(SETTINGS), tmp_path / "one")
    monkeypatch.setattr(torch.multiprocessing, "spawn", warm.spawn)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK)
    # As in a Slurm job of one task, where the processes must be started here all the same.
    for name, value in ONE_SLURM_TASK.items():
        monkeypatch.setenv(name, value)
    config = load_config([*TWO, "trainer.max_epochs=1"])
    launch(config.trainer, partial(train_and_save_each_process, config, tmp_path / "two"))
    first, second = (torch.load(tmp_path / f"two/process{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first["parameters"], second["parameters"], rtol=0, atol=0)
    assert (first["chains"] != second["chains"]).any(1).all()
    assert len(list((tmp_path / "two").glob("events.*"))) == 1

    # Chains and batches are numbered over all processes, so only rounding tells the runs apart.
    resumed = train(load_config(TWO), tmp_path / "two")
    models = [
        spimtorch.load(tmp_path / name / "model.safetensors").state_dict()
        for name in ("two", "one")
    ]
    torch.testing.assert_close(*models, rtol=0, atol=1e-4)
    histories = [
        json.loads((tmp_path / name / "history.json").read_text()) for name in ("two", "one")
    ]
    for key in ("accuracy", "pseudo_likelihood"):
        assert [x[key] for x in histories[0]] == pytest.approx(
            [x[key] for x in histories[1]], rel=1e-5
        )
    assert resumed["test_accuracy"] == pytest.approx(alone["test_accuracy"], abs=0.002)
