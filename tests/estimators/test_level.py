import numpy as np
import pytest
from helpers import Z, assert_covers, estimate, noisy, repeated, small_budget
from hypothesis import given
from hypothesis import strategies as st

import skbv
from skbv import BaselineFD, RecursiveFD, TwoDecayWeightedFD
from skbv.estimators.regression import Regression, fit_mean, mean_terms

pytestmark = [small_budget, pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")]


@given(st.integers(0, 2**32), st.integers(1, 199))
def test_the_sums_give_the_regression_however_they_are_split(seed, cut):
    rng = np.random.default_rng(seed)
    sizes = (200 / np.arange(1, 201)) ** (1 / 3)
    values = 1e6 + 50 * sizes[:, None] ** 2 + rng.standard_normal((200, 2))
    values[rng.random(200) < 0.1, 1] = np.nan
    regression = Regression()
    for part in slice(cut), slice(cut, None):
        regression = regression.add(0, *mean_terms(sizes[part]), values[part])
    mean, stderr, *_ = fit_mean(regression)
    for output, column in enumerate(values.T):
        kept = ~np.isnan(column)
        fit, covariance = np.polyfit(sizes[kept], column[kept] - 1e6, 2, cov=True)
        assert mean[output] - 1e6 == pytest.approx(fit[-1], abs=1e-6)
        assert stderr[output] == pytest.approx(np.sqrt(covariance[-1, -1]), rel=1e-5)


@pytest.mark.parametrize(
    ("estimator", "params"),
    [
        (TwoDecayWeightedFD, {}),
        (TwoDecayWeightedFD, {"crn": True}),
        (RecursiveFD, {"strategy": "spsa"}),
        (RecursiveFD, {"strategy": "spsa", "bounds": (0, None)}),
        (RecursiveFD, {"integrality": [False, True]}),
        (BaselineFD, {"strategy": "forward"}),
    ],
)
@pytest.mark.slow
def test_the_mean_is_covered_where_curvature_biases_the_evaluations(estimator, params):
    oracle = noisy(lambda x: np.exp(x).sum(axis=1), 0.02)
    results = repeated(estimator, oracle, [0, 0], 60, d=0.6, budget=800, vectorized=True, **params)
    means = [result.output for result in results]
    assert means[0].covers_bias
    assert_covers(means, 2)
    assert np.median([mean.stderr for mean in means]) < 0.03


@pytest.mark.parametrize(("estimator", "n0"), [(BaselineFD, 0), (RecursiveFD, 1e6)])
def test_steps_that_are_all_alike_cover_noise_only(estimator, n0):
    mean = estimate(estimator, noisy(lambda x: 3 * x), 1.0, d=1, n0=n0, budget=2000).output
    assert not mean.covers_bias
    assert "noise only" in repr(mean)
    assert mean.stderr == pytest.approx(0.1 / np.sqrt(2000), rel=Z / np.sqrt(2000))


def test_one_step_still_allows_for_a_likely_bend():
    oracle = noisy(np.exp, 0.02)
    results = repeated(BaselineFD, oracle, 0.0, 60, d=0.6, budget=800, vectorized=True)
    assert_covers([result.output for result in results], 1)


def test_a_direct_estimate_is_its_own_mean():
    model = skbv.problems.synthetic()
    result = estimate(RecursiveFD, model.oracle, 0.0, d=1, budget=200, strategy=model.strategy)
    assert result.output.confidence_interval() == result.confidence_interval()
