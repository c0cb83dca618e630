import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.image import imread

from spimtorch.training import load_config
from tests import warm
from tests.helpers import TINY

ITEMS = "name,value,weight\ntent,6,6\nstove,5,5.5\nrope,5,5.5\n"


@pytest.fixture(scope="module")
def trained(train_briefly):
    folder, metrics = train_briefly(*TINY)
    return folder / "model.safetensors", metrics


@pytest.mark.usefixtures("brief_pictures")
def test_train_says_where_the_results_are_and_resumes(cli):
    status, out, _ = cli("train", *TINY)
    (folder,) = Path("runs").iterdir()
    accuracy = json.loads((folder / "metrics.json").read_text())["test_accuracy"]
    assert status == 0
    assert f"{accuracy:.2%}" in out and f"--logdir {folder.resolve()}" in out
    assert cli("train", f"resume={folder}", "trainer.max_epochs=3")[0] == 0
    assert json.loads((folder / "metrics.json").read_text())["epochs"] == 3
    assert cli("train", *TINY)[0] == 0
    assert len(list(Path("runs").iterdir())) == 2


@pytest.mark.usefixtures("brief_pictures")
def test_a_failed_job_spares_the_sweep_and_report_sums_it_up(cli):
    status, _, err = cli(
        "train", "-m", *TINY[:1], *TINY[2:], "model.rank=0,2,4", "seed=0,1", "hydra.sweep.dir=sweep"
    )
    assert status == 1
    assert "job 0_rank0 failed: model.rank" in err
    status, out, _ = cli("report", "sweep")
    with open("sweep/report.csv") as file:
        rows = list(csv.DictReader(file))
    accuracies = [
        json.loads(path.read_text())["test_accuracy"]
        for path in Path("sweep").glob("*rank4/metrics.json")
    ]
    assert (status, [row["model.rank"] for row in rows]) == (0, ["2", "4"])
    assert float(rows[1]["test_accuracy_mean"]) == pytest.approx(np.mean(accuracies))
    assert float(rows[1]["test_accuracy_std"]) == pytest.approx(np.std(accuracies, ddof=1))
    assert "test_accuracy" in out and imread("sweep/report.png").std() > 0
    assert "no run has the metric 'loss'" in cli("report", "sweep", "--metric", "loss")[2]


def test_report_writes_users_text_as_text(cli):
    Path("run").mkdir()
    Path("run/config.yaml").write_text("data: {path: '=1+$x^$'}")
    Path("run/metrics.json").write_text('{"test_accuracy": 0.5}')
    assert cli("report", ".", "--against", "data.path")[0] == 0
    assert ",'=1+$x^$," in Path("report.csv").read_text()


@pytest.mark.parametrize("launcher", [["joblib", "hydra.launcher.n_jobs=2"], ["submitit_local"]])
def test_parallel_launchers(cli, launcher, monkeypatch):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher[0].partition('_')[0]}_launcher")
    # One job, which has to arrive whole in another process. Under submitit, that is a new one.
    if launcher[0] == "joblib" and warm.FORKS:
        default = "joblib.externals.loky.backend.context._DEFAULT_START_METHOD"
        monkeypatch.setattr(default, "forkserver")
    words = f"hydra/launcher={launcher[0]}", *launcher[1:], "hydra.sweep.dir=sweep"
    status, out, _ = cli("train", "-m", *TINY, "seed=1", *words)
    assert status == 0 and "run folder" not in out
    (metrics,) = Path("sweep").glob("*/metrics.json")
    assert json.loads(metrics.read_text())["seed"] == 1


def test_a_users_config_folder(cli):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/small.yaml").write_text("# @package _global_\nmodel:\n  rank: 3\n")
    Path("mine/experiment/typo.yaml").write_text("# @package _global_\nmodel:\n  rnak: 3\n")
    assert "rank: 3" in cli("train", "--config-dir", "mine", "experiment=small", "--cfg", "job")[1]
    assert (
        "unknown config key 'model.rnak'"
        in cli("train", "--config-dir", "mine", "experiment=typo")[2]
    )
    assert load_config(["experiment=small"], "mine").model.rank == 3


