"""The weighted sum's statistics, against slow and obvious versions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from skbv import MinimaxCalibrator, theory
from skbv.estimators.schedule import Schedule, Scheduler
from skbv.estimators.sums import WeightedSums, summarize
from skbv.stats.variances import likeliest_power, shrunk_variances


def two_decay(n, q1=2, q2=1, n0=0):
    calibrator = MinimaxCalibrator(q1, q2, 2.0, n0).fit(n)
    return Schedule(calibrator.weights_, calibrator.eta_, q1, q2, n0)


def binned(schedule, quotients, cuts=(), first=0):
    sums = WeightedSums(schedule)
    for start, part in zip([0, *cuts], np.split(quotients, cuts)):
        sums = sums.add(first + start, part)
    return list(sums.bins.values())


def test_steps_are_the_papers_however_they_are_asked_for():
    schedule, expected = two_decay(500, n0=3), 2 * (np.arange(1, 501) + 3) ** (-1 / 6)
    for runs in (range(100, 400), range(150, 200), range(500), np.array([7, 3])):
        np.testing.assert_allclose(schedule.steps(runs), expected[runs], rtol=1e-12)


def test_a_scheduler_gives_one_sided_inputs_their_own_order():
    scheduler = Scheduler(two_decay, 2, 1, 1, {"n0": 0})
    assert [scheduler(50, flag).bias_order for flag in (False, True)] == [2, 1]
    assert (
        scheduler.with_note({"q2": 0.5})(50, False).noise_order,
        scheduler(50, False).noise_order,
    ) == (
        0.5,
        1,
    )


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
    weights, risk = schedule.solved_for(steps)
    assert risk == pytest.approx(best.fun, rel=1e-6)
    np.testing.assert_allclose(weights, best.x[:-1], atol=1e-4)


@given(st.integers(20, 300), st.lists(st.integers(0, 20), max_size=3).map(sorted))
def test_the_sum_and_its_bias_match_a_regression_however_runs_are_split(n, cuts):
    schedule = two_decay(n)
    steps = schedule.steps(np.arange(n))
    quotients = (5 + steps**2)[:, None] + np.random.default_rng(n).normal(size=(n, 2)) / steps[
        :, None
    ]
    summary = summarize(binned(schedule, quotients, cuts), schedule, n, crn=False)
    intercept = np.polynomial.polynomial.polyfit(steps**2, quotients, 1, w=steps)[0]
    np.testing.assert_allclose(summary.value, schedule.weights @ quotients)
    np.testing.assert_allclose(summary.value - summary.bias, intercept)
    np.testing.assert_allclose(summary.risk_ratio, schedule.risk_ratio())


@given(st.floats(0.3, 3), st.floats(0.3, 3), st.integers(5, 60))
def test_stretches_at_other_steps_join_into_the_solved_sum(one, other, cut):
    schedule, rng = two_decay(100), np.random.default_rng(cut)
    quotients, stretches = rng.normal(size=(80, 2)), np.array([one, other])
    early, late = binned(schedule, quotients[:cut]), binned(schedule, quotients[cut:], first=cut)
    bins = [part.stretched(schedule, stretches) for part in early]
    bins += [part.stretched(schedule, np.ones(2)) for part in late]
    summary = summarize(bins, schedule, 80, crn=False)
    for column, stretch in enumerate(stretches):
        steps = schedule.steps(np.arange(80)) * np.where(np.arange(80) < cut, stretch, 1)
        weights, risk = schedule.solved_for(steps)
        assert summary.value[column] == pytest.approx(weights @ quotients[:, column], abs=1e-9)
        assert summary.risk_ratio[column] == pytest.approx(risk)


def test_the_stderr_is_the_exact_one_on_average_and_noise_is_no_grain():
    schedule = two_decay(400)
    steps = schedule.steps(np.arange(400))
    quotients = np.random.default_rng(0).normal(size=(400, 500)) / steps[:, None]
    summary = summarize(binned(schedule, quotients), schedule, 400, crn=False)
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
