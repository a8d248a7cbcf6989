"""What the weighted sum does with integer inputs, Hessians and grain."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import (
    Recording,
    assert_close,
    assert_covers,
    estimate,
    noisy,
    paper_estimators,
    repeated,
    small_budget,
)

from skbv import BaselineFD, OracleError, RecursiveFD, TwoDecayWeightedFD, strategies
from skbv.exceptions import BiasModelWarning

pytestmark = small_budget


@paper_estimators
@pytest.mark.parametrize("strategy", ["central", "forward", "spsa", "gaussian"])
def test_whole_inputs_step_by_one_and_leave_the_others_unbiased(estimator, strategy):
    def oracle(rate, servers, spare, rng):
        assert (type(rate), type(servers), type(spare)) == (float, int, int)
        assert (servers in (2, 3, 4), spare in (0, 1)) == (True, True)
        return rate * servers**3 + spare**2 + rng.normal(0, 0.1)

    params = {"integrality": ["servers", "spare"], "bounds": {"spare": (-0.5, 9)}, "budget": 2000}
    x = {"rate": 2, "servers": 3, "spare": 0}
    result = estimate(
        estimator, oracle, x, d=0.5, strategy=strategy, call_with="keywords", **params
    )
    assert_close(result, [27, 74 if strategy == "forward" else 56, 1])
    assert result.step.tolist()[1:] == [1, 1]
    assert result.total_stderr.iloc[1:].max() < 0.02


def test_whole_inputs_in_tables_and_in_second_derivatives():
    fd = BaselineFD(None, d=1, budget=10, integrality=[False, True])
    assert fd.study({"a": 1, "n": 2}).ask().dtypes.map(str).tolist() == [
        "float64",
        "int64",
        "int64",
    ]
    params = {"d": 0.1, "integrality": True, "strategy": "second", "budget": 300}
    assert_close(estimate(RecursiveFD, noisy(lambda n: n**3), 0, bounds=(0, 5), **params), 6)
    with pytest.raises(ValueError, match="needs three values"):
        estimate(RecursiveFD, None, 0, bounds=(0, 1), **params)


CURVATURE = np.array([[2.0, -1, 0.5], [-1, 4, 0], [0.5, 0, -3]])


@paper_estimators
@pytest.mark.parametrize(
    "params",
    [{}, {"crn": True}, {"bounds": [(0, 9), (-9, 0), (-9, 9)]}, {"integrality": [0, 1, 0]}],
)
def test_a_hessian(estimator, params):
    oracle = Recording(noisy(lambda x: x @ CURVATURE @ x / 2, 0.001))
    result = estimate(
        estimator, oracle, [0, 0, 1], strategy="hessian", d=0.5, budget=1900, **params
    )
    assert result.stderr.max() < 0.1
    if "crn" in params:
        np.testing.assert_allclose(result.value, CURVATURE, atol=1e-9)
    else:
        assert_close(result, CURVATURE)
    if "bounds" in params:
        assert np.min(oracle.points, axis=0)[0] == np.max(oracle.points, axis=0)[1] == 0


@pytest.mark.slow
def test_a_hessian_keeps_labels_and_fixed_inputs_and_covers():
    x, params = {"a": 1.0, "b": 2.0, "c": 0.5}, {"strategy": strategies.Hessian(), "d": 0.3}
    oracle = noisy(lambda x: np.exp(x[:, 0] * x[:, 2]) + x[:, 1] ** 2, 0.01)
    params |= {"bounds": {"b": (2, 2)}, "vectorized": True, "budget": 900}
    truth = np.exp(0.5) * np.array([[0.25, 0, 1.5], [0, 0, 0], [1.5, 0, 1]])
    results = repeated(TwoDecayWeightedFD, oracle, x, 100, **params)
    assert_covers(results, truth)
    pd.testing.assert_frame_equal(results[0].value, results[0].value.T)
    assert results[0].value.index.tolist() == list(x)


ROUGH = {
    "rounded": lambda x: np.round(np.sin(x), 3),
    "rounded input": lambda x: np.sin(np.round(x, 2)),
    "one fixed sample": lambda x: (
        np.searchsorted(np.arcsin(np.sort(np.random.default_rng(0).random(5000))), x) / 5000
    ),
}


@paper_estimators
@pytest.mark.parametrize("kind", ROUGH)
def test_a_staircase_never_gets_a_sure_and_wrong_slope(estimator, kind):
    for d in np.geomspace(1e-5, 0.1, 13):
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", BiasModelWarning)
            result = estimate(estimator, ROUGH[kind], 0.7, d=d, budget=1000, vectorized=True)
        low, high = result.confidence_interval()
        if abs(result.value - np.cos(0.7)) > 1.5 * (high - low):
            assert warned[-1].category is BiasModelWarning
            assert result.diagnostics["warning"].item() == str(warned[-1].message)


def test_grain_is_measured_and_named_by_its_input():
    def oracle(smooth, coarse, servers):
        return smooth**2 + np.round(np.sin(coarse), 3) + int(servers)

    x = {"smooth": 0, "coarse": 0.5, "servers": 2.5}
    with pytest.warns(
        BiasModelWarning, match=r"(?s)for coarse vary .*Raise d.*Moving servers .*integ"
    ):
        result = estimate(RecursiveFD, oracle, x, d=0.02, call_with="keywords")
    assert result.diagnostics["fits"].tolist() == [True, False, False]
    assert result.diagnostics["grain"]["coarse"] == pytest.approx(1e-3 / 12**0.5, rel=0.5)


@paper_estimators
@pytest.mark.parametrize("strategy", ["central", "forward", "second", "spsa"])
@pytest.mark.filterwarnings("error::skbv.exceptions.BiasModelWarning")
def test_plain_noise_is_measured_and_raises_no_doubt(estimator, strategy):
    oracle = noisy(lambda x: x @ [1.0, 2.0], 0.3)
    result = estimate(estimator, oracle, [1, 2], d=0.1, strategy=strategy, vectorized=True)
    if strategy != "spsa":
        np.testing.assert_allclose(result.diagnostics["noise"], 0.3, rtol=0.1)


@pytest.mark.parametrize("on_failure", ["raise", "skip"])
def test_tied_inputs_are_explained(on_failure):
    def oracle(x, rng):
        return rng.choice([1, 2, 4], p=x, size=50).mean()

    with pytest.raises(OracleError, match="free to move alone") as caught:
        estimate(BaselineFD, oracle, [0.2, 0.3, 0.5], d=0.1, on_failure=on_failure)
    assert isinstance(caught.value.__cause__, ValueError)


def test_many_outputs_are_absorbed_in_parts(monkeypatch):
    params = {"strategy": "spsa", "d": 0.3, "budget": 400}
    oracle = noisy(lambda x: np.outer(x, x).ravel())
    whole = estimate(TwoDecayWeightedFD, oracle, [1, 2], **params)
    monkeypatch.setattr("skbv.estimators.procedure.MOST_FLOATS", 100)
    parts = estimate(TwoDecayWeightedFD, oracle, [1, 2], **params)
    np.testing.assert_allclose(parts.to_frame(), whole.to_frame(), rtol=1e-9)


@pytest.mark.filterwarnings("error::skbv.exceptions.BiasModelWarning")
def test_a_jacobians_zeros_raise_no_doubt():
    result = estimate(RecursiveFD, np.square, [1, 2], d=0.1, budget=400)
    np.testing.assert_allclose(result.value, [[2, 0], [0, 4]], atol=1e-9)


@pytest.mark.filterwarnings("error::skbv.exceptions.BiasModelWarning")
def test_nor_do_they_where_a_bound_gives_one_input_its_own_schedule():
    result = estimate(RecursiveFD, np.square, [1, 2], d=0.1, budget=400, bounds=(1, 9))
    assert result.diagnostics["fits"].all()


def test_jac_gives_a_hessian_in_the_order_of_its_point_on_both_axes():
    fitted = RecursiveFD(lambda x: x @ CURVATURE @ x / 2, strategy="hessian", d=0.5, budget=57)
    hessian = fitted.fit({"a": 0, "b": 0, "c": 1}).jac({"c": 1, "a": 0, "b": 0})
    np.testing.assert_allclose(hessian, CURVATURE[np.ix_([2, 0, 1], [2, 0, 1])], atol=1e-9)
