"""`minimize`, `Study` and `spimtorch suggest`."""

import csv
import io
import itertools
from pathlib import Path

import numpy as np
import pytest
import torch

import spimtorch
from spimtorch.problems import Constraint
from spimtorch.search import NoDesignLeft
from spimtorch.search.blackbox.surrogate import Posterior
from tests.helpers import all_states, dense_energies, random_model

PLANTED = random_model(14, 2).requires_grad_(False)
VARIABLES = {
    "coat": (False, True),
    "metal": ["Au", "Ag", "=Cu"],
    "nm": [10, 20.5, 40],
    "a-b": (0, 1),
    "c": (0, 1),
}


def planted(bits):
    return PLANTED(torch.as_tensor(2 * bits - 1))


def named(design):
    return (design["nm"] - 20) ** 2 / 100 + (design["metal"] != "Ag") - design["coat"] * design["c"]


@pytest.mark.parametrize("rank", [None, 14])
def test_it_finds_a_planted_optimum_in_a_hundredth_of_the_states(rank):
    result = spimtorch.minimize(planted, 14, 150, rank=rank)
    assert result.objective == pytest.approx(dense_energies(PLANTED, all_states(14)).min().item())
    assert result.objective == planted(result.solution)
    assert len({tuple(x) for x in result.study.designs}) == result.evaluations == 150


@pytest.mark.parametrize("maximize", [False, True])
def test_the_surrogate_finds_the_rank_and_predicts_new_states(maximize):
    generator, study = np.random.default_rng(0), spimtorch.Study(14, maximize=maximize)
    bits = generator.integers(2, size=(300, 14))
    study.tell(bits, 1e6 + 1e3 * (planted(bits).numpy() + 0.05 * generator.normal(size=300)))
    h, states = study.surrogate(), all_states(14)[::37]
    assert h.rank == 2
    fitted = ((-1 if maximize else 1) * h(states) - 1e6) / 1e3
    assert (fitted - PLANTED(states)).square().mean().sqrt() < 0.1 * PLANTED(states).std()


def test_the_draws_spread_as_a_linear_regressions_estimate_does():
    generator = np.random.default_rng(0)
    bits = generator.integers(2, size=(400, 3))
    posterior = Posterior(
        bits, (2 * bits - 1) @ [3.0, -2, 1] + generator.normal(size=400), 3, generator
    )
    slopes = -np.array([posterior.draw().bias for _ in range(2000)])
    assert posterior.noise == pytest.approx(1, abs=0.2)
    np.testing.assert_allclose(slopes.mean(0), [3, -2, 1], atol=4 / 400**0.5)
    np.testing.assert_allclose(slopes.std(0), 400**-0.5, rtol=0.15)


def test_every_design_obeys_the_constraints_until_none_is_left():
    rules = ["coat + 2*a-b + c <= 2", "metal=Au - nm=40 + coat=False == 1"]
    allowed = [
        x
        for x in (
            dict(zip(VARIABLES, x, strict=True)) for x in itertools.product(*VARIABLES.values())
        )
        if x["coat"] + 2 * x["a-b"] + x["c"] <= 2
        and (x["metal"] == "Au") - (x["nm"] == 40) + (not x["coat"]) == 1
    ]
    result = spimtorch.minimize(named, VARIABLES, 100, constraints=rules)
    assert result.stopped_by == "exhausted" and result.objective == min(map(named, allowed))
    assert sorted(map(str, result.study.designs)) == sorted(map(str, allowed))
    with pytest.raises(NoDesignLeft):
        spimtorch.minimize(sum, 3, 5, constraints=[Constraint([2, 2, 2], equals=3)])


def test_batches_are_distinct_from_each_other_and_from_failures():
    study = spimtorch.Study(
        14, one_hot=[range(4)], constraints=[Constraint(np.ones(14), equals=5)], noisy=True
    )
    first = study.ask(12)
    study.tell(first, [None, float("nan"), *map(planted, first[2:])])
    later = study.ask(10) + study.ask(10)
    assert len({tuple(x) for x in [*first[:2], *later]}) == 22 and len(study.pending) == 20
    assert all(x[:4].sum() == 1 and x.sum() == 5 for x in first + later)


def test_noisy_values_may_be_measured_again_and_luck_does_not_win():
    generator = np.random.default_rng(0)
    result = spimtorch.minimize(lambda x: x.sum() + generator.normal(), 4, 80, noisy=True)
    assert result.evaluations == 80 and not result.solution.any() and abs(result.objective) < 0.7


@pytest.mark.parametrize("trouble", [KeyboardInterrupt, RuntimeError])
def test_a_broken_study_goes_on_as_the_unbroken_one(tmp_path, trouble):
    calls = []

    def fragile(design):
        calls.append(design)
        if len(calls) == 15:
            raise trouble
        return None if design["nm"] == 40 and design["c"] else named(design) + 1e-7 / 3

    try:
        study = spimtorch.minimize(fragile, VARIABLES, 25, path=tmp_path / "log.csv").study
    except RuntimeError as error:
        study = error.study
    assert len(study.values) == 15 and study.pending == calls[-1:]
    resumed = spimtorch.minimize(fragile, VARIABLES, 25, path=tmp_path / "log.csv").study
    assert len(calls) == 26
    whole = spimtorch.minimize(fragile, VARIABLES, 25).study
    assert resumed.designs == whole.designs
    np.testing.assert_array_equal(resumed.values, whole.values)
    with pytest.raises(ValueError, match="more columns"):
        spimtorch.Study({"c": (0, 1)}, path=tmp_path / "log.csv")


def test_suggest_reads_a_table_and_leaves_it_alone(cli):
    generator = np.random.default_rng(0)
    designs = list(itertools.product(["No", "Yes"], ["Au", "Ag", "Cu"], "01", "01", "01"))
    best = ("Yes", "Ag", "1", "0", "1")
    designs = [x for x in map(tuple, generator.permutation(designs)) if x != best][:40]
    values = ["failed", "", *(f"{sum(np.array(x) == best)},5" for x in designs[2:])]
    rows = (f"{n};{';'.join(x)};{y}" for n, (x, y) in enumerate(zip(designs, values, strict=True)))
    Path("tried.csv").write_text(text := "id;coat;metal;a;b;c;yield\n" + "\n".join(rows))
    words = "--maximize", "--count", 3, "--plot", "best.png", "--model", "fit.safetensors"
    status, out, err = cli("suggest", "tried.csv", *words)
    header, *new = csv.reader(io.StringIO(out), delimiter=";")
    assert status == 0 and "38 measured, 1 failed, 1 awaited" in err and header[-1] == "yield"
    assert tuple(new[0][1:6]) == best and len({tuple(x[1:6]) for x in new} - set(designs)) == 3
    assert spimtorch.load("fit.safetensors").num_spins == 7 and Path("best.png").exists()
    rules = "--choices", "metal=Au,Ag,Cu,Pt", "--constraint", "metal=Pt + coat >= 2"
    assert ";Yes;Pt;" in cli("suggest", "tried.csv", *rules)[1]
    for words, cause in [
        (["--output", "tried.csv"], "overwrite"),
        (["--constraint", "a + tin <= 1"], "cannot read '+ tin'"),
        (["--choices", "metal=Au,Ag"], "'Cu' is none of"),
        (["--value-column", "metal", "--ignore-column", "yield"], "line 2"),
    ]:
        assert cause in cli("suggest", "tried.csv", *words)[2]
    assert Path("tried.csv").read_text() == text
    Path("empty.csv").write_text("a,b,c,value\n")
    assert len(set(cli("suggest", "empty.csv", "--count", 8)[1].splitlines())) == 9
