"""With d="auto", the pilot chooses K and n0 as well as d."""

import numpy as np
import pytest
from helpers import (
    Recording,
    Z,
    assert_close,
    assert_honest,
    assert_identical,
    estimate,
    noisy,
    paper_estimators,
    repeated,
    small_budget,
)

import skbv
from skbv import BaselineFD, TwoDecayWeightedFD
from skbv.exceptions import BiasModelWarning

pytestmark = small_budget
SETTINGS = {"budget": 2000, "vectorized": True, "max_step": 10}
# Its quotients follow the bias law at every step.
cubic = noisy(lambda x: x + x**3, 0.5)


@pytest.mark.parametrize(("K", "n0"), [(1, 0), (1.3, 0), (2, 150), (4, 7), (2, 50_000)])
@pytest.mark.slow
def test_k_is_a_cap_and_n0_a_floor(K, n0):
    for result in repeated(TwoDecayWeightedFD, cubic, 0.5, 3, K=K, n0=n0, **SETTINGS):
        assert result.params["K"] <= K
        assert result.params["n0"] >= n0


@pytest.mark.parametrize("estimator", [skbv.RecursiveFD, skbv.AveragedFD])
def test_n0_is_a_floor_for_the_others_too(estimator):
    assert estimate(estimator, cubic, 0.5, n0=150, **SETTINGS).params["n0"] >= 150


@pytest.mark.slow
def test_where_the_bias_law_fails_the_steps_span_less():
    def median_n0(oracle):
        results = repeated(TwoDecayWeightedFD, oracle, 0.5, 9, **SETTINGS)
        return np.median([result.params["n0"] for result in results])

    assert median_n0(noisy(lambda x: np.abs(x - 0.8), 0.1)) > median_n0(cubic)


@paper_estimators
def test_params_passed_back_repeat_the_runs_without_the_pilot(estimator):
    first, second = Recording(cubic), Recording(cubic)
    fitted = estimator(first, budget=600, random_state=0).fit(0.5)
    chosen, n = fitted.estimate(), 2 * fitted.n_runs_
    again = estimate(estimator, second, 0.5, budget=n, **chosen.params)
    assert len(second.points) == n < len(first.points)
    np.testing.assert_allclose(np.sort(second.points), np.sort(first.points[-n:]))
    assert again.risk_ratio == pytest.approx(chosen.risk_ratio)


def test_the_value_is_the_calibrated_sum_of_the_runs():
    seen = []

    def oracle(x, rng):
        seen.append((x, cubic(x, rng)))
        return seen[-1][1]

    fitted = TwoDecayWeightedFD(oracle, budget=600, random_state=0).fit(0.5)
    result, n = fitted.estimate(), fitted.n_runs_
    points, values = np.diff(np.reshape(seen[-2 * n :], (n, 2, 2)), axis=1)[:, 0].T
    calibrator = skbv.MinimaxCalibrator(K=result.params["K"], n0=result.params["n0"]).fit(n)
    assert result.value == pytest.approx(calibrator.weights_ @ (values / points))


@pytest.mark.parametrize("d", [1.0, "auto"])
@pytest.mark.slow
def test_quotients_that_do_not_fit_the_bias_law_warn_and_the_interval_shows_it(d):
    """The oracle changes after any pilot, as if that had missed a ripple."""

    def run(ripple, seed=0):
        def oracle(x, rng):
            is_late = d != "auto" or len(recording.points) > 600
            return cubic(x, rng) + ripple * is_late * np.sin(25 * (x - 0.5))

        recording = Recording(oracle)
        return estimate(TwoDecayWeightedFD, recording, 0.5, d=d, budget=2000, random_state=seed)

    with pytest.warns(BiasModelWarning):
        misfit = run(ripple=2)
    assert not misfit.diagnostics["fits"].any()
    usual = np.median([np.ptp(run(0, seed).confidence_interval()) for seed in range(5)])
    assert np.ptp(misfit.confidence_interval()) > 1.5 * usual


@pytest.mark.slow
def test_two_decay_beats_the_baseline_where_the_bias_law_holds():
    """Each input is a problem of its own."""
    x, oracle = np.linspace(0.3, 1, 8), noisy(lambda x: (x + x**3).sum(axis=1), 0.5)
    params, slopes = {"budget": 16_000, "vectorized": True, "max_step": 10}, 1 + 3 * x**2
    baseline, two_decay = (
        repeated(estimator, oracle, x, 30, **params)
        for estimator in (BaselineFD, TwoDecayWeightedFD)
    )
    theirs, ours = (
        np.array([(r.value - slopes) ** 2 for r in own]) for own in (baseline, two_decay)
    )
    gains = (theirs - ours).ravel()
    assert gains.mean() > Z / 2 * gains.std() / np.sqrt(len(gains))
    assert_honest(two_decay, slopes)
    widths = [np.ptp(result.confidence_interval(), axis=0) for result in two_decay]
    assert np.median(widths) < 6 * np.sqrt(ours.mean())  # 3.9 times, for a normal error


@paper_estimators
def test_a_resumed_or_enlarged_checkpoint_keeps_its_schedule(estimator, tmp_path):
    params = {"budget": 1000, "checkpoint": tmp_path / "run.db"}
    unbroken = estimate(estimator, cubic, 0.5, budget=1000)
    first, second = Recording(cubic, 700, KeyboardInterrupt), Recording(cubic)
    with pytest.raises(KeyboardInterrupt):
        estimate(estimator, first, 0.5, **params)
    resumed = estimate(estimator, second, 0.5, **params)
    assert_identical(resumed, unbroken)
    assert (
        resumed.params == unbroken.params == skbv.Study.load(params["checkpoint"]).result().params
    )

    larger = estimate(estimator, second, 0.5, **params | {"budget": 3000})
    assert larger.params == unbroken.params
    assert len(first.points) + len(second.points) == larger.n_evaluations > 2990
    assert_close(larger, 1.75)
