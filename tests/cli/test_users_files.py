"""Small files in the shapes that people publish. The right answers come from enumeration."""

import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import spimtorch
from tests.helpers import FIXTURES

INPUTS = FIXTURES / "inputs"
PETS = ["model.rank=4", "trainer.max_epochs=3", "data.batch_size=20", "objective.label_weight=5"]


@pytest.mark.parametrize(
    ("words", "advice", "objective", "note"),
    [
        ("dense_qubo.csv", "--format qubo-matrix", -9, "no sense"),
        ("dense_qubo.npy", "--format qubo-matrix", -9, "4 variables"),
        ("adjacency.csv", "--format adjacency", 4, "counts once"),
        ("qubo.mtx", "--format qubo-matrix", -4, "3 variables"),
        ("unweighted_ring.txt", "--format maxcut", 4, "from 1"),
        ("self_loop.txt", "--format maxcut", 4, "from 1"),
        ("ising_offset_from_1.txt", "--format coo-spin", 7, "index 0 is unused"),
        ("headerless_items.csv --capacity 9", "--format items", 22, "values: column 1"),
        (
            "other_headers.csv --capacity 10",
            "--value-column price --weight-column mass",
            10,
            "mass",
        ),
        ("qubo_to_maximise.txt", "", -5, "no sense"),
        ("qubo_to_maximise.txt --maximize", "", 4, "to maximise"),
        ("three_items.csv --capacity 10", "", 41, "values: column 1; weights: column 2"),
        ("items.xlsx --capacity 10", "", 1321, "Sheet1"),
        ("weighted_edges.txt", "", 8, "from 0"),
        ("weighted_edges.txt --format maxcut", "", 8, "from 0"),
        ("ring.col", "", 4, "read as dimacs"),
    ],
)
def test_a_file_is_read_or_its_refusal_leads_to_the_answer(cli, words, advice, objective, note):
    name, *flags = words.split()
    if advice:
        status, _, err = cli("solve", INPUTS / name, *flags)
        assert status == 1 and "--format partition" not in err
        assert (advice if advice.startswith("--format") else "--weight-column") in err
    result = json.loads(cli("solve", INPUTS / name, *flags, *advice.split(), "--json")[1])
    assert result["objective"] == objective
    assert result["notes"][0].startswith(f"read as {result['format']}")
    assert note in " ".join(result["notes"])


def test_the_solution_is_written_by_name_and_stays_text(cli):
    Path("graph.csv").write_text("source,target\n=1+1,Zoë\nZoë,@b\n", "utf-8")
    assert cli("solve", "graph.csv", "--output", "cut.csv")[0] == 0
    header, *rows = csv.reader(io.StringIO(Path("cut.csv").read_text("utf-8-sig")))
    sides = dict(rows)
    assert (header, list(sides)) == (["name", "solution"], ["'=1+1", "Zoë", "'@b"])
    assert sides["'=1+1"] == sides["'@b"] != sides["Zoë"]
    assert "overwrite" in cli("solve", "graph.csv", "--output", "./graph.csv")[2]
    cli("solve", INPUTS / "ring.col", "--output", "cut.csv")
    assert [row[0] for row in Path("cut.csv").read_text().split()[1:]] == list("12345")


@pytest.fixture(scope="module")
def pets(tmp_path_factory, train_briefly):
    folder = tmp_path_factory.mktemp("pets")
    path = shutil.copy(INPUTS / "pets.csv", folder / "mes données (v2), [final].csv")
    return train_briefly(f"data.path={path}", *PETS)[0]


def scores(cli, *words):
    status, out, err = cli("evaluate", *words, "--json")
    assert status == 0, err
    return json.loads(out)


def test_another_file_is_matched_by_name_and_scored_whole(cli, pets):
    assert scores(cli, pets)["test_rows"] == 40
    plain = scores(cli, pets, INPUTS / "pets.csv")
    turned = scores(
        cli, pets / "checkpoints/last.ckpt", f"data.path={INPUTS}/pets_columns_reversed.csv"
    )
    assert plain["test_rows"] == 400 and plain["test_accuracy"] > 0.95
    assert turned == plain
    unseen = scores(cli, pets, INPUTS / "pets_unseen_class.csv")
    assert unseen["test_accuracy"] > 0.95 and "unknown classes: 'fox'" in unseen["notes"][-1]
    Path("other.csv").write_text("a,b,c,d,e,g,label\n0,1,0,1,0,1,dog\n")
    assert "missing: 'f'; it does not know 'g'" in cli("evaluate", pets, "other.csv")[2]


def test_predict_needs_no_labels(cli, pets):
    Path("new.csv").write_text("id,F,E,D,C,B,A,extra\n=r1,1,0,1,0,1,0,x\nr2,0,1,0,1,0,1,y\n")
    for words in ([], ["optics=paper"]):
        status, out, err = cli("predict", pets, "new.csv", *words)
        rows = list(csv.DictReader(io.StringIO(out)))
        assert [(row["id"], row["label"]) for row in rows] == [("'=r1", "dog"), ("r2", "cat")]
        assert float(rows[0]["p_dog"]) == pytest.approx(1 - float(rows[0]["p_cat"]), abs=1e-5)
        assert status == 0 and "'extra'" in err
    assert "spimtorch predict" in cli("evaluate", pets, "new.csv")[2]
    np.save("new.npy", [[1, 0, 1, 0, 1, 0]])
    assert "by position" in cli("predict", pets, "new.npy", "--output", "labels.csv")[2]
    assert Path("labels.csv").read_text().splitlines()[1].startswith("1,cat,")


def test_sample_takes_a_class_by_name(cli, pets):
    assert cli("sample", pets, "--label", "dog")[0] == 0
    assert (np.load("samples.npy")[:, 6:] == [-1, 1]).all()
    assert "cat, dog" in cli("sample", pets, "--label", "fox")[2]


def test_a_model_without_names_goes_by_position_and_says_so(cli, pets):
    metadata = spimtorch.models.load_metadata(pets / "model.safetensors")
    del metadata["layout_names"]
    spimtorch.save(spimtorch.load(pets / "model.safetensors"), "old.safetensors", metadata)
    result = scores(cli, "old.safetensors", INPUTS / "pets.csv")
    assert result["test_accuracy"] > 0.95
    assert sum("by position" in note for note in result["notes"]) == 2


def test_an_unfinished_run_and_a_sweep_say_where_the_model_is(cli, pets):
    shutil.copytree(pets, "sweep/0")
    assert "sweep/0/model.safetensors" in cli("evaluate", "sweep")[2]
    Path("sweep/0/model.safetensors").unlink()
    assert "resume=sweep/0" in cli("sample", "sweep/0/checkpoints/last.ckpt")[2]


@pytest.mark.usefixtures("brief_pictures", "rough_sampling")
def test_training_takes_separate_files_and_awkward_paths(cli):
    shutil.copy(INPUTS / "pets.csv", "mes données (1).csv")
    words = ["data.path=mes données (1).csv", f"data.test_path={INPUTS}/pets_columns_reversed.csv"]
    status, out, err = cli("train", *words, *PETS, "hydra.run.dir=my run")
    assert status == 0 and "400 rows of file" in out and "360 rows" in err
    assert json.loads(Path("my run/metrics.json").read_text())["test_accuracy"] > 0.95
    assert cli("train", "resume=my run")[0] == 0
