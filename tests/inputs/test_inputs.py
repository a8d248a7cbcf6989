"""Points, bounds and settings."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ALL,
    GRADIENT_STRATEGIES,
    Recording,
    assert_close,
    estimate,
    every_estimator,
    paper_estimators,
    sine_sum,
    small_budget,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds
from sklearn.exceptions import NotFittedError

from skbv import AdaptiveFD, BaselineFD, TwoDecayWeightedFD

pytestmark = small_budget


@pytest.mark.parametrize(
    ("params", "x", "message"),
    [
        ({}, [1, np.nan], "NaN.*'x1'"),
        ({}, pd.DataFrame({"a": [1, np.inf]}, ["u", "v"]), "'a' in row v"),
        ({}, {"a": 1, "b": None}, "NaN.*'b'"),
        ({}, {"a": "big"}, "real numbers"),
        ({}, [], "0 feature"),
        ({}, pd.Series([1, 2], ["a", "a"]), "repeats"),
        ({"budget": 3}, [1, 2], "budget=3 is too small.*at least"),
        ({"budget": 1e12}, 1, "limit of 100,000,000"),
        ({"budget": 10.5}, 1, "whole number"),
        ({"strategy": "centrl"}, 1, "Did you mean 'central'"),
        ({"strategy": "direct"}, 1, r"Direct\(q1, q2\)"),
        ({"on_failure": "ignore"}, 1, "'raise', 'skip'"),
        ({"call_with": "kwargs"}, 1, "'keywords'"),
        ({"call_with": "keywords"}, [1, 2], "labels"),
        ({"vectorized": "yes"}, 1, "True or False"),
        ({"random_state": -1}, 1, "random_state=-1"),
        ({"n_jobs": 0}, 1, "n_jobs=0"),
        ({"progress": "on"}, 1, "progress='on'"),
        ({"bounds": (2, 3)}, 1, "outside its bounds"),
        ({"bounds": (3, 0)}, 1, "low <= high"),
        ({"bounds": [(0, 1)] * 3}, [0, 0], "each of the 2"),
        ({"bounds": {"c": (0, 1)}}, {"a": 1}, "'c'.*not among"),
    ],
)
@every_estimator
def test_bad_input_is_named_before_any_call(estimator, params, x, message):
    with pytest.raises(ValueError, match=message):
        estimator(Recording(fail_from=0), **params).fit(x)


@pytest.mark.parametrize("d", [0, -1, np.nan, "best", [1, 2, 3], {"a": 1}])
def test_bad_d(d):
    with pytest.raises(ValueError, match="d must"):
        BaselineFD(sine_sum, d=d).fit({"a": 1, "b": 2})


def test_a_step_lost_to_rounding():
    with pytest.raises(ValueError, match=r"lost to rounding.*d='auto'"):
        BaselineFD(sine_sum, d=1e-3).fit(1e16)
    with pytest.raises(ValueError, match="lost to rounding"):
        AdaptiveFD(sine_sum, max_step=1e-3).fit(1e16)


def test_missing_fit_or_oracle():
    with pytest.raises(NotFittedError):
        BaselineFD(sine_sum).estimate()
    with pytest.raises(TypeError, match="study"):
        BaselineFD(None).fit(1.0).estimate()


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 2), (1, None)],
        np.array([[0, 2], [1, np.inf]]),
        Bounds([0, 1], [2, np.inf]),
        {"b": (1, None), "a": (0, 2)},
    ],
)
def test_forms_of_bounds(bounds):
    with pytest.raises(ValueError, match=r"'b' is 0.5, outside its bounds \(1, inf\)"):
        BaselineFD(sine_sum, bounds=bounds).fit({"a": 1, "b": 0.5})


@given(
    st.sampled_from(ALL),
    st.sampled_from([*GRADIENT_STRATEGIES, "second"]),
    st.lists(st.sampled_from([0, 1e-9, 0.01, 0.4, 1]), min_size=1, max_size=3),
    st.floats(1e-3, 1e3),
    st.integers(30, 300),
)
@pytest.mark.filterwarnings("ignore::skbv.exceptions.SkbvWarning")
@pytest.mark.slow
def test_bounds_and_budget_are_never_passed(estimator, strategy, shares, width, budget):
    oracle, low = Recording(), 0.1
    x = low + width * np.array(shares)
    params = {"strategy": strategy, "bounds": (low, low + width), "budget": budget}
    result = estimate(estimator, oracle, x, **params)
    assert len(oracle.points) == result.n_evaluations <= budget
    assert low <= np.min(oracle.points) <= np.max(oracle.points) <= low + width
    assert np.isfinite(result.value).all()


@paper_estimators
@pytest.mark.parametrize("strategy", ["central", "backward", "gaussian"])
def test_a_d_too_wide_either_way_is_refused_with_the_largest_that_fits(estimator, strategy):
    oracle = Recording()
    params = {"strategy": strategy, "bounds": (0, 4), "budget": 300}
    with pytest.raises(ValueError, match="largest d that fits") as refusal:
        estimate(estimator, oracle, [3.0, 0.7], d=50, **params)
    assert not oracle.points
    largest = float(re.search(r"fits is (\S+)\. ", str(refusal.value))[1])
    estimate(estimator, oracle, [3.0, 0.7], d=largest, **params)
    with pytest.raises(ValueError, match="largest d that fits"):
        estimate(estimator, oracle, [3.0, 0.7], d=1.002 * largest, **params)


@pytest.mark.parametrize(
    ("estimator", "params"), [(AdaptiveFD, {}), (BaselineFD, {}), (TwoDecayWeightedFD, {"d": 0.1})]
)
@pytest.mark.parametrize("strategy", ["central", "forward", "spsa"])
def test_on_a_bound_but_for_rounding(estimator, params, strategy):
    oracle = Recording()
    result = estimate(estimator, oracle, 0.1 + 0.2, bounds=(None, 0.3), strategy=strategy, **params)
    assert max(oracle.points) <= 0.3
    assert_close(result, np.cos(0.3))


@every_estimator
def test_equal_bounds_fix_a_coordinate(estimator):
    oracle = Recording()
    result = estimate(estimator, oracle, [1, 2], bounds=[(1, 1), (None, None)], budget=500)
    assert {point[0] for point in oracle.points} == {1}
    assert result.to_frame().loc[0].tolist() == [0] * 6
    assert_close(result, [0, np.cos(2)])
    assert estimate(estimator, sine_sum, [1, 1], bounds=(1, 1)).value.tolist() == [0, 0]


def test_labels_decide_not_order():
    def oracle(x):
        return x[0] + 10 * x[1]

    fitted = BaselineFD(oracle, d={"b": 2, "a": 1}, budget=4).fit({"a": 1, "b": 2})
    result = fitted.estimate(pd.Series({"b": 5, "a": 3}))
    assert result.value.to_dict() == pytest.approx({"a": 1, "b": 10})
    assert result.d.to_dict() == {"a": 1, "b": 2}
    np.testing.assert_allclose(fitted.jac(pd.Series({"b": 5, "a": 3})), [10, 1])
    with pytest.raises(ValueError, match=r"lacks \['b'\] and has the unknown \['c'\]"):
        fitted.estimate({"a": 1, "c": 2})
