"""Units, origins and order do not change how good an answer is.

The steps that are tried may differ, so the answers need not be equal.
"""

from functools import cache

import numpy as np
import pytest
from helpers import FALSE_ALARM, assert_close, estimate, noisy, small_budget
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

from skbv import AdaptiveFD, TwoDecayWeightedFD

pytestmark = small_budget
# Shrinking a failure would take minutes, and these examples are small already.
few = settings(max_examples=3, phases=[Phase.generate])
seeds = st.integers(0, 2**31)
# Between seeds alone, the errors of one problem differ by up to about this factor.
LUCK = 6


def powers_of_ten(low, high):
    return st.integers(10 * low, 10 * high).map(lambda tenths: 10 ** (tenths / 10))


def shape(t):
    return np.tanh(t) + np.sin(t) / 2


T, SLOPE = 0.7, np.cosh(0.7) ** -2 + np.cos(0.7) / 2
SIMULATORS = {
    "noisy": noisy(shape, 0.01),
    "rounded": lambda t, rng: np.round(shape(t), 4),
    "exact": lambda t, rng: shape(t),
}
every_case = pytest.mark.parametrize(
    ("estimator", "kind"),
    [*((AdaptiveFD, kind) for kind in SIMULATORS), (TwoDecayWeightedFD, "noisy")],
)


def error(estimator, kind, seed, length=1.0, start=0.0, size=1.0, level=0.0):
    """In the shape's own units, and no less than what the rounding of floats may cause."""

    def oracle(x, rng):
        return size * (level + SIMULATORS[kind](x / length - start, rng))

    params = {"budget": 300, "vectorized": True, "random_state": seed}
    result = estimate(estimator, oracle, length * (start + T), **params)
    assert_close(result, SLOPE * size / length)
    return result.total_stderr * abs(length / size)


@cache
def usual_error(estimator, kind):
    return np.median([error(estimator, kind, seed) for seed in range(3)])


def assert_as_good(estimator, kind, seed, **change):
    # Extrapolating from two steps keeps about three quarters of the digits that are left.
    lost = np.finfo(float).eps * (abs(change.get("start", 0)) + abs(change.get("level", 0)))
    rounding = 1e-9 + 10 * lost**0.75
    assert error(estimator, kind, seed, **change) < LUCK * usual_error(estimator, kind) + rounding


@every_case
@few
@given(length=powers_of_ten(-12, 12), sign=st.sampled_from([1, -1]), seed=seeds)
@pytest.mark.slow
def test_the_units_of_an_input(estimator, kind, length, sign, seed):
    assert_as_good(estimator, kind, seed, length=sign * length)


@every_case
@few
@given(start=st.just(-T) | powers_of_ten(0, 6), seed=seeds)
def test_the_origin_of_an_input(estimator, kind, start, seed):
    assert_as_good(estimator, kind, seed, start=start)


@every_case
@few
@given(size=powers_of_ten(-140, 140), level=st.just(0) | powers_of_ten(0, 8), seed=seeds)
def test_the_units_and_origin_of_an_output(estimator, kind, size, level, seed):
    assert_as_good(estimator, kind, seed, size=size, level=level)


X, LOW = np.array([0.7, 300.0, -0.002]), np.array([-np.inf, 0, -np.inf])
JACOBIAN = np.array([[np.cos(0.7), 1 / 300, 0], [-0.002 * 500, 0, 0.7 * 500]])


def errors_in_order(inputs, outputs, seed):
    def oracle(x, rng):
        a, b, c = x[:, np.argsort(inputs)].T
        means = np.column_stack([np.sin(a) + np.log(b), 500 * a * c])
        return rng.normal(means, [0.001, 0.02])[:, outputs]

    bounds = [(low, None) for low in LOW[inputs]]
    params = {"budget": 200, "bounds": bounds, "vectorized": True, "random_state": seed}
    result = estimate(AdaptiveFD, oracle, X[inputs], **params)
    assert_close(result, JACOBIAN[np.ix_(outputs, inputs)])
    return result.total_stderr[np.ix_(np.argsort(outputs), np.argsort(inputs))]


@cache
def log_errors(inputs, outputs):
    """For each seed, a mean over the entries. No two orders share a seed."""
    own = np.random.default_rng([*inputs, *outputs]).integers(2**31, size=12).tolist()
    return [np.log(errors_in_order(list(inputs), list(outputs), seed)).mean() for seed in own]


@pytest.mark.parametrize(("inputs", "outputs"), [((1, 2, 0), (0, 1)), ((2, 1, 0), (1, 0))], ids=str)
@pytest.mark.slow
def test_the_order_of_inputs_and_outputs(inputs, outputs):
    """The errors have the same distribution over seeds, by Welch's test."""
    changed, usual = log_errors(inputs, outputs), log_errors((0, 1, 2), (0, 1))
    assert stats.ttest_ind(changed, usual, equal_var=False).pvalue > FALSE_ALARM
