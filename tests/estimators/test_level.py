import numpy as np
import pytest
from helpers import Z, assert_covers, estimate, noisy, repeated, small_budget

import skbv
from skbv import BaselineFD, RecursiveFD, TwoDecayWeightedFD

pytestmark = [small_budget, pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")]


@pytest.mark.filterwarnings("ignore::skbv.exceptions.FailedRunsWarning")
@pytest.mark.parametrize("round_floats", [2**21, 500])
def test_the_mean_is_a_regression_on_the_runs_however_they_are_split(round_floats, monkeypatch):
    monkeypatch.setattr("skbv.evaluation.evaluations.ROUND_FLOATS", round_floats)
    runs = []

    def oracle(x, rng):
        runs.append((x, np.nan if rng.random() < 0.05 else 1e6 + 50 * x**4 + rng.normal()))
        return runs[-1][1]

    mean = estimate(RecursiveFD, oracle, 0.0, d=1, budget=400, on_failure="skip").output
    points, values = np.reshape(runs, (200, 2, 2)).transpose(2, 0, 1)
    kept = ~np.isnan(values).any(axis=1)
    fit, covariance = np.polyfit(points[kept, 0] ** 2, values[kept].mean(1) - 1e6, 2, cov=True)
    assert mean.value - 1e6 == pytest.approx(fit[-1], abs=1e-6)
    # The last term stands far out of the noise, and so counts towards the error.
    line = np.polyfit(points[kept, 0] ** 2, values[kept].mean(1) - 1e6, 1)
    expected = max(np.sqrt(covariance[-1, -1]), abs(fit[-1] - line[-1]))
    assert mean.total_stderr == pytest.approx(expected, rel=1e-5)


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
