"""A table of returns or prices, a column an asset and a row a period, as a portfolio to choose."""

import re
from itertools import pairwise

import numpy as np

from spimtorch.formats.headers import is_counting
from spimtorch.formats.numerals import looks_numeric
from spimtorch.formats.problems.tokens import Instance, Options, Undecided
from spimtorch.formats.table import Table, read_table
from spimtorch.formats.text import Lines
from spimtorch.problems.history import portfolio_from_history

HISTORY_FORMATS = ("returns", "prices")
_TIME = re.compile(
    r"date|time|timestamp|datetime|day|week|month|year|period|index|t", re.IGNORECASE
)
_YEAR_FIRST = re.compile(r"\d{4}([-/.]?\d\d){0,2}([ T].*)?")
_YEAR_LAST = re.compile(r"\d\d?[-/.]\d\d?[-/.](\d{4})")


def read_history(lines: Lines, format: str | None, options: Options) -> tuple[str, list[Instance]]:
    """Without a format, a table with losses in it holds returns; any other must be named."""
    if options.assets is None:
        raise ValueError("say how many assets to hold, with --assets K")
    table = read_table(lines, options.header)
    table.check_rectangular()
    if not len(table):
        raise ValueError("the table has no rows")
    columns, notes = [c for c in range(table.width) if not table.is_blank(c)], table.notes()
    dated = _holds_times(table, columns[0])
    backwards = dated and _runs_backwards(table.texts(columns[0]))
    if dated:
        _check_times(table, columns[0])
        notes.append(f"column {table.title(columns.pop(0))} is the time, and no asset")
    if not columns:
        raise ValueError("there is no column besides the time")
    history = np.array(table.numbers(*columns), np.float64).T[:: -1 if backwards else 1]
    if format is None and not (history < 0).any():
        raise Undecided(
            "no value is negative. For prices use --format prices, for returns --format returns"
        )
    if format == "prices":
        notes.append(f"the {'last' if backwards else 'first'} row is taken as the oldest")
    aversion = 1.0 if options.risk_aversion is None else options.risk_aversion
    problem = portfolio_from_history(
        history, options.assets, aversion, prices=format == "prices", factors=options.factors
    )
    problem.names = [table.names[c] or str(c + 1) for c in columns]
    return format or "returns", [Instance(None, lambda: problem, notes)]


def _holds_times(table: Table, column: int) -> bool:
    cells, name = table.texts(column), table.names[column]
    unnamed = not name and table.header is not None
    whole = all(cell.isdecimal() for cell in cells)
    stamps = whole and (is_counting(cells) or all(len(x) in (6, 8) for x in cells))
    titled = bool(_TIME.fullmatch(name)) and (len(name) > 1 or whole)  # T is also a share's ticker
    return unnamed or titled or (stamps and not name) or not any(map(looks_numeric, cells))


def _check_times(table: Table, column: int) -> None:
    """A row of totals or of means would pass for one more period."""
    stamped = [any(map(str.isdigit, cell)) for cell in table.texts(column)]
    if len(stamped) > sum(stamped) > len(stamped) / 2:
        row = stamped.index(False)
        raise ValueError(f"line {table.lines[row]}: {table.cell(row, column)!r} is not a time")


def _runs_backwards(cells: list[str]) -> bool:
    if all(map(_YEAR_FIRST.fullmatch, cells)):
        return all(a > b for a, b in pairwise(cells))
    first, last = (_YEAR_LAST.match(cells[n]) for n in (0, -1))
    return bool(first and last and first[1] > last[1])
