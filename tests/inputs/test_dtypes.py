"""The oracle gets back what the user gave: each column's dtype, unit and time zone."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_close, estimate, every_estimator, noisy, small_budget
from hypothesis import given, settings
from hypothesis import strategies as st

import skbv
from skbv import BaselineFD

pytestmark = [small_budget, pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")]
FRAMES = {"call_with": "pandas", "vectorized": True, "budget": 100, "random_state": 0}
DAY = pd.Timedelta(days=1)
# The first is half an hour before New York's clocks go forward.
MOMENTS = pd.Series(pd.to_datetime(["2024-03-10 06:30:00.123456789", "1969-07-20 20:17:40.0"]))
WAITS = pd.Series(pd.to_timedelta([123_456_789_123, -(10**15)]))
DATES = pd.Series([datetime.date(2020, 2, 29), datetime.date(1950, 1, 1)])


def in_arrow(column):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(column)))


def times():
    for unit in ("s", "ms", "us", "ns"):
        moments = MOMENTS.dt.as_unit(unit)
        zoned = moments.dt.tz_localize("UTC").dt.tz_convert("America/New_York")
        for column in (moments, zoned, WAITS.dt.as_unit(unit)):
            yield from (column, in_arrow(column))
    yield from (DATES, in_arrow(DATES), DATES.astype("date64[pyarrow]"))
    yield from (MOMENTS.dt.as_unit("us").astype(object), WAITS.dt.as_unit("us").astype(object))


TIMES = list(times())
BOOLEANS = [pd.Series([True, False], dtype=t) for t in (bool, "boolean", "bool[pyarrow]", object)]
INTEGERS = [pd.Series([3, 100], dtype=t) for t in ("int8", "uint64", "Int32", "int16[pyarrow]")]
FLOATS = [pd.Series([0.5, 7], dtype=t) for t in ("float32", "Float32", "float[pyarrow]", float)]
OTHERS = [
    *(pd.Series(["007", "b"], dtype=t) for t in (object, "string", "category", "string[pyarrow]")),
    pd.Series([decimal.Decimal("1.10"), decimal.Decimal(2)]),
    pd.Series([{"u": 1}, [2]]),
    in_arrow([[1], [2, 3]]),
    pd.Series(pd.period_range("2020-01", periods=2, freq="M")),
]


def with_missing(column, is_missing):
    """With a third row, which lacks the value if the dtype allows."""
    longer = column.reindex([0, 1, 2])
    if is_missing and longer.dtype == column.dtype:
        return longer
    return column.iloc[[0, 1, 1]].reset_index(drop=True)


def tables_seen(column, **params):
    """What the oracle gets for the table's rows, while another input than this column moves."""
    table, seen = pd.DataFrame({"row": [0.0, 1, 2], "column": column}), []

    def oracle(given):
        seen.append(given)
        return given["row"].to_numpy()

    skbv.BaselineFD(oracle, **FRAMES | {"budget": 4}, **params).fit(table).estimate()
    seen = pd.concat(seen, ignore_index=True)
    return seen[seen["row"] % 1 > 0], seen[seen["row"] % 1 == 0]


def assert_as_given(seen, column):
    expected = column.iloc[seen["row"].round().astype(int)].set_axis(seen.index)
    pd.testing.assert_series_equal(seen["column"], expected, check_names=False, check_exact=True)


@given(st.sampled_from(TIMES + BOOLEANS + INTEGERS + FLOATS + OTHERS), st.booleans())
def test_a_column_that_is_no_input_is_untouched(column, is_missing):
    column = with_missing(column, is_missing)
    assert_as_given(tables_seen(column, inputs=["row"], d=0.25)[0], column)


@settings(max_examples=80)
@given(st.sampled_from(TIMES + BOOLEANS + INTEGERS), st.booleans())
def test_an_input_keeps_its_dtype_and_is_exact_where_it_is_not_moved(column, is_missing):
    whole = ["column"] * (column.dtype.kind in "iu")
    column = with_missing(column, is_missing)
    still, moved = tables_seen(column, d=0.25, integrality=whole)
    assert_as_given(still, column)
    assert len(still) >= 6
    assert moved["column"].dtype == column.dtype
    assert (moved["column"] != column.iloc[moved["row"].astype(int)].array).any()


@pytest.mark.parametrize("column", FLOATS + INTEGERS, ids=lambda column: str(column.dtype))
def test_a_number_that_moves_has_64_bits_in_its_own_family(column):
    name = str(column.dtype)
    dtype = "double[pyarrow]" if "arrow" in name else "float64" if name.islower() else "Float64"

    def oracle(table):
        assert table["column"].dtype == dtype
        return table["column"] ** 2

    result = estimate(BaselineFD, oracle, column.to_frame("column"), d=1e-6, **FRAMES)
    np.testing.assert_allclose(result.value["column"], 2 * column.astype(float), rtol=1e-6)


def test_an_integer_that_its_dtype_cannot_hold_does_not_wrap_around():
    table = pd.DataFrame({"low": np.uint8([0]), "high": np.int8([127])})
    result = skbv.gradient(lambda t: t.sum(axis=1), table, integrality=True, **FRAMES)
    np.testing.assert_allclose(result, [[1, 1]])


@pytest.mark.parametrize("column", TIMES, ids=lambda column: str(column.dtype))
def test_the_slope_of_a_time_is_by_the_day(column):
    def oracle(table):
        return [3 * (value - column[0]) / DAY for value in table["when"]]

    result = estimate(BaselineFD, oracle, column.to_frame("when"), d=2, **FRAMES | {"budget": 2})
    np.testing.assert_allclose(result.value, 3, rtol=1e-5)


