"""The paper's four estimators with a numeric d."""

from dataclasses import dataclass

import numpy as np
import pytest
from helpers import (
    GRADIENT_STRATEGIES,
    Recording,
    assert_close,
    assert_covers,
    assert_identical,
    assert_mean,
    estimate,
    noisy,
    paper_estimators,
    repeated,
    sine_sum,
    small_budget,
)
from hypothesis import given
from hypothesis import strategies as st

import skbv
from skbv import AveragedFD, BaselineFD, RecursiveFD, TwoDecayWeightedFD, theory
from skbv.exceptions import BiasModelWarning, CalibrationWarning, FailedRunsWarning
from skbv.strategies import Direct, Gaussian, Sphere


@paper_estimators
@pytest.mark.parametrize(("q1", "q2", "n0"), [(2, 1, 0), (1, 0.5, 3)])
@small_budget
@pytest.mark.slow
def test_simulated_mse_matches_the_exact_prediction(estimator, q1, q2, n0):
    n, d, model = 300, 0.8, {"B": 1.5, "sigma": 0.7, "q1": q1, "q2": q2}
    problem = skbv.problems.synthetic(**model)
    params = {"strategy": problem.strategy, "budget": n, "d": d, "n0": n0, "vectorized": True}
    fitted = estimator(problem.oracle, **params).fit(0.0)
    runs = np.full(n, n) if estimator is BaselineFD else np.arange(1, n + 1)
    steps = fitted.eta_ * d * (runs + n0) ** (-1 / (2 * (q1 + q2)))
    results = repeated(estimator, problem.oracle, 0.0, 400, **params)

    errors = np.array([result.value - problem.gradient for result in results])
    assert_mean(errors**2, theory.weighted_mse(fitted.weights_, steps, **model))
    variance = theory.weighted_mse(fitted.weights_, steps, **model | {"B": 0})
    assert np.mean([result.stderr**2 for result in results]) == pytest.approx(variance, rel=0.05)
    if estimator is not BaselineFD:
        assert_mean([result.bias for result in results], 1.5 * fitted.weights_ @ steps**q1)
        assert_covers(results, problem.gradient)


@paper_estimators
def test_the_value_is_the_weighted_sum_of_the_runs(estimator):
    runs = []

    def oracle(x, delta, rng):
        runs.append(delta + rng.standard_normal())
        return runs[-1]

    fitted = estimator(oracle, strategy=Direct(1, 1), d=1, budget=200, random_state=0).fit(0.0)
    assert fitted.estimate().value == pytest.approx(fitted.weights_ @ runs, rel=1e-12)


@given(st.floats(0.1, 3), st.floats(0.4, 1), st.integers(0, 500), st.floats(-1e3, 1e3))
def test_no_starting_value_leaks(c, beta, n0, shift):
    for estimator in (RecursiveFD, AveragedFD):
        params = {"c": c, "beta": beta, "n0": n0, "d": 0.5, "budget": 100, "vectorized": True}
        plain = estimate(estimator, noisy(np.sin), 1.0, **params)
        tilted = estimate(estimator, noisy(lambda x: np.sin(x) + shift * x), 1.0, **params)
        assert tilted.value - plain.value == pytest.approx(shift, abs=1e-8)


def test_recursive_defaults_are_minimax():
    default, keeping_d = (RecursiveFD(None, d=1, budget=2e6, eta=eta).fit(0) for eta in (None, 1))
    assert (default.eta_, default.risk_ratio_) == pytest.approx((0.83, 1.08), abs=0.005)
    np.testing.assert_allclose(keeping_d.weights_, theory.recursive_weights(10**6, c=7 / 3))
    assert keeping_d.risk_ratio_ == pytest.approx(49 / 36, abs=0.001)


@pytest.mark.parametrize(
    ("estimator", "beta", "reason"),
    [(RecursiveFD, 1.1, "forgets"), (AveragedFD, 1.1, "forgets"), (RecursiveFD, 1 / 3, "variance")],
)
def test_inconsistent_settings_are_refused(estimator, beta, reason):
    with pytest.raises(ValueError, match=f"inconsistent.*{reason}"):
        estimator(sine_sum, beta=beta).fit(1.0)


def test_eta_overrides_the_steps_and_the_risk_ratio_tells_the_truth():
    params = {"K": 1, "n0": 500, "d": 1, "budget": 20_000}
    with pytest.warns(CalibrationWarning, match="baseline"):
        calibrated, inflated = (TwoDecayWeightedFD(None, eta=e, **params).fit(0) for e in (None, 2))
    np.testing.assert_array_equal(inflated.weights_, calibrated.calibrator_.weights_)
    assert (inflated.eta_, round(inflated.risk_ratio_)) == (2, 31)


