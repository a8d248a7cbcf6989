"""Mixed tables as rows of points, and single points that are no vectors."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_identical, estimate
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds
from sklearn.pipeline import make_pipeline

import skbv
from skbv import AdaptiveFD, BaselineFD, CheckpointError, OracleError, Study
from skbv.exceptions import FailedRunsWarning
from skbv.inputs.forms import Form

pytestmark = pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")
EXACT = {"d": 0.25, "budget": 24}
TABLE = pd.DataFrame(
    {
        "town": ["a", "b", None],
        "size": [1.0, 2.0, 3.0],
        "kind": pd.Categorical(["u", "v", "u"], categories=["v", "u", "w"]),
        "flag": [True, False, True],
        "rooms": pd.array([2, None, 4], dtype="Int64"),
        "sold": pd.to_datetime(["2020-01-01 10:00:00", None, "2021-03-04 00:00:01"]),
    },
    index=["p", "q", "r"],
)


def price(table):
    days = (table["sold"] - pd.Timestamp("2020")) / pd.Timedelta(days=1)
    rooms = table["rooms"].astype(float).fillna(0)
    return table["size"] ** 2 * (1 + (table["town"] == "b")) + 3 * days.fillna(0) + 5 * rooms


def test_other_columns_reach_the_oracle_untouched():
    def oracle(table):
        rows = TABLE.iloc[table["size"].round().astype(int) - 1].reset_index(drop=True)
        pd.testing.assert_frame_equal(table.drop(columns="size"), rows.drop(columns="size"))
        assert list(table) == list(TABLE)
        return price(table)

    params = {"inputs": ["size"], "call_with": "pandas", "vectorized": True}
    result = estimate(BaselineFD, oracle, TABLE, **params, **EXACT)
    pd.testing.assert_frame_equal(result.value, pd.DataFrame({"size": [2.0, 8, 6]}, TABLE.index))


@pytest.mark.parametrize("repeats", [1, 20])
@pytest.mark.parametrize(("estimator", "params"), [(BaselineFD, EXACT), (AdaptiveFD, {})])
def test_numbers_and_dates_are_inputs_and_a_gap_is_one_nan(estimator, params, repeats):
    table = pd.concat([TABLE.drop(columns="flag")] * (repeats if params else 1))
    params = {"budget": 100, "call_with": "pandas", "vectorized": True} | params
    result = estimate(estimator, price, table, **params)
    assert list(result.value) == ["size", "rooms", "sold"]
    expected = np.tile([[2, 5, 3], [8, np.nan, np.nan], [6, 5, 3]], (len(table) // 3, 1))
    np.testing.assert_allclose(result, expected, rtol=1e-4)
    assert result.to_frame()["low"].isna().sum() == np.isnan(expected).sum()


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("call_with", ["array", "pandas", "keywords"])
def test_every_calling_form_has_the_whole_row(call_with, vectorized):
    def by_keywords(town, size, count):
        assert np.asarray(count).dtype.kind in "iO"
        return np.asarray(size**2 * count * (1 + (np.asarray(town) == "b")), dtype=float)

    oracle = {
        "keywords": by_keywords,
        "pandas": lambda row: by_keywords(**row),
        "array": lambda row: by_keywords(*row.T),
    }[call_with]
    table = pd.DataFrame({"town": ["a", "b"], "size": [1, 2], "count": [3, 1]})
    params = {"call_with": call_with, "vectorized": vectorized, "inputs": "size"}
    np.testing.assert_allclose(estimate(BaselineFD, oracle, table, **params, **EXACT), [[6], [8]])


@pytest.mark.parametrize("kind", [pl.DataFrame, pl.LazyFrame])
def test_polars_keeps_its_dtypes_too(kind):
    def oracle(table):
        dtypes = [str(table[name].dtype) for name in ("kind", "level", "count", "flag")]
        assert dtypes == ["category", "category", "Int32", "boolean"]
        assert list(table["level"].cat.categories) == ["low", "high"]
        assert table["noon"].dt.hour.eq(12).all()
        return table["size"] * (table["day"] - pd.Timestamp("2020")).dt.total_seconds() / 86_400

    table = kind(
        {
            "size": [1.0, 2.0],
            "kind": pl.Series(["u", "v"], dtype=pl.Categorical),
            "level": pl.Series(["high", None], dtype=pl.Enum(["low", "high"])),
            "count": pl.Series([1, None], dtype=pl.Int32),
            "flag": [None, True],
            "day": [datetime.date(2020, 1, 11)] * 2,
            "noon": pl.Series([datetime.datetime(2020, 1, 1, 12)] * 2).dt.replace_time_zone("CET"),
        }
    )
    fd = BaselineFD(oracle, inputs=["day", "size"], call_with="pandas", vectorized=True, **EXACT)
    np.testing.assert_allclose(fd.fit_transform(table), [[1, 10], [2, 10]], rtol=1e-6)
    assert list(fd.get_feature_names_out()) == ["d_day", "d_size"]
    assert fd.set_output(transform="polars").transform(table).columns == ["d_day", "d_size"]


def test_a_date_keeps_its_zone_and_its_bounds():
    start = pd.Timestamp("2020-06-01", tz="Asia/Tokyo")

    def oracle(when, wait):
        assert (when >= start, when.tz) == (True, start.tz)
        return (when + 2 * wait - start) / pd.Timedelta(days=1)

    x = {"when": start, "wait": pd.Timedelta(hours=3)}
    params = {"call_with": "keywords", "bounds": {"when": (start, None)}}
    np.testing.assert_allclose(estimate(BaselineFD, oracle, x, **params, **EXACT), [1, 2], 1e-5)


def test_inputs_by_position_in_a_pipeline():
    fd = BaselineFD(lambda x: x[0] * x[1] * x[2], inputs=[2, 0], **EXACT)
    rows = np.array([[1.0, 2, 3], [4, 5, 6]])
    np.testing.assert_allclose(make_pipeline(fd).fit(rows).transform(rows), [[2, 6], [20, 30]])
    assert (fd.n_features_in_, list(fd.get_feature_names_out())) == (3, ["d_x2", "d_x0"])


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (["town"], "'town' holds 'a'"),
        (["sise"], "names 'sise'"),
        ([9], "names 9"),
        ([], "one or more"),
        (["size", 1], "each once"),
    ],
)
def test_bad_inputs_are_named(inputs, message):
    with pytest.raises(ValueError, match=message):
        BaselineFD(price, inputs=inputs).fit(TABLE)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("n_rows", [2, 40])
@pytest.mark.parametrize("inputs", [None, [0]])
def test_an_oracle_that_passes_a_gap_on_blanks_that_row(vectorized, n_rows, inputs, tmp_path):
    x = np.ones((n_rows, 2))
    params = EXACT | {"vectorized": vectorized, "inputs": inputs, "checkpoint": tmp_path / "run.db"}
    x[0, 1] = np.nan
    with pytest.warns(FailedRunsWarning, match="no value at 1 rows"):
        result = estimate(BaselineFD, lambda x: x.sum(axis=-1), x, **params)
    with pytest.warns(FailedRunsWarning, match="no value at 1 rows"):
        assert_identical(result, Study.load(params["checkpoint"]).result())
    assert np.isnan(result.value[0]).all()
    np.testing.assert_allclose(result.value[1:], 1)


def test_rows_that_differ_only_in_text_have_their_own_noise_and_checkpoint(tmp_path):
    table = pd.DataFrame({"a": [1.0, 1.0, np.nan], "b": 1.0, "town": ["u", "v", "u"]})
    params = EXACT | {"checkpoint": tmp_path / "run.db"}
    result = estimate(BaselineFD, lambda x, rng: rng.normal(), table, **params)
    assert result.value.loc[0, "a"] != result.value.loc[1, "a"]
    assert_identical(result, estimate(BaselineFD, lambda x, rng: 1 / 0, table, **params))
    assert_identical(result, Study.load(params["checkpoint"]).result())
    with pytest.raises(CheckpointError, match="other columns"):
        estimate(BaselineFD, lambda x, rng: 0, table.assign(town="w"), **params)


W = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_point_of_any_shape(vectorized):
    def oracle(w):
        assert w.shape[vectorized:] == W.shape
        return (w**2).sum(axis=(-2, -1))

    fd = BaselineFD(oracle, vectorized=vectorized, **EXACT)
    np.testing.assert_allclose(fd.jac(W), 2 * W, atol=1e-12)
    result = fd.set_params(one_point=True, d=0.1 + W).fit(W).estimate()
    np.testing.assert_allclose(result.value, 2 * W, atol=1e-12)
    np.testing.assert_array_equal(result.d, 0.1 + W)
    assert np.shape(result) == result.stderr.shape == result.confidence_interval()[0].shape
    assert result.to_frame().loc["x[1, 2]", "value"] == pytest.approx(10)
    with pytest.raises(ValueError, match=r"shape \(3, 2\).*fitted with shape \(2, 3\)"):
        fd.estimate(W.T)


def test_an_oracle_that_fails_on_one_row_is_told_of_one_point():
    with pytest.raises(OracleError, match="one_point=True"):
        skbv.gradient(lambda w: w[0, 1], W)


@pytest.mark.parametrize("bounds", [(W, None), Bounds(W, W + 9), (W, W + 9)])
def test_bounds_in_the_shape_of_the_point(bounds):
    fd = BaselineFD(lambda w: np.sqrt(w - W).sum() * 0 + w.sum(), bounds=bounds, **EXACT)
    np.testing.assert_allclose(fd.jac(W), np.ones((2, 3)))


def test_outputs_and_second_derivatives_keep_the_shape():
    np.testing.assert_allclose(BaselineFD(np.ravel, **EXACT).jac(W), np.eye(6).reshape(6, 2, 3))
    fd = BaselineFD(lambda w: w[0, 1] * w[1, 2], strategy="hessian", d=0.5, budget=73)
    assert fd.jac(W)[0, 1, 1, 2] == pytest.approx(1)


@pytest.mark.parametrize("call_with", ["array", "keywords"])
def test_a_dict_of_arrays_and_numbers(call_with, tmp_path):
    def loss(w, bias):
        assert (w.shape, np.ndim(bias), w.min() >= 0) == (W.shape, 0, True)
        return bias * w.sum()

    oracle = loss if call_with == "keywords" else lambda x: loss(**x)
    params = {"bounds": {"w": (0, None)}, "d": {"w": 0.1, "bias": 1}, "budget": 30}
    fd, x = BaselineFD(oracle, call_with=call_with, **params), {"w": W, "bias": 2}
    gradients = [fd.jac(x), fd.set_params(checkpoint=tmp_path / "run.db").fit(x).estimate().value]
    for gradient in [*gradients, Study.load(tmp_path / "run.db").result().value]:
        np.testing.assert_allclose(gradient["w"], np.full((2, 3), 2))
        assert gradient["bias"] == pytest.approx(15)


@given(st.lists(st.lists(st.integers(1, 3), max_size=3), min_size=1, max_size=4))
def test_a_form_restores_what_it_flattened(shapes):
    x = {f"k{i}": np.random.default_rng(i).normal(size=shape) for i, shape in enumerate(shapes)}
    form = Form.of(x)
    np.testing.assert_equal(form.restore(form.flatten(x)), x)
    assert len(set(form.labels)) == len(form.flatten(x))
