"""The text of an LP file, rewritten into the part of CPLEX's dialect that HiGHS reads rightly."""

import re
from collections.abc import Iterator

_SECTION = re.compile(
    r"^[ \t]*(?:(?P<rows>subject[ \t]+to|such[ \t]+that|s\.t\.|st\.?"
    r"|lazy[ \t]+constraints(?:[ \t]+[123][ \t]*$)?|user[ \t]+cuts)"
    r"|(?P<refused>sos|general[ \t]+constraints|pwl(?:obj)?)(?=[ \t]*$)"
    r"|bounds?|bin|binary|binaries|gen|generals?|integers?|semis?|semi-continuous|end)(?!\S)",
    re.IGNORECASE | re.MULTILINE,
)
_COMMENT = re.compile(r"\\.*")
_NUMBER = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?\b)"
_COMPARISON = r"[<>]=?|=[<>]?"
_LABEL = r"[^\s:<>=]+[ \t]*:"
_ROW = re.compile(
    rf"\s*(?:{_LABEL})?\s*(?:(?P<bound>[-+]?\s*{_NUMBER})\s*(?P<first>{_COMPARISON}))?"
    rf"(?P<terms>[^<>=:\[\]]*)(?P<last>{_COMPARISON})\s*(?P<limit>[-+]?\s*{_NUMBER})"
    rf"(?=[ \t]*(?:\n|\Z|{_LABEL}))",
    re.IGNORECASE,
)
_CONSTANT = re.compile(rf"(?:\A|[-+])[-+\s]*{_NUMBER}\s*(?=[-+]|\Z)", re.IGNORECASE)
_IN_A_NAME = r"[^\s:+\-*/^<>=\[\]]"
# HiGHS takes Gurobi's take[0] for a quadratic term, and the start of "inflow" for a number.
_AWKWARD_NAME = re.compile(
    rf"(?<![^\s:+\-*/^<>=\[])(?P<factor>{_NUMBER}(?<![a-z]))?+(?P<name>"
    rf"(?![\d.]){_IN_A_NAME}++(?:\[[^\s\[\]]*\]{_IN_A_NAME}*)+"
    rf"|(?!inf(?:inity)?(?!{_IN_A_NAME}))(?:inf|nan){_IN_A_NAME}*)",
    re.IGNORECASE,
)


def plain_lp(text: str) -> tuple[str, dict[str, str]]:
    """The text for HiGHS, and the file's own name for each alias in it."""
    text, names = _with_aliases(_COMMENT.sub("", text))
    headings = list(_SECTION.finditer(text))
    if not headings:
        raise ValueError("it has none of the sections of an LP file")
    objective = text[: headings[0].start()]
    if "multi-objectives" in objective.lower():
        raise ValueError("it has several objectives; write their weighted sum as one")
    rows: list[str] = []
    declarations = []
    ends = [heading.start() for heading in headings[1:]] + [len(text)]
    for heading, end in zip(headings, ends, strict=True):
        if heading["rows"]:
            rows += _rows(text, heading.end(), end)
        elif not heading["refused"]:
            declarations.append(text[heading.start() : end])
        elif text[heading.end() : end].strip():
            raise ValueError(
                f"line {_line_at(text, heading.end())}: the section {heading['refused']} cannot "
                "be solved; state it as linear constraints"
            )
    sections = [objective.strip() or "Minimize", "Subject To", *rows, *declarations]
    return "\n".join(sections), names


def _with_aliases(text: str) -> tuple[str, dict[str, str]]:
    if not re.search(r"\w\[|inf|nan", text, re.IGNORECASE):
        return text, {}
    prefix = "alias"
    while prefix in text:
        prefix += "_"
    aliases: dict[str, str] = {}

    def alias(found: re.Match[str]) -> str:
        short = aliases.setdefault(found["name"], f"{prefix}{len(aliases)}")
        return f"{found['factor'] or ''} {short}"

    return _AWKWARD_NAME.sub(alias, text), {short: name for name, short in aliases.items()}


def _rows(text: str, start: int, end: int) -> Iterator[str]:
    """Each constraint as `terms <= number`. HiGHS drops a constant that stands among the terms."""
    while row := _ROW.match(text, start, end):
        constants = _CONSTANT.findall(row["terms"])
        constant = sum(map(_signed, constants))
        terms = (_CONSTANT.sub("", row["terms"]) if constants else row["terms"]).strip()
        sides = [(_sense(row["last"]), row["limit"])]
        if row["bound"]:
            sides.append(({"<=": ">=", ">=": "<=", "=": "="}[_sense(row["first"])], row["bound"]))
        for sense, limit in sides:
            yield f" {terms} {sense} {_signed(limit) - constant!r}"
        start = row.end()
    if rest := text[start:end].lstrip():
        line = _line_at(text, end - len(rest))
        raise ValueError(
            f"line {line}: the constraint is not linear terms, then <=, >= or =, then a number. "
            "Move variables to the left, and state a quadratic or indicator constraint linearly"
        )


def _sense(comparison: str) -> str:
    """In an LP file, < means <=."""
    return "<=" if "<" in comparison else ">=" if ">" in comparison else "="


def _signed(text: str) -> float:
    signs, digits = re.findall(r"([-+\s]*)(\S+)", text)[0]
    return (-1) ** signs.count("-") * float(digits)


def _line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1
