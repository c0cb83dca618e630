"""LP, MPS and the formats of constrained selections, with answers worked out by hand."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest

from spimtorch.formats import read_problem

LP = """\\ a plan
Maximize
 value: 3 oak + 2 elm + 4 ash + [ 6 oak * elm - 2 ash ^ 2 ] / 2 + 10
Subject To
 room: 2 oak + 2 elm + 3 ash <= 4
Binary
 oak elm ash
End
"""
MPS = """NAME plan
ROWS
 N cost
 G some
COLUMNS
 M 'MARKER' 'INTORG'
 x cost 5 some 1
 y cost 3 some 1
 z cost 4 some 1
 M 'MARKER' 'INTEND'
RHS
 R some 2
BOUNDS
 UP B x 1
 FX B y 0
 UP B z 1
ENDATA
"""
PAIRS = list(itertools.combinations(range(4), 2))
FILES = {
    "lp": (LP, 18, [1, 1, 0]),
    "mps": (MPS, 9, [1, 0, 1]),
    "qkp": (
        "tiny\n4\n1 2 3 4\n9 0 0\n1 0\n2\n\n0\n5\n2 3 2 3\n\nComments\n\nDensity : 50 %\n",
        12,
        [1, 1, 0, 0],
    ),
    "diversity": (
        "4 2\n" + "".join(f"{i} {j} {i * j + 0.5}\n" for i, j in PAIRS),
        6.5,
        [0, 0, 1, 1],
    ),
    "market-split": ("# two rows\n2 4\n1 2 4 8 10\n3 1 1 5 6\n", 0, [0, 1, 0, 1]),
}


@pytest.mark.parametrize("format", FILES)
@pytest.mark.parametrize("named", [False, True])
def test_each_format_is_recognised_and_solved(cli, format, named):
    text, objective, solution = FILES[format]
    Path("problem").write_bytes(text.replace("\n", "\r\n").encode())
    found = json.loads(cli("solve", "problem", "--json", *["--format", format] * named)[1])
    assert (found["format"], found["objective"], found["solution"]) == (format, objective, solution)


@pytest.mark.parametrize(
    ("format", "text", "cause"),
    [
        ("lp", LP.replace(" oak elm ash", " oak elm"), r"not ash \(continuous\)"),
        ("lp", LP.replace("Binary", "General"), r"oak \(integer, from 0 to inf\)"),
        ("lp", LP.replace("3 ash <=", "[ oak * ash ] <="), "line 5: the constraint is not linear"),
        ("lp", LP[:-5], "truncated"),
        ("mps", MPS.replace("UP B z 1", "UP B z 3"), r"z \(integer, from 0 to 3\)"),
        ("qkp", FILES["qkp"][0].replace("2 3 2 3", "2 3 2 3 7"), "more data"),
        ("diversity", FILES["diversity"][0].replace("2 3", "1 2"), "each stand once"),
        ("market-split", "2 4\n1 2 4 8 10\n3 1\n", "truncated"),
    ],
)
def test_what_cannot_be_solved_is_named(tmp_path, format, text, cause):
    (tmp_path / "problem").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_problem(tmp_path / "problem", format)


def test_solutions_are_written_and_read_back_by_name(cli):
    Path("plan.lp").write_text(LP)
    _, out, _ = cli("solve", "plan.lp", "--solutions", 2, "--output", "best.csv")
    assert "solution 2, objective 13" in out and "gap: " in out
    header, *rows = Path("best.csv").read_text().splitlines()
    assert header == "name,solution,solution_2"
    Path("start.csv").write_text("\n".join([header, *rows[::-1]]))
    Path("bits").write_text("1 1 0\n")
    for start in ("start.csv", "bits"):
        assert "found by: given" in cli("solve", "plan.lp", "--start", start)[1]
    Path("start.csv").write_text("name,solution\noak,1\nelm,1\nyew,0")
    assert "'ash', 'yew'" in cli("solve", "plan.lp", "--start", "start.csv")[2]


def test_a_portfolio_from_prices_or_returns_in_either_order(cli):
    generator = np.random.default_rng(0)
    returns = 0.02 * generator.normal(size=(28, 6)) + 0.03 * generator.normal(size=(28, 1))
    prices = 50 * np.cumprod(np.vstack([np.ones(6), 1 + returns]), axis=0)
    for name, values, step in (("returns", returns, 1), ("prices", prices, -1)):
        lines = [f"2024-01-{n + 1:02},{','.join(map(str, row))}" for n, row in enumerate(values)]
        Path(name).write_text("\n".join(["Date,A,B,C,D,E,T", *lines[::step]]))
    shares = np.array([x for x in itertools.product((0, 0.5), repeat=6) if sum(x) == 1])
    worth = shares @ returns.mean(0) - 3 * np.einsum(
        "si,ij,sj->s", shares, np.cov(returns.T), shares
    )
    words = "--assets", 2, "--risk-aversion", 3, "--factors", 6, "--json"
    for given in (["returns"], ["prices", "--format", "prices"]):
        assert json.loads(cli("solve", *given, *words)[1])["objective"] == pytest.approx(
            worth.max()
        )
    assert "--format prices" in cli("solve", "prices", *words)[2]
    assert "are these prices" in cli("solve", "prices", "--format", "returns", *words)[2]
    Path("summed").write_text(Path("returns").read_text() + "\nTotal,1,1,1,1,1,1")
    assert "line 30: 'Total' is not a time" in cli("solve", "summed", *words)[2]
    assert "1 factors" in cli("solve", "returns", "--assets", 2)[2]


@pytest.mark.parametrize("terms", ["2 (oak + elm)", "2(oak+elm)", "2 {oak + elm}", "2 (oak) + elm"])
def test_brackets_around_terms_are_refused(tmp_path, terms):
    (tmp_path / "problem").write_text(LP.replace("2 oak + 2 elm + 3", f"{terms} + 3"))
    with pytest.raises(ValueError, match="multiply them out"):
        read_problem(tmp_path / "problem")


@pytest.mark.parametrize(
    ("bounds", "objective"),
    [(" FX B y 0\n BV B y  \n", 9), (" BV B y\n FX B y 0\n", 9), (" FX B y 1\n BV B y\n", 7)],
)
def test_a_binary_that_is_also_fixed(cli, bounds, objective):
    Path("problem").write_text(MPS.replace(" FX B y 0\n", bounds))
    assert json.loads(cli("solve", "problem", "--json")[1])["objective"] == objective
