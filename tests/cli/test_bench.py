"""`spimtorch bench`, on benches whose one large fault is known."""

import json
from pathlib import Path

import numpy as np
import pytest

import spimtorch
from tests.helpers import TINY, random_model

SMALL = "optics.slm2.macropixel=2"  # few pixels, so that each bench is quick to build


@pytest.fixture
def two_flips(monkeypatch):
    """Each spin that is flipped needs a calibration of its own, on each of some thirty benches."""
    monkeypatch.setattr("spimtorch.assessment.tasks._SITES", 2)


@pytest.mark.usefixtures("two_flips")
def test_it_names_the_planted_fault_and_its_tolerances_hold(cli, monkeypatch):
    spimtorch.save(random_model(16, 4, scale=0.4), "model.safetensors")

    def found(*words):
        answer = cli("bench", "model.safetensors", "--json", "--readout", "linear", *words, SMALL)[
            1
        ]
        return json.loads(answer)["readouts"]["linear"]

    coarse = found("optics.slm1.bits=1")
    assert (coarse["works"], coarse["largest"], coarse["frames"]) == (False, "SLM1 bits", 1)
    assert coarse["losses"]["no imperfection"] < 1e-3 and Path("bench.png").exists()
    bits = coarse["tolerated"]["fewest SLM1 bits"]
    monkeypatch.setattr("spimtorch.assessment.report.LADDERS", {})  # only whole benches are left
    assert [found("optics=ideal", f"optics.slm1.bits={x}")["works"] for x in (bits, bits - 1)] == [
        True,
        False,
    ]
    assert found("optics.beam.power_mw=1e-9")["seconds"] > 5 * coarse["seconds"]


@pytest.mark.usefixtures("brief_pictures")
def test_a_classifier_on_a_bench_from_a_file(cli):
    assert cli("train", *TINY, "hydra.run.dir=run")[0] == 0
    Path("mine.yaml").write_text("defaults: [paper]\ncamera: {read_noise_e: 1.0e+5}")
    status, out, _ = cli("bench", "run", "optics=mine.yaml", SMALL, "--rows", 200)
    rows = {
        x.split("|")[1].strip(): x.replace(" ", "").split("|")[2:-1]
        for x in out.splitlines()
        if "|" in x
    }
    assert status == 0 and rows["largest loss"][:2] == ["readnoise"] * 2
    assert rows["frames a row"] == ["6", "12", "80"]


@pytest.mark.parametrize(
    "words", [["items.csv", "--capacity", 90], ["graph.npy", "--format", "adjacency"]]
)
@pytest.mark.usefixtures("two_flips")
def test_a_problem(cli, words, monkeypatch):
    monkeypatch.setattr("spimtorch.assessment.report.LADDERS", {})  # the tests above go down them
    numbers = np.random.default_rng(0).integers(1, 30, (12, 12))
    Path("items.csv").write_text(
        "value,weight\n" + "\n".join(f"{a},{b}" for a, b in numbers[:, :2])
    )
    np.save("graph.npy", np.triu(numbers, 1))
    found = json.loads(cli("bench", *words, SMALL, "--json")[1])["readouts"]
    assert all(
        x["losses"]["no imperfection"] < 1e-3 < x["losses"]["the whole bench"]
        for x in found.values()
    )
    assert "takes optics and seed" in cli("bench", *words, "data=mnist")[2]