@paper_estimators
@pytest.mark.parametrize(
    "strategy", [*GRADIENT_STRATEGIES, Gaussian(one_measurement=True), Sphere(one_measurement=True)]
)
def test_every_strategy_gives_a_jacobian(estimator, strategy):
    slopes = np.array([[1.0, -2.0, 0.5], [0.0, 3.0, 1.0]])
    params = {"strategy": strategy, "d": [1, 2, 1], "vectorized": True, "budget": 30_000}
    result = estimate(estimator, noisy(lambda x: x @ slopes.T), [0, 0, 0], **params)
    assert result.covariance.shape == (2, 3, 3)
    assert result.stderr.max() < 0.15
    assert_close(result, slopes)


@paper_estimators
def test_second_derivatives(estimator):
    result = estimate(estimator, lambda x: x[0] ** 3 + x[1] ** 2, [1, 5], strategy="second", d=1)
    np.testing.assert_allclose(result.value, [6, 2], rtol=1e-9)


@pytest.mark.parametrize(
    ("strategy", "size"),
    [
        ("CFD", 6),
        ("ffd", 4),
        ("Backward", 4),
        ("spsa", 2),
        ("spsa_one_measurement", 1),
        ("second", 7),
    ],
)
def test_evaluations_in_a_run(strategy, size):
    oracle = Recording()
    fitted = BaselineFD(oracle, strategy=strategy, d=1, budget=100).fit([1, 2, 3])
    assert not oracle.points
    assert fitted.n_runs_ == 100 // size
    assert fitted.estimate().n_evaluations == len(oracle.points) == fitted.n_runs_ * size


def test_forward_coordinates_share_the_noise_at_x():
    params = {"strategy": "forward", "d": 1, "vectorized": True}
    result = estimate(BaselineFD, noisy(lambda x: x.sum(axis=1)), [0, 0], **params)
    correlation = result.covariance[0, 1] / result.stderr.prod()
    assert correlation == pytest.approx(0.5, abs=0.07)  # four standard errors at 3,333 runs


def test_spsa_error_falls_with_the_budget():
    oracle, params = noisy(lambda x: x @ [1.0, 2.0, 3.0]), {"strategy": "spsa", "vectorized": True}
    small, large = (
        estimate(BaselineFD, oracle, [0, 0, 0], d=1, budget=b, **params) for b in (200, 2e5)
    )
    assert large.stderr.max() < small.stderr.min() / 10
    assert_close(large, [1, 2, 3])


def test_streaming_in_rounds_changes_nothing_but_rounding(monkeypatch):
    params = {"strategy": "spsa", "d": 0.3, "budget": 2000}
    whole = estimate(TwoDecayWeightedFD, sine_sum, [1, 2], **params)
    monkeypatch.setattr("skbv.evaluation.evaluations.ROUND_FLOATS", 500)
    parts = estimate(TwoDecayWeightedFD, sine_sum, [1, 2], **params)
    np.testing.assert_allclose(parts.to_frame(), whole.to_frame(), rtol=1e-9)


def test_a_baseline_says_that_it_covers_noise_only():
    result = estimate(BaselineFD, sine_sum, 1.0, d=1, budget=100)
    assert np.isnan(result.bias)
    assert not result.covers_bias
    assert "noise only" in repr(result)


@pytest.mark.slow
def test_few_runs_widen_the_interval():
    assert_covers(repeated(BaselineFD, noisy(lambda x: x), 0.0, 400, d=1, budget=6), 1.0)
    assert estimate(BaselineFD, sine_sum, 0.0, d=1, budget=2).confidence_interval()[1] == np.inf


def test_quotients_that_contradict_the_bias_model_warn():
    with pytest.warns(BiasModelWarning, match="do not fit.*lower d"):
        estimate(TwoDecayWeightedFD, noisy(lambda x: np.sin(5 * x), 0.01), 0.0, d=1)


@pytest.mark.parametrize("estimator", [RecursiveFD, AveragedFD])
def test_online_estimates_are_those_of_smaller_budgets(estimator):
    params = {"d": 0.5, "strategy": "spsa", "random_state": 0}
    online = list(estimator(sine_sum, budget=100, **params).fit([1, 2]).iter_estimates(every=20))
    assert [result.n_evaluations for result in online] == [40, 80, 100]
    for result in online:
        direct = estimate(estimator, sine_sum, [1, 2], budget=result.n_evaluations, **params)
        np.testing.assert_allclose(result.to_frame(), direct.to_frame(), rtol=1e-9)


@pytest.mark.parametrize("d", [1.0, "auto"])
def test_leaving_the_online_loop_stops_the_runs(d):
    oracle = Recording()
    for result in RecursiveFD(oracle, d=d, random_state=0).fit(1.0).iter_estimates():
        if result.stderr < 0.05:
            break
    assert len(oracle.points) == result.n_evaluations < 5000


