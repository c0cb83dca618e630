"""Columns of words, each read as one categorical variable: a feature for each of its words."""

from collections.abc import Sequence

import numpy as np

from spimtorch.formats.samples import (
    ABSENT,
    OFF,
    ON,
    WORD,
    DataOptions,
    classify_cells,
    number_classes,
)
from spimtorch.formats.table import Table

MOST_WORDS = 100
_FEW_WORDS = 0.1  # of the cells; fewer among yes and no are slips

Categories = dict[int, tuple[np.ndarray, Sequence[str]]]
"""By place among the feature columns: each row's word as an index, or -1; and the words."""


def find_categories(table: Table, columns: list[int], codes: np.ndarray) -> Categories:
    """The columns of repeating words. Names, and stray words among numbers, stay faults."""
    found: Categories = {}
    for place in np.flatnonzero(codes.max(0, initial=0) == WORD).tolist():
        share = (codes[:, place] == WORD).sum() / (codes[:, place] != ABSENT).sum()
        cells = table.categories(columns[place])[1]
        has_numbers = any(cell.lstrip("+-.")[:1].isdigit() for cell in cells)
        repeats = len(cells) <= min(MOST_WORDS, 2 * len(table) // 3)
        if repeats and share > (0.5 if has_numbers else _FEW_WORDS):
            found[place] = _words(table, columns[place])
    return found


def match_categories(
    table: Table, columns: list[int], known: Sequence[Sequence[str]], options: DataOptions
) -> tuple[Categories, list[str]]:
    """The text columns of a model, whose words are `known` for each column; and notes."""
    found: Categories = {}
    notes = []
    for place, words in enumerate(known):
        if not words:
            continue
        rows, own = _words(table, columns[place])
        if strange := [word for word in own if word not in words]:
            trouble = (
                f"column {table.title(columns[place])} has {', '.join(map(repr, strange[:10]))}; "
                f"the model knows only {', '.join(words[:20])}"
            )
            if options.missing == "error":
                raise ValueError(f"{trouble}. With data.missing=keep they count as missing")
            notes.append(f"{trouble}, so they count as missing")
        places = [words.index(word) if word in words else -1 for word in own]
        found[place] = np.array([*places, -1])[rows], words
    return found, notes


def opens_with_names(categories: Categories, columns: int) -> bool:
    """Whether a table of words alone has a header: no word of its first row comes again."""
    return len(categories) == columns and all(
        (rows == rows[0]).sum() == 1 for rows, _ in categories.values()
    )


def expand(codes: np.ndarray, categories: Categories) -> tuple[np.ndarray, list[int]]:
    """The codes [rows, features] with a feature for each word, and the place of each feature."""
    if not categories:
        return codes, list(range(codes.shape[1]))
    widths = [len(categories[n][1]) if n in categories else 1 for n in range(codes.shape[1])]
    places = np.repeat(np.arange(len(widths)), widths)
    wide = codes[:, places]
    for place, (rows, words) in categories.items():
        own = np.where(rows[:, None] == np.arange(len(words)), ON, OFF)
        wide[:, places == place] = np.where(rows[:, None] < 0, ABSENT, own)
    return wide, places.tolist()


def spelling(table: Table, column: int, threshold: float | None) -> tuple[str, str]:
    """How a binary column writes off and on."""
    cells = table.categories(column)[1]
    codes = classify_cells(cells, None).tolist() if threshold is None else []
    off = next((cell for cell, code in zip(cells, codes, strict=False) if ON < code < ABSENT), "0")
    return off, cells[codes.index(ON)] if ON in codes else "1"


def _words(table: Table, column: int) -> tuple[np.ndarray, list[str]]:
    codes, cells = table.categories(column)
    return number_classes(
        codes[0], cells, lambda row: f"line {table.lines[row]}, column {table.title(column)}"
    )
