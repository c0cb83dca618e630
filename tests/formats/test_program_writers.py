"""Programs as modelling tools write them: every state against the model that they were given."""

import itertools
import json

import dimod
import numpy as np
import pytest

import spimtorch
from spimtorch.formats import read_problem
from tests.helpers import FIXTURES

WRITTEN = sorted((FIXTURES / "programs").iterdir())
LP = "Maximize\n gain: {objective}\nSubject To\n {rows}\n{more}\nBinary\n a b c\nEnd\n"
MPS = """{top}NAME T
{sense}
ROWS
 N GAIN
 {kind} ROOM
COLUMNS
    M1 'MARKER' 'INTORG'
    a GAIN 5 ROOM 1
    b GAIN 4 ROOM 1
    M2 'MARKER' 'INTEND'
    c GAIN 3 ROOM 1
RHS
    RHS ROOM 2
{ranges}BOUNDS
 BV BND a
 BV BND b
{bounds}
{more}ENDATA
"""


def lp(rows="a + b + c <= 3", objective="5 a + 4 b + 3 c", more=""):
    return LP.format(rows=rows, objective=objective, more=more)


def mps(top="", sense="", kind="L", ranges="", bounds=" BV BND c", more=""):
    return MPS.format(top=top, sense=sense, kind=kind, ranges=ranges, bounds=bounds, more=more)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "model").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_problem(tmp_path / "model")

    return read


def feasible_states(problem, names):
    """The objective of each feasible state, by the values of these variables."""
    places = [problem.names.index(name) for name in names]
    return {
        tuple(state[n] for n in places): problem.objective(state)
        for state in itertools.product((0, 1), repeat=problem.size)
        if problem.is_feasible(state)
    }


def expected(objective, allowed, size=3):
    return {x: objective(*x) for x in itertools.product((0, 1), repeat=size) if allowed(*x)}


def gain(a, b, c):
    return 5 * a + 4 * b + 3 * c


@pytest.mark.parametrize("path", WRITTEN, ids=lambda path: path.name)
def test_what_pulp_pyomo_gurobi_and_docplex_write(path):
    """Written by PuLP 3.3, Pyomo 6.11, gurobipy 14 and docplex 2.32 for the model below."""

    def objective(a, b, c, d):
        constant = 0 if "pulp" in path.name else 7  # PuLP does not write it
        pairs = 3 * a * b - 2 * c * c if "quadratic" in path.name else 0
        return 5 * a + 4 * b - 3 * c + 2 * d + constant + pairs

    def allowed(a, b, c, d):
        return a + b + c + 1 <= 3 and 1 <= a + 2 * b + d <= 3

    problem = read_problem(path)
    names = sorted(name for name in problem.names if name.startswith("take"))
    assert problem.maximize and feasible_states(problem, names) == expected(objective, allowed, 4)
    assert "gurobi" not in path.name or names[0] == "take[0]"


@pytest.mark.parametrize(
    ("text", "allowed"),
    [
        (lp("room: a + b + c + 1 <= 2"), lambda a, b, c: a + b + c <= 1),
        (lp("1e+0 + a\n - 2.5 + 1e+1 b >= -1"), lambda a, b, c: a or b),
        (lp("r: -1 <= a - b - c + 1 < 1 s: c => 1"), lambda a, b, c: c),
        (lp("r: 2 >= a + b + c >= 2"), lambda a, b, c: a + b + c == 2),
        (lp("r: a + b <= 1\n empty: >= -1\n wide: c <= +inf"), lambda a, b, c: not (a and b)),
        (lp("r: a + b + a <= 2"), lambda a, b, c: not (a and b)),
        (lp("r: a + b - 2 s = 1", more="Bounds\n 0 <= s <= 0.5"), lambda a, b, c: a or b),
        (lp("r: a + b + k <= 4", more="Bounds\n k = 3"), lambda a, b, c: not (a and b)),
        (lp(more="Lazy Constraints\n l: a + c <= 1"), lambda a, b, c: not (a and c)),
        (lp(more="Bounds\n a = 1\n b <= 0"), lambda a, b, c: a and not b),
        (lp(objective="2 a + 1 + 4 b + 3 a + 3 c - 1"), lambda *x: True),
        (lp(more="Bounds\n 1 <= c <= 1\nSemi-continuous\n c").replace("b c", "b"), lambda *x: True),
        (mps(bounds=" LO BND c 1\n SC BND c 1"), lambda *x: sum(x) <= 2),
        (mps(ranges="RANGES\n    R ROOM 1\n"), lambda *x: 1 <= sum(x) <= 2),
        (mps(kind="E", ranges="RANGES\n    R ROOM -1\n"), lambda *x: 1 <= sum(x) <= 2),
        (mps(kind="G", ranges="RANGES\n    R ROOM -1\n"), lambda *x: 2 <= sum(x) <= 3),
    ],
)
def test_constants_ranges_and_bounds(read, text, allowed):
    assert feasible_states(read(text), "abc") == expected(gain, allowed)


