"""A problem in any supported layout is read back as itself, or refused; never as another."""

import numpy as np
import pytest

from spimtorch.formats import read_problem, table
from spimtorch.problems import Knapsack
from tests.formats import writers

CASES = pytest.mark.parametrize(
    "cases", [writers.matrix_cases, writers.graph_cases, writers.item_cases]
)


def is_the_same(problem, case, random):
    if case.names is not None and problem.size != len(case.names):
        return False
    for x in random.integers(0, 2, (8, problem.size)):
        if isinstance(problem, Knapsack):
            found = problem.objective(x), x @ problem.weights[0]
        else:
            found = problem.objective(x)
        if case.names is not None:
            by_name = {str(name): value for name, value in problem.named(x).items()}
            if by_name.keys() != set(map(str, case.names)):
                return False
            x = np.array([by_name[str(name)] for name in case.names])
        try:
            if np.shape(found) != np.shape(case.objective(x)) or not np.allclose(
                found, case.objective(x)
            ):
                return False
        except ValueError:  # of another size
            return False
    return True


def faults(cases, seed, path):
    random = np.random.default_rng(seed)
    for case in cases(random):
        path.write_bytes(content := writers.as_file(case.content, random))
        for options in (case.given, case.options):
            try:
                if not is_the_same(problem := read_problem(path, **options), case, random):
                    yield case.layout, f"misread as {problem.format}", options, content
            except ValueError as error:
                if options is case.options:
                    yield case.layout, str(error), options, content


@CASES
@pytest.mark.parametrize("seed", range(8))
def test_a_file_is_itself_or_refused_and_itself_with_its_flags(cases, seed, tmp_path):
    assert list(faults(cases, seed, tmp_path / "problem")) == []


@CASES
def test_the_compiled_reader_agrees(cases, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "LARGE", 0)
    assert list(faults(cases, 99, tmp_path / "problem")) == []
