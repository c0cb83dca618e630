"""Samples from a table: which columns are features, the label and ids, and what cells mean."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from spimtorch.formats.categories import (
    Categories,
    expand,
    find_categories,
    match_categories,
    opens_with_names,
    spelling,
)
from spimtorch.formats.headers import MISSING, is_counting
from spimtorch.formats.numerals import looks_numeric
from spimtorch.formats.samples import (
    ABSENT,
    ON,
    ZERO,
    DataOptions,
    Samples,
    absent_cells,
    classify_cells,
    number_classes,
    usable_rows,
)
from spimtorch.formats.table import Table, find_column, read_table
from spimtorch.formats.text import Lines
from spimtorch.models import Layout

LABEL_NAMES = ("label", "class", "target")
_ID = re.compile(r"(.*[ _.-])?id|index|idx|unnamed: 0|row|#|no\.?", re.IGNORECASE)
_BITS = re.compile(r"[01?]{2,}")
_COLUMNS_AT_ONCE = 16


def read_samples(
    lines: Lines, options: DataOptions, model: Layout | None, labelled: bool = True
) -> Samples:
    """The rows of a table. For a `model`, the columns are its features in its order.

    Args:
        labelled: whether the labels are read; if not, their column is only set aside.
    """
    table = read_table(lines, options.header, bits=True)
    names = [name for name in table.names if name]
    if options.threshold is not None and options.header is None and _are_grey_values(names):
        table = read_table(lines, False, bits=True)
    if not len(table) or (
        len(table) == 1 and not any(map(looks_numeric, table.row(0).cells)) and not table.header
    ):
        raise ValueError("no row of 0/1 or ±1 values found")
    table.check_rectangular()
    if table.header and table.widths[0] < sum(map(bool, table.header.cells)):
        raise ValueError(
            f"line {table.lines[0]} has {table.widths[0]} values, "
            f"but the header {len(table.header.cells)} names"
        )
    features, label, ids, notes = _roles(table, options, model and _by_columns(model))
    labels, classes = None, list[str]()
    if label is not None and labelled:
        label_codes, cells = table.categories(label)
        labels, classes = number_classes(
            label_codes[0], cells, lambda row: f"line {table.lines[row]}"
        )
    codes = _bit_strings(table, features) if options.threshold is None else None
    if packed := codes is not None:
        notes.append(f"each character of column {table.title(features[0])} is a feature")
    else:
        codes = _cell_codes(table, features, options.threshold)
    assert codes is not None
    categories: Categories = {}
    if model is None and not packed:
        categories = find_categories(table, features, codes)
        undecided = options.header is None and not table.header and features
        if undecided and opens_with_names(categories, len(features)):
            return read_samples(lines, replace(options, header=True), model, labelled)
        notes += _notes_on_words(table, features, categories, label)
    elif model is not None and model.text_columns and len(features) == len(model.columns):
        known = [words for _, _, words in model.columns]
        categories, more = match_categories(table, features, known, options)
        notes += more
    codes, places = expand(codes, categories)
    if not packed:
        features = [features[place] for place in places]

    def place(row: int, feature: int | None) -> str:
        column = label if feature is None else features[0 if packed else feature]
        assert column is not None
        return (
            f"{table.cell(row, column)!r} on line {table.lines[row]}, column {table.title(column)},"
        )

    def key_of(feature: int) -> str:
        return _key(table, features[0 if packed else feature])

    kept, dropped = usable_rows(codes, labels, options, place, key_of)
    names = [table.names[column] for column in features]
    text_columns = tuple((places.index(n), tuple(words)) for n, (_, words) in categories.items())
    for first, words in text_columns:
        names[first : first + len(words)] = [names[first] and f"{names[first]}={x}" for x in words]
    codes, absent = codes[kept], absent_cells(codes[kept])
    spellings = [("0", "1")] * codes.shape[1]
    if absent is not None and not packed:
        spellings = [spelling(table, column, options.threshold) for column in features]
    named = not packed and all(names) and len(set(names)) == len(names)
    keys = {"row": np.arange(1, len(table) + 1)}
    keys |= {table.names[c] or "id": np.array(table.texts(c), object) for c in ids}
    return Samples(
        codes == ON,
        (codes.shape[1],),
        None if labels is None else labels[kept],
        classes,
        names if named else None,
        None if label is None else table.names[label] or None,
        {name: values[kept] for name, values in keys.items()},
        [*table.notes(), *notes, *dropped],
        absent,
        text_columns,
        spellings,
    )


def _by_columns(model: Layout) -> Layout:
    """The layout with one feature for each column of the file."""
    if not model.text_columns:
        return model
    names = tuple(name or "" for name, _, _ in model.columns)
    return Layout(
        (len(names),),
        model.classes,
        feature_names=names if model.feature_names else None,
        label_name=model.label_name,
    )


def _notes_on_words(
    table: Table, features: list[int], categories: Categories, label: int | None
) -> list[str]:
    notes = [
        f"column {table.title(features[place])} is one variable, with the values {_some([*words])}"
        for place, (_, words) in categories.items()
    ]
    if notes and label is None:
        first = features[next(iter(categories))]
        notes.append(f"if that is the label, set data.label_column={_key(table, first)}")
    return notes


def _key(table: Table, column: int) -> str:
    """How to name a column in an option."""
    name = table.names[column]
    return name if re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) else str(column)


def _are_grey_values(names: list[str]) -> bool:
    """Whether a header is only a bright row above dark ones."""
    return bool(names) and all(map(looks_numeric, names)) and not is_counting(names)


def _roles(
    table: Table, options: DataOptions, model: Layout | None
) -> tuple[list[int], int | None, list[int], list[str]]:
    """The feature columns, the label's, those that identify a row, and notes."""
    columns = [c for c in range(table.width) if not table.is_blank(c)]
    ignored = _ignored(table, options, lenient=model is not None)
    features = _by_name(table, model) if model and model.feature_names else None
    ids = [c for c in columns if c not in (features or ()) and (c in ignored or is_id(table, c))]
    label = _label(table, options, model, columns, features, ids)
    ids = [c for c in ids if c != label]
    notes = [f"line {table.header.line} is the header"] if table.header else []
    notes += [] if label is None else [f"the label is column {table.title(label)}"]
    if ids:
        notes.append(f"not features: column {', '.join(map(table.title, ids))}")
    others = [c for c in columns if c != label and c not in ids]
    if features is None:
        return others, label, ids, notes
    if unknown := sorted(set(others) - set(features)):
        notes.append(
            f"columns that the model does not know: {', '.join(map(table.title, unknown))}"
        )
    return features, label, ids, notes


