"""Telling the formats apart, and reading one instance of a file."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from spimtorch.files import PathLike
from spimtorch.formats.problems import graphs, knapsacks, spreadsheets
from spimtorch.formats.problems.tokens import Instance, numeric_rows
from spimtorch.formats.text import Row, read_lines
from spimtorch.models import load
from spimtorch.problems.exact import Number
from spimtorch.problems.knapsack import Knapsack
from spimtorch.problems.low_rank import LowRankProblem, Partition
from spimtorch.problems.problem import Problem

_Reader = Callable[[list[str]], list[Instance]]
_READERS: dict[str, _Reader] = {
    "pisinger": knapsacks.read_pisinger,
    "pisinger-csv": knapsacks.read_pisinger_csv,
    "jooken": knapsacks.read_jooken,
    "kplib": knapsacks.read_kplib,
    "mknap1": knapsacks.read_mknap1,
    "mknap2": knapsacks.read_mknap2,
    "maxcut": graphs.read_maxcut,
    "biqmac": graphs.read_biqmac,
    "orlib-qubo": graphs.read_orlib,
    "qbsolv": graphs.read_qbsolv,
    "coo": graphs.read_coo,
    "coo-spin": partial(graphs.read_coo, vartype="SPIN"),
    "coo-binary": partial(graphs.read_coo, vartype="BINARY"),
    "items": spreadsheets.read_items,
    "partition": spreadsheets.read_numbers,
}
FORMATS = (*_READERS, "model")
_WITHOUT_SENSE = ("qbsolv", "coo", "coo-spin", "coo-binary")


def read_problem(
    path: PathLike,
    format: str | None = None,
    *,
    instance: int | str | None = None,
    capacity: Number | Sequence[Number] | None = None,
    maximize: bool | None = None,
) -> Problem:
    """Read a problem file. `problem.notes` says how it was understood.

    Args:
        format: one of `FORMATS`; by default it is recognised from the content.
        instance: in a file of several, its number from 1 or its name; by default the first.
        capacity: for a table of items, or in place of a knapsack file's own.
        maximize: in place of the format's sense.
    """
    if format is not None and format not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}; got {format!r}")
    capacities = [capacity] if isinstance(capacity, int | float) else capacity
    if format == "model" or (format is None and _is_safetensors(Path(path))):
        format, instances = "model", [Instance(None, partial(LowRankProblem, load(path)))]
        lines = []
    else:
        lines = read_lines(path)
    try:
        if format != "model":
            format, instances = _read_text(lines, format, capacities)
        problem = _choose(instances, instance).build()
        if capacities is not None and format != "items":
            problem = _with_capacities(problem, capacities)
        if maximize is not None and maximize != problem.maximize:
            if isinstance(problem, Knapsack | Partition):
                raise ValueError(f"a {type(problem).__name__.lower()} problem has a fixed sense")
            problem.maximize = maximize
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    sense = "maximise" if problem.maximize else "minimise"
    problem.notes.append(f"read as {format}: {problem.size:,} variables, to {sense}")
    if len(instances) > 1 and instance is None:
        problem.notes.append(
            f"this is the first of {len(instances)} instances; --instance chooses another"
        )
    if format in _WITHOUT_SENSE and maximize is None:
        problem.notes.append("the file gives no sense; --maximize reverses it")
    if isinstance(problem, Partition) and problem.size and problem.values[0] == problem.size - 1:
        problem.notes.append("the first number is partitioned too; remove it if it is a count")
    return problem


def _is_safetensors(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as stream:
        return stream.read(9)[4:] == b"\0\0\0\0{" or path.suffix == ".safetensors"


def _read_text(
    lines: list[str], format: str | None, capacities: Sequence[Number] | None
) -> tuple[str, list[Instance]]:
    if not any(line.strip() for line in lines):
        raise ValueError("the file is empty")
    readers: dict[str, _Reader] = {
        **_READERS,
        "items": partial(spreadsheets.read_items, capacity=capacities),
    }
    if format := format or _by_keywords(lines):
        return format, readers[format](lines)
    # In the OR-Library's layouts line breaks mean nothing, so only a full reading shows them.
    guess, readings, failure = _by_shape(lines), {}, None
    if guess is not None:
        try:
            readings[guess] = readers[guess](lines)
        except ValueError as error:
            failure = ValueError(f"{error} (read as {guess}; --format overrides)")
    if guess == "partition" or (not readings and guess != "mknap1"):
        for name in ("mknap1", "mknap2"):
            with suppress(ValueError):
                found = readers[name](lines)
                if found[0].build().size > 2:  # a few numbers fit the layout by chance
                    readings[name] = found
    if len(readings) > 1:
        raise ValueError(
            f"the file is ambiguous: it reads as {' and as '.join(readings)}; choose with --format"
        )
    if not readings:
        line = next((row.line for row in numeric_rows(lines)), 1)
        raise failure or ValueError(
            f"line {line} does not start any known layout; "
            f"name one with --format ({', '.join(FORMATS)})"
        )
    return readings.popitem()


def _by_keywords(lines: list[str]) -> str | None:
    head = "\n".join(lines[:200])
    if any(graphs.VARTYPE.match(line) for line in lines[:200]):
        return "coo"
    if any(graphs.QBSOLV_HEADER.match(line) for line in lines[:200]):
        return "qbsolv"
    if any(knapsacks.MKNAP2_TITLE.match(line) for line in lines[:200]) and "+++" in head:
        return "mknap2"
    if re.search(r'^\W*n[ \t]+\S+\s+"?c[ \t]+\S+', head, re.MULTILINE | re.IGNORECASE):
        return "pisinger-csv"
    return None if spreadsheets.find_item_header(lines) is None else "items"


def _by_shape(lines: list[str]) -> str | None:
    """The format that the numbers of fields on the first lines suggest."""
    rows = numeric_rows(lines)
    numbers = [row for row in rows if not spreadsheets.is_title(row.cells[0])]
    widths = [len(row.cells) for row in numbers]
    if not numbers:
        return None
    if widths == [2] and "," not in lines[numbers[0].line - 1]:
        raise ValueError(
            f"line {numbers[0].line} is ambiguous: the header of a truncated file, or two numbers "
            "to partition? Choose with --format"
        )
    column = spreadsheets.is_one_column([lines[row.line - 1] for row in numbers])
    if column or len(widths) == 1 or max(widths) == 1 or widths[0] > 3:
        return "partition"
    match widths[:3]:
        case [2, 2, *_]:
            return "pisinger"
        case [2, 3, *_]:
            return "biqmac" if any(_is_diagonal(row) for row in numbers[1:]) else "maxcut"
        case [1, 1, 2]:
            return "kplib"
        case [1, 2, *_]:
            return "orlib-qubo"
        case [1, 3, *_]:
            numbered = [row.cells[0] for row in numbers[1:3] if len(row.cells) == 3]
            return "jooken" if numbered in (["0"], ["0", "1"], ["1"], ["1", "2"]) else "mknap1"
        case [3, 3, *_]:
            return "coo"
    return None


def _is_diagonal(row: Row) -> bool:
    return len(row.cells) == 3 and row.cells[0] == row.cells[1]


def _choose(instances: list[Instance], wanted: int | str | None) -> Instance:
    text = str(1 if wanted is None else wanted).lower()
    if text.isdecimal() and 1 <= int(text) <= len(instances):
        return instances[int(text) - 1]
    for instance in instances:
        if instance.name and text in (
            instance.name.lower(),
            instance.name.lower().removesuffix(".dat"),
        ):
            return instance
    raise ValueError(
        f"there is no instance {wanted}: the file holds {len(instances)}, numbered from 1"
    )


def _with_capacities(problem: Problem, capacities: Sequence[Number]) -> Knapsack:
    if not isinstance(problem, Knapsack):
        raise ValueError(
            f"--capacity is for knapsacks, but this reads as {type(problem).__name__}; "
            "a table of items needs a header with 'value' and 'weight'"
        )
    return Knapsack(problem.values, problem.weights, capacities)
