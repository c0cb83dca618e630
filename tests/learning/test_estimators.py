"""The estimators, under scikit-learn's own checks and tools."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

from spimtorch.learning import SpimClassifier, SpimDensity

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BRIEF = {"hidden": 0, "penalty": 0}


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
