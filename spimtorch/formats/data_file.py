"""Users' own rows of 0/1 or ±1, from a .npy or CSV file."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch

from spimtorch.data.spin_data import SpinData, encode, hold_out
from spimtorch.files import PathLike
from spimtorch.formats.text import Row, read_lines, split_table
from spimtorch.models import Layout

LABEL_NAMES = ("label", "class", "target")
MAX_CLASSES = 1000
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_TRUTH = {"true": 1.0, "false": 0.0}


def load_file(
    path: PathLike,
    *,
    label_column: int | str | None = None,
    image_shape: Sequence[int] | None = None,
    validation_fraction: float = 0.1,
    test_fraction: float = 0.1,
) -> SpinData:
    """Read rows of 0/1 or of ±1, and split them at random.

    Args:
        label_column: a header name, or a position from 0 (-1 is the last). By default, a column
            headed label, class or target. Classes are numbered in the sorted order of the labels.
        image_shape: (height, width), for pictures. A three-dimensional array brings its own.
    """
    path = Path(path).expanduser()
    content = read_array(path) if path.suffix.lower() == ".npy" else read_lines(path)
    try:
        if isinstance(content, np.ndarray):
            values, labels, place = _split_array(content, label_column)
        else:
            values, labels, place = _split_text(content, label_column)
        shape = tuple(image_shape or values.shape[1:])
        on = _as_bits(values.reshape(len(values), -1), place)
        if np.prod(shape) != on.shape[1]:
            raise ValueError(f"image_shape {list(shape)} does not fit {on.shape[1]} columns")
        classes, numbered = _number_classes(labels)
        spins = encode(torch.from_numpy(on), numbered, classes)
        rest, test = hold_out(spins, test_fraction, "test_fraction")
        train, validation = hold_out(rest, validation_fraction, "validation_fraction")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return SpinData(train, validation, test, Layout(shape, classes))


_Table = tuple[np.ndarray, np.ndarray | None, Callable[[int, int], str]]
"""Values, labels, and a function that describes a row and column for a message."""


def read_array(path: Path) -> np.ndarray:
    """The numbers [rows, ...] of a .npy file. Pickled objects are refused."""
    try:  # mapped, so that a header's claim is checked before anything is allocated
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, OverflowError) as error:
        raise ValueError(f"{path} is not a whole .npy file of numbers ({error})") from None
    if array.dtype.kind not in "biuf" or array.ndim not in (2, 3) or not array.size:
        raise ValueError(
            f"{path} must hold numbers [rows, columns], not {array.dtype} {list(array.shape)}"
        )
    return np.asarray(array, array.dtype.newbyteorder("="))


def _split_array(array: np.ndarray, label_column: int | str | None) -> _Table:
    columns, labels = list(range(array[0].size)), None
    if label_column is not None:
        array = array.reshape(len(array), -1)
        labels = array[:, columns.pop(_label_position(label_column, [""] * len(columns)))]
        array = array[:, columns]
    return array, labels, lambda row, column: f"entry [{row}, {columns[column]}]"


def _split_text(lines: list[str], label_column: int | str | None) -> _Table:
    rows = split_table(["" if line.startswith("# ") else line for line in lines])[0]
    first = next((n for n, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise ValueError("no row of 0/1 or ±1 values found")
    width = Counter(len(row.cells) for row in rows[first:]).most_common(1)[0][0]
    header = rows[first - 1].cells if first else []
    rows = rows[first:]
    for row in rows:
        if len(row.cells) != width:
            raise ValueError(f"line {row.line} has {len(row.cells)} values, the others {width}")
    names = [name.lower() for name in header] if len(header) == width else [""] * width
    columns = [c for c in range(width) if any(row.cells[c] for row in rows) or names[c]]
    if label_column is None:
        label_column = next((name for name in LABEL_NAMES if name in names), None)
    labels = None
    if label_column is not None:
        label = columns.pop(_label_position(label_column, [names[c] for c in columns]))
        labels = _read_labels(rows, label)
    if width > 1 and not names[0] and all(names[1:]) and 0 in columns:
        columns.remove(0)  # the unnamed row numbers that pandas and R write
    numbers = {cell: _number(cell) for row in rows for cell in set(row.cells)}
    values = np.array([[numbers[row.cells[c]] for c in columns] for row in rows], np.float32)

    def place(row: int, column: int) -> str:
        line, cells = rows[row]
        return f"{cells[columns[column]]!r} on line {line}, column {columns[column] + 1},"

    return values, labels, place


def _number(cell: str) -> float:
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    return _TRUTH.get(cell.lower(), np.nan)


def _is_data(row: Row) -> bool:
    """Whether a line holds values, not a title or a header (pandas writes 0, 1, 2, ...)."""
    filled = [cell for cell in row.cells if cell]
    if len(filled) > 2 and filled[:3] in (["0", "1", "2"], ["1", "2", "3"]):
        return False
    return 2 * sum(_number(cell) in (-1, 0, 1) for cell in filled) >= len(filled)


def _label_position(label_column: int | str, names: list[str]) -> int:
    if isinstance(label_column, str):
        if label_column.lower() not in names:
            raise ValueError(f"no column is headed {label_column!r}; give label_column as a number")
        return names.index(label_column.lower())
    if not -len(names) <= label_column < len(names):
        raise ValueError(f"label_column {label_column} is out of range for {len(names)} columns")
    return label_column


def _read_labels(rows: list[Row], column: int) -> np.ndarray:
    spellings: dict[str, str] = {}
    for row in rows:
        if not row.cells[column]:
            raise ValueError(f"line {row.line} has no label")
        label = row.cells[column]
        gist = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        if spellings.setdefault(gist, label) != label and len(gist) > 1:
            raise ValueError(
                f"line {row.line}: is the label {label!r} the same class as {spellings[gist]!r}? "
                "Spell them alike, or further apart"
            )
    numbers = np.array([_number(row.cells[column]) for row in rows])
    return np.array([row.cells[column] for row in rows]) if np.isnan(numbers).any() else numbers


def _as_bits(values: np.ndarray, place: Callable[[int, int], str]) -> np.ndarray:
    if not values.size:
        raise ValueError("there is no column besides the label")
    on, zero, minus = values == 1, values == 0, values == -1
    if len(other := np.argwhere(~(on | zero | minus))):
        raise ValueError(
            f"{place(*other[0])} is not 0, 1 or -1; if that column holds labels, "
            "set data.label_column"
        )
    if zero.any() and minus.any():
        rarer = min(zero, minus, key=np.count_nonzero)
        raise ValueError(f"{place(*np.argwhere(rarer)[0])} mixes 0/1 with ±1 values")
    return on


def _number_classes(labels: np.ndarray | None) -> tuple[int, torch.Tensor | None]:
    if labels is None:
        return 0, None
    if labels.dtype.kind == "f" and np.isnan(labels).any():
        raise ValueError(f"row {np.isnan(labels).argmax()} has NaN as its label")
    names, numbered = np.unique(labels, return_inverse=True)
    if len(names) > MAX_CLASSES:
        raise ValueError(f"the label column has {len(names)} values; the limit is {MAX_CLASSES}")
    return len(names), torch.from_numpy(numbered)
