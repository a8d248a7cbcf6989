from functools import partial

import numpy as np
import pandas as pd
import pytest

from skbv import AdaptiveFD, BaselineFD, TwoDecayWeightedFD
from skbv.exceptions import BiasModelWarning

ESTIMATORS = {
    "adaptive": AdaptiveFD,
    "crn": partial(AdaptiveFD, crn=True),
    "spsa": partial(AdaptiveFD, strategy="spsa"),
    "chosen": TwoDecayWeightedFD,
    "fixed": partial(BaselineFD, d=0.1),
}
every_estimator = pytest.mark.parametrize("kind", ESTIMATORS.values(), ids=ESTIMATORS)
with_and_without_noise = pytest.mark.parametrize("noise", [0.01, 0])


def shop(a, flag, rng, noise=0.01):
    return np.array([10 * a, 1 + 3 * flag]) + rng.normal(0, noise, 2)


def powers(a, n, rng, noise=0.01):
    return np.array([a * n, n**2]) + rng.normal(0, noise, 2)


def ratio(means):
    return means[0] / means[1]


def fitted(oracle, x, kind=AdaptiveFD, **options):
    return (
        kind(oracle, call_with="keywords", budget=600, random_state=0, **options).fit(x).estimate()
    )


def assert_last_slope(result, truth, most_width):
    """Check that the last input's intervals hold the truth, and are no wider than they need be."""
    low, high = (np.asarray(end)[..., -1] for end in result.confidence_interval(0.999))
    assert np.all((low <= truth) & (truth <= high) & (high - low < most_width)), (low, high)


@every_estimator
@pytest.mark.parametrize("flag", [False, True])
def test_a_boolean_gets_the_change_from_false_to_true(kind, flag):
    result = fitted(shop, {"a": 1.0, "flag": flag}, kind)
    assert_last_slope(result.compose(ratio), -7.5, 0.5)


@pytest.mark.parametrize(
    ("kind", "noise"), [*((kind, 0.01) for kind in ESTIMATORS.values()), (AdaptiveFD, 0)]
)
def test_an_integer_gets_the_central_difference(kind, noise):
    result = fitted(partial(powers, noise=noise), {"a": 1.0, "n": 2}, kind, integrality=["n"])
    assert_last_slope(result.compose(ratio), -1 / 3, 0.1)


@with_and_without_noise
@pytest.mark.parametrize(("strategy", "truth"), [("forward", -1 / 6), ("backward", -1 / 2)])
def test_an_integer_gets_the_difference_on_the_strategys_side(strategy, truth, noise):
    oracle = partial(powers, noise=noise)
    result = fitted(oracle, {"a": 1.0, "n": 2}, integrality=["n"], strategy=strategy)
    assert_last_slope(result.compose(ratio), truth, 0.1)


def test_a_mean_that_turns_at_x_has_its_ends_measured():
    def oracle(a, n, rng):
        return np.array([a * n, 1 + (n - 2) ** 2]) + rng.normal(0, 0.01, 2)

    result = fitted(oracle, {"a": 1.0, "n": 2}, integrality=["n"])
    assert_last_slope(result.compose(ratio), 0.5, 0.05)


@with_and_without_noise
def test_each_row_has_its_own_ends(noise):
    rows = pd.DataFrame({"a": 1.0, "n": [1, 2, 4]})
    result = fitted(partial(powers, noise=noise), rows, integrality=["n"], bounds={"n": (1, 4)})
    assert_last_slope(result.compose(ratio), np.array([-1 / 2, -1 / 3, -1 / 12]), 0.1)


def test_piloted_rows_allow_for_the_ends_that_they_do_not_keep():
    rows = pd.DataFrame({"a": 1.0, "n": np.arange(10, 22)})
    result = fitted(powers, rows, integrality=["n"], pilot_rows=3)
    assert_last_slope(result.compose(ratio), -1 / (rows["n"].to_numpy() ** 2 - 1), 0.05)


def test_an_average_is_differenced_between_its_mean_ends():
    rows = pd.DataFrame({"a": [1.0, 2.0, 3.0], "flag": [False, True, True]})
    assert_last_slope(fitted(shop, rows).average().compose(ratio), -15, 1)


def test_a_composed_result_can_be_composed_again():
    result = fitted(powers, {"a": 1.0, "n": 2}, integrality=["n"])
    assert_last_slope(result.compose(ratio).compose(lambda mean: mean**-2), 4, 0.5)


def test_a_linear_function_keeps_the_errors_of_the_outputs():
    result = fitted(shop, {"a": 1.0, "flag": False})
    doubled = result.compose(lambda means: 2 * means)
    for name in "value", "stderr", "total_stderr":
        np.testing.assert_allclose(getattr(doubled, name), 2 * getattr(result, name), rtol=1e-4)


@with_and_without_noise
def test_a_pole_at_the_other_end_leaves_only_that_slope_unbounded(noise):
    result = fitted(partial(shop, noise=noise), {"a": 1.0, "flag": True})
    with pytest.warns(BiasModelWarning, match="denominator"):
        composed = result.compose(lambda means: means[0] / (means[1] - 1))
    assert np.isinf(composed.total_stderr).tolist() == [False, True]


@pytest.mark.parametrize(("strategy", "noise"), [("spsa", 0.01), ("auto", 0)])
def test_an_objective_that_is_composed_gets_the_change_too(strategy, noise):
    oracle = partial(shop, noise=noise)
    result = fitted(oracle, {"a": 1.0, "flag": False}, objective=ratio, strategy=strategy)
    assert_last_slope(result, -7.5, 0.5)
    oracle, options = partial(powers, noise=noise), {"integrality": ["n"], "strategy": strategy}
    assert_last_slope(fitted(oracle, {"a": 1.0, "n": 2}, objective=ratio, **options), -1 / 3, 0.1)
