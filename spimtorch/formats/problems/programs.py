"""LP and MPS files of 0/1 variables, which HiGHS parses."""

import re
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csc_array, eye_array, tril

from spimtorch.formats.problems.tokens import Instance
from spimtorch.formats.table import HEAD
from spimtorch.formats.text import Lines
from spimtorch.problems.binary_program import BinaryProgram, SparseRows
from spimtorch.problems.entries import Entries
from spimtorch.problems.exact import numbers

_SENSE = re.compile(r"\s*(min|max)(imi[sz]e|imum)?(\s|$)", re.IGNORECASE)
_ENDS = {"mps": rb"(?im)^ENDATA", "lp": rb"(?im)^\s*end\s*$"}


def by_sections(lines: Lines) -> str | None:
    """ "mps" or "lp", if the text has their keywords."""
    head = [x for x in lines[: 10 * HEAD] if x.strip() and x.lstrip()[0] not in "*\\"]
    if any(line.rstrip() == "ROWS" for line in head[:10]):
        return "mps"
    has_sections = head and re.search(
        rb"(?im)^\s*(subject to|such that|s\.?t\.?|bin\w*|end)\b", lines.data
    )
    return "lp" if has_sections and _SENSE.match(head[0]) else None


def read_program(lines: Lines, format: str) -> list[Instance]:
    """The program of an "lp" or "mps" text. A column that is not 0/1 is refused by name."""
    if not re.search(_ENDS[format], lines.data):
        raise ValueError(
            f"the closing {'ENDATA' if format == 'mps' else 'End'} is missing; is it truncated?"
        )
    model, maximize, notes = _parse(lines, format)
    lp, size = model.lp_, model.lp_.num_col_
    names, lower, upper = list(lp.col_names_), np.array(lp.col_lower_), np.array(lp.col_upper_)
    _check_binary(names, [kind.name for kind in lp.integrality_], lower, upper)
    a, q = lp.a_matrix_, model.hessian_
    matrix = csc_array((a.value_, a.index_, a.start_), (lp.num_row_, size))
    held = np.flatnonzero((lower > 0) | (upper < 1))
    rows = [
        SparseRows(matrix, lp.row_lower_, lp.row_upper_),
        SparseRows(eye_array(size, format="csr")[held], lower[held], upper[held]),
    ]
    first = second = np.arange(size)
    values = np.array(lp.col_cost_)
    if q.dim_:  # the lower triangle of Q in c·x + xᵀQx / 2
        pairs = tril(csc_array((q.value_, q.index_, q.start_), (q.dim_,) * 2)).tocoo()
        first, second = np.append(first, pairs.row), np.append(second, pairs.col)
        values = np.append(values, np.where(pairs.row == pairs.col, pairs.data / 2, pairs.data))
    entries = Entries(first, second, numbers("the objective", values), size)
    build = partial(BinaryProgram, entries, rows, lp.offset_, names=names, maximize=maximize)
    return [Instance(None, build, [f"{lp.num_row_:,} constraints", *notes])]


def _parse(lines: Lines, format: str) -> tuple[Any, bool, list[str]]:
    try:
        import highspy
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "LP and MPS files need highspy, which is in the extra [lp]: pip install highspy",
            name="highspy",
        ) from error
    highs, said = highspy.Highs(), list[str]()
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.cbLogging.subscribe(lambda event: said.append(event.message))
    with tempfile.TemporaryDirectory() as folder:  # HiGHS goes by a file's name
        (path := Path(folder) / f"model.{format}").write_bytes(lines.data)
        status = highs.readModel(str(path))
    remarks = [
        " ".join(text.replace(str(path), "the file").split())
        for text in said
        if text.startswith(("WARNING", "ERROR"))
    ]
    model = highs.getModel()
    if status == highspy.HighsStatus.kError or not model.lp_.num_col_:
        cause = "; ".join(remarks[:3]) or "it has no variables"
        raise ValueError(
            f"HiGHS cannot read it as {format.upper()} with linear constraints: {cause}"
        )
    maximize = model.lp_.sense_ == highspy.ObjSense.kMaximize
    return model, maximize, [f"HiGHS's reader says: {text}" for text in remarks[:5]]


def _check_binary(names: list[str], kinds: list[str], lower: np.ndarray, upper: np.ndarray) -> None:
    faults = []
    for name, kind, low, high in zip(
        names, kinds or ["kContinuous"] * len(names), lower, upper, strict=True
    ):
        if low == high and low in (0, 1):
            continue
        if kind != "kInteger":
            faults.append(f"{name} ({kind[1:].lower()})")
        elif low <= -1 or high >= 2:
            faults.append(f"{name} (integer, from {low:g} to {high:g})")
    if faults:
        more = f" and {len(faults) - 10} more" if len(faults) > 10 else ""
        raise ValueError(f"only 0/1 variables can be solved, not {', '.join(faults[:10])}{more}")
