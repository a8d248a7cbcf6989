"""Simulators that invite a narrow interval around a wrong answer, each over many seeds."""

import hessian_problems
import numpy as np
import pytest
from helpers import (
    LEVELS,
    Recording,
    assert_close,
    assert_enough_hits,
    assert_honest,
    estimate,
    every_estimator,
    hits_of,
    noisy,
    repeated,
    root_mean_square_error,
    small_budget,
)
from scipy import special, stats

import skbv
from skbv import AdaptiveFD

# `assert_honest` reads the warnings from each result.
pytestmark = [small_budget, pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")]
SETTINGS = {"budget": 1000, "vectorized": True}


@pytest.mark.parametrize(
    ("mean", "sd", "x"),
    [
        (lambda x: np.minimum(x, 105), 5, 100.0),
        (lambda x: 3 * np.maximum(x, 18.5) - 2 * x, 4, 20.0),
    ],
    ids=["a capacity ahead", "a floor behind"],
)
@pytest.mark.slow
def test_a_kink_just_beside_x(mean, sd, x):
    assert_honest(repeated(AdaptiveFD, noisy(mean, sd), x, 100, **SETTINGS), 1)


@pytest.mark.slow
def test_a_step_that_rides_on_a_trend():
    """Far out the trend is all that shows, and a smooth shape that fits it would miss the step."""
    oracle = noisy(lambda x: 20 * np.exp(-x / 4) * special.expit(2 - x), 2.5)
    assert_honest(repeated(AdaptiveFD, oracle, 2.0, 60, **SETTINGS), -7.5 * np.exp(-0.5))


@pytest.mark.slow
def test_a_cubic_does_not_draw_the_runs_far_out():
    """It could be corrected from any distance, but from afar a step beside it would not show."""
    oracle = Recording(noisy(lambda x: x - x**3 / 3, 1))
    repeated(AdaptiveFD, oracle, 0.4, 20, **SETTINGS)
    assert np.mean(np.abs(np.concatenate(oracle.points)) > 8) < 0.05


@pytest.mark.slow
def test_a_mixed_derivative_that_wide_steps_agree_on_wrongly():
    """Over a fourfold range of steps the quotient hardly moves, a fifth away from the truth."""
    problem, inputs = hessian_problems.standard()["likelihood 4"], [0, 3]

    def oracle(x, rng):
        points = np.tile(problem.x, (len(x), 1))
        points[:, inputs] = x
        return problem.oracle(points, rng)

    params = {"strategy": "hessian", "budget": 3000, "vectorized": True}
    results = repeated(AdaptiveFD, oracle, problem.x[inputs], 30, **params)
    hits = hits_of(results, hessian_problems.true_entry(problem, *inputs), 0.99)
    assert_enough_hits(hits[:, 0, 1], 0.95)


@pytest.mark.slow
def test_a_rare_cost_under_common_random_numbers():
    """Pairs that never differed say little about a jump that single runs did show."""

    def oracle(x, rng):
        return x + 50 * (x + rng.standard_normal(len(x)) > 3.5)

    results = repeated(AdaptiveFD, oracle, 1.0, 100, crn=True, **SETTINGS)
    assert_honest(results, 1 + 50 * stats.norm.pdf(2.5))


@pytest.mark.slow
def test_a_gamma_from_fixed_paths_allows_for_their_sampling_error():
    def gamma(seed):
        growth = np.random.default_rng(seed).lognormal(-0.02, 0.2, 20_000)
        params = {"budget": 100, "strategy": "second", "bounds": (0, None)}
        return estimate(AdaptiveFD, lambda x: np.maximum(x * growth - 100, 0).mean(), 100, **params)

    results, truth = [gamma(seed) for seed in range(30)], stats.norm.pdf(0.1) / 20
    assert_honest(results, truth)
    assert root_mean_square_error(results, truth) < 0.1 * truth


@every_estimator
@pytest.mark.parametrize("x", [1e-310, -5e-324])
def test_a_subnormal_x_is_as_good_as_zero(estimator, x):
    result = estimate(estimator, noisy(np.sin, 0.01), x, **SETTINGS)
    assert_close(result, 1)
    assert result.total_stderr < 0.02


@pytest.mark.slow
def test_a_ratio_of_small_counts_is_covered():
    def shop(price, rng):
        visits = rng.poisson(20 / np.sqrt(price))
        return {"visits": visits, "sales": rng.binomial(visits, 1 / (1 + price))}

    results = repeated(AdaptiveFD, shop, 2.0, 60, bounds=(0, None), **SETTINGS)
    ratios = [result.compose(lambda y: y["sales"] / y["visits"]) for result in results]
    for level in LEVELS:
        assert_enough_hits(hits_of(ratios, -1 / 9, level), level)
    width = np.median([np.ptp(ratio.confidence_interval()) for ratio in ratios])
    assert width < 6.5 * root_mean_square_error(ratios, -1 / 9)  # noise alone takes 3.9 times


def test_a_warning_is_also_in_the_diagnostics():
    with pytest.warns(skbv.exceptions.BiasModelWarning, match="kink"):
        result = estimate(AdaptiveFD, noisy(np.abs, 0.001), 0.0, **SETTINGS)
    assert not result.diagnostics["fits"].any()
