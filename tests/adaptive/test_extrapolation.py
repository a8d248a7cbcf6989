"""Functions that tempt the step choice to reach far out, and to trust what it sees there."""

import numpy as np
import pytest
from helpers import Recording, assert_covers, assert_honest, noisy, repeated

import skbv

STOCKS = np.arange(20.0, 28)


def total_log(x):
    return np.log(x).sum(axis=1)


@pytest.mark.parametrize("strategy", ["central", "auto"])
@pytest.mark.slow
def test_a_logarithm_whose_pole_is_near_the_bound(strategy):
    settings = {"bounds": (1, None), "budget": 400, "vectorized": True, "strategy": strategy}
    results = repeated(skbv.AdaptiveFD, noisy(total_log, 0.05), STOCKS, 10, **settings)
    assert_honest(results, 1 / STOCKS)
    assert np.all([result.total_stderr < 0.1 / STOCKS for result in results])


@pytest.mark.slow
def test_logarithms_under_spsa():
    """Their quotients grow faster than a polynomial's, and the inputs share any bias."""
    settings = {"bounds": (0, None), "budget": 400, "vectorized": True, "strategy": "spsa"}
    results = repeated(skbv.AdaptiveFD, noisy(total_log, 0.05), STOCKS, 40, **settings)
    assert_honest(results, 1 / STOCKS)
    assert abs(np.mean([result.value * STOCKS for result in results]) - 1) < 0.007
    assert np.all([result.total_stderr < 0.1 / STOCKS for result in results])


@pytest.mark.parametrize("estimator", [skbv.TwoDecayWeightedFD, skbv.AdaptiveFD])
@pytest.mark.slow
def test_roots_that_show_only_from_far_away_are_not_taken_for_lines(estimator):
    x = STOCKS[:5]
    settings = {"bounds": (0, None), "budget": 1000, "vectorized": True, "strategy": "central"}
    oracle = noisy(lambda stocks: np.sqrt(stocks / x).mean(axis=1), 0.8)
    assert_covers(repeated(estimator, oracle, x, 12, **settings), 0.1 / x, widest=0.04)


@pytest.mark.parametrize("power", [0.1, 0.9])
@pytest.mark.slow
def test_a_power_close_to_its_bound_is_not_taken_for_a_line_or_a_logarithm(power):
    settings = {"bounds": (0, None), "budget": 1000, "vectorized": True}
    results = repeated(skbv.AdaptiveFD, noisy(lambda x: x**power, 0.02), 0.01, 40, **settings)
    assert_honest(results, power * 0.01 ** (power - 1))


def test_one_exact_round_of_joint_runs():
    weights = np.array([1 / 3, 1 / 8])
    settings = {"budget": 400, "strategy": "spsa", "max_rounds": 1, "random_state": 0}
    result = skbv.gradient(lambda x: np.sin(2.2 + x @ weights), [0.0, 0.0], **settings)
    np.testing.assert_allclose(result.value, np.cos(2.2) * weights, rtol=0.01)


def test_an_exact_cubic_is_not_taken_for_grain():
    def cubic(x):
        t = x / 0.017
        return t + t * t / 3 - t**3 / 6

    result = skbv.gradient(cubic, 0.00034, budget=200, random_state=0)
    assert result.value == pytest.approx((1 + 0.04 / 3 - 0.0002) / 0.017, rel=1e-7)


@pytest.mark.filterwarnings("error::skbv.exceptions.BiasModelWarning")
@pytest.mark.filterwarnings("ignore::skbv.exceptions.CalibrationWarning")
@pytest.mark.parametrize(
    ("estimator", "budget", "repeats"),
    [
        (skbv.AdaptiveFD, 400, 40),
        (skbv.TwoDecayWeightedFD, 2000, 40),
        (skbv.RecursiveFD, 2000, 15),
        (skbv.AveragedFD, 2000, 15),
    ],
)
@pytest.mark.slow
def test_an_explosion_far_out_is_kept_clear_of(estimator, budget, repeats):
    oracle = Recording(noisy(np.exp, 1))
    results = repeated(estimator, oracle, 1.0, repeats, budget=budget, vectorized=True)
    assert_honest(results, np.e)
    assert max(abs(result.value - np.e) for result in results) < 0.6
    assert np.concatenate(oracle.points).max() < 12  # a real simulator might overflow, or hang


@pytest.mark.slow
def test_a_wave_beside_a_cubic_is_not_lost():
    """Far out the cubic can be taken off exactly, and the wave is lost beside it."""
    oracle = noisy(lambda x: x**3 + 0.3 * np.sin(2 * x), 0.5)
    results = repeated(skbv.AdaptiveFD, oracle, 0.5, 40, budget=1000, vectorized=True)
    assert_honest(results, 0.75 + 0.6 * np.cos(1))


def test_ties_at_x_do_not_make_a_payoff_exact():
    def payoff(x, rng):
        at_x = np.all(x == 100)  # as if every draw there had ended out of the money
        return 0.0 if at_x else max(x.mean() * np.exp(0.2 * rng.normal()) - 100, 0)

    fd = skbv.BaselineFD(payoff, budget=200, bounds=(0, None), random_state=0)
    assert fd.fit(np.full(10, 100.0)).estimate().step.min() > 1e-3
