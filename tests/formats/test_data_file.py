import numpy as np
import pytest
import torch

from spimtorch.formats import load_file

BITS = np.random.default_rng(0).integers(0, 2, (12, 4))
LABELS = np.arange(12) % 3
EXPECTED = sorted(np.hstack([2 * BITS - 1, 2 * np.eye(3)[LABELS] - 1]).tolist())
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
