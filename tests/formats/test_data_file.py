import gzip
import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.io import savemat

from spimtorch.formats import load_file, table
from tests.helpers import FIXTURES

BITS = np.random.default_rng(0).integers(0, 2, (12, 4))
LABELS = np.arange(12) % 3
EXPECTED = sorted(np.hstack([2 * BITS - 1, 2 * np.eye(3)[LABELS] - 1]).tolist())
FRAME = pd.DataFrame(BITS, columns=list("abcd")).assign(label=LABELS)
PLAIN = "a,b,c,d,label\n" + "".join(
    f"{','.join(map(str, row))},{label}\n" for row, label in zip(BITS, LABELS, strict=True)
)


def rows(path, **options):
    data = load_file(path, **options)
    return sorted(torch.cat([data.train, data.validation, data.test]).tolist())


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode(),
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.encode("utf-16-le"),
        ("Mesures d'été\n\n" + PLAIN.replace("label", "Label") + "\n,,,,\n").encode("cp1252"),
        ("sep=;\n" + PLAIN.replace(",", ";").replace("1;", "1,0;")).encode(),
        PLAIN.replace(",", " ").replace("0 ", "-1 ").encode(),
        PLAIN.replace(",0\n", ",ant\n")
        .replace(",1\n", ",bee\n")
        .replace(",2\n", ",cat\n")
        .encode(),
        "".join(
            f"{n - 1 if n else ''},{line}\n" for n, line in enumerate(PLAIN.splitlines())
        ).encode(),
    ],
)
def test_ways_to_save_a_table(tmp_path, content):
    (tmp_path / "rows.csv").write_bytes(content)
    assert rows(tmp_path / "rows.csv") == EXPECTED


