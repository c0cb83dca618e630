"""The formats of Max-Cut, QUBO and Ising problems: lines of `i j value`."""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import partial

from spimtorch.formats.problems.knapsacks import MAX_INSTANCES
from spimtorch.formats.problems.tokens import (
    MAX_ENTRIES,
    Cursor,
    Instance,
    numeric_rows,
    parse_number,
    parse_whole,
)
from spimtorch.formats.text import Row
from spimtorch.problems.exact import Number, add
from spimtorch.problems.problem import MAX_VARIABLES
from spimtorch.problems.quadratic import Ising, MaxCut, Qubo

VARTYPE = re.compile(r"\s*#.*?vartype\s*[:=]\s*(\w+)", re.IGNORECASE)
QBSOLV_HEADER = re.compile(r"\s*p\s+qubo\b", re.IGNORECASE)
_COMMENT = re.compile(r"\s*c(\s|$)", re.IGNORECASE)
_VARIABLES = "the number of variables", 0, MAX_VARIABLES
_ENTRIES = "the number of entries", 0, MAX_ENTRIES

Triples = list[tuple[int, int, Number]]


def read_maxcut(lines: list[str]) -> list[Instance]:
    """`n m`, then `i j weight` from 1."""
    cursor = Cursor(numeric_rows(lines))
    size, edges = _counted_block(cursor)
    cursor.finish()
    return [Instance(None, partial(MaxCut, edges, size=size))]


def read_biqmac(lines: list[str]) -> list[Instance]:
    """`n nonzeros`, then `i j q` from 1; off-diagonal entries count twice; minimise."""
    cursor = Cursor(numeric_rows(lines))
    instance = _symmetric_qubo(cursor, maximize=False)
    cursor.finish()
    return [instance]


def read_orlib(lines: list[str]) -> list[Instance]:
    """A count, then blocks as in `read_biqmac`; maximise."""
    cursor = Cursor(numeric_rows(lines))
    count = cursor.whole("the number of instances", 1, MAX_INSTANCES)
    instances = [_symmetric_qubo(cursor, maximize=True) for _ in range(count)]
    cursor.finish()
    return instances


def read_qbsolv(lines: list[str]) -> list[Instance]:
    """`p qubo topology maxNodes nDiagonal nCouplers`, then `i j w` from 0, each counting once.

    Headers miscount, so only a shortfall, the sign of a truncated file, is refused.
    """
    cursor = Cursor(numeric_rows(["" if _COMMENT.match(line) else line for line in lines]))
    line, header = cursor.row("p qubo topology maxNodes nDiagonal nCouplers")
    size = parse_whole(header[3], line, *_VARIABLES)
    promised = sum(parse_whole(text, line, *_ENTRIES) for text in header[4:])
    entries = _triples(cursor.rows_of(len(cursor.rows) - 1, "i j value"), 0, size)
    if len(entries) < promised:
        raise ValueError(
            f"line {cursor.line}: the file ends after {len(entries):,} of the {promised:,} "
            f"entries that line {line} announces. If it is not truncated, "
            "--format coo-binary ignores the header"
        )
    return [Instance(None, partial(Qubo, entries, size=size))]


def read_coo(lines: list[str], vartype: str | None = None) -> list[Instance]:
    """dimod's `i j bias` from 0, with i = j for a linear bias; minimise."""
    declared = next(
        (
            (n, match[1].upper())
            for n, line in enumerate(lines, 1)
            if (match := VARTYPE.match(line))
        ),
        None,
    )
    if vartype is None and declared is None:
        raise ValueError(
            "lines of 'i j bias' are ambiguous without '# vartype=SPIN' or '# vartype=BINARY'; "
            "add one, or use --format coo-spin or --format coo-binary"
        )
    if vartype is None and declared is not None:
        if declared[1] not in ("SPIN", "BINARY"):
            raise ValueError(
                f"line {declared[0]}: the vartype must be SPIN or BINARY, got {declared[1]}"
            )
        vartype = declared[1]
    rows = numeric_rows(["" if _COMMENT.match(x) or QBSOLV_HEADER.match(x) else x for x in lines])
    entries = _triples(Cursor(rows).rows_of(len(rows), "i j bias"), 0, MAX_VARIABLES)
    if vartype == "BINARY":
        return [Instance(None, partial(Qubo, entries))]
    fields: dict[int, Number] = defaultdict(int)
    for i, j, value in entries:
        if i == j:
            fields[i] = add(fields[i], value)
    return [
        Instance(None, partial(Ising, fields, [entry for entry in entries if entry[0] != entry[1]]))
    ]


def _counted_block(cursor: Cursor) -> tuple[int, Triples]:
    line, header = cursor.row("variables entries")
    size, count = parse_whole(header[0], line, *_VARIABLES), parse_whole(header[1], line, *_ENTRIES)
    return size, _triples(cursor.rows_of(count, "i j value"), 1, size)


def _symmetric_qubo(cursor: Cursor, maximize: bool) -> Instance:
    size, entries = _counted_block(cursor)
    doubled = [(i, j, value if i == j else 2 * value) for i, j, value in entries]
    return Instance(None, partial(Qubo, doubled, size=size, maximize=maximize))


def _triples(rows: Iterable[Row], base: int, size: int) -> Triples:
    limits = "an index", base, base + size - 1
    return [
        (
            parse_whole(i, line, *limits) - base,
            parse_whole(j, line, *limits) - base,
            parse_number(value, line),
        )
        for line, (i, j, value) in rows
    ]
