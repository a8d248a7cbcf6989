import dataclasses

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, estimate, every_estimator, noisy, sine_sum
from scipy import stats

import skbv
from skbv import BaselineFD, TwoDecayWeightedFD
from skbv.results.intervals import half_width


@pytest.mark.parametrize(
    ("x", "output", "shape", "covariance"),
    [
        (1.0, 0.0, (), ()),
        (1.0, np.zeros(3), (3,), (3,)),
        ([1, 2], 0.0, (2,), (2, 2)),
        ([1, 2], np.zeros(3), (3, 2), (3, 2, 2)),
        (np.ones((4, 2)), 0.0, (4, 2), (4, 2, 2)),
        (np.ones((4, 2)), np.zeros(3), (4, 3, 2), (4, 3, 2, 2)),
    ],
)
def test_shapes(x, output, shape, covariance):
    result = estimate(BaselineFD, noisy(lambda x: output), x, d=1, budget=20)
    for field in (result.value, result.stderr, result.bias, *result.confidence_interval(), result):
        assert np.shape(field) == shape
    assert np.shape(result.covariance) == covariance
    assert len(result.to_frame()) == np.prod(shape)


def test_scenarios_give_a_tidy_frame_with_their_index():
    index = pd.MultiIndex.from_tuples([("north", 1), ("south", 2)], names=["site", "year"])
    scenarios = pd.DataFrame({"a": [1, 2], "b": [3, 4]}, index)

    def oracle(x):
        return pd.Series({"area": x["a"] * x["b"], "length": x["a"]})

    result = estimate(BaselineFD, oracle, scenarios, d=1, budget=8, call_with="pandas")
    table = result.to_frame()
    assert table.index.names == ["site", "year", "output", "input"]
    assert table.loc[("south", 2, "area", "a"), "value"] == pytest.approx(4)
    assert result.value.loc[("north", 1, "area"), "b"] == pytest.approx(1)
    assert result.step.index.equals(index)


def test_an_estimate_is_frozen():
    result = estimate(BaselineFD, sine_sum, [1, 2], d=1, budget=20)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0
    result.value[0] = np.asarray(result)[0] = 99
    assert result.value[0] != 99


def test_displays_escape_labels():
    result = estimate(BaselineFD, sine_sum, {"<script>": 1}, d=1, budget=20)
    assert "<script>" in repr(result)
    assert "<script>" not in result._repr_html_()
    assert "&lt;script&gt;" in result._repr_html_()


@pytest.mark.parametrize("bias", [0, 2**-0.5, 1, 30])
def test_the_half_width_is_the_folded_normal_quantile(bias):
    width = half_width(np.array(-2.0 * bias), np.array(2.0), np.array(np.inf), 0.95)
    assert width == pytest.approx(2 * stats.foldnorm.ppf(0.95, bias), rel=1e-6)


def test_a_bad_level():
    with pytest.raises(ValueError, match="level=95"):
        estimate(BaselineFD, sine_sum, 1, d=1, budget=20).confidence_interval(95)


@every_estimator
def test_elasticities_are_the_powers_of_a_power_law(estimator):
    oracle = noisy(lambda x: 5 * x[:, 0] ** 2 / x[:, 1], 0.05)
    result = estimate(estimator, oracle, {"a": 2, "b": 3}, bounds=(0, None), vectorized=True)
    assert_close(result.elasticities(), [2, -1])
    assert result.elasticities().total_stderr.max() < 0.02
    with pytest.raises(ValueError, match="need a gradient"):
        result.elasticities().elasticities()


def test_quotients_show_the_bias_curve():
    table = estimate(TwoDecayWeightedFD, lambda x: x**3, 1.0, d=0.5, budget=400).quotients()
    assert table["n_runs"].sum() == 200
    for column in ("quotient", "fitted"):
        np.testing.assert_allclose(table[column], 3 + table["step"] ** 2)


@pytest.mark.parametrize("make", ["queue", "european_option", "digital_option"])
def test_problems_know_their_mean_and_gradient(make):
    problem = getattr(skbv.problems, make)()
    x = np.asarray(problem.x)
    runs = problem.oracle(np.broadcast_to(x, (200_000, *x.shape)), np.random.default_rng(0))
    assert abs(runs.mean() - problem.mean(x)) < 4 * stats.sem(runs)
    exact = skbv.gradient(problem.mean, problem.x, bounds=problem.bounds)
    np.testing.assert_allclose(exact.value, problem.gradient, rtol=1e-7)
