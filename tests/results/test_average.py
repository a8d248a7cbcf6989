"""The mean of the rows' slopes: its value, its groups and weights, and its interval."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_covers, assert_mean, estimate, noisy, repeated, small_budget
from hypothesis import given
from hypothesis import strategies as st

import skbv
from skbv import AdaptiveFD, BaselineFD, RecursiveFD, TwoDecayWeightedFD

pytestmark = [small_budget, pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")]
SHOPS = pd.DataFrame(
    {
        "price": [1.0, 2.0, 6.0, 3.0],
        "size": [1.0, np.nan, 2.0, 6.0],
        "town": ["b", "b", "a", None],
    },
    index=pd.Index(["p", "q", "r", "s"], name="shop"),
)
X = np.random.default_rng(0).uniform(0, 1, (400, 1))


@pytest.fixture(scope="module")
def shops():
    """The slopes are 2 * price and 2 * size."""

    def oracle(table):
        return table["price"] ** 2 + table["size"].fillna(0) ** 2

    params = {"call_with": "pandas", "vectorized": True, "d": 0.5, "budget": 24}
    return estimate(BaselineFD, oracle, SHOPS, **params)


def test_a_missing_entry_is_left_out_and_no_more(shops):
    average = shops.average()
    assert average.value.to_dict() == pytest.approx({"price": 6, "size": 6})
    assert average.n_evaluations == shops.n_evaluations


@pytest.mark.parametrize(
    "by",
    [
        "town",
        ["town"],
        SHOPS["town"][::-1],
        SHOPS[["town"]],
        SHOPS["town"].to_numpy(),
        SHOPS["town"].astype(pd.CategoricalDtype(["a", "b", "unused"])),
        pl.Series(["b", "b", "a", None]),
    ],
)
def test_the_forms_of_groups(shops, by):
    value = shops.average(by=by).value
    assert value.index[:2].tolist() == ["a", "b"]
    np.testing.assert_allclose(value, [[12, 4], [3, 2], [6, 12]])


def test_groups_by_an_index_level_and_by_several_keys(shops):
    pd.testing.assert_frame_equal(shops.average(by="shop").value, shops.value)
    value = shops.average(by=["town", SHOPS["price"] > 1]).value
    assert value.loc[("b", True), "price"] == pytest.approx(4)
    assert np.isnan(value.loc[("b", True), "size"])


@given(st.lists(st.integers(0, 5), min_size=4, max_size=4).filter(any))
def test_a_weight_counts_a_row_so_many_times(shops, counts):
    expected = shops.value.loc[SHOPS.index.repeat(counts)].mean()
    weights = pd.Series(counts, SHOPS.index)[::-1]
    pd.testing.assert_series_equal(shops.average(weights=weights).value, expected)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"by": "tonw"}, r"one of the columns \['price', 'size', 'town'\].*'tonw'"),
        ({"by": [1, 2]}, "each of the 4 rows"),
        ({"by": pd.Series([1, 1, 2, 2])}, "index lacks some of the rows' labels"),
        ({"weights": "size"}, "that of row q is nan"),
        ({"weights": [1, -1, 1, 1]}, "that of row q is -1"),
        ({"weights": "town"}, "that of row p is b"),
        ({"weights": [0] * 4}, "all 0"),
    ],
)
def test_bad_groups_and_weights_are_named(shops, params, message):
    with pytest.raises(ValueError, match=message):
        shops.average(**params)


def test_one_point_has_no_average(shops):
    with pytest.raises(ValueError, match="needs rows"):
        shops.average().average()


@pytest.mark.slow
def test_noise_averages_away():
    x, oracle = np.column_stack([X, X])[:40], noisy(lambda x: x @ [1, 2])
    params = {"d": 0.5, "budget": 18, "strategy": "forward", "vectorized": True}
    results = repeated(BaselineFD, oracle, x, 200, **params)
    averages = [result.average(weights=X[:40, 0]) for result in results]
    errors = np.array([average.value - [1, 2] for average in averages])
    covariances = np.array([average.covariance for average in averages])
    assert_mean(errors[:, :, None] * errors[:, None] - covariances, 0)
    assert covariances[:, 0, 1].mean() > covariances[:, 0, 0].mean() / 4  # they share f(x)
    assert_covers(averages, [1, 2])


def test_equal_rows_are_one_piece_of_evidence():
    """They were given the same noise."""
    params = {"d": 0.5, "budget": 20, "vectorized": True}
    once, often = (
        estimate(BaselineFD, noisy(np.ravel), X[:5].repeat(n, axis=0), **params) for n in (1, 9)
    )
    pd.testing.assert_frame_equal(once.average().to_frame(), often.average().to_frame())


@pytest.mark.parametrize(
    ("estimator", "params", "n_rows"),
    [
        (RecursiveFD, {"d": 0.4, "budget": 60}, 400),
        (TwoDecayWeightedFD, {"d": 0.3, "budget": 60}, 400),
        (AdaptiveFD, {"budget": 60, "max_rounds": 2}, 10),
    ],
)
@pytest.mark.slow
def test_bias_does_not_average_away(estimator, params, n_rows):
    oracle, x = noisy(lambda x: np.sin(2 * x[:, 0] - 1)), X[:n_rows]
    results = repeated(estimator, oracle, x, 12, vectorized=True, **params)
    truth = np.mean(2 * np.cos(2 * x - 1))
    averages = [result.average() for result in results]
    assert_covers(averages, truth)
    assert all(average.confidence_interval()[1] - average.value < truth / 2 for average in averages)
    if "d" in params:
        assert all(abs(average.value - truth) > 3 * average.stderr for average in averages)


def test_a_rows_warning_reaches_its_groups_diagnostics():
    x = np.array([[0.1], [0.2], [5.0], [6.0]])
    oracle = noisy(lambda x: np.where(x[:, 0] > 3, x[:, 0], 0), sd=0)
    result = estimate(RecursiveFD, oracle, x, d=0.1, budget=40, vectorized=True)
    said = result.average(by=[0, 1, 1, 2]).diagnostics["warning"]
    assert [text.partition(" ")[0] for text in said] == ["100%", "50%", ""]


def test_derived_estimates_carry_no_doubt_in_the_units_of_a_slope():
    def averages(unit):
        oracle = lambda x: unit * np.exp(3 * x.sum(axis=1))  # noqa: E731
        x = np.column_stack([X, X])[:40]
        result = estimate(RecursiveFD, oracle, x, d=0.5, budget=400, vectorized=True)
        assert not result.diagnostics["fits"].any()
        variance = skbv.input_uncertainty(result, [1, 1])
        parts = [result.elasticities(), result.output, variance]
        return [np.ravel(part.average().total_stderr)[0] for part in parts]

    np.testing.assert_allclose(averages(1000), np.multiply(averages(1), [1, 1e3, 1e6]), rtol=1e-4)


def test_other_estimates_average_too():
    def oracle(x):
        return {"u": x[:, 0] ** 2 * x[:, 1], "v": x[:, 1]}

    x, params = np.array([[1.0, 2], [3, 4]]), {"vectorized": True, "budget": 200}
    result = skbv.gradient(oracle, x, **params)
    np.testing.assert_allclose(result.elasticities().average(), [[2, 1], [0, 1]], atol=1e-5)
    np.testing.assert_allclose(result.average().output, result.output.average())
    np.testing.assert_allclose(result.output.average(), [19, 3], rtol=1e-5)
    ratio = result.average().compose(lambda y: y["u"] / y["v"])
    np.testing.assert_allclose(ratio, [14 / 3, 5 / 3 - 19 / 9], rtol=1e-4)
    second = skbv.hessian(lambda x: oracle(x)["u"], x, **params).average()
    np.testing.assert_allclose(second, [[6, 4], [4, 0]], atol=1e-4)


@pytest.mark.parametrize("kind", [np.array, pl.from_pandas])
@pytest.mark.parametrize("name", ["by", "weights"])
def test_a_series_with_its_own_index_beside_rows_without_one(kind, name):
    table = pd.DataFrame({"x": [3.0, 4, 1, 2], "g": [1, 1, 0, 0]}).sort_values("x")
    result = estimate(BaselineFD, lambda x: x[0] ** 2, kind(table[["x"]]), d=1, budget=2)
    with pytest.raises(ValueError, match=rf"two ways.*{name}.to_numpy\(\).*sort_index"):
        result.average(**{name: table["g"]})
    by_position = result.average(**{name: table["g"].set_axis(list("pqrs"))})
    assert np.ravel(by_position)[-1] == pytest.approx(7)


def test_a_list_that_could_be_columns_or_values():
    result = estimate(BaselineFD, np.sum, pd.DataFrame(np.eye(2)), d=1, budget=4)
    with pytest.raises(ValueError, match=r"two ways.*X\[\[0, 1\]\].*np.array"):
        result.average(by=[0, 1])


def test_the_standard_error_falls_with_the_root_of_the_rows():
    result = estimate(BaselineFD, noisy(np.ravel), X[:100], d=0.5, budget=20, vectorized=True)
    assert result.average().stderr == pytest.approx(np.sqrt(np.mean(result.stderr**2) / 100))


def test_an_average_prints_no_interval_that_could_pass_for_a_test():
    result = skbv.gradient(lambda x: x[0] ** 2, X[:5])
    assert "95% intervals" in repr(result)
    for shown in (repr(result.average()), result.average().elasticities()._repr_html_()):
        assert "95%" not in shown
        assert "numerical error" in shown
        assert "marginal_effects(model, X, y)" in shown


@pytest.mark.slow
def test_a_trend_is_marked_and_said_wherever_it_goes():
    def oracle(x):
        return {"stairs": np.floor(40 * x[:, 0]), "smooth": x[:, 0] ** 2}

    result = skbv.gradient(oracle, [[1.01], [2.02]], vectorized=True, random_state=0)
    assert result.diagnostics["trend"].tolist() == [True, False] * 2
    assert result.average().diagnostics["trend"].tolist() == [True, False]
    composed = result.compose(lambda y: [y["smooth"], y.sum()])
    assert composed.diagnostics["trend"].tolist() == [False, True] * 2
    assert all("staircase" in repr(one) for one in (result, result.average(), composed))
    assert "staircase" not in repr(result.output) + repr(result.compose(lambda y: y["smooth"]))