@paper_estimators
def test_an_int_seed_reproduces_and_others_do_not(estimator):
    def twice(random_state):
        fitted = estimator(sine_sum, d=0.5, budget=200, random_state=random_state).fit(1.0)
        return fitted.estimate(), fitted.estimate()

    assert_identical(*twice(3))
    for random_state in (None, np.random.default_rng(0), np.random.RandomState(0)):
        first, second = twice(random_state)
        assert first.value != second.value


@paper_estimators
@pytest.mark.parametrize("d", [0.02, "auto"])
@small_budget
def test_max_step_is_kept_or_the_d_refused(estimator, d):
    oracle, params = Recording(), {"budget": 200, "bounds": (1, None), "max_step": 0.05}
    estimate(estimator, oracle, [1, 2], d=d, **params)
    assert np.abs(np.subtract(oracle.points, [1, 2])).max() <= 0.05 + 1e-12
    with pytest.raises(ValueError, match=r"further than max_step.*largest d that fits"):
        estimator(oracle, d=1, **params).fit([5, 5])


@paper_estimators
@small_budget
def test_noise_that_does_not_grow_as_delta_shrinks(estimator):
    def oracle(x, delta, rng):
        return x + delta + rng.normal(0, 0.1)

    result = estimate(estimator, oracle, 2.0, strategy=Direct(1, 0), d=0.1, budget=400)
    assert_close(result, 2)
    assert result.total_stderr < 0.02


def test_a_subclass_needs_only_public_names():
    @dataclass(eq=False, repr=False, kw_only=True)
    class LastHalf(skbv.WeightedEstimator):
        def schedule(self, n, q1, q2, n0):
            return skbv.Schedule((np.arange(n) >= n // 2) / (n - n // 2), 1.0, q1, q2, n0)

    for d in 0.5, "auto":
        result = estimate(LastHalf, sine_sum, 0.0, d=d, budget=1000)
        assert_close(result, 1)
        assert result.stderr < 0.1


@pytest.mark.parametrize("estimator", [BaselineFD, TwoDecayWeightedFD])
@pytest.mark.filterwarnings("error::skbv.exceptions.CalibrationWarning")
@pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")
def test_a_row_at_a_pilots_steps_checks_its_own_bias(estimator):
    """The pilot's rows lie where the function is straight, and the others where it bends."""
    oracle = noisy(lambda x: x[:, 0] + np.maximum(x[:, 0] - 3, 0) ** 3, 0.01)
    params = {"pilot_rows": 3, "budget": 120, "vectorized": True, "max_step": 0.5}
    fitted = estimator(oracle, random_state=0, **params).fit(np.linspace(0, 1, 10)[:, None])
    x = np.r_[np.linspace(0, 1, 20), np.linspace(4, 5, 20)]
    result = fitted.estimate(x[:, None])
    assert_close(result, 1 + 3 * np.maximum(x[:, None] - 3, 0) ** 2)
    assert np.abs(result.bias[:20]).max() < 0.02 < result.bias[20:].min()


def test_rows_that_lack_different_inputs_share_a_block():
    x = np.random.default_rng(0).uniform(size=(60, 5))
    x[np.arange(60), np.arange(60) % 5] = np.nan
    oracle = noisy(lambda x: np.nansum(x**2, axis=1), 0.01)
    params = {"d": 0.2, "budget": 48, "vectorized": True}
    together = estimate(RecursiveFD, oracle, x, **params)
    assert len(together._answers.parts) == 1
    alone = estimate(RecursiveFD, oracle, x[:5], **params)
    np.testing.assert_allclose(together.to_frame()[:25], alone.to_frame(), atol=1e-9)


def test_a_row_with_a_gap_and_a_failure_goes_on_alone():
    def oracle(x, rng):
        return np.nan if rng.random() < 0.02 else np.nansum(x * [1, 2, 3]) + rng.normal(0, 0.01)

    x = np.where(np.arange(36)[:, None] % 3 == np.arange(3), np.nan, np.arange(36.0)[:, None])
    with pytest.warns(FailedRunsWarning):
        result = estimate(RecursiveFD, oracle, x, d=[1, 2, 3], budget=40, on_failure="skip")
    np.testing.assert_allclose(result.value, 0 * x + [1, 2, 3], atol=0.05)
    np.testing.assert_allclose(result.step / result.step[0, 1] * 2, 0 * x + [1, 2, 3])


def test_rows_that_lack_an_integer_step_forward_within_their_budget():
    x = np.random.default_rng(0).integers(0, 9, (40, 2)).astype(float)
    x[::2, 1] = np.nan
    params = {"strategy": "forward", "integrality": [False, True], "d": 0.1, "budget": 24}
    result = estimate(RecursiveFD, noisy(lambda x: np.nansum(x * [2, 3]), 1e-4), x, **params)
    np.testing.assert_allclose(result.value, 0 * x + [2, 3], atol=0.01)
    assert result.n_evaluations == 40 * 24