def _ignored(table: Table, options: DataOptions, lenient: bool) -> list[int]:
    """A file for a trained model need not have the columns that its training left out."""
    found = []
    for wanted in options.ignore_columns:
        try:
            found.append(find_column(table, wanted, "data.ignore_columns", base=0))
        except ValueError:
            if not lenient:
                raise
    return found


def is_id(table: Table, column: int) -> bool:
    """Headed like an id and not binary; or unnamed, first, and the rows' numbers or names."""
    name = table.names[column]
    if not (_ID.fullmatch(name) or (column == 0 and not name and table.width > 1)):
        return False
    if not name and table.header:
        return all(table.names[c] or table.is_blank(c) for c in range(1, table.width))
    cells = table.categories(column)[1]
    if not name:
        return len(cells) == len(table) > 3 and is_counting(cells)
    return len(cells) == len(table) or bool((classify_cells(cells, None) > ABSENT).any())


def _by_name(table: Table, model: Layout) -> list[int] | None:
    """The model's features among the columns; None if the table does not name them."""
    wanted = model.feature_names or ()
    if table.header is None:
        return None
    fold = str.casefold if len({x.casefold() for x in wanted}) == len(wanted) else str
    names, counts = [*map(fold, table.names)], Counter(map(fold, table.names))
    if lacking := [name for name in wanted if not counts[fold(name)]]:
        known = {*map(fold, wanted), fold(model.label_name or ""), ""}
        unknown = [name for name in table.names if fold(name) not in known]
        instead = f"; it does not know {_some(unknown)}" if unknown else ""
        raise ValueError(f"the model needs columns that are missing: {_some(lacking)}{instead}")
    if doubled := [name for name in wanted if counts[fold(name)] > 1]:
        raise ValueError(f"several columns are headed {_some(doubled)}")
    places = {name: column for column, name in enumerate(names)}
    return [places[fold(name)] for name in wanted]


