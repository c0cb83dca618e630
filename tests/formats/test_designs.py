"""The table that `suggest` reads, and the rows that it writes to go under it."""

import csv
import io
import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spimtorch
from spimtorch.formats.designs import read_designs

WORDS = [
    "+",
    "-",
    "=A1",
    "@home",
    "-x",
    "N",
    "F",
    "T",
    "Y",
    "none",
    "a,b",
    "a;b",
    'a "b"',
    "# 2",
    "é",
]
NUMBERS = ["-0.5", "0.25", "2", "10.5", "-3"]
COLUMNS = st.sampled_from([WORDS, NUMBERS]).flatmap(
    lambda cells: st.lists(st.sampled_from(cells), min_size=2, max_size=3, unique=True)
)


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments, **options):
        (tmp_path / "tried").write_bytes(text.encode() if isinstance(text, str) else text)
        return read_designs(tmp_path / "tried", *arguments, **options)

    return read


@settings(max_examples=60)
@given(st.lists(COLUMNS, min_size=1, max_size=3), st.sampled_from(",;\t"), st.booleans())
def test_suggestions_read_back_as_the_same_designs(tmp_path_factory, levels, delimiter, header):
    mark = "," if delimiter == ";" else "."
    levels = [[cell.replace(".", mark) for cell in column] for column in levels]
    names = ["+heat", "metal", "T"][: len(levels)]
    tried = [[n + 1, *(x[n % len(x)] for x in levels), f"{n}{mark}5"] for n in range(3)]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([["Run", *names, "yield"], *tried])
    path = tmp_path_factory.getbasetemp() / "pasted"
    path.write_bytes(text.getvalue().encode())
    before = read_designs(path)
    assert [set(x) for x in before.variables.values()] == [set(x) for x in levels]

    designs = [list(design) for design in itertools.product(*levels)]
    written = before.as_text(dict(zip(names, design, strict=True)) for design in designs)
    path.write_bytes(
        (text.getvalue() + (written if header else written.partition("\n")[2])).encode()
    )
    after = read_designs(path)
    assert after.variables == before.variables and after.rows == before.rows + designs
    assert after.values == [0.5, 1.5, 2.5] + [None] * len(designs)
    numbers = [number.replace(".", mark) for number in NUMBERS]
    for cell in itertools.chain(*csv.reader(io.StringIO(written), delimiter=delimiter)):
        assert cell in numbers or not cell.startswith(("=", "+", "-", "@"))
        assert cell[1:] not in numbers or cell[0] != "'"


def test_an_added_choice_gets_the_tables_decimal_mark(read):
    table = read("molarity;yield\n0,1;45,5\n", choices={"molarity": ["0.1", "0.3"]})
    assert table.as_text([{"molarity": "0.3"}]) == "molarity;yield\n0,3;\n"


def test_a_table_of_spaces_keeps_its_empty_cells(read):
    text = 'id metal yield\n1 Au 9\n2 "white tin" 4\n'
    after = read(text + read(text).as_text([{"metal": "white tin"}]))
    assert after.rows == [["Au"], ["white tin"], ["white tin"]] and after.values == [9, 4, None]


@pytest.mark.parametrize(
    ("cells", "choices"),
    [
        ("N F S F", ("F", "N", "S")),
        ("T Y T T", ("T", "Y")),
        ("N NO N N", ("N", "NO")),
        ("Y N y 0", ("N", "Y")),
        ("0 no off none", ("0", "no", "none", "off")),
        ("1 1 1 1", ("1",)),
        ("N N N N", ("N",)),
        ("No No No No", ("No", "Yes")),
        ('1 "1,000" 1.0 1', ("1", "1,000")),
    ],
)
def test_the_choices_of_a_column(read, cells, choices):
    rows = (f"{'AB'[n % 2]},{cell},{n}" for n, cell in enumerate(cells.split()))
    assert read("\n".join(["metal,x,yield", *rows])).variables["x"] == choices


