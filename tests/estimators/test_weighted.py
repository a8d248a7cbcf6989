"""The paper's four estimators with a numeric d."""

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
from skbv.exceptions import BiasModelWarning, CalibrationWarning
from skbv.strategies import Direct, Gaussian, Sphere


@paper_estimators
@pytest.mark.parametrize(("q1", "q2", "n0"), [(2, 1, 0), (1, 0.5, 3)])
@small_budget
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
