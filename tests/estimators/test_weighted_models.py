"""The weighted sum's statistics, against slow and obvious versions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from skbv import MinimaxCalibrator, Schedule, theory
from skbv.estimators.regression import Reweighting, RunningSum, bias_terms
from skbv.stats.variances import likeliest_power, shrunk_variances


def two_decay(n, q1=2, q2=1, n0=0):
    calibrator = MinimaxCalibrator(q1, q2, 2.0, n0).fit(n)
    return Schedule(calibrator.weights_, calibrator.eta_, q1, q2, n0)


def fitted(schedule, quotients, cuts=(), stretches=None):
    running, parts = RunningSum(schedule), np.split(np.arange(len(quotients)), cuts)
    for runs, stretch in zip(parts, stretches or [1] * len(parts)):
        if len(runs):
            running = running.add(runs, stretch * schedule.scale, quotients[runs])
    return running.fit(len(quotients), crn=False)[0]


def solved_for(schedule, steps):
    terms, u = bias_terms(schedule, steps, np.zeros(len(steps)))
    weighting = Reweighting(terms * u @ terms.T, schedule, len(steps))
    c = weighting.coefficients(weighting.excess_bias)
    return u * (c @ terms), weighting.risk_ratio(c)


def test_steps_are_the_papers():
    expected = 2 * (np.arange(1, 501) + 3) ** (-1 / 6)
    np.testing.assert_allclose(two_decay(500, n0=3).steps(np.arange(500)), expected, rtol=1e-12)


@given(st.integers(0, 2**32))
def test_a_failed_run_counts_as_its_fitted_value(seed):
    schedule, rng = two_decay(60), np.random.default_rng(seed)
    steps, failed = schedule.steps(np.arange(60)), rng.permutation(60) < 9
    quotients = 5 + steps**2 + rng.normal(size=60) / steps
    line = np.polyfit(steps[~failed] ** 2, quotients[~failed], 1, w=steps[~failed])
    filled = np.where(failed, np.polyval(line, steps**2), quotients)
    fit = fitted(schedule, np.where(failed, np.nan, quotients)[:, None])
    assert fit.value == pytest.approx(schedule.weights @ filled)


@pytest.mark.parametrize("stretch", [0.5, 1.0, 3.0])
def test_weights_for_given_steps_match_a_general_solver(stretch):
    schedule = two_decay(12)
    steps = stretch * schedule.steps(np.arange(12)) * np.r_[np.full(5, 1.4), np.ones(7)]
    baseline = 12 ** (-1 / 6)

    def slack(z):
        weights, risk = z[:-1], z[-1]
        bias2, variance = (weights @ steps**2) ** 2, weights**2 @ steps**-2
        return [risk - bias2 / baseline**4, risk - variance * 12 * baseline**2]

    constraints = [
        {"type": "ineq", "fun": slack},
        {"type": "eq", "fun": lambda z: z[:-1].sum() - 1},
    ]
    best = optimize.minimize(
        lambda z: z[-1],
        np.r_[np.full(12, 1 / 12), 99],
        constraints=constraints,
        tol=1e-12,
        options={"maxiter": 500},
    )
    weights, risk = solved_for(schedule, steps)
    assert risk == pytest.approx(best.fun, rel=1e-6)
    np.testing.assert_allclose(weights, best.x[:-1], atol=1e-4)


@given(st.integers(20, 300), st.lists(st.integers(0, 20), max_size=3).map(sorted))
def test_the_sum_and_its_bias_match_a_regression_however_runs_are_split(n, cuts):
    schedule = two_decay(n)
    steps = schedule.steps(np.arange(n))
    quotients = (5 + steps**2)[:, None] + np.random.default_rng(n).normal(size=(n, 2)) / steps[
        :, None
    ]
    summary = fitted(schedule, quotients, cuts)
    intercept = np.polynomial.polynomial.polyfit(steps**2, quotients, 1, w=steps)[0]
    np.testing.assert_allclose(summary.value, schedule.weights @ quotients)
    np.testing.assert_allclose(summary.value - summary.bias, intercept)
    np.testing.assert_allclose(summary.risk_ratio, schedule.risk_ratio)


@given(st.floats(0.3, 3), st.integers(5, 60))
def test_runs_at_other_steps_join_into_the_solved_sum(stretch, cut):
    schedule, quotients = two_decay(100), np.random.default_rng(cut).normal(size=(80, 2))
    fit = fitted(schedule, quotients, [cut], [stretch, 1])
    steps = schedule.steps(np.arange(80)) * np.where(np.arange(80) < cut, stretch, 1)
    weights, risk = solved_for(schedule, steps)
    np.testing.assert_allclose(fit.value, weights @ quotients, atol=1e-9)
    np.testing.assert_allclose(fit.risk_ratio, risk)


def test_the_stderr_is_the_exact_one_on_average_and_noise_is_no_grain():
    schedule = two_decay(400)
    steps = schedule.steps(np.arange(400))
    quotients = np.random.default_rng(0).normal(size=(400, 500)) / steps[:, None]
    summary = fitted(schedule, quotients)
    exact = theory.weighted_mse(schedule.weights, steps, B=0, sigma=1)
    assert np.mean(summary.stderr**2) == pytest.approx(exact, rel=0.05)
    assert not summary.grain.any()


@pytest.mark.parametrize("power", [0, 1, 2])
def test_the_law_of_the_variance_is_found(power):
    log_steps, dof = np.linspace(-2, 0, 6), np.full((6, 20), 200)
    squares = np.exp(power * log_steps)[:, None] * np.random.default_rng(0).chisquare(dof)
    assert (likeliest_power(log_steps, squares.T, dof.T, np.arange(3)) == power).all()


def test_thin_variances_borrow_from_their_neighbours_and_full_ones_do_not():
    dof = np.tile([[2], [500], [500]], 300)
    squares = np.random.default_rng(0).chisquare(dof) * [[1], [1], [9]]
    closeness = np.array([[1, 0.9, 0.01], [0.9, 1, 0.01], [0.01, 0.01, 1]])
    thin, _, loud = shrunk_variances(closeness, squares.T, dof.T, unbiased=False).T
    assert thin.std() < (squares[0] / 2).std() / 4
    np.testing.assert_allclose(loud, squares[2] / 500, rtol=0.01)
