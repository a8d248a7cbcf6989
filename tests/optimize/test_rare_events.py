"""Noise, once seen, stays seen; and a random oracle is not called exact on a few repeats."""

import itertools

import numpy as np
import pytest
from helpers import Z

import skbv

seeds = pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 2, 3, 4))]
)
with_and_without_crn = pytest.mark.parametrize(
    "crn", [False, pytest.param(True, marks=pytest.mark.slow)]
)


def factor(rng, x):
    """Its mean is 1, and half of that comes one time in a hundred."""
    return 0.5 + 50 * (rng.random(len(x)) < 0.01)


def search(fun, x0, seed, **params):
    return skbv.minimize(fun, x0, budget=1500, vectorized=True, random_state=seed, **params)


@seeds
@with_and_without_crn
def test_a_rare_loss_in_a_constraint(seed, crn):
    limit = skbv.OutputConstraint("loss", ub=1)
    options = {"objective": "cost", "constraints": limit, "bounds": (0.01, 10), "crn": crn}
    result = search(lambda x, rng: {"cost": -x, "loss": x * factor(rng, x)}, 0.3, seed, **options)
    (loss,) = result.constraints.itertuples()
    assert result.nfev == 1500
    assert result.x < 1.1 or not result.success
    assert abs(loss.value - result.x) < Z * loss.stderr < 2 * result.x


@seeds
@with_and_without_crn
def test_a_rare_event_in_a_fit(seed, crn):
    def decay(x):
        return x[:, :1] * np.exp(-x[:, 1:] * np.linspace(0, 4, 12))

    fit = skbv.least_squares(
        lambda x, rng: decay(x) * (0.8 + 0.2 * factor(rng, x)[:, None]),
        [5, 0.3],
        observed=decay(np.array([[10, 0.7]]))[0],
        sigma=0.02,
        bounds=(0, None),
        budget=1500,
        vectorized=True,
        crn=crn,
        random_state=seed,
    )
    assert abs(fit.x[0] - 10) < Z * fit.x_stderr[0] < 5


@seeds
@with_and_without_crn
def test_a_rare_cost_in_the_objective(seed, crn):
    """Without the events, the minimum would be at 2."""
    result = search(lambda x, rng: (x - 3) ** 2 + 4 * x * factor(rng, x), 5.0, seed, crn=crn)
    assert result.nfev == 1500
    assert result.fun_stderr > 0
    assert (result.x - 1) ** 2 < 2 * result.resolution or not result.success


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_rare_cost_in_a_ratio(seed):
    def day(x, rng):
        return {"cost": 4 + x**2 * factor(rng, x), "served": x}

    result = search(day, 5.0, seed, objective=lambda m: m["cost"] / m["served"], bounds=(0.2, 9))
    assert result.nfev == 1500
    assert result.fun_stderr > 0
    assert 4 / result.x + result.x - 4 < result.resolution


@pytest.mark.slow
def test_a_rare_cost_beside_noise_that_common_random_numbers_cancel():
    def cost(x, rng):
        return (x - 3) ** 2 + 4 * x * factor(rng, x) + rng.normal(size=len(x))

    for result in (search(cost, 5.0, seed, crn=True) for seed in range(3)):
        assert result.nfev == 1500
        assert (result.x - 1) ** 2 < 2 * result.resolution or not result.success


@pytest.mark.parametrize("log_scale", [pytest.param(None, marks=pytest.mark.slow), [True]])
@pytest.mark.parametrize("when", [13, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 22))])
def test_one_event_anywhere_is_found_again(when, log_scale):
    """The oracle has its own source of randomness, and shows it just once."""
    calls = itertools.count()

    def cost(x):
        return (x - 3) ** 2 + 100 * (next(calls) == when)

    result = skbv.minimize(cost, 5.0, budget=400, log_scale=log_scale, random_state=0)
    assert result.nfev == 400
    assert result.fun_stderr > 0
    assert result.x == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("log_scale", [None, [True]])
def test_an_exact_function_stops_early_and_later_if_it_takes_rng(log_scale):
    plain, random = (
        skbv.minimize(fun, 5.0, budget=2000, log_scale=log_scale, random_state=0)
        for fun in (lambda x: (x - 3) ** 2, lambda x, rng: (x - 3) ** 2)
    )
    assert (plain.success, plain.fun_stderr, random.success, random.fun_stderr) == (True, 0) * 2
    assert plain.nfev < 300 < 600 < random.nfev < 900
