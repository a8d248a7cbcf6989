"""With a numeric d: points beside a bound, and counts that step one way."""

import numpy as np
import pytest
from helpers import (
    Recording,
    assert_covers,
    estimate,
    noisy,
    paper_estimators,
    repeated,
    small_budget,
)
from hypothesis import given
from hypothesis import strategies as st

from skbv import BaselineFD, RecursiveFD

pytestmark = [small_budget, pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")]


@paper_estimators
@given(st.lists(st.floats(1e-9, 1 - 1e-9), min_size=2, max_size=2))
def test_beside_a_bound_a_quadratic_is_still_exact(estimator, x):
    oracle = Recording(lambda x, rng: x[0] ** 2 + 3 * x[0] * x[1])
    gradient = estimator(oracle, d=0.1, bounds=(0, 1), budget=40).jac(x)
    np.testing.assert_allclose(gradient, [2 * x[0] + 3 * x[1], 3 * x[0]], atol=1e-9)
    assert 0 <= np.min(oracle.points) <= np.max(oracle.points) <= 1
    assert 35 < len(oracle.points) <= 40


@pytest.mark.parametrize(("bounds", "budget"), [((0, 0.5), 6), ((0, None), 2)])
def test_without_room_or_budget_for_three_points_two_will_do(bounds, budget):
    result = estimate(BaselineFD, np.square, 0.01, d=0.4, bounds=bounds, budget=budget)
    assert result.value == pytest.approx(0.02 + result.step)


@pytest.mark.parametrize(
    "strategy", ["central", "forward", "backward", "spsa", "gaussian", "sphere"]
)
def test_a_projected_descent_runs_into_a_corner(strategy):
    oracle = Recording(lambda x, rng: x[0] - x[1] + 0.001 * rng.normal())
    fd = RecursiveFD(oracle, d=0.05, bounds=(0, 1), budget=200, strategy=strategy, random_state=0)
    x = np.array([0.3, 0.7])
    for _ in range(20):
        x = (x - 0.023 * fd.jac(x)).clip(0, 1)
    assert x.tolist() == [0, 1]
    assert 0 <= np.min(oracle.points) <= np.max(oracle.points) <= 1


def test_intervals_from_three_points_cover():
    params = {"d": 0.5, "bounds": (0, None), "budget": 300, "vectorized": True}
    results = repeated(RecursiveFD, noisy(np.exp, sd=0.01), 0.01, 100, **params)
    assert_covers(results, np.exp(0.01))
    assert np.mean([result.bias for result in results]) < -0.01


@paper_estimators
@pytest.mark.parametrize("d", [0.1, "auto"])
@pytest.mark.parametrize(
    ("strategy", "high", "other"), [("forward", None, 3), ("backward", None, 1), ("forward", 2, 1)]
)
def test_a_count_steps_to_the_strategys_side_if_it_can(estimator, d, strategy, high, other):
    params = {"strategy": strategy, "integrality": [True, False], "d": d, "budget": 200}
    params["bounds"] = [(None, high), None]
    result = estimate(estimator, lambda x: 100 / x[0] ** 3 + x[1], [2, 0.5], **params)
    np.testing.assert_allclose(result, [(100 / other**3 - 12.5) / (other - 2), 1], rtol=1e-6)
