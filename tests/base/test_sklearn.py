import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import (
    PAPER,
    Recording,
    assert_identical,
    every_estimator,
    noisy,
    sine_sum,
    small_budget,
)
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.utils.estimator_checks import parametrize_with_checks

from skbv import AdaptiveFD, BaselineFD, TwoDecayWeightedFD
from skbv.strategies import Direct

pytestmark = small_budget
FRAME = pd.DataFrame({"a": [0.1, 0.5, 0.9], "b": [2.0, 1.0, 0.0]}, index=["u", "v", "w"])
ONE_POINT = "a 1-D input is one point"


class Oracle:
    """A function's repr holds its address, which would give each test worker other test names."""

    def __call__(self, x, rng):
        return sine_sum(x, rng)

    def __repr__(self):
        return "sine_sum"


@parametrize_with_checks(
    [
        *(estimator(Oracle(), d=0.5, budget=40) for estimator in PAPER),
        BaselineFD(Oracle(), d=0.5, budget=4, inputs=[0]),
        AdaptiveFD(Oracle(), budget=8, max_rounds=1, inputs=[-1]),
        AdaptiveFD(Oracle(), budget=44, pilot_rows=1, min_step=0.01, random_state=0),
        BaselineFD(Oracle(), budget=100, pilot_rows=1, warm_start=True, random_state=0),
        AdaptiveFD(Oracle(), budget=44, max_rounds=1),  # the checks make thousands of estimates
    ],
    expected_failed_checks=lambda _: {"check_fit1d": ONE_POINT, "check_fit2d_predict1d": ONE_POINT},
)
@pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")
@pytest.mark.slow
def test_estimator_checks(estimator, check):
    check(estimator)


@every_estimator
def test_clone_and_pickle(estimator):
    fitted = estimator(sine_sum, budget=100, random_state=0).fit([1, 2])
    before = pickle.dumps(fitted)
    result = fitted.estimate()
    assert pickle.dumps(fitted) == before
    assert_identical(pickle.loads(before).estimate(), result)
    assert_identical(clone(fitted).fit([1, 2]).estimate(), result)
    assert_identical(pickle.loads(pickle.dumps(result)), result)


def test_pandas_output_in_a_column_transformer():
    gradients = BaselineFD(lambda x: x[0] * x[1], d=1, budget=4)
    columns = ColumnTransformer([("slope", gradients, ["b", "a"])]).set_output(transform="pandas")
    expected = FRAME.set_axis(["slope__d_b", "slope__d_a"], axis=1)
    pd.testing.assert_frame_equal(columns.fit_transform(FRAME.assign(other=1)), expected)


def test_several_outputs_are_laid_side_by_side():
    gradients = BaselineFD(lambda x: {"sum": x.sum(), "first": x[0]}, d=1, budget=4)
    table = gradients.set_output(transform="pandas").fit_transform(FRAME)
    expected = {"d_sum_d_a": 1, "d_sum_d_b": 1, "d_first_d_a": 1, "d_first_d_b": 0}
    assert table.loc["v"].to_dict() == pytest.approx(expected)


@pytest.mark.slow
def test_grid_search_over_k_in_a_pipeline():
    X = np.random.default_rng(0).uniform(-2, 2, (30, 1))
    oracle = noisy(lambda x: x[:, 0] ** 2, sd=5)
    gradients = TwoDecayWeightedFD(oracle, d=1, budget=400, vectorized=True, random_state=0)
    grid = {"twodecayweightedfd__K": [0.2, 8]}
    search = GridSearchCV(make_pipeline(gradients, LinearRegression()), grid, cv=3).fit(X, X[:, 0])
    assert search.best_params_ == {"twodecayweightedfd__K": 8}
    assert search.best_score_ > 0.9


def test_reordered_columns_are_never_misread():
    fitted = BaselineFD(lambda x: x[0] ** 2, d=1, budget=4).fit(FRAME)
    with pytest.raises(ValueError, match="same order"):
        fitted.transform(FRAME[["b", "a"]])
    pd.testing.assert_frame_equal(fitted.estimate(FRAME[["b", "a"]]).value, fitted.estimate().value)
    numbered = FRAME.set_axis([0, 1], axis=1)
    np.testing.assert_array_equal(
        fitted.fit(numbered).transform(numbered[[1, 0]]), fitted.transform(numbered)
    )


def test_pandas_output_for_one_point_as_a_series():
    gradients = BaselineFD(lambda x: x[0] * x[1], d=1, budget=4).set_output(transform="pandas")
    expected = pd.DataFrame({"d_a": [1.0], "d_b": [0.5]}, ["v"])
    pd.testing.assert_frame_equal(gradients.fit_transform(FRAME.loc["v"]), expected)
    pd.testing.assert_frame_equal(gradients.transform(FRAME.loc["v", ::-1]), expected)


@pytest.mark.parametrize(
    ("output", "strategy", "names"),
    [
        (1.0, "central", ["d_a", "d_b"]),
        ({"u": 1, "v": 2}, "central", ["d_u_d_a", "d_u_d_b", "d_v_d_a", "d_v_d_b"]),
        (np.ones((1, 2)), "spsa", ["d_y0_0_d_a", "d_y0_0_d_b", "d_y0_1_d_a", "d_y0_1_d_b"]),
        (1.0, "hessian", ["d_a_d_a", "d_a_d_b", "d_b_d_a", "d_b_d_b"]),
        ({"u": 1, "v": 2}, Direct(), ["u", "v"]),
    ],
)
def test_feature_names_are_right_before_any_transform(output, strategy, names):
    calls = []

    def oracle(x, *delta):
        calls.append(x)
        return output

    union = make_union(BaselineFD(oracle, d=1, budget=18, strategy=strategy)).fit(FRAME)
    assert not calls
    for _ in range(2):
        assert union.get_feature_names_out().tolist() == [f"baselinefd__{name}" for name in names]
    np.testing.assert_array_equal(calls, FRAME[:1])
    assert union.transform(FRAME).shape == (3, len(names))


@pytest.mark.parametrize("in_pipeline", [False, True])
def test_a_notebooks_display_runs_nothing(in_pipeline):
    oracle = Recording(lambda x, rng: {"u": 1, "v": 2})
    gradients = BaselineFD(oracle, d=1, budget=4)
    shown = (make_pipeline(gradients) if in_pipeline else gradients).fit(FRAME)
    assert "BaselineFD" in shown._repr_mimebundle_()["text/html"]
    assert not oracle.points
    assert len(shown.get_feature_names_out()) == 4


def test_polars_in_and_out():
    gradients = BaselineFD(lambda x: x[0] * x[1], d=1, budget=4).set_output(transform="polars")
    table = gradients.fit_transform(pl.DataFrame(FRAME.to_dict("list")))
    assert table.columns == ["d_a", "d_b"]
    np.testing.assert_allclose(table, FRAME[["b", "a"]], atol=1e-12)
