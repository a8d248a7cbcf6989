"""Kinds of objective on which an optimizer is apt to fail, or to claim what it has not done."""

import numpy as np
import pytest
from helpers import FALSE_ALARM, Z, noisy
from scipy import optimize, stats

import skbv

seeds = pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])


def bowl(x):
    return np.sum((x - 0.5) ** 2)


def minimize(fun, x0, budget, seed=0, **params):
    return skbv.minimize(fun, x0, budget=budget, random_state=seed, **params)


def rotated(p, condition):
    rotation, stiffness = stats.ortho_group.rvs(p, random_state=0), np.geomspace(1, condition, p)
    return lambda x: stiffness @ (rotation @ (x - 1)) ** 2


FOUND = {
    "a cone beside a bound": (noisy(lambda x: np.hypot(1, x - 3), 0.01), 100, (0, None), 3, 0.05),
    "a pole beside a bound": (noisy(lambda x: x + 1 / x, 0.05), 30, (1e-6, None), 1, 0.1),
    "unlike curvatures": (lambda x: (x - 1) ** 2 @ [1, 1e8], [0, 0], None, 1, 1e-5),
    "a penalty": (noisy(lambda x: 1e20 if x[0] < 0 else bowl(x), 0.01), [2, 2], None, 0.5, 0.03),
    "an edge": (lambda x: np.inf if x[0] < 1 else bowl(x), [2, 2], None, [1, 0.5], 1e-3),
    "a slanted edge": (lambda x: np.inf if x.sum() < 3 else bowl(x), [4, 2], None, 1.5, 0.01),
    "a constraint": (
        noisy(lambda x: 1e20 if x.sum() < 3 else bowl(x), 0.01),
        [4, 2],
        (0, 5),
        1.5,
        0.1,
    ),
    "a plateau": (lambda x: min(bowl(x - 4), 4), [2, 2], None, 4.5, 1e-5),
    "a kinked valley": (lambda x: 9 * abs(x[0] - x[1]) + abs(x.sum() - 2), [3, -2], None, 1, 1e-6),
}


@seeds
@pytest.mark.parametrize("name", FOUND)
def test_the_minimum_is_found(name, seed):
    fun, x0, bounds, best, tolerance = FOUND[name]
    result = minimize(fun, x0, 1200, seed, bounds=bounds)
    np.testing.assert_allclose(result.x, best, atol=tolerance)


