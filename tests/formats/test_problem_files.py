import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spimtorch.formats import read_problem


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("readers") / "problem"

    def read(content, *arguments, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_problem(path, *arguments, **options)

    return read


def lines(*rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def knapsack_files(items, capacity):
    count, (values, weights) = len(items), zip(*items, strict=True)
    numbered = [(n, *item) for n, item in enumerate(items)]
    block = f"made_up\nn {count}\nc {capacity}\nz 1\ntime 0.00\n" + lines(
        *((*row, 0) for row in numbered), separator=","
    )
    return {
        "pisinger": lines((count, capacity), *items),
        "kplib": f"\n{count}\n{capacity}\n\n" + lines(*items),
        "jooken": lines([count], *numbered, [capacity]),
        "pisinger-csv": block + "-----\n",
        "mknap1": lines([1], (count, 1, 0), values, weights, [capacity]),
        "mknap2": "Some prose.\n+++++\nproblem A.DAT\n+++++\n"
        + lines((1, count), values, [capacity], weights, [99]),
    }


def quadratic_files(size, entries):
    """Each format's text, and its objective as a function of x."""
    from_one, apart = (
        [(i + 1, j + 1, q) for i, j, q in entries],
        [e for e in entries if e[0] != e[1]],
    )

    def qubo(factor):
        return lambda x: sum(q * x[i] * x[j] * (1 if i == j else factor) for i, j, q in entries)

    return {
        "maxcut": (
            lines((size, len(apart)), *((i + 1, j + 1, q) for i, j, q in apart)),
            lambda x: sum(q for i, j, q in apart if x[i] != x[j]),
        ),
        "biqmac": (lines((size, len(entries)), *from_one), qubo(2)),
        "orlib-qubo": (lines([1], (size, len(entries)), *from_one), qubo(2)),
        "qbsolv": (
            f"c made up\np qubo 0 {size} {len(entries) - len(apart)} {len(apart)}\n"
            + lines(*entries),
            qubo(1),
        ),
        "coo": (
            "# vartype=SPIN\n" + lines(*entries),
            lambda x: sum(
                q * (2 * x[i] - 1) * (1 if i == j else 2 * x[j] - 1) for i, j, q in entries
            ),
        ),
    }


SAVINGS = st.sampled_from(
    [
        str.encode,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", " \n\n").encode(),
        lambda text: text.replace(" ", "\t").rstrip().encode(),
    ]
)
ITEMS = st.lists(st.tuples(st.integers(0, 10**12), st.integers(0, 10**12)), min_size=3, max_size=9)
ENTRIES = st.lists(
    st.tuples(st.integers(0, 5), st.integers(0, 5), st.integers(-99, 99)), max_size=9
).map(lambda entries: [(0, 5, 7), (2, 2, -3), *entries])
EXAMPLES = knapsack_files([(9, 6), (11, 5), (13, 9), (15, 7)], 20) | {
    name: text
    for name, (text, _) in quadratic_files(6, [(0, 5, 7), (2, 2, -3), (1, 4, 2), (3, 1, 8)]).items()
}


@given(ITEMS, st.integers(0, 10**12), SAVINGS)
def test_knapsack_formats_are_recognised_and_read(read, items, capacity, save):
    for name, text in knapsack_files(items, capacity).items():
        problem = read(save(text))
        assert f"read as {name}:" in problem.notes[0]
        assert list(zip(problem.values, problem.weights[0], strict=True)) == items
        assert problem.capacities.tolist() == [capacity]


@given(ENTRIES, st.lists(st.integers(0, 1), min_size=6, max_size=6), SAVINGS)
def test_quadratic_formats_are_recognised_and_read(read, entries, x, save):
    for name, (text, objective) in quadratic_files(6, entries).items():
        problem = read(save(text))
        assert f"read as {name}:" in problem.notes[0]
        assert problem.objective(x) == objective(x)
        assert problem.maximize == (name in ("maxcut", "orlib-qubo"))


@given(
    st.sampled_from(sorted(EXAMPLES)),
    st.integers(0, 80),
    st.integers(0, 6),
    st.text('0123456789 \n,;.-e#"cn\0é', max_size=6),
)
def test_damaged_files_give_a_problem_or_a_message(read, name, start, length, noise):
    text = EXAMPLES[name]
    for format in (None, name, "partition", "items"):
        with suppress(ValueError):
            problem = read(text[:start] + noise + text[start + length :], format)
            assert np.isfinite(float(problem.objective(problem.fallback())))


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_truncated_file_and_a_nan_name_their_line(read, name):
    rows = EXAMPLES[name].removesuffix("-----\n").splitlines()
    if name != "coo":  # it has no count to fall short of
        with pytest.raises(ValueError, match=rf"line {len(rows) - 1}: .*truncated"):
            read("\n".join(rows[:-1]))
    rows[-2] = re.sub(r"\d+(,0)?$", r"nan\1", rows[-2])
    with pytest.raises(ValueError, match=rf"line {len(rows) - 1}: 'nan'"):
        read("\n".join(rows))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1000000000000 1\n1 2 1\n", "line 1: the number of variables.*10,000,000"),
        ("1000000000000 10\n1 2\n", "line 1: the number of items"),
        ("p qubo 0 1000000000000 1 0\n0 0 1\n", "line 1: the number of variables"),
        ("# vartype=SPIN\n0 1000000000000 1\n", "line 2: an index"),
        ("3 2\n1 2 1\n1 4 1\n", "line 3: an index must be a whole number from 1 to 3"),
        ("3 2\n0 2 1\n1 3 1\n", "line 2: an index"),
        ("3 1\n1 2 1\n1 3 1\n", "line 3: more data"),
        ("2 9\n1 2\n3 -4\n", "line 3: a weight"),
        ("0 1 2\n1 2 -1\n", "ambiguous.*coo-spin"),
        ("1\n3\n1\n0\n5\n6\n7\n2\n3\n4\n6\n", "ambiguous: it reads as partition and as mknap1"),
        ("name,value,weight\na,1,2\n", "--capacity"),
        ("1\nnan\n3\n", "line 2: 'nan'"),
        ("", "empty"),
        ("800 1600\n", "line 1 is ambiguous.*truncated"),
    ],
)
def test_bad_files_name_the_cause(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_instances_and_overrides(read):
    text = EXAMPLES["mknap2"] + "+++\nproblem B.DAT\n+++\n2 1\n5\n3 4\n1 2\n5\n"
    assert read(text).size == 4
    assert (
        read(text, instance=2).capacities.tolist()
        == read(text, instance="b").capacities.tolist()
        == [3, 4]
    )
    with pytest.raises(ValueError, match="no instance 3: the file holds 2"):
        read(text, instance=3)
    assert read(
        " ".join(EXAMPLES["mknap1"].split()[1:]), "mknap1", capacity=7
    ).capacities.tolist() == [7]
    assert read(EXAMPLES["maxcut"], "biqmac", maximize=True).objective([1] * 6) == 34
    assert read(EXAMPLES["pisinger"] + "1 1 0 1\n").size == 4


@pytest.mark.parametrize(
    "text",
    [
        "name,value,weight\ntent,1200.5,2\ncafé,3,0.25\n",
        "Packing list\n\nWEIGHT (kg);Name;Value\n2;tent;1200,5\n\n0,25;café;3\n;;\n",
        "sep=;\nItem;Profit;Weight;value/weight\ntent;1.200,5;2;600\ncafé;3;0,25;12\nTotal;1.203,5;2,25;\n",
        '"name","value","weight"\n"tent","1,200.5","2"\n"café","3","0.25"\n',
        "name\tvalue\tweight\ntent\t1 200.5\t2\ncafé\t3\t.25\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_spreadsheet_of_items(read, text, encoding):
    problem = read(text.encode(encoding), capacity=2)
    assert (problem.names, problem.values.tolist(), problem.weights.tolist()) == (
        ["tent", "café"],
        [1200.5, 3],
        [[2, 0.25]],
    )


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ('a,"1,200",2\n', "line 2: '1,200' is ambiguous"),
        ("a,1,5,2\n", "line 2: 4 cells"),
        ("a,1,2\nb,3\n", "line 3: 2 cells"),
        ("a,,2\n", "line 2: '' is not"),
        ("a,1,2\nb,1,2\nTotal,9,9\n", "looks like a total"),
    ],
)
def test_bad_items_name_the_cause(read, rows, cause):
    with pytest.raises(ValueError, match=cause):
        read("name,value,weight\n" + rows, capacity=2)


@pytest.mark.parametrize(
    "text",
    [
        "8\n2.5\n30\n",
        "8 2.5 30",
        "8, 2.5, 30\n",
        "8;2,5;30",
        "Loads\n\n8\n2,5\n30\n",
        "# loads\n8\n2.5\n30",
    ],
)
def test_a_list_of_numbers(read, text):
    assert read(text).values.tolist() == [8, 2.5, 30]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("source,target,weight\na,b,#REF!\nb,c,2\nc,a,1\n", {}, "line 2: '#REF!'"),
        ("name,value,weight\na,about 3,1\nb,2,2\nc,1,1\n", {"capacity": 3}, "line 2: 'about 3'"),
        ("person,friend\nann,bob\nbob,cy\ncy,ann\n", {}, "a header or an edge.*--no-header"),
        ("job,hours\ndig,3\ndig,4\nsow,5\n", {}, "--value-column"),
        ("9 20\n1 2\n2 3\n3 1\n", {"format": "edges"}, "a header or an edge"),
        ("1,,0\n0,2,1\n0,0,3\n", {"format": "qubo-matrix"}, "line 1, column 2 is empty"),
        ("0,1,2\n3,0,1\n2,1,0\n", {"format": "adjacency"}, "symmetric or triangular"),
        ("1 2 3 4\n5 6 7\n8 9\n10\n", {}, "--format qubo-matrix"),
        ("a,b,c,d\n1,2,3,4\n5,6,7,8\n", {"format": "partition"}, "--value-column"),
        ("p edge 3 3\ne 1 2\n", {}, "truncated"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_way_out(read, text, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, **options)


def test_flags_settle_the_doubts(read):
    assert read("person,friend\nann,bob\nbob,cy\n", header=True).names == ["ann", "bob", "cy"]
    hours = read("job,hours\ndig,3\nsow,5\nTotal,8\n", value_column="hours")
    assert hours.named([0, 1]) == {"dig": 0, "sow": 1} and "totals" in hours.notes[-1]
    assert read("4,35\n5,20\n", capacity=np.int64(9), value_column=2).values.tolist() == [35, 20]
    assert read("1 2 3 4 5\n6 7 8 9 10\n11 12\n").size == 12
    assert "nearly alike" in read("from,to\nAnn,Bob\nann,Bob\n").notes[1]
