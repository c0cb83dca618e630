"""A table of designs and their values. An empty value is awaited; "failed" or NA has failed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spimtorch.files import PathLike
from spimtorch.formats.data_table import is_id
from spimtorch.formats.headers import MISSING, TRUTH, gist
from spimtorch.formats.numerals import looks_numeric
from spimtorch.formats.output import as_cell
from spimtorch.formats.samples import as_number
from spimtorch.formats.source import open_source
from spimtorch.formats.table import Table, find_column, read_table

VALUE_NAMES = ("value", "objective", "score", "result", "cost", "loss", "y")
FAILED = "failed"
_FAILURES = (MISSING | {FAILED, "fail", "failure", "error", "inf", "-inf"}) - {"", "?"}
_SWITCHES = (("0", "1"), ("no", "yes"), ("false", "true"), ("n", "y"), ("f", "t"), ("off", "on"))
_MOST_CHOICES = 100


class Designs(NamedTuple):
    """The rows of such a table.

    Attributes:
        variables: each one's choices, as the file writes them.
        values: None where it is awaited, and NaN where the measurement failed.
        header: the names of all the columns, those that are no variables included.
    """

    variables: dict[str, tuple[Any, ...]]
    rows: list[list[Any]]
    values: list[float | None]
    value_name: str
    notes: list[str]
    header: list[str]


def read_designs(
    path: PathLike,
    value_column: int | str | None = None,
    choices: Mapping[str, Sequence[Any]] | None = None,
    ignore: Sequence[str] = (),
    sheet: str | None = None,
) -> Designs:
    """Read a table under a header. `choices` gives those of some columns, tried or not."""
    try:
        source = open_source(path, sheet, "--sheet")
        if source.lines is None:
            raise ValueError("the designs must be a table of text or a workbook")
        table = read_table(source.lines, header=True)
        if table.header is None or all(map(looks_numeric, filter(None, table.header.cells))):
            raise ValueError("the first line must name the columns")
        if len(table) and (table.widths > len(table.header.cells)).any():
            table.check_rectangular()
        return _designs(
            table, value_column, dict(choices or {}), ignore, [*source.notes, *table.notes()]
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _designs(
    table: Table,
    wanted: int | str | None,
    known: dict[str, Sequence[Any]],
    ignore: Sequence[str],
    notes: list[str],
) -> Designs:
    names = table.names
    columns = [c for c in range(table.width) if names[c] or (len(table) and not table.is_blank(c))]
    likely = [
        c
        for name in VALUE_NAMES
        for c in columns
        if names[c].lower() == name and names[c] not in known
    ]
    if wanted is not None:
        value = find_column(table, wanted, "--value-column", base=1)
    elif len(likely) > 1 and names[likely[1]].lower() != "y":
        raise ValueError(
            f"is the value {names[likely[0]]!r} or {names[likely[1]]!r}? Use --value-column"
        )
    else:
        value = (likely or columns[-1:])[0]
    left_out = [find_column(table, name, "--ignore-column", base=1) for name in ignore]
    left_out += [
        c
        for c in columns
        if c != value and names[c] not in known and len(table) > 2 and is_id(table, c)
    ]
    columns = [c for c in columns if c != value and c not in left_out]
    notes.append(f"the value is column {table.title(value)}")
    notes += [f"not a variable: column {table.title(c)}" for c in left_out]
    titles = [names[c].removeprefix("'") if names[c][1:] in known else names[c] for c in columns]
    if not columns or not all(titles) or len(set(titles)) < len(titles):
        raise ValueError("beside the value there must be columns, each with a name of its own")
    if odd := known.keys() - set(titles):
        raise ValueError(f"there is no column {sorted(odd)[0]!r}")
    variables, cells = {}, []
    for title, column in zip(titles, columns, strict=True):
        texts = table.texts(column)
        variables[title] = own = tuple(known.get(title) or _choices_in(texts, title, notes))
        cells.append(_matched(table, column, own))
    values = _values(table, value)
    return Designs(
        variables,
        [list(row) for row in zip(*cells, strict=True)],
        values,
        names[value],
        notes,
        list(names),
    )


def _key(cell: str) -> object:
    """One key for 1, 1.0, yes and TRUE."""
    number = as_number(cell)
    return TRUTH.get(cell.lower(), cell) if math.isnan(number) else number


def _choices_in(texts: list[str], title: str, notes: list[str]) -> Sequence[str]:
    spellings = {_key(text): text for text in reversed(texts) if text}
    if spellings.keys() <= {0, 1}:
        seen = next(iter(spellings.values()), "0")
        pair = next((x for x in _SWITCHES if seen.lower() in x), _SWITCHES[0])
        style = str.upper if seen.isupper() else str.title if seen.istitle() else str
        return [spellings.get(bit, style(pair[bit])) for bit in (0, 1)]
    numeric = not any(isinstance(key, str) for key in spellings)
    choices = sorted(spellings.values(), key=as_number if numeric else str)
    if len(choices) > _MOST_CHOICES or 10 < len(choices) == len(texts):
        raise ValueError(
            f"column {title!r} has {len(choices)} different values, so it is no binary or "
            "categorical variable. Leave it out with --ignore-column, or list them with --choices"
        )
    if (
        not numeric
        and len({gist(x) for x in choices}) < len(choices)
        and min(map(len, choices)) > 1
    ):
        raise ValueError(
            f"column {title!r} spells one choice in several ways: {', '.join(choices)}"
        )
    notes.append(f"{title} is one of {', '.join(choices)}, in no order; --choices adds others")
    return choices


def _matched(table: Table, column: int, choices: Sequence[Any]) -> list[Any]:
    by_text = {str(form).strip(): x for x in choices for form in (as_cell(str(x)), x)}
    by_key = {_key(str(x)): x for x in choices}
    matched = []
    for line, text in zip(table.lines.tolist(), table.texts(column), strict=True):
        if text not in by_text and _key(text) not in by_key:
            raise ValueError(
                f"line {line}, column {table.title(column)}: {text!r} is none of "
                f"{', '.join(map(str, choices[:20]))}"
            )
        matched.append(by_text[text] if text in by_text else by_key[_key(text)])
    return matched


def _values(table: Table, column: int) -> list[float | None]:
    texts = table.texts(column)
    values: list[float | None] = [math.nan if x.lower() in _FAILURES else None for x in texts]
    measured = [n for n, x in enumerate(texts) if x not in ("", "?") and values[n] is None]
    if measured:
        numbers = table.select(np.isin(np.arange(len(texts)), measured)).numbers(column)[0]
        for row, number in zip(measured, numbers.tolist(), strict=True):
            values[row] = float(number)
    return values