def test_evaluate_repeats_the_runs_scores(cli, trained):
    model, metrics = trained
    plain = json.loads(cli("evaluate", model, "--json", "--likelihood", "20")[1])
    assert plain["test_accuracy"] == metrics["test_accuracy"]
    assert plain["test_log_likelihood_forward"] == pytest.approx(
        plain["test_log_likelihood_reverse"], abs=1
    )
    ideal, coarse = (
        json.loads(cli("evaluate", model, "optics=ideal", *more, "--json")[1])
        for more in ([], ["optics.slm1.bits=1"])
    )
    assert ideal["test_accuracy"] == pytest.approx(plain["test_accuracy"], abs=0.002)
    assert coarse["test_pseudo_likelihood"] != ideal["test_pseudo_likelihood"]
    assert (ideal["readout"], ideal["frames_a_row"]) == ("linear", 6)
    energy = json.loads(cli("evaluate", model, "optics=ideal", "--readout", "energy", "--json")[1])
    assert (energy["readout"], energy["frames_a_row"]) == ("energy", 10 * (6 + 2))
    assert "no optics" in cli("evaluate", model, "--readout", "pairs")[2]
    dark = cli("evaluate", model, "optics=paper", "optics.camera.read_noise_e=1e7")[2]
    assert "spimtorch evaluate: warning: noise hides the signal" in dark
    assert "49 features" in cli("evaluate", model, "data.size=28")[2]


def test_sample_writes_an_array_and_a_picture(cli, trained):
    assert cli("sample", trained[0], "--label", "3", "--chains", "12", "--out", "out/three")[0] == 0
    spins = np.load("out/three.npy")
    assert spins.shape == (12, 59) and (spins[:, 49:].argmax(1) == 3).all()
    assert imread("out/three.png").std() > 0
    holes = spins[:, :49] * (np.arange(49) < 20)
    np.save("holes.npy", holes)
    assert (
        "frames"
        in cli("sample", trained[0], "--clamp", "holes.npy", "--optics", "paper", "--sweeps", "1")[
            1
        ]
    )
    filled = np.load("samples.npy")
    assert np.array_equal(filled[:, :20], holes[:, :20]) and (np.abs(filled) == 1).all()
    assert cli("sample", trained[0], "--start", "data", "--sweeps", "0", "--out", "data")[0] == 0
    assert np.load("data.npy")[:, :49].mean() < -0.6  # digits are mostly background


def test_solve_prints_json_or_the_items_and_plots(cli):
    Path("items.csv").write_text(ITEMS)
    status, out, _ = cli("solve", "items.csv", "--capacity", "11", "--json", "--plot", "trace.png")
    result = json.loads(out)
    assert (status, result["objective"], result["solution"], result["feasible"]) == (
        0,
        10,
        [0, 1, 1],
        True,
    )
    assert result["seconds"] > 0 and imread("trace.png").std() > 0
    out = cli("solve", "items.csv", "--capacity", "11", "--optics", "paper", "--frames", "3000")[1]
    assert "stove, rope" in out and "found by: optics (linear readout)" in out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["train", "model.rnak=3"], "unknown config key 'model.rnak'"),
        (["train", "+model.rnak=3"], "unknown config key 'model.rnak'"),
        (["train", "+trainer.epochs=3"], "unknown config key 'trainer.epochs'"),
        (["train", "data.root=somewhere"], "applies to data=mnist"),
        (["train", "model.rank=ten"], "model.rank"),
        (["train", "model.rank=0"], "model.rank"),
        (["train", "model.rank=1,2"], "multirun"),
        (["train", "experiment=none"], "paper_sampling"),
        (["train", "seed"], "seed"),
        (["train", "data=mnist", "data.download=false"], "put train-images"),
        (["train", "data=file"], "data.path"),
        (["train", *TINY, "optimizer=sgd", "optimizer.lr_amplitudes=100"], "diverged"),
        (["train", "resume=nowhere"], "not a run folder"),
        (["train", "hydra.run.dir=cut.safetensors/run"], "cut.safetensors"),
        pytest.param(
            ["train", "trainer=gpu"],
            "needs a GPU",
            marks=pytest.mark.skipif(torch.accelerator.is_available(), reason="has one"),
        ),
        (["sample", "cut.safetensors"], "truncated"),
        (["evaluate", "cut.safetensors"], "truncated"),
        (["solve", "cut.safetensors"], "truncated"),
        (["sample", "whole.safetensors", "--temperature", "-1"], "temperature"),
        (["evaluate", "whole.safetensors", "model.rank=3"], "model.rank"),
        (["solve", "nothing.txt"], "no file at nothing.txt"),
        (["report", "."], "no finished run"),
    ],
)
def test_bad_input_gives_one_line_and_a_failure(cli, trained, words, cause):
    Path("whole.safetensors").write_bytes(trained[0].read_bytes())
    Path("cut.safetensors").write_bytes(trained[0].read_bytes()[:-10])
    status, _, err = cli(*words)
    assert status == 1
    assert err.splitlines()[-1].startswith(f"spimtorch {words[0]}: error: ")
    assert cause in err.splitlines()[-1]
