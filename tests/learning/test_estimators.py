"""The estimators, under scikit-learn's own checks and tools."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

from spimtorch import fit
from spimtorch.learning import FittedMachine, SpimClassifier, SpimDensity

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BRIEF = {"hidden": 0, "penalty": 0}


@pytest.mark.usefixtures("rough_sampling")
@pytest.mark.parametrize("kind", [SpimDensity, SpimClassifier])
def test_scikit_learns_checks(kind):
    """Their data is continuous, so it is read through a threshold."""
    estimator = kind(2, threshold=0.5, max_steps=1, groups=False, **BRIEF)
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 35
    assert {x["check_name"]: x["exception"] for x in results if x["status"] == "failed"} == {}


def test_a_grid_search_finds_that_two_factors_need_two_components():
    generator = np.random.default_rng(0)
    rows = np.repeat(generator.random((300, 2)) < 0.5, 4, axis=1) ^ (
        generator.random((300, 8)) < 0.05
    )
    search = GridSearchCV(SpimDensity(max_steps=50, **BRIEF), {"rank": [1, 4]}, cv=2, refit=False)
    assert search.fit(rows).best_params_ == {"rank": 4}


def test_a_classifier_answers_in_the_users_columns_words_and_labels():
    kind = np.random.default_rng(0).integers(2, size=80)
    frame = pd.DataFrame({"colour": np.array(["red", "green"])[kind], "class": kind == 0})
    labels = np.array(["10", "9"])[kind]
    fitted = SpimClassifier(2, max_steps=40, **BRIEF).fit(frame, labels)
    for estimator in (fitted, pickle.loads(pickle.dumps(fitted))):
        assert estimator.predict(frame).tolist() == labels.tolist()
        rows, drawn = estimator.sample(50)
        assert set(rows["colour"]) == {"red", "green"} and rows["class"].dtype == bool
        assert set(drawn) == {"10", "9"}
    gap = pd.DataFrame({"colour": [np.nan], "class": [True]}, index=[7], dtype=object)
    assert fitted.fill(gap).loc[7, "colour"] == "red"
    assert fitted.fill_probabilities(gap).loc[7, "colour=red"] > 0.8
    every = pd.DataFrame({"colour": ["red", "green"] * 2, "class": [True, True, False, False]})
    assert np.exp(fitted.score_samples(every)).sum() == pytest.approx(1, abs=1e-5)


DAYS = pd.to_datetime(["2024-01-31", "2024-03-01"] * 10)


@pytest.mark.parametrize("labels", [DAYS.as_unit("s"), DAYS.date, DAYS.tz_localize("UTC")])
def test_times_and_pandas_types_come_back_from_a_file(labels, tmp_path):
    sizes = pd.Categorical(["small", "large"] * 10, ["small", "medium", "large"], ordered=True)
    frame = pd.DataFrame(
        {
            "size": sizes,
            "constant": pd.Categorical([1] * 20),
            "bit": pd.array([True, None, False, True] * 5),
            "day": DAYS,
        }
    )
    fitted = fit(frame, labels, rank=1, max_steps=1, categorical_columns=["day"], **BRIEF)
    fitted.save(tmp_path / "model")
    rows, drawn = FittedMachine.load(tmp_path / "model").sample_rows(50)
    assert drawn.dtype == np.asarray(labels).dtype
    assert set(drawn) == set(np.asarray(labels))
    assert rows.dtypes.drop("constant").equals(frame.dtypes.drop("constant"))
    assert rows["constant"].dtype == "category"
    assert rows.notna().all(axis=None)
    assert set(rows["day"]) == set(DAYS)