def test_no_header_and_arrays(tmp_path):
    (tmp_path / "rows.csv").write_text(PLAIN.partition("\n")[2])
    np.save(tmp_path / "rows.npy", np.column_stack([LABELS, 2.0 * BITS - 1]))
    np.save(tmp_path / "images.npy", BITS.reshape(12, 2, 2).astype(bool))
    assert (
        rows(tmp_path / "rows.csv", label_column=-1)
        == rows(tmp_path / "rows.npy", label_column=0)
        == EXPECTED
    )
    assert load_file(tmp_path / "images.npy").layout.shape == (2, 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,1,1\n1,0,2\n0,0,1\n", "'2' on line 2, column 3.*label_column"),
        ("0,1,1\n1,nan,0\n0,0,1\n", "'nan' on line 2"),
        ("0,1,1\n1,,0\n0,0,1\n", "line 2, column 2"),
        ("0,1,1\n1,0,1\n0,0\n", "line 3 has 2 values"),
        ("0,1,0\n1,0,1\n0,-1,0\n", "line 3.*mixes"),
        ("a,b\n0,1\n1,0\n0,-1\n", r"mixes.*categorical_columns=\[b\]"),
        ("a,gas\n" + "0,Co\n1,CO\n" * 3, "is the value 'CO' the same as 'Co'"),
        ("0,1,1\n#DIV/0!,0,1\n0,0,1\n", "'#DIV/0!' on line 2"),
        ("a,b,label\n0,1,cat\n1,1,Cat\n", "line 3: is the label 'Cat' the same"),
        ("a,b\n", "no row"),
        ("0,1\n", "too few rows"),
    ],
)
def test_bad_tables_name_the_place(tmp_path, text, cause):
    (tmp_path / "rows.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        load_file(tmp_path / "rows.csv")


def test_pickled_and_truncated_arrays_are_refused(tmp_path):
    path = tmp_path / "rows.npy"
    np.save(path, BITS.astype(object))
    with pytest.raises(ValueError, match=r"not a whole \.npy file of numbers"):
        load_file(path)
    np.save(path, BITS)
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(ValueError, match=r"not a whole \.npy"):
        load_file(path)


def spelled(on, off):
    return "a,b,c,d,label\n" + "".join(
        f"{','.join(on if bit else off for bit in row)},{label}\n"
        for row, label in zip(BITS, LABELS, strict=True)
    )


@pytest.mark.parametrize("large", [0, 2**16], ids=["compiled", "python"])
@pytest.mark.parametrize(
    ("text", "options"),
    [
        (spelled("yes", "No"), {}),
        (spelled("TRUE", "FALSE"), {}),
        (spelled("y", "n").partition("\n")[2], {"label_column": -1}),
        (spelled("200", "17"), {"threshold": 127}),
        (spelled("1.000000000000000000e+00", "0.000000000000000000e+00"), {}),
        ("# " + PLAIN, {}),
        (PLAIN.replace("\n", ",\n").replace("label,", "label"), {}),
        (PLAIN + "1,?,0,1,2\n,0,0,1,1\n1,1,1,1,NA\n", {"missing": "drop"}),
        (FRAME.rename_axis("Sample ID").to_csv(), {}),
        (FRAME.to_csv(sep=" ", index_label=False), {}),
        (FRAME.to_csv(header=False), {"label_column": -1}),
        (FRAME.assign(note="a, b").to_csv(index=False), {"ignore_columns": ["note"]}),
        (FRAME.set_axis(range(5), axis=1).to_csv(), {"label_column": "4"}),
        (
            "".join(f"{''.join(map(str, x))} {y}\n" for x, y in zip(BITS, LABELS, strict=True)),
            {"label_column": 1},
        ),
    ],
)
def test_ways_to_write_the_cells(tmp_path, monkeypatch, text, options, large):
    monkeypatch.setattr(table, "LARGE", large)
    (tmp_path / "rows").write_bytes(gzip.compress(text.encode()))
    assert rows(tmp_path / "rows", **options) == EXPECTED


def test_containers(tmp_path):
    FRAME.to_excel(tmp_path / "rows.xlsx", startrow=2)
    np.savez(tmp_path / "rows.npz", X=BITS, y=np.array(["ant", "bee", "cat"])[LABELS])
    savemat(tmp_path / "rows.mat", {"data": BITS.astype(float), "labels": LABELS})
    for path in tmp_path.iterdir():
        assert rows(path) == EXPECTED, path


@pytest.mark.parametrize(
    ("name", "options", "counts"),
    [
        ("savetxt_header.csv", {}, (4, 3, 2)),
        ("first_row_missing.csv", {"missing": "drop"}, (4, 3, 2)),
        ("yes_no.csv", {}, (4, 3, 2)),
        ("id_column.csv", {}, (4, 3, 0)),
        ("rows.npz", {}, (20, 5, 0)),
        ("grey.csv", {"threshold": 127}, (4, 6, 2)),
    ],
)
def test_published_shapes(name, options, counts):
    layout = load_file(path := FIXTURES / "inputs" / name, **options).layout
    assert (len(rows(path, **options)), layout.features, layout.classes) == counts


@pytest.mark.parametrize(
    ("text", "hint", "unhelpful"),
    [
        ("a,b,c,label\nNA,NA,NA,1\n1,0,1,0\n", "'NA' on line 2, column 'a'.*3 features", "label_"),
        ("?,?,1\n1,0,1\n0,0,1\n", "line 1, column 1, is a missing value", "label_"),
        ("label,a,b\n7,0,255\n3,90,0\n", "data.threshold", "label_column"),
        ("a,b,label,town\n0,1,x,Rome\n1,1,y,Oslo\n", r"ignore_columns=\[town\]", "label_column"),
        ("a,kind\n0,cat\n1,dog\n", "data.label_column=kind", "threshold"),
        ("0,1,1\n1,l,0\n0,0,1\n", "'l' on line 2", "data\\."),
        ("0110\n110\n1001\n", "line 2: '110' is not 4 digits", "data\\."),
    ],
)
def test_a_hint_appears_only_where_it_applies(tmp_path, text, hint, unhelpful):
    (tmp_path / "rows").write_text(text)
    with pytest.raises(ValueError, match=hint) as refusal:
        load_file(tmp_path / "rows")
    assert not re.search(unhelpful, str(refusal.value))
