"""Outputs of any shape, and frames from Polars."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_identical, estimate, every_estimator, small_budget
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes

import skbv
from skbv import BaselineFD, OracleError
from skbv.inputs.outputs import NUMBER, Outputs, read_one
from skbv.results.layout import Layout

DAYS = pd.date_range("2025-01-01", periods=3, name="day")


def slopes(oracle, x=(1.0, 2.0), **params):
    return estimate(BaselineFD, oracle, x, d=0.5, budget=16, **params)


def stocks(x):
    table = {"hares": x[0] * np.arange(3), "lynx": x[1] * np.ones(3)}
    return pd.DataFrame(table, DAYS).rename_axis(columns="species")


@given(array_shapes(min_dims=0, max_dims=3, max_side=3), st.booleans())
def test_an_output_of_shape_s_gives_s_by_p(shape, vectorized):
    truth = np.arange(2.0 * np.prod(shape)).reshape(*shape, 2)
    result = slopes(lambda x: np.inner(x, truth), vectorized=vectorized)
    np.testing.assert_allclose(result.value, truth, atol=1e-12)
    np.testing.assert_allclose(result.to_frame()["value"], truth.ravel(), atol=1e-12)
    assert np.shape(result.output.value) == shape
    assert result.covariance.shape == (*shape, 2, 2)
    assert result.diagnostics.index.equals(result.to_frame().index)


@every_estimator
@small_budget
def test_a_frame_keeps_its_index_and_columns(estimator):
    result = estimate(estimator, stocks, {"a": 1, "b": 2}, budget=200)
    assert result.to_frame().index.names == ["day", "species", "input"]
    assert result.value.loc[(DAYS[2], "hares"), "a"] == pytest.approx(2)
    assert np.shape(result) == (3, 2, 2)
    pd.testing.assert_frame_equal(result.output.value, stocks([1.0, 2.0]), check_freq=False)


def test_a_reordered_frame_is_matched_by_label():
    def shuffled(x, rng):
        return stocks(x).sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng)

    pd.testing.assert_frame_equal(slopes(shuffled).value.sort_index(), slopes(stocks).value)
    with pytest.raises(OracleError, match="changed shape"):
        slopes(lambda x: stocks(x).T if x[0] > 1 else stocks(x))


def test_columns_are_matched_by_label_though_the_index_repeats():
    def oracle(x):
        table = pd.DataFrame({"u": x, "v": 2 * x}, index=[0, 0])
        return table[["v", "u"]] if x[0] > 1 else table

    assert slopes(oracle).to_frame()["value"].xs("v", level=1).tolist() == pytest.approx(
        [2, 0, 0, 2]
    )


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_dict_of_arrays_has_its_keys_first(vectorized):
    def paths(x):
        a, b = x.T
        return {"up": np.multiply.outer(a, [1, 2, 3]), "down": np.multiply.outer(b, [0, -1, -2])}

    result = slopes(paths, vectorized=vectorized)
    np.testing.assert_allclose(result.value.loc["down"], [[0, 0], [0, -1], [0, -2]], atol=1e-12)
    last = result.compose(lambda y: y["up"][-1] + y["down"][-1])
    np.testing.assert_allclose(last.value, [3, -2])


@pytest.mark.parametrize(
    "output",
    [1.0, np.ones((2, 3)), stocks([1, 2]), {"a": stocks([1, 2])}, {(1, "x"): 1, (2, "x"): 2}],
)
def test_a_layout_survives_json(output):
    values, outputs = read_one(output)
    restored = Outputs.from_json(json.loads(json.dumps(outputs.to_json())))
    assert restored == outputs
    assert repr(restored.present(values)) == repr(outputs.present(values))


def test_a_symmetric_layout_shows_the_whole_matrix():
    layout = Layout(None, NUMBER, pd.Index(["a", "b"], name="rate"), labelled=True, symmetric=True)
    assert layout.present(np.array([[[1, 2, 3]]])).to_dict("list") == {"a": [1, 2], "b": [2, 3]}
    assert layout.tidy_index().names == ["rate", "rate_2"]
    assert layout.present_pairs(np.eye(3)[None, None]).loc[("a", "b", "b"), "a"] == 1


def test_polars_frames_keep_their_names():
    rows = {"a": [1, 2], "b": [3.0, 4.0]}

    def oracle(x, frame):
        return frame({"area": x[:, 0] * x[:, 1], "side": x[:, 0]})

    expected = slopes(lambda x: oracle(x, pd.DataFrame), pd.DataFrame(rows), vectorized=True)
    for x in (pl.DataFrame(rows), pl.LazyFrame(rows)):
        assert_identical(slopes(lambda x: oracle(x, pl.DataFrame), x, vectorized=True), expected)
    with pytest.raises(ValueError, match="'a' in row 1 is inf"):
        slopes(np.sum, pl.DataFrame({"a": [1.0, np.inf]}))
    np.testing.assert_allclose(slopes(pl.Series, pl.Series([1, 2])).value, np.eye(2))


def test_polars_frames_are_matched_by_label():
    result = slopes(lambda x: x[0] + 2 * x[1], {"a": 0, "b": 0})
    covariance = pl.DataFrame({"b": [1.0, 0.0], "a": [0.0, 9.0]})
    assert float(skbv.input_uncertainty(result, covariance)) == pytest.approx(13)
    by_row = {"input": ["b"], "low": [1], "high": [None]}
    for bounds in (pl.DataFrame({"b": [1, None]}), pl.DataFrame(by_row)):
        with pytest.raises(ValueError, match=r"'b' is 0.0, outside its bounds \(1, inf\)"):
            slopes(np.sum, {"a": 0, "b": 0}, bounds=bounds)
    exact = {"exact": BaselineFD(lambda x: x[0] + 5 * x[1], d=1, budget=8)}
    truth = pl.DataFrame({"b": [5], "a": [1]})
    assert skbv.compare(exact, {"a": 0, "b": 0}, truth=truth, repeats=2)["mse"].item() < 1e-20