@pytest.mark.parametrize(
    "text",
    [
        lp(objective="5 a + 4 b + 3 c + [ 6 a * b - 4 c ^ 2 ] / 2"),
        lp("k = 2", "5 a + 4 b + 3 c + 2 + [ 3 a*b + 3 b*a - 2 c*k - k^2 ]/2"),
        mps(more="QMATRIX\n    a b 3\n    b a 3\n    c c -4\n").replace("ROOM 2", "ROOM 3"),
    ],
)
def test_quadratic_objectives(read, text):
    states = expected(lambda a, b, c: gain(a, b, c) + 3 * a * b - 2 * c, lambda *x: True)
    assert feasible_states(read(text), "abc") == states


@pytest.mark.parametrize("name", ["x[a-1,2]", "x[0][1]", "inflow", "nancy", "x(1)", "info[0]"])
def test_names_are_kept(read, name):
    text = f"Maximize\n 2{name} + y\nst\n {name} + y <= 1\nBinary\n {name} y\nEnd"
    assert feasible_states(read(text), [name, "y"]) == {(0, 0): 0, (0, 1): 1, (1, 0): 2}


@pytest.mark.parametrize(
    ("text", "maximize"),
    [
        (mps(), False),
        (mps(top="*SENSE:Maximize\n"), True),
        (mps(top="*SENSE:Minimize\n"), False),
        (mps(sense="OBJSENSE MAXIMIZE"), True),
        (mps(sense="OBJSENSE\n    MAXIMIZE"), True),
        (mps(sense="OBJSENSE\nMIN\nOBJNAME GAIN"), False),
        ("Subject To\n one: a + b + c = 1\nBinary\n a b c\nEnd\n", False),
    ],
)
def test_the_sense(read, text, maximize):
    assert read(text).maximize == maximize


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lp("a + b <= 2 c\n a + c >= 1"), "line 4.*Move variables"),
        (lp("r: a = 1 -> b + c <= 1"), "line 4.*indicator"),
        (lp(more="SOS\n s: S1 :: a:1 b:2"), "line 5: the section SOS"),
        (lp("r: a + s <= 1\n q: b - s <= 0"), r"not s \(continuous\)"),
        (mps(bounds=" SC BND c 1"), r"not c \(semicontinuous\)"),
        (mps(more="SOS\n S1 s\n    a 1\n    b 2\n"), "the section SOS"),
        (mps(sense="OBJSENSE UP"), "MIN or MAX"),
        (mps(sense="OBJNAME OTHER"), "first N row"),
        (mps().replace("b GAIN 4 ROOM", "b GAIN 4 ROMO"), "ROMO"),
        (mps().replace(" N GAIN", " N GAIN 0 1 0 0\n N MORE 0 1 0 0"), "several objectives"),
        ("/* pick */\nmax: 5 a + 4 b;\nroom: a + b <= 1;\nbin a, b;\n", "lp_solve"),
        (b"DIMODBQM\x02\x00\x10", "cut off or corrupt"),
    ],
)
def test_what_would_be_lost_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_dimods_models_and_their_files(read, vartype):
    bqm = dimod.BQM({"a": 1, ("b", 1): -2, 7: 0.5}, {("a", 7): -3, (7, ("b", 1)): 2}, 0.5, vartype)
    model = dimod.QuadraticModel.from_bqm(bqm)
    exact = dimod.ExactSolver().sample(bqm)
    states = map(tuple, np.maximum(exact.record.sample, 0).tolist())
    energies = dict(zip(states, exact.record.energy, strict=True))
    for content in (
        bqm.to_file().read(),
        model.to_file().read(),
        json.dumps(bqm.to_serializable()),
    ):
        assert feasible_states(read(content), exact.variables) == energies
    assert spimtorch.solve(bqm).objective == exact.first.energy


def test_a_constrained_model_with_integers_of_0_or_1(read):
    a, b = dimod.Binary("a"), dimod.Integer("b", upper_bound=1)
    c = dimod.Integer("c", lower_bound=1, upper_bound=1)
    model = dimod.CQM()
    model.set_objective(-a - 2 * b * b)
    model.add_constraint(a + b + c + 1 <= 3)
    states = expected(lambda a, b, c: -a - 2 * b, lambda a, b, c: c and a + b <= 1)
    assert feasible_states(read(model.to_file().read()), "abc") == states
    found = spimtorch.SpimSampler().sample_cqm(model, time_limit=0.2, label="job")
    assert found.first.energy == -2 and found.info["problem_label"] == "job"
