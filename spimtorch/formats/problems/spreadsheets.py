"""What people keep in a spreadsheet: a table of items, or a list of numbers."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from spimtorch.formats.problems.tokens import Instance, is_number, parse_number, parse_weight
from spimtorch.formats.text import Row, split_table
from spimtorch.problems.exact import Number, exact_sum, numbers
from spimtorch.problems.knapsack import Knapsack
from spimtorch.problems.low_rank import Partition

_ROLES = {
    "value": re.compile(r"(item[ _])?(value|profit)s?(?![a-z])"),
    "weight": re.compile(r"(item[ _])?(weight|volume)s?(?![a-z])"),
    "name": re.compile(r"(item[ _])?name|items?$|id$"),
}
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt)?:?$", re.IGNORECASE)
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)|#.*[!?]|#n/a|n/?a|null|none", re.IGNORECASE)
_HEADER_LINES = 50


def find_item_header(lines: list[str]) -> int | None:
    """The index of the line that names a value and a weight column."""
    for index, line in enumerate(lines[:_HEADER_LINES]):
        rows = split_table([line.lstrip("#")])[0]
        if (
            rows
            and all(_columns(rows[0], role) for role in ("value", "weight"))
            and not line.startswith("c ")
        ):
            return index
    return None


def read_items(lines: list[str], capacity: Sequence[Number] | None = None) -> list[Instance]:
    """A header with value, weight and perhaps name columns, in any order and case, then the items.

    Several weight columns, such as "weight 1" and "volume", take one capacity each.
    """
    start = find_item_header(lines)
    if start is None:
        raise ValueError("no line names a 'value' (or 'profit') and a 'weight' column")
    body = ["" if x.startswith("# ") else x for x in lines[start + 1 :]]
    (header, *rows), delimiter = split_table([*[""] * start, lines[start].lstrip("#"), *body])
    values, weights, names = (_columns(header, role) for role in _ROLES)
    if len(values) != 1 or not weights:
        raise ValueError(
            f"line {header.line}: expected one value column and a weight column, got {header.cells}"
        )
    if capacity is None or len(capacity) != len(weights):
        titles = ", ".join(header.cells[column] for column in weights)
        raise ValueError(f"a table of items needs one --capacity for each weight column ({titles})")
    rows = [row for row in rows if row.cells != header.cells]
    for row in rows:
        if len(row.cells) <= max(*values, *weights, *names[:1]) or any(
            row.cells[len(header.cells) :]
        ):
            raise ValueError(
                f"line {row.line}: {len(row.cells)} cells, but the header has {len(header.cells)}"
            )
    cells = [(row.cells[column], row.line) for row in rows for column in (*values, *weights)]
    texts, width = _with_decimal_points(cells, delimiter), 1 + len(weights)
    table = [
        [
            (parse_weight if column else parse_number)(texts[n * width + column], row.line)
            for column in range(width)
        ]
        for n, row in enumerate(rows)
    ]
    labels = [row.cells[names[0]] for row in rows] if names else None
    if labels and _is_total(labels[-1], table):
        table, labels = table[:-1], labels[:-1]
    columns = [[row[column] for row in table] for column in range(width)]
    return [Instance(None, partial(Knapsack, columns[0], columns[1:], capacity, names=labels))]


def read_numbers(lines: list[str]) -> list[Instance]:
    """Numbers to partition, separated in any way, after any title lines."""
    lines = [
        line if _NOT_FINITE.fullmatch(line.strip()) else line.partition("#")[0] for line in lines
    ]
    start = next((n for n, line in enumerate(lines) if not is_title(line)), len(lines))
    lines = [*[""] * start, *lines[start:]] or [""]
    rows, delimiter = split_table(lines, " " if is_one_column(lines) else None)
    if delimiter == "," and len(rows) > 1:
        for line, cells in rows:
            if len(cells) == 2 and re.search(r"^[^,\s\"]*\d,\d+\s*$", lines[line - 1].strip()):
                raise ValueError(
                    f"line {line}: {lines[line - 1].strip()!r} is ambiguous: one number or two? "
                    "Write decimals with a point, and one number a line"
                )
    words = [(word, line) for line, cells in rows for cell in cells for word in cell.split()]
    texts = _with_decimal_points(words, delimiter)
    values = [parse_number(text, line) for text, (_, line) in zip(texts, words, strict=True)]
    if not values:
        raise ValueError("it holds no numbers")
    return [Instance(None, partial(Partition, values))]


def is_one_column(lines: list[str]) -> bool:
    """Whether each line is one number. One without a comma shows that commas do not separate."""
    filled = [line.strip() for line in lines if line.strip()]
    single = all(re.fullmatch(r"[-+]?\d+(,\d+)?", line) for line in filled)
    return single and any("," not in line for line in filled)


def is_title(line: str) -> bool:
    """Whether a line is blank, or starts with a word rather than with a number."""
    first = re.split(r"[\s,;]", line.strip(' \t,;"'))[0].strip('"')
    return not first or not (first.lstrip("+-.")[:1].isdigit() or _NOT_FINITE.fullmatch(first))


def _columns(header: Row, role: str) -> list[int]:
    titles = [title.lower() for title in header.cells]
    return [
        n
        for n, title in enumerate(titles)
        if _ROLES[role].match(title) and not re.search(r"/|\bper\b|ratio", title.replace("_", " "))
    ]


def _is_total(label: str, table: list[list[Number]]) -> bool:
    """Whether the last row is the spreadsheet's sum of the others."""
    if len(table) < 2 or not _TOTAL.match(label):
        return False
    sums = [exact_sum(column) for column in numbers("the items", table[:-1], (2,)).T]
    if label and not np.allclose(np.array(sums, float), np.array(table[-1], float), rtol=1e-3):
        raise ValueError(
            f"the last row, {label!r}, looks like a total but is not the sum; remove or rename it"
        )
    return bool(label) or sums == table[-1]


def _with_decimal_points(cells: list[tuple[str, int]], delimiter: str) -> list[str]:
    """The cells in plain notation. The decimal mark is the one that some cell proves."""
    cells = [(re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", text), line) for text, line in cells]
    grouped = {
        mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
        for mark, other in (".,", ",.")
    }
    proofs: dict[str, tuple[str, int]] = {}
    doubts: dict[str, tuple[str, int]] = {}
    for text, line in cells:
        marks = re.findall(r"[.,]", text)
        if not marks or not is_number(re.sub(r"[.,]", "", text)):
            continue
        if not grouped[marks[0]].fullmatch(text):
            proofs.setdefault(marks[-1], (text, line))
        elif len(marks) > 1:
            proofs.setdefault("," if marks[0] == "." else ".", (text, line))
        elif marks[0] == "," or delimiter == ";":
            doubts.setdefault(marks[0], (text, line))
    if len(proofs) > 1:
        (point, first), (comma, second) = proofs["."], proofs[","]
        raise ValueError(
            f"line {first} has a decimal point ({point}) "
            f"but line {second} a decimal comma ({comma})"
        )
    if doubts and not proofs:
        text, line = next(iter(doubts.values()))
        raise ValueError(
            f"line {line}: {text!r} is ambiguous: decimals or thousands? Write it without a "
            "thousands separator, or with one more decimal place"
        )
    mark, separator = (",", ".") if "," in proofs else (".", ",")
    return [
        (text.replace(separator, "") if grouped[separator].fullmatch(text) else text).replace(
            mark, "."
        )
        for text, _ in cells
    ]