@pytest.mark.parametrize("x0", [0.0, np.zeros(4)])
def test_a_start_on_a_saddle(x0):
    result = minimize(
        lambda x: (np.ravel(x)[0] ** 2 - 1) ** 2 + np.sum(np.ravel(x)[1:] ** 2), x0, 900
    )
    assert result.success
    assert result.fun < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "p", "needed"),
    [
        (lambda x: np.logspace(0, 4, 6) @ (x - 1) ** 2, 6, 150),
        (rotated(8, 1e6), 8, 600),
        (optimize.rosen, 5, 1000),
    ],
)
def test_exact_functions_take_few_evaluations(fun, p, needed):
    result = minimize(fun, np.zeros(p), 7000)
    assert result.history.query(f"fun < {1e-8 * fun(np.zeros(p))}").nfev.min() <= needed
    assert result.success
    assert result.fun < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "p", "budget", "left"),
    [
        (rotated(25, 100), 25, 1500, 1e-3),
        (bowl, 60, 1500, 1e-3),
        (bowl, 300, 3000, 0.02),
        (bowl, 3000, 3000, 0.8),
    ],
)
def test_many_inputs(fun, p, budget, left):
    x0 = np.zeros(p)
    assert fun(minimize(noisy(fun, 0.01), x0, budget).x) < left * fun(x0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_rare_cost_counts_in_the_mean(seed):
    """The median is least at 3. The rate of 200 events is known to 7%, which moves x by 0.14."""
    result = minimize(lambda x, rng: (x - 3) ** 2 + 80 * x * (rng.random() < 0.05), 5.0, 4000, seed)
    assert result.x == pytest.approx(1, abs=0.7)


@pytest.mark.slow
def test_a_rare_cost_whose_chance_depends_on_the_point():
    def cost(x, rng):
        return (x - 3) ** 2 + 40 * (rng.random() < (x + 2) / 20) + 0.1 * rng.standard_normal()

    assert minimize(cost, 5.0, 6000, bounds=(-2, 6)).x == pytest.approx(2, abs=0.4)


@pytest.mark.slow
@seeds
@pytest.mark.parametrize(
    "outlier", [lambda rng: 100 * rng.standard_cauchy(), lambda rng: 300.0], ids=["both ways", "up"]
)
def test_outliers_that_are_alike_everywhere_do_not_blur_the_minimum(outlier, seed):
    def cost(x, rng):
        return bowl(x) + 0.01 * rng.standard_normal() + (rng.random() < 0.05) * outlier(rng)

    assert bowl(minimize(cost, [3, -2], 1000, seed, bounds=(-5, 5)).x) < 1e-3


@pytest.mark.parametrize("sd", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("seed", [6, *(pytest.param(n, marks=pytest.mark.slow) for n in (0, 9))])
def test_a_newsvendor_gets_the_mean_cost_and_not_the_mode(seed, sd):
    """On most days the stock sells out, and the cost is at its least, about 40 below the mean."""

    def cost(x, rng):
        return 5 * x - 8 * min(x, rng.lognormal(4, 0.5)) + (sd and rng.normal(0, sd))

    result = minimize(cost, 20.0, 500, seed, bounds=(0, 500))
    demand = stats.lognorm(0.5, scale=np.exp(4))
    sales = demand.expect(ub=result.x) + result.x * demand.sf(result.x)
    assert abs(result.fun - (5 * result.x - 8 * sales)) < Z * result.fun_stderr
    assert result.fun_stderr < 40  # A day's cost has a standard deviation of about 70.
    assert result.x == pytest.approx(demand.ppf(3 / 8), abs=6)


@pytest.mark.slow
@seeds
def test_noise_in_proportion_to_the_value(seed):
    result = minimize(lambda x, rng: 7 + bowl(x) * rng.lognormal(), [3, -2], 1500, seed)
    assert bowl(result.x) < 1e-6


@pytest.mark.slow
def test_common_random_numbers_with_jumps():
    def cost(x, rng):
        return 0.1 * x @ x + np.sum(rng.standard_normal(2) < 1 - x)

    best = optimize.brentq(lambda x: 0.2 * x - stats.norm.pdf(1 - x), 1, 3)
    np.testing.assert_allclose(minimize(cost, [-1, 4], 2000, crn=True).x, best, atol=0.3)


@pytest.mark.slow
@seeds
def test_angles_stay_within_their_period(seed):
    rng = np.random.default_rng(seed)
    x0 = rng.uniform(0, 2 * np.pi, 8)
    best = x0 + rng.uniform(-1.5, 1.5, 8)
    result = minimize(noisy(lambda x: -np.mean(np.cos(x - best)), 0.05), x0, 1200, seed)
    np.testing.assert_allclose(result.x, best, atol=0.3)


@pytest.mark.slow
def test_an_input_with_no_effect_does_not_disturb_the_others():
    result = minimize(noisy(lambda x: (x[0] - 1) ** 2), [3, 2], 1000)
    assert result.x[0] == pytest.approx(1, abs=0.05)
    assert result.success


def test_failures_by_chance_mark_no_edge():
    def flaky(x, rng):
        return np.nan if rng.random() < 0.2 else noisy(bowl)(x, rng)

    with pytest.warns(skbv.exceptions.FailedRunsWarning):
        result = minimize(flaky, [3, 3], 1000, bounds=(-5, 5), on_failure="skip")
    assert bowl(result.x) < 0.01


@pytest.mark.slow
def test_when_noise_hides_everything_it_says_so_and_mostly_stays():
    results = [minimize(noisy(bowl, 1e4), [1, 2], 150, seed, bounds=(0, 3)) for seed in range(20)]
    assert not any(result.success for result in results)
    assert sum("Try a budget of about" in result.message for result in results) > 10
    n_moved = sum(result.x.tolist() != [1, 2] for result in results)
    assert n_moved <= stats.binom.isf(FALSE_ALARM, 20, stats.norm.sf(1.5))


def test_a_constant_is_no_success():
    result = minimize(lambda x: 3.0, [1, 2], 300)
    assert not result.success
    assert "same value" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_the_unit_of_the_values_does_not_matter(unit):
    result = minimize(lambda x, rng: unit * noisy(bowl, 0.01)(x, rng), [3, 2], 300)
    assert bowl(result.x) < 1e-3
    assert result.success