def test_a_date_keeps_its_unit():
    def oracle(table):
        return table["price"] * table["when"].astype("int64") / 1e12

    when = pd.to_datetime(["2021-01-01", "2022-01-01"]).as_unit("ms")
    table = pd.DataFrame({"when": when, "price": [1.0, 2.0]})
    result = skbv.gradient(oracle, table, **FRAMES)
    np.testing.assert_allclose(result.value["price"], [1.6094592, 1.6409952])
    np.testing.assert_allclose(result.value["when"], [8.64e-5, 2 * 8.64e-5], rtol=1e-4)


@pytest.mark.parametrize("convert", [pd.Series, in_arrow])
def test_settings_of_a_time_are_in_its_own_zone(convert):
    when = pd.to_datetime(["2024-01-01 00:30", "2024-03-01 12:00"]).tz_localize("Europe/Paris")
    start = pd.Timestamp("2024-01-01", tz="Europe/Paris")

    def oracle(table):
        assert table["when"].min() >= start
        return [(value - start) / DAY for value in table["when"]]

    params = FRAMES | {"bounds": {"when": ("2024-01-01", "2024-12-31")}, "d": DAY / 4}
    result = estimate(BaselineFD, oracle, pd.DataFrame({"when": convert(when)}), **params)
    np.testing.assert_allclose([result.value, result.d], [[[1], [1]], [[0.25], [0.25]]])


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_polars_keeps_units_zones_and_nested_cells(unit):
    def oracle(table):
        assert str(table["when"].dtype) == f"datetime64[{unit}, Asia/Tokyo]"
        assert table["wait"].dt.unit == unit
        assert table["day"].dt.hour.eq(0).all()
        return table["a"] ** 2 * [cell["u"] * pair[1] for cell, pair in zip(table.cell, table.pair)]

    table = pl.DataFrame(
        {
            "a": [1.0, 2],
            "when": pl.Series([0, 10**9], dtype=pl.Datetime(unit, "Asia/Tokyo")),
            "wait": pl.Series([5, None], dtype=pl.Duration(unit)),
            "day": list(DATES),
            "cell": [{"u": 1, "v": 2}, {"u": 3, "v": 4}],
            "pair": pl.Series([[0, 1], [0, 1]], dtype=pl.Array(pl.Int8, 2)),
        }
    )
    np.testing.assert_allclose(
        estimate(BaselineFD, oracle, table, d=0.5, **FRAMES).value.a, [2, 12]
    )


@every_estimator
def test_a_boolean_changes_from_false_to_true(estimator):
    def mean(x):
        assert set(x[:, 1]) <= {0, 1}
        return x[:, 0] * np.exp(x[:, 1])

    table = pd.DataFrame({"a": [1.0, 2.0], "flag": [False, True]})
    result = estimate(estimator, noisy(mean, 0.01), table, vectorized=True, budget=400)
    assert_close(result, [[1, np.e - 1], [np.e, 2 * (np.e - 1)]])
    assert (result.stderr["flag"] < 0.01).all()


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("more", [{}, {"w": np.ones(2)}])
def test_a_boolean_in_a_dict(vectorized, more):
    def oracle(rate, express, w=None):
        assert np.asarray(express).dtype == bool
        return rate * np.where(express, 5, 2)

    x = {"rate": 2.0, "express": True} | more
    result = skbv.gradient(oracle, x, call_with="keywords", vectorized=vectorized, budget=200)
    assert (result.value["rate"], result.value["express"]) == pytest.approx((5, 6))


def test_the_other_entries_of_a_dict_keep_their_types():
    def oracle(spot, volatility, code, table):
        assert (volatility.dtype, code[0], table[0].shape) == (float, "007", (3,))
        return spot * np.exp(volatility)

    x = {"spot": 100.0, "volatility": 0.2, "code": "007", "table": np.ones(3)}
    result = skbv.gradient(oracle, x, inputs=["spot"], **FRAMES | {"call_with": "keywords"})
    np.testing.assert_allclose(result, np.exp(0.2))
    assert list(skbv.gradient(lambda x: x[0], {"a": 1, "code": "007"}).value.index) == ["a"]


def test_steps_that_are_meant_for_the_numbers_leave_a_boolean_alone():
    table = pd.DataFrame({"a": [1.0], "flag": [True]})
    for estimator, params in (skbv.AdaptiveFD, {"max_step": 0.1}), (BaselineFD, {"d": {"a": 0.1}}):
        result = estimate(estimator, lambda x: x[0] * (1 + 3 * x[1]), table, budget=60, **params)
        np.testing.assert_allclose(result, [[4, 3]])


@pytest.mark.parametrize("x", [MOMENTS[1], np.datetime64("2020-02-01")])
def test_a_lone_time(x):
    assert skbv.gradient(lambda t: (t - x) / DAY, x, budget=100).value == pytest.approx(1, 1e-3)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_a_run_that_moved_booleans_and_dates_by_fractions_finishes_so(kind, tmp_path):
    """Up to format 3 they were moved as floats and timestamps, so those make such a file."""
    calls = []

    def oracle(row):
        calls.append(row)
        assert len(calls) != 5, "The first attempt is cut off here."
        return row["flag"] ** 2 + 3 * (row["day"] - pd.Timestamp("2020")) / DAY

    table = pd.DataFrame({"flag": [True, False], "text": "u", "day": DATES})
    params = {"d": 0.3, "budget": 8, "call_with": "pandas", "checkpoint": tmp_path / "run.db"}
    with pytest.raises(skbv.OracleError):
        estimate(BaselineFD, oracle, table.astype({"flag": float, "day": "M8[us]"}), **params)
    result = estimate(BaselineFD, oracle, kind(table), **params)
    np.testing.assert_allclose(result, [[2, 3], [0, 3]], atol=1e-6)
