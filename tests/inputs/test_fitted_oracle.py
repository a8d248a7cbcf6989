"""A fitted scikit-learn estimator as the oracle."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, assert_identical, estimate, every_estimator, small_budget
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import skbv

pytestmark = [small_budget, pytest.mark.filterwarnings("error:X (has|does not have valid) feature")]
RNG = np.random.default_rng(0)
X = pd.DataFrame({"a": RNG.normal(size=60), "b": RNG.normal(5, 3, size=60)})
Y = 2 * X["a"] - X["b"]
LOGIT = make_pipeline(StandardScaler(), LogisticRegression()).fit(X, Y > -5)


def logit_slopes(rows):
    chance = LOGIT.predict_proba(rows)[:, 1:]
    return chance * (1 - chance) * LOGIT[-1].coef_ / LOGIT[0].scale_


@every_estimator
def test_a_classifier_gives_the_slopes_of_its_second_class(estimator):
    result = estimate(estimator, LOGIT, X[:3])
    assert_close(result, logit_slopes(X[:3]))
    np.testing.assert_allclose(result.value, logit_slopes(X[:3]), rtol=1e-4)


@pytest.mark.parametrize("fitted_on", [X, X.to_numpy()], ids=["frame", "array"])
@pytest.mark.parametrize("x", [X[:2], X.to_numpy()[:2], X.iloc[0], {"a": 1, "b": 2}, [1, 2]])
def test_any_form_of_x_reaches_the_model_as_it_was_fitted(fitted_on, x):
    result = skbv.gradient(LinearRegression().fit(fitted_on, Y), x)
    np.testing.assert_allclose(np.atleast_2d(result)[0], [2, -1])


def test_columns_are_matched_by_name_and_keep_their_dtypes():
    table = X.assign(town=np.resize(["u", "v"], 60), flag=X["a"] > 0)
    encode = make_column_transformer((OneHotEncoder(), ["town", "flag"]), remainder="passthrough")
    model = make_pipeline(encode, LinearRegression()).fit(table, Y + 3 * table["flag"])
    slopes = skbv.gradient(model, table.iloc[:4, ::-1].assign(note="unused")).average().value
    assert slopes.to_dict() == pytest.approx({"flag": 3, "b": -1, "a": 2})


def test_several_classes_and_one_input():
    model = LogisticRegression().fit(X[["a"]], pd.qcut(X["a"], 3, ["low", "mid", "top"]))
    slopes = skbv.gradient(model, 0.0).value
    assert slopes.index.tolist() == ["low", "mid", "top"]
    assert (slopes["low"] < 0 < slopes["top"], slopes.sum()) == (True, pytest.approx(0, abs=1e-9))


def test_it_stays_fitted_in_a_clone():
    slopes = skbv.BaselineFD(LOGIT, d=1e-4, budget=4)
    np.testing.assert_allclose(clone(slopes).fit_transform(X), logit_slopes(X), rtol=1e-6)


@pytest.mark.slow
def test_it_stays_fitted_in_a_search():
    pipeline = make_pipeline(skbv.BaselineFD(LOGIT, budget=4), LinearRegression())
    search = GridSearchCV(pipeline, {"baselinefd__d": [1e-4, 3]}, cv=2, error_score="raise")
    assert search.fit(X, logit_slopes(X)[:, 0]).best_params_ == {"baselinefd__d": 1e-4}


def test_it_resumes_from_a_checkpoint(tmp_path):
    first, again = (skbv.gradient(LOGIT, X[:2], checkpoint=tmp_path / "run.db") for _ in "ab")
    assert_identical(first, again)


def test_what_is_no_oracle():
    with pytest.raises(NotFittedError):
        skbv.gradient(LinearRegression(), X)
    with pytest.raises(TypeError, match="has no predict"):
        skbv.gradient(StandardScaler().fit(X), X)
    with pytest.raises(skbv.OracleError, match=r"lacks the columns \['b'\]"):
        skbv.gradient(LOGIT, X[["a"]])