def _label(
    table: Table,
    options: DataOptions,
    model: Layout | None,
    columns: list[int],
    features: list[int] | None,
    ids: list[int],
) -> int | None:
    names = [name.lower() for name in table.names]
    spare = [c for c in columns if c not in (features or ())]
    wanted = options.label_column
    if model is not None and table.header:  # by name, wherever the column now stands
        for name in (wanted, model.label_name):
            if isinstance(name, str) and name.lower() in names:
                return find_column(table, name, "data.label_column", base=0)
    if (
        model is not None
        and len(set(columns) - set(ids)) <= model.features
        and not (model.features > 1 and len(set(columns) - set(ids)) == 2 < model.features)
    ):
        return None
    if wanted is None or (model is not None and isinstance(wanted, str)):
        return next((c for name in LABEL_NAMES for c in spare if names[c] == name), None)
    if isinstance(wanted, str):
        return find_column(table, wanted, "data.label_column", base=0)
    if not -len(columns) <= wanted < len(columns):
        raise ValueError(f"label_column {wanted} is out of range for {len(columns)} columns")
    return columns[wanted] if columns[wanted] in spare else None


def _cell_codes(table: Table, columns: list[int], threshold: float | None) -> np.ndarray:
    """[rows, columns]. Only the distinct cells are looked at in Python."""
    codes = np.empty((len(columns), len(table)), np.int8)
    by_character, longer = classify_cells([chr(byte) for byte in range(128)], threshold), []
    for place, column in enumerate(columns):
        if (characters := table.characters(column)) is None:
            longer.append(place)
        else:
            by_character.take(characters, out=codes[place], mode="clip")
    for start in range(0, len(longer), _COLUMNS_AT_ONCE):
        places = longer[start : start + _COLUMNS_AT_ONCE]
        indices, cells = table.categories(*(columns[place] for place in places))
        codes[places] = classify_cells(cells, threshold)[indices]
    return codes.T


def _bit_strings(table: Table, features: list[int]) -> np.ndarray | None:
    """The codes of rows written as 0110, if that is the one column of features."""
    if len(features) != 1:
        return None
    cells = table.texts(features[0])
    if 2 * sum(bool(_BITS.fullmatch(cell)) for cell in cells) <= len(cells):
        return None
    length = Counter(map(len, cells)).most_common(1)[0][0]
    cells = ["?" * length if cell.lower() in MISSING else cell for cell in cells]
    for line, cell in zip(table.lines.tolist(), cells, strict=True):
        if len(cell) != length or not _BITS.fullmatch(cell):
            raise ValueError(
                f"line {line}: {cell[:40]!r} is not {length} digits of 0 or 1, as the others are"
            )
    characters = np.frombuffer("".join(cells).encode(), np.uint8).reshape(len(cells), length)
    kinds = np.full(128, ABSENT, np.int8)
    kinds[[ord("0"), ord("1")]] = ZERO, ON
    return kinds[characters]


def _some(names: list[str]) -> str:
    more = f" and {len(names) - 10} more" if len(names) > 10 else ""
    return ", ".join(map(repr, names[:10])) + more
