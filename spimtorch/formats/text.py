"""Reading users' text files as people, Windows and spreadsheets save them."""

import codecs
import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from spimtorch.files import PathLike

MAX_BYTES = 2**31
_MARKS = (  # UTF-32 first: its little-endian mark starts like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None, "\x1a": None}
)
_DELIMITERS = "\t;|,"
_LINES_SNIFFED = 200


class Row(NamedTuple):
    """The trimmed cells of a line that is not empty, and its number, from 1."""

    line: int
    cells: list[str]


def read_lines(path: PathLike) -> list[str]:
    """The lines of a text file in UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252."""
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    if not Path(path).exists():
        raise FileNotFoundError(f"no file at {path}")
    if (size := Path(path).stat().st_size) > MAX_BYTES:
        raise ValueError(f"{path} has {size:,} bytes; the limit is {MAX_BYTES:,}")
    raw = Path(path).read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive; save it as CSV, or unpack it")
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        if error.encoding != "utf-8":
            raise ValueError(f"{path} is not valid {error.encoding} text: {error.reason}") from None
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file: it holds NUL bytes")
    if not text.isascii() or "\x1a" in text:
        text = text.translate(_LOOKALIKES)
    return re.split(r"\r*\n|\r", text)


def split_table(lines: list[str], delimiter: str | None = None) -> tuple[list[Row], str]:
    """The rows of a table and its delimiter: by default tab, semicolon, bar, comma or " "."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):  # as Excel writes it
        lines, delimiter = ["", *lines[1:]], declared[1]
    else:
        delimiter = delimiter or _sniff_delimiter(lines)
    if delimiter == " ":
        return [Row(n, line.split()) for n, line in enumerate(lines, 1) if line.strip()], " "
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None
    return [row for row in rows if any(row.cells)], delimiter


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:400]  # without a mark, UTF-16 shows as a NUL beside each ASCII character
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > 0.4 * len(head) and not head[1 - start :: 2].count(0):
            return encoding
    return "utf-8"


def _sniff_delimiter(lines: list[str]) -> str:
    """The delimiter that splits the most lines into one same number of cells."""
    sample = [line.strip(" ") for line in lines if line.strip()][:_LINES_SNIFFED]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in sample]

    def agreement(delimiter: str) -> int:
        counts = Counter(line.count(delimiter) for line in unquoted if delimiter in line)
        return max(counts.values(), default=0)

    best = max(_DELIMITERS, key=agreement)
    return best if 3 * agreement(best) > len(sample) else " "
