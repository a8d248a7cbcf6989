"""`success` and the messages are true: of solvers that stop, of scales, and of hidden limits."""

import numpy as np
import pytest
from helpers import Recording, noisy
from scipy import optimize

import skbv
from skbv.optimize import settings


def minimize(fun, x0, budget, seed=0, **params):
    return skbv.minimize(fun, x0, budget=budget, random_state=seed, **params)


def bowl_at(best):
    return noisy(lambda x: np.sum((x - best) ** 2), 0.01)


def test_an_equality_on_integers_leaves_the_other_inputs_free():
    product = {"type": "eq", "fun": lambda x: x[0] * x[1] - 6}
    options = {"integrality": [True, True, False], "bounds": [(1, 6), (1, 6), (-5, 5)]}
    result = minimize(bowl_at([2, 3, 3]), [2, 3, 0.0], 150, constraints=product, **options)
    np.testing.assert_allclose(result.x, [2, 3, 3], atol=0.05)


SHARES = np.array([0.2, 0.3, 0.5])


@pytest.mark.parametrize(
    "constraints",
    [
        optimize.NonlinearConstraint(lambda x: x / x.sum(), SHARES, SHARES),
        [{"type": "eq", "fun": lambda x, k=k: k * np.cross(x, SHARES) * x.sum()} for k in (1, 2)],
    ],
    ids=["three of rank two", "more than the inputs"],
)
def test_redundant_equalities(constraints):
    result = minimize(bowl_at([1, 2, 3]), SHARES, 200, constraints=constraints)
    np.testing.assert_allclose(result.x, SHARES * (SHARES @ [1, 2, 3]) / (SHARES @ SHARES), 0.01)


def test_a_solver_that_breaks_down_is_no_success(monkeypatch):
    def singular(fun, x0, **options):
        return optimize.OptimizeResult(x=x0, status=6)

    monkeypatch.setattr(optimize, "minimize", singular)
    result = minimize(bowl_at(2), [1, 1], 100, constraints=optimize.LinearConstraint([1, 1], ub=2))
    assert not result.success
    assert "solver of the step broke down" in result.message


def test_giving_up_on_a_start_is_no_proof(monkeypatch):
    monkeypatch.setattr(settings, "MILP_NODES", 1)
    prices = np.array([865.55, 673.25, 560.01, 342.8, 377.04, 136.87])
    total = prices @ [1, 0, 3, 16, 12, 18]
    options = {"constraints": optimize.LinearConstraint(prices, total, total), "bounds": (0, 20)}
    with pytest.raises(ValueError, match="was not complete"):
        minimize(bowl_at(0), np.zeros(6), 40, integrality=[True] * 6, **options)


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (2, 4, 6))])
def test_a_cap_that_is_marked_by_a_penalty(seed):
    """At the cap, only a swap of one kind of staff for another does better."""
    loads, wages = np.array([5.6, 1.7, 3.8, 2.7]), np.array([2, 5, 3, 4])

    def wait(staff):
        return np.sum(1 / (staff - loads) ** 2, axis=-1)

    def cost(staff, rng):
        return wait(staff) * rng.gamma(25, 1 / 25) if wages @ staff <= 68 else 1e20

    low = np.ceil(loads)
    plans = low + np.indices([7] * 4).reshape(4, -1).T
    result = minimize(cost, low, 2000, seed, bounds=list(zip(low, low + 6)), integrality=[True] * 4)
    gap = wait(result.x) - wait(plans[plans @ wages <= 68]).min()
    assert gap < result.resolution
    assert gap < 0.1 * result.gain or not result.success


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 6))]
)
def test_inputs_that_span_decades_without_log_scale(seed):
    def mean(x):
        return np.sum(np.tanh(np.log10(x / [50, 0.002]) ** 2 / 4))

    result = minimize(noisy(mean, 0.03), [2.0, 0.2], 300, seed, bounds=[(0.01, 1e4), (1e-5, 10)])
    assert mean(result.x) < 0.1 + result.resolution or not result.success
    assert 2e-4 < result.x[1] < 2e-2


@pytest.mark.parametrize("sd", [0, 0.01])
@pytest.mark.parametrize(
    "unit", [1e-9, *(pytest.param(u, marks=pytest.mark.slow) for u in (1e-4, -1e-12))]
)
def test_generous_bounds_do_not_spoil_a_fit(unit, sd):
    times = np.linspace(0, 5, 30)
    fit = skbv.least_squares(
        noisy(lambda x: x[0] / (1 + x[1] / unit * times), sd),
        [1, unit],
        observed=3 / (1 + 2 * times),
        bounds=[(0, 10), tuple(sorted([0, np.sign(unit)]))],
        budget=400,
        random_state=0,
    )
    np.testing.assert_allclose(fit.x, [3, 2 * unit], rtol=1e-6 + sd)


def test_a_start_just_inside_a_bound_still_takes_its_scale_from_the_bounds():
    result = minimize(bowl_at(0.6), [1e-9, 0.5], 300, bounds=(0, 1))
    np.testing.assert_allclose(result.x, 0.6, atol=0.02)


def test_noise_is_not_blamed_where_there_is_none():
    def rough(x):
        return np.sin(1e6 * x).sum()

    messages = [minimize(rough, [1, 2], 40, seed).message for seed in range(6)]
    assert not any("noise" in message for message in messages)


@pytest.mark.filterwarnings("ignore::skbv.exceptions.FitWarning")
def test_bounds_as_lows_and_highs():
    def growth(x):
        return x[1] * (1 - np.exp(-x[0] * np.arange(1, 7) / 4))

    oracle, call = Recording(noisy(growth)), {"observed": growth([1.6, 100]), "budget": 99}
    with pytest.raises(ValueError, match="Bounds"):  # x0 lies within both readings.
        skbv.least_squares(oracle, [0.5, 100], bounds=([0, 10], [1, 1000]), **call)
    assert not oracle.points
    skbv.least_squares(oracle, [0.5, 0.8], bounds=([0, 0.1], [1, 1000]), **call, random_state=0)
    assert (np.max(oracle.points, axis=0) <= [1, 1000]).all()
    assert np.max(oracle.points, axis=0)[0] > 0.5


def through_scipy(constraints=(), **options):
    options |= {"budget": 20_000, "random_state": 0}
    fun = bowl_at(-2)
    return optimize.minimize(
        fun, [1, 1], method=skbv.minimize, constraints=constraints, options=options
    )


@pytest.mark.slow
def test_scipys_tolerances():
    assert through_scipy(fatol=1e-3, catol=1e-6).nfev == through_scipy(tol=1e-3).nfev < 1000
    coarse, fine = (through_scipy(fatol=1, xatol=xatol) for xatol in (0.1, 0.001))
    assert coarse.nfev < fine.nfev < 20_000
    np.testing.assert_allclose(fine.x, -2, atol=0.003)


def test_an_array_as_a_constraints_arguments():
    floor = {"type": "ineq", "fun": lambda x, a, b: a * x[0] + b, "args": np.ones(2)}
    assert through_scipy(floor, tol=1e-3).x[0] == pytest.approx(-1)
