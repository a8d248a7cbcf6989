import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skbv import theory

# The paper's tables of the two-decay ratio, for K = 0.5, 0.6, ..., 2.0.
CENTRAL = "2.67 1.85 1.36 1.04 0.82 0.67 0.55 0.46 0.39 0.34 0.30 0.26 0.23 0.21 0.18 0.17"
FORWARD = "2.00 1.39 1.02 0.78 0.62 0.50 0.41 0.34 0.30 0.26 0.22 0.20 0.17 0.15 0.14 0.13"


@pytest.mark.parametrize(("q1", "table"), [(2, CENTRAL), (1, FORWARD)])
def test_two_decay_tables(q1, table):
    ours = [theory.asymptotic_two_decay_ratio(q1, 1, K=K) for K in np.linspace(0.5, 2, 16)]
    # The paper truncates a few entries instead of rounding them.
    np.testing.assert_allclose(ours, np.array(table.split(), float), atol=0.008)


@pytest.mark.parametrize(
    ("q1", "keeping_d", "c", "best", "eta"),
    # The paper's table prints 1.38 for the first, but its theorem gives 49/36.
    [(2, 49 / 36, 2.33, 1.08, 0.83), (1, 1.27, 2.25, 1.09, 0.78)],
)
def test_recursive_tables(q1, keeping_d, c, best, eta):
    ours = [
        theory.asymptotic_recursive_ratio(q1, 1, keep_d=True),
        theory.recursive_c(q1, 1),
        theory.asymptotic_recursive_ratio(q1, 1),
        theory.asymptotic_averaged_ratio(q1, 1),
        theory.recursive_eta(q1, 1),
    ]
    np.testing.assert_allclose(ours, [keeping_d, c, best, best, eta], atol=0.005)


@given(st.integers(1, 40), st.floats(0.1, 2.5), st.floats(0.4, 1), st.integers(0, 50))
def test_weights_match_the_literal_recursions(n, c, beta, n0):
    # Run the recursion on unit vectors, so that each entry is one run's weight.
    theta, total = np.zeros(n), np.zeros(n)
    for j, run in enumerate(np.eye(n), start=1):
        gain = c * (j + n0) ** -beta
        theta = (1 - gain) * theta + gain * run
        total += theta
    for weights, literal in [(theory.recursive_weights, theta), (theory.averaged_weights, total)]:
        found = weights(n, c=c, beta=beta, n0=n0)
        np.testing.assert_allclose(found, literal / literal.sum(), atol=1e-9)


@pytest.mark.parametrize(
    ("weights", "limit", "params"),
    [
        (theory.recursive_weights, theory.asymptotic_recursive_mse, {"c": 1.0}),
        (theory.recursive_weights, theory.asymptotic_recursive_mse, {"c": 2.33}),
        (theory.recursive_weights, theory.asymptotic_recursive_mse, {"beta": 0.6}),
        (theory.averaged_weights, theory.asymptotic_averaged_mse, {}),
    ],
)
def test_exact_mse_approaches_the_asymptotic_one(weights, limit, params):
    n, model = 10**6, {"B": 0.7, "sigma": 1.3}
    steps = 0.9 * np.arange(1, n + 1) ** (-1 / 6)
    exact = theory.weighted_mse(weights(n, **params), steps, **model)
    assert exact == pytest.approx(limit(n, 0.9, **model, **params), rel=0.01)


def test_optimal_d_minimizes_the_baseline_mse():
    model = {"B": -3.0, "sigma": 0.5, "q1": 1, "q2": 0.5}
    d = theory.optimal_d(**model)
    mse = [theory.asymptotic_baseline_mse(100, d * f, **model) for f in (0.99, 1, 1.01)]
    assert np.argmin(mse) == 1
    assert mse[1] == pytest.approx(theory.weighted_mse([0.01] * 100, d / 100 ** (1 / 3), **model))


def test_refusals():
    assert theory.asymptotic_recursive_mse(100, 1, B=1, sigma=1, c=0.3) == np.inf
    with pytest.raises(ValueError, match="sum to 1"):
        theory.risk_ratio([0.5, 0.6])
    with pytest.raises(ValueError, match="blows up"):
        theory.recursive_weights(2, c=3.0 - 1e-12)
