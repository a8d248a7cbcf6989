import numpy as np
import pandas as pd
import pytest
from helpers import Z, assert_covers, assert_mean, estimate, noisy, repeated, sine_sum

import skbv
from skbv import BaselineFD, TwoDecayWeightedFD, theory
from skbv.exceptions import BiasModelWarning

MODEL = skbv.problems.synthetic()


def contenders(budget=500):
    shared = {"strategy": MODEL.strategy, "d": 1, "vectorized": True, "budget": budget}
    return {
        "baseline": BaselineFD(MODEL.oracle, **shared),
        "two-decay": TwoDecayWeightedFD(MODEL.oracle, **shared),
    }


@pytest.mark.slow
def test_compare_measures_what_theory_predicts():
    table = skbv.compare(contenders(), 0.0, truth=1.0, repeats=400, random_state=0)
    baseline, ours = table.loc["baseline"], table.loc["two-decay"]
    exact = theory.asymptotic_baseline_mse(500, 1, B=1, sigma=1)
    assert abs(baseline["mse"] - exact) < Z * baseline["mse_stderr"]
    ratio = skbv.MinimaxCalibrator().fit(500).risk_ratio_
    assert abs(ours["risk_ratio"] - ratio) < Z * ours["risk_ratio_stderr"] < 0.25
    np.testing.assert_allclose(table["bias2"] + table["variance"], table["mse"])
    assert baseline["coverage"] < 0.9 < ours["coverage"]


@pytest.mark.slow
def test_compare_without_truth_and_in_parallel():
    one, two = (
        skbv.compare(contenders(), 0.0, repeats=5, n_jobs=n, random_state=0) for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert list(one.dropna(axis=1)) == ["variance", "budget", "n_evaluations"]


def test_compare_aligns_the_truth_and_sums_up_warnings():
    exact = {"exact": BaselineFD(lambda x: x[0] + 5 * x[1], d=1, budget=8)}
    table = skbv.compare(exact, {"a": 0, "b": 0}, truth={"b": 5, "a": 1}, repeats=2)
    assert table.loc["exact", "mse"] < 1e-20
    with pytest.raises(ValueError, match="truth must"):
        skbv.compare(exact, [0, 0], truth=[1, 2, 3], repeats=2)
    wavy = {"wide": TwoDecayWeightedFD(lambda x: np.sin(9 * x), d=1, budget=400)}
    with pytest.warns(BiasModelWarning, match="'wide' warned in 3 of 3") as warned:
        skbv.compare(wavy, 0.0, repeats=3)
    assert len(warned) == 1


@pytest.mark.slow
def test_input_uncertainty_is_unbiased_and_covers():
    slopes, covariance = np.array([1.0, -0.5]), np.array([[2.0, 0.6], [0.6, 1.0]])
    params = {"d": 1, "budget": 200, "vectorized": True, "strategy": "forward"}
    gradients = repeated(
        BaselineFD, noisy(lambda x: x @ slopes), [0, 0], 600, **params | {"d": 0.1}
    )
    results = [skbv.input_uncertainty(gradient, covariance) for gradient in gradients]
    truth = slopes @ covariance @ slopes
    assert_mean([result.value for result in results], truth)
    assert_covers(results, truth, rate=0.9, widest=5)
    errors = [result.value - truth for result in results]
    assert np.median([result.total_stderr for result in results]) < 2 * np.std(errors)
    naive = [gradient.value @ covariance @ gradient.value for gradient in gradients]
    assert np.mean(naive) > truth + Z * np.std(naive) / np.sqrt(600)


def test_input_uncertainty_aligns_by_label():
    rows = pd.DataFrame({"a": [1, 2], "b": [3, 3]}, ["low", "high"])
    result = estimate(BaselineFD, lambda x: x[0] * x[1], rows, d=1, budget=8)
    covariance = pd.DataFrame([[0.5, 4], [1, 0.5]], index=["b", "a"], columns=["a", "b"])
    variance = skbv.input_uncertainty(result, covariance)
    assert variance.value.to_dict() == pytest.approx({"low": 16, "high": 31})
    assert variance.contributions.loc["low"].to_dict() == pytest.approx({"a": 10.5, "b": 5.5})
    np.testing.assert_allclose(variance.shares.sum(axis=1), 1)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (np.eye(3), "2×2"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1e-12, 2e-6], [2e-6, 1]], "semidefinite"),
        ({"a": 1, "c": 1}, r"lacks \['b'\]"),
    ],
)
def test_a_bad_covariance(covariance, message):
    result = estimate(BaselineFD, sine_sum, {"a": 1, "b": 2}, d=1, budget=20)
    with pytest.raises(ValueError, match=message):
        skbv.input_uncertainty(result, covariance)