@pytest.mark.parametrize(
    ("text", "variables", "values"),
    [
        ("StdOrder,RunOrder,metal,yield\n2,1,Au,9\n1,2,Ag,4\n", ["metal"], [9, 4]),
        ("metal,yield,operator\nAu,9,day\nAg,4,night\n", ["metal", "operator"], [9, 4]),
        ("metal,Yield (%),notes\nAu,91%,\nAg,PENDING,\nCu,5.5 %,\n", ["metal"], [91, None, 5.5]),
        ("heat,out\n20,3\n40,1\n60,7\n80,2\n", ["heat"], [3, 1, 7, 2]),
        ("x,y,score\n0,2,3\n1,4,1\n", ["x", "y"], [3, 1]),
    ],
)
def test_which_columns_are_variables(read, text, variables, values):
    table = read(text)
    assert list(table.variables) == variables and table.values == values


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("metal,yield,cost\nAu,91,2.0\nAg,12,9.5\n", "'yield' or 'cost'.*--value-column"),
        ("metal,hard,wear\nAu,9,2\nAg,1,9\nAu,5,3\nAg,4,3\n", "'hard' or 'wear'"),
        ("colonies,a,d\n12,1,0\n30,0,0\n12,1,1\n45,0,1\n", "'colonies' or 'd'.*--value-column"),
        ("colonies,a,d\n12,1,-1\n30,-1,-1\n12,1,1\n45,-1,1\n", "'colonies' or 'd'"),
        ("a,b,hardness,passed\n0,1,5.5,1\n1,1,2.5,0\n", "'hardness' or 'passed'"),
        ("x,y,z\n0,2,3\n1,4,1\n", "'y' or 'z'"),
        ("Versuch,metal,yield\n1,Au,9\n2,Ag,4\n3,Cu,1\n4,Au,8\n", "'Versuch' counts the rows"),
        ("heat,yield\n40,1\n#DIV/0!,2\n", "line 3.*spreadsheet's error"),
        ("heat,yield\n40,1\n60,3\nNaN,2\n", "line 4.*among numbers"),
        ("heat,yield\n40,1\n60,3\nabout 60,2\n", "line 4.*among numbers"),
        ("metal,salt,yield\nAu,,45\nAg,acid,5\n", "line 2.*Write none"),
        ("metal,yield\nDATA,DATA\nAu,9\n", "line 2.*second header row"),
        ("metal,yield\nAu,91%\nAg,0.5\n", "% after every value"),
        ('metal;c;yield\nAu;0,1;45,5\nAg;0,2;5,1\nCu,"0,2",2\nAu,"0,2",2\n', "one separator"),
        ("metal;c;yield\nAu;1;45\nAg;2;5\nCu;1;7\nCu,2,2\n", "line 5.*one separator"),
        ("gel,yield\né,1\na,2\n".encode("cp1252") + "é,\n".encode(), "line 4 is in UTF-8"),
    ],
)
def test_a_table_with_two_readings_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_the_command_proposes_what_is_left_and_then_says_so(cli, tmp_path):
    path = tmp_path / "tried.csv"
    path.write_text("heat;stir;y\n-;-;3,5\n+;-;5\n-;+;4\n")
    out = cli("suggest", path)[1]
    assert out == "heat;stir;y\n'+;'+;\n"
    path.write_text(path.read_text() + out)
    status, _, err = cli("suggest", path)
    assert status == 1 and "all 4 designs are in the table" in err


def test_choices_that_python_takes_for_equal_are_refused():
    with pytest.raises(ValueError, match="0 and False"):
        spimtorch.Study({"depth": [0, False, "auto"]})


def test_a_constraint_on_signs_must_name_the_choice(cli, tmp_path):
    path = tmp_path / "tried.csv"
    path.write_text("a,b,y\n1,-1,3\n-1,1,5\n")
    status, _, err = cli("suggest", path, "--constraint", "a + b >= 0")
    assert status == 1 and "Write a=1" in err
    assert cli("suggest", path, "--constraint", "a=1 + b=1 >= 1")[1] == "a,b,y\n1,1,\n"
