import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from skbv import MinimaxCalibrator, theory

REFERENCE = [
    (2, 1, 0, 100, 1, 0.844235, 1.054890, -3.856152e-03, 8.669106e-03, 0.667),
    (2, 1, 0, 100, 2, 2.000000, 0.731416, -1.746264e-01, 1.738171e-02, 0.167),
    (2, 1, 0, 1000, 0.5, 0.500000, 2.683184, 6.707959e-03, 6.707959e-04, 2.667),
    (2, 1, 0, 1000, 1, 1.000000, 0.979312, -2.257066e-02, 9.755768e-04, 0.667),
    (2, 1, 0, 10000, 2, 2.000000, 0.353964, -1.634699e-02, 1.057636e-04, 0.167),
    (2, 1, 0, 1000000, 1, 1.000000, 0.805683, -1.187373e-03, 7.925810e-07, 0.667),
    (2, 1, 500, 10000, 2, 0.851534, 1.032582, 1.065815e-04, 8.559627e-05, 0.167),
    (2, 1, 500, 10000, 4, 4.000000, 0.553638, -1.831127e-03, 3.405904e-04, 0.042),
    (2, 1, 500, 100000, 2, 2.000000, 0.701715, -3.038289e-04, 1.686761e-05, 0.167),
    (1, 1, 0, 1000, 1, 1.000000, 0.896424, -4.394265e-02, 8.704175e-04, 0.500),
    (1, 1, 0, 10000, 2, 2.000000, 0.324170, -3.652578e-02, 9.322776e-05, 0.125),
]
orders = st.floats(0.5, 3)


@pytest.mark.parametrize("row", REFERENCE)
def test_reference_values(row):
    q1, q2, n0, n, K, *expected, limit = row
    fitted = MinimaxCalibrator(q1, q2, K, n0).fit(n)
    found = [fitted.eta_, fitted.risk_ratio_, *fitted.weights_[[0, -1]]]
    np.testing.assert_allclose(found, expected, rtol=2e-6)
    assert fitted.asymptotic_risk_ratio_ == pytest.approx(limit, abs=5e-4)


def raw_optimum(n, q1, q2, K, n0):
    """Minimize the larger of the two ratios over weights and eta, knowing no closed form."""
    t = (np.arange(1, n + 1) + n0) / (n + n0)
    alpha = 1 / (2 * (q1 + q2))

    def ratios(z):
        weights, eta = np.append(z[2:], 1 - z[2:].sum()), np.exp(z[1])
        bias = eta**q1 * weights @ t ** (-alpha * q1)
        return np.array([bias**2, n * weights**2 @ t ** (2 * alpha * q2) / eta ** (2 * q2)])

    # The problem has two basins: even weights, and weights that tilt to cancel the bias.
    tilt = t - t.mean()
    tilt /= tilt @ t ** (-alpha * q1) or 1
    best = np.inf
    for share, eta in [(0, min(K, 0.8)), (0, K), (0.7, K), (1, K)]:
        weights = 1 / n - share * np.mean(t ** (-alpha * q1)) * tilt
        start = np.array([0, np.log(eta), *weights[:-1]])
        start[0] = np.log(ratios(start).max())
        found = optimize.minimize(
            lambda z: z[0],
            start,
            method="SLSQP",
            bounds=[(-50, 50), (-5, np.log(K)), *[(None, None)] * (n - 1)],
            constraints={"type": "ineq", "fun": lambda z: 1 - ratios(z) / np.exp(z[0])},
            options={"ftol": 1e-12, "maxiter": 200},
        )
        best = min(best, ratios(found.x).max())
    return best


@given(st.integers(1, 6), orders, orders, st.floats(0.4, 5), st.integers(0, 10))
def test_agrees_with_a_general_optimizer(n, q1, q2, K, n0):
    ours = MinimaxCalibrator(q1, q2, K, n0).fit(n).risk_ratio_
    assert ours == pytest.approx(raw_optimum(n, q1, q2, K, n0), rel=1e-5)


@given(st.integers(1, 2000), orders, orders, st.floats(0.01, 20), st.integers(0, 1000))
def test_attributes_agree_with_each_other(n, q1, q2, K, n0):
    fitted = MinimaxCalibrator(q1, q2, K, n0).fit(n)
    t = (np.arange(1, n + 1) + n0) ** (-1 / (2 * (q1 + q2)))
    two_decay = (fitted.lambda1_ * t**q1 + fitted.lambda2_) * t ** (2 * q2)
    size = np.abs(fitted.weights_).sum()
    assert fitted.weights_.sum() == pytest.approx(1, abs=1e-12 * size)
    assert fitted.eta_ <= K
    np.testing.assert_allclose(fitted.weights_, two_decay, atol=1e-8 * size)
    assert fitted.a_ == pytest.approx(fitted.weights_ @ t**q1, abs=1e-9 * size)
    ratio = theory.risk_ratio(fitted.weights_, fitted.eta_, q1=q1, q2=q2, n0=n0)
    assert fitted.risk_ratio_ == pytest.approx(ratio, rel=1e-5)


def test_extremes():
    assert MinimaxCalibrator().fit(1).weights_.tolist() == [1.0]
    assert MinimaxCalibrator(K=1e-9).fit(10).eta_ == 1e-9
    far = MinimaxCalibrator(n0=1e12).fit(10)
    np.testing.assert_allclose([*far.weights_, far.risk_ratio_], [0.1] * 10 + [1])


@pytest.mark.parametrize("bad", [{"K": 0}, {"q1": -1}, {"q2": -1}, {"n0": -1}, {"K": np.nan}])
def test_bad_parameters_are_named(bad):
    with pytest.raises(ValueError, match=f"got {next(iter(bad))}="):
        MinimaxCalibrator(**bad).fit(10)
