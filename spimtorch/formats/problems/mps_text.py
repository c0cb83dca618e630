"""The text of an MPS file, without the extensions that HiGHS misreads or passes over."""

import re

# PuLP gives the sense in a comment.
_COMMENTED_SENSE = re.compile(r"^\*\s*SENSE\s*:\s*(\w+)", re.IGNORECASE | re.MULTILINE)
_SENSE = re.compile(r"^[ \t]*OBJSEN[SC]E\s+(?:\*.*\s+)*(\S+)", re.IGNORECASE | re.MULTILINE)
_OBJECTIVE_NAME = re.compile(r"^OBJNAME\s+(\S+)", re.MULTILINE)
_FREE_ROW = re.compile(r"^[ \t]*N[ \t]+(\S+)(.*)", re.MULTILINE)
_MORE_ROWS = re.compile(r"^(LAZYCONS|USERCUTS)[ \t]*\n", re.MULTILINE)
_REFUSED = re.compile(
    r"^(SOS|SETS|INDICATORS|QCMATRIX|CSECTION|GENCONS|PWLOBJ)\b.*\n(?=[ \t])", re.MULTILINE
)
_PRIORITIES = re.compile(r"(\s+[-+.\deE]+){4}\s*")  # follow each of Gurobi's several objectives
_FIXED_BIT = re.compile(r"^[ \t]+FX[ \t]+(\S+)[ \t]+(\S+)[ \t]+[01](?:\.0*)?[ \t]*$", re.MULTILINE)
_BINARY = re.compile(r"^[ \t]+BV[ \t]+(\S+)[ \t]+(\S+).*\n", re.MULTILINE)


def plain_mps(text: str) -> tuple[str, bool]:
    """The text for HiGHS, and whether to maximise."""
    if refused := _REFUSED.search(text):
        line = text.count("\n", 0, refused.start()) + 1
        raise ValueError(
            f"line {line}: the section {refused[1]} cannot be solved; "
            "state it as linear constraints"
        )
    free_rows = _FREE_ROW.findall(text.partition("\nCOLUMNS")[0])
    if sum(bool(_PRIORITIES.fullmatch(rest)) for _, rest in free_rows) > 1:
        raise ValueError("it has several objectives; write their weighted sum as one")
    if (named := _OBJECTIVE_NAME.search(text)) and free_rows and named[1] != free_rows[0][0]:
        raise ValueError(f"the objective {named[1]} must be the first N row; move it there")
    stated = _SENSE.search(text) or _COMMENTED_SENSE.search(text)
    sense = stated[1].upper() if stated else "MIN"
    if not sense.startswith(("MIN", "MAX")):
        raise ValueError(f"the sense must be MIN or MAX, not {sense[:40]!r}")
    for understood in (_SENSE, _OBJECTIVE_NAME, _MORE_ROWS):
        text = understood.sub("", text)
    return _without_second_bounds(text), sense.startswith("MAX")


def _without_second_bounds(text: str) -> str:
    """Gurobi gives a fixed binary both FX and BV, and HiGHS takes one bound a column."""
    above, heading, bounds = text.partition("\nBOUNDS")
    fixed = set(_FIXED_BIT.findall(bounds))
    return above + heading + _BINARY.sub(lambda x: "" if x.groups() in fixed else x[0], bounds)
