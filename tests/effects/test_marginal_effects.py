"""The values of marginal effects, and their standard errors beside those of statsmodels."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from helpers import Z
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC

from skbv import marginal_effects
from skbv.exceptions import FailedRunsWarning, SkbvWarning

RNG = np.random.default_rng(0)
N = 600
X = pd.DataFrame(
    {
        "income": RNG.normal(40_000, 9_000, N),
        "town": RNG.choice(["north", "east", "west"], N),
        "age": RNG.integers(20, 70, N),
        "owner": RNG.random(N) < 0.4,
    }
)
NUMBERS = X[["income", "age"]]
SCORE = (X["income"] - 40_000) / 15_000 - (X["age"] - 45) / 40
Y = SCORE + (X["town"] == "west") + 0.5 * X["owner"] + RNG.normal(size=N)


class Formula(RegressorMixin, BaseEstimator):
    """A model whose predictions are a given function of the table."""

    def __init__(self, function):
        self.function = function

    def fit(self, X, y=None):
        self.is_fitted_ = True
        return self

    def predict(self, X):
        return np.asarray(self.function(X), dtype=float)


def effects_of(function, table=X, **params):
    return marginal_effects(Formula(function).fit(table), table, **params)


def encoded(last, categories=("town",), **params):
    one_hot = OneHotEncoder(drop="first", **params), list(categories)
    return make_pipeline(make_column_transformer(one_hot, remainder=StandardScaler()), last)


def values(result):
    return result.to_frame()["value"].to_numpy()


def assert_like(result, value, stderr):
    """The bootstrap's own error is allowed for, and 10% for the two methods' difference."""
    table = result.to_frame()
    np.testing.assert_allclose(table["value"], value, rtol=1e-4)
    tolerance = 0.1 + Z / np.sqrt(2 * result.n_refits * len(table))
    assert np.mean(table["stderr"] / stderr) == pytest.approx(1, abs=tolerance)


def test_a_linear_model_matches_statsmodels():
    result = marginal_effects(
        encoded(LinearRegression()).fit(X, Y), X, Y, random_state=0, n_refits=40
    )
    dummies = pd.get_dummies(X, drop_first=True).astype(float)
    fit = sm.OLS(Y, sm.add_constant(dummies)).fit()
    order = ["income", "town_north", "town_west", "age", "owner"]
    assert_like(result, fit.params[order], fit.bse[order].to_numpy())
    table = result.to_frame()
    assert list(table) == ["input", "contrast", "value", "stderr", "low", "high"]
    assert table["input"].tolist() == ["income", "town", "town", "age", "owner"]
    assert table["contrast"].tolist()[1:] == [
        "north - east",
        "west - east",
        "slope",
        "True - False",
    ]
    assert "sampling error of the fit and of the rows" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_the_fair_data_match_statsmodels(family):
    table = sm.datasets.fair.load_pandas().data
    y = (table.pop("affairs") > 0).astype(int)
    last, peer = LogisticRegression(C=np.inf, tol=1e-10, solver="newton-cholesky"), sm.Logit
    if family == "poisson":
        last, peer = PoissonRegressor(alpha=0, tol=1e-10, solver="newton-cholesky"), sm.Poisson
        y = np.random.default_rng(0).poisson(np.exp(0.1 * table["educ"] - 0.03 * table["age"]))
    model = make_pipeline(StandardScaler(), last).fit(table, y)
    result = marginal_effects(model, table, y, n_refits=300, random_state=0).to_frame()
    expected = peer(y, sm.add_constant(table)).fit(disp=0).get_margeff()
    np.testing.assert_allclose(result["value"], expected.margeff, rtol=1e-5)
    np.testing.assert_allclose(result["stderr"], expected.margeff_se, rtol=0.2)


@pytest.mark.slow
def test_several_classes_match_statsmodels():
    y = pd.qcut(Y, 3, ["low", "mid", "top"]).astype(str)
    model = make_pipeline(StandardScaler(), LogisticRegression(C=np.inf, tol=1e-10)).fit(NUMBERS, y)
    result = marginal_effects(model, NUMBERS, y, n_refits=40, random_state=0)
    expected = sm.MNLogit(y, sm.add_constant(NUMBERS)).fit(disp=0).get_margeff()
    assert_like(result, expected.margeff.ravel(), expected.margeff_se.ravel())
    assert result.to_frame()["class"].tolist() == ["low", "mid", "top"] * 2


def test_clusters_are_resampled_together():
    person = np.arange(N) % 60
    table = NUMBERS.iloc[person].reset_index(drop=True).assign(person=person)
    y = Y.to_numpy()[person] + np.random.default_rng(1).normal(0, 0.1, N)
    model = LinearRegression().fit(table[["income", "age"]], y)
    result = marginal_effects(model, table, y, groups="person", random_state=0)
    peer = sm.OLS(y, sm.add_constant(table[["income", "age"]]))
    fit = peer.fit(cov_type="cluster", cov_kwds={"groups": person})
    assert_like(result, fit.params[1:], fit.bse[1:].to_numpy())
    assert "60 clusters" in repr(result)


@pytest.mark.parametrize("was_weighted", [False, True])
@pytest.mark.parametrize("is_search", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_refits_are_weighted_if_the_model_was(was_weighted, is_search):
    weights = np.where(np.arange(N) < 60, 100.0, 1)
    model = make_pipeline(StandardScaler(), LinearRegression())
    model = GridSearchCV(model, {}, cv=2) if is_search else model
    model.fit(NUMBERS, Y, linearregression__sample_weight=weights**was_weighted)
    result = marginal_effects(model, NUMBERS, Y, sample_weight=weights, n_refits=50, random_state=0)
    fit = sm.WLS(Y, sm.add_constant(NUMBERS), weights**was_weighted).fit(cov_type="HC1")
    assert_like(result, fit.params[1:], fit.bse[1:].to_numpy())


def test_intervals_cover_the_sampling_of_the_rows():
    """This model learns nothing from a refit, so its rows' own slopes are all that varies."""
    result = effects_of(lambda t: t["age"] ** 2, X[["age"]], y=Y, n_refits=200, random_state=0)
    assert_like(result, 2 * X["age"].mean(), 2 * X["age"].sem())


def test_another_target_than_the_models_gives_no_narrow_interval():
    model = LinearRegression().fit(NUMBERS, Y)
    with pytest.warns(SkbvWarning, match="that it was fitted to"):
        table = marginal_effects(model, NUMBERS, Y / 100, n_refits=20, random_state=0).to_frame()
    assert np.isinf(table["stderr"]).all()
    assert table["value"].to_numpy() == pytest.approx(model.coef_)


def test_without_y_there_are_no_intervals_and_it_says_so():
    result = marginal_effects(LinearRegression().fit(NUMBERS, Y), NUMBERS)
    assert result.to_frame()[["stderr", "low", "high"]].isna().all(axis=None)
    assert "Pass y" in repr(result)
    assert "95%" not in repr(result)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_groups_weights_and_chosen_values():
    def function(t):
        return t["income"] * t["age"] * (1 + t["owner"]) / 1000

    at = {"age": [30, 90.5], "town": "west"}
    result = effects_of(
        function, inputs=["owner", "income"], by="owner", at=at, sample_weight="age"
    )
    table = result.to_frame()
    assert list(table)[:5] == ["input", "contrast", "age", "town", "owner"]
    incomes = (X["income"] * X["age"]).groupby(X["owner"]).sum() / X.groupby("owner")["age"].sum()
    expected = [*np.outer([30, 90.5], [1, 2]).flat, *np.outer([30, 90.5], incomes).flat]
    np.testing.assert_allclose(table["value"], np.divide(expected, 1000), rtol=1e-6)
    np.testing.assert_allclose(values(result.difference(True, False))[:2], [0.03, 0.0905], 1e-6)
    assert result.by_row.shape == (N, 4)


def test_a_slope_at_chosen_values_of_its_own_column():
    result = effects_of(lambda t: t["age"] ** 2, inputs="age", at={"age": [30, 100]})
    np.testing.assert_allclose(values(result), [60, 200], rtol=1e-6)
    np.testing.assert_allclose(values(result.difference(100, 30)), 140, rtol=1e-6)


@pytest.mark.slow
def test_a_difference_has_the_interval_of_an_interaction():
    def interact(t):
        return t.assign(both=t["age"] * t["owner"]).astype(float)

    table = X[["age", "owner"]]
    model = make_pipeline(FunctionTransformer(interact), LinearRegression()).fit(table, Y)
    result = marginal_effects(model, table, Y, inputs="age", by="owner", random_state=0)
    fit = sm.OLS(Y, sm.add_constant(interact(table))).fit()
    assert_like(result.difference(True, False), fit.params["both"], fit.bse["both"])
    with pytest.raises(ValueError, match=r"no group 'yes'; use one of \[False, True\]"):
        result.difference("yes", False)


def test_the_model_sees_only_what_the_columns_can_hold():
    table = X.assign(
        town=pd.Categorical(X["town"], ["unused", "west", "north", "east"]),
        owner=X["owner"].astype("boolean"),
        since=[datetime.date(2020, 1, 1) + datetime.timedelta(3 * i) for i in range(N)],
        note=pd.Series([f"row {i}" for i in range(N)], dtype=object),
    )

    def function(t):
        assert t.dtypes.drop("age").equals(table.dtypes.drop("age"))
        assert t["since"].isin(table["since"]).all()
        assert t["age"].between(20, 69).all()
        days = np.array([day.toordinal() for day in t["since"]])
        return np.sqrt(t["age"] - 20) * 0 + 2 * days + t["town"].cat.codes + 5 * t["owner"]

    result = effects_of(function, table)
    np.testing.assert_allclose(values(result), [0, 1, 2, 0, 5, 2], atol=1e-9)
    assert result.to_frame()["contrast"][1] == "north - west"
    assert "over 100 levels: ['note']" in repr(result)


@pytest.mark.filterwarnings("ignore:Found unknown categories")
@pytest.mark.parametrize("handle_unknown", ["error", "ignore"])
def test_integers_that_the_model_encodes_are_categories(handle_unknown):
    table = NUMBERS.assign(region=X["age"] % 3 + 1, sex=X["owner"].astype(int))
    y = table["region"].map({1: 0, 2: 7, 3: -2}) + 3 * table["sex"] + table["age"]
    model = encoded(LinearRegression(), ["region", "sex"], handle_unknown=handle_unknown)
    result = marginal_effects(model.fit(table, y), table).to_frame()
    assert result["contrast"].tolist()[1:4] == ["slope", "2 - 1", "3 - 1"]
    np.testing.assert_allclose(result["value"], [0, 1, 7, -2, 3], atol=1e-6)


def test_a_missing_number_is_left_out_of_its_own_average():
    table = NUMBERS.assign(age=X["age"].where(np.arange(N) % 50 == 1).astype("Int64"))
    model = make_pipeline(SimpleImputer(), LinearRegression()).fit(table, Y)
    result = marginal_effects(model, table)
    np.testing.assert_allclose(values(result), model[-1].coef_, rtol=1e-6)
    assert result.by_row.count().tolist() == [N, N / 50]


@pytest.mark.parametrize(("x", "low"), [(np.exp(3 * SCORE), 0), (1.7e12 + X["age"], 1.7e12)])
def test_a_column_that_is_skewed_or_far_from_zero(x, low):
    result = effects_of(lambda t: np.log(t["x"] - low), x.to_frame("x"))
    np.testing.assert_allclose(values(result), np.mean(1 / (x - low)), rtol=1e-3)


def test_arrays_and_the_decision_function():
    rows, y = NUMBERS.to_numpy() / [9000, 15], Y > 0
    svc, logit = LinearSVC().fit(rows, y), LogisticRegression().fit(rows, y)
    result = marginal_effects(svc, rows, at={1: [2.0]})
    assert result.to_frame()["input"].tolist() == ["x0", "x1"]
    np.testing.assert_allclose(values(result), svc.coef_[0], rtol=1e-6)
    result = marginal_effects(logit, rows, response_method="decision_function")
    np.testing.assert_allclose(values(result), logit.coef_[0], rtol=1e-6)


def test_a_model_of_polars_frames_gets_those():
    def prepare(t):
        assert t.schema["town"] == table.schema["town"]
        return t.select("age", "owner", west=pl.col("town") == "west", day=pl.col("day").cast(int))

    days = pl.Series(np.arange(N) % 70).cast(pl.Date)
    table = pl.from_pandas(X).with_columns(pl.col("town").cast(pl.Categorical), day=days)
    model = make_pipeline(FunctionTransformer(prepare), LinearRegression()).fit(table, Y)
    result = marginal_effects(model, table, pl.Series(Y), n_refits=3, random_state=0)
    age, owner, west, day = model[-1].coef_
    np.testing.assert_allclose(values(result), [0, 0, west, age, owner, day], atol=1e-7)
    assert result.n_failed == 0


def test_a_rare_category_fails_some_refits_and_spoils_no_other_effect():
    table = X.assign(town=X["town"].mask(X.index == 0, "tiny"))
    with pytest.warns(FailedRunsWarning, match="of 20 refits failed"):
        result = marginal_effects(
            encoded(LinearRegression()).fit(table, Y), table, Y, n_refits=20, random_state=0
        )
    assert 0 < result.n_failed < 20
    assert f"{result.n_failed} of 20 refits failed" in repr(result)
    frame = result.to_frame()
    assert frame.loc[~np.isfinite(frame["high"]), "contrast"].tolist() == ["tiny - east"]


def test_a_rare_class_fails_some_refits():
    y = (Y > 0).astype(int).mask(X.index == 0, 2)
    model = make_pipeline(StandardScaler(), LogisticRegression()).fit(NUMBERS, y)
    with pytest.warns(FailedRunsWarning, match=r"classes \[0 1\], not \[0 1 2\]"):
        marginal_effects(model, NUMBERS, y, n_refits=10, random_state=0)
    with pytest.raises(ValueError, match=r"Every refit failed.*the X and y"):
        marginal_effects(model, NUMBERS, Y, n_refits=2)


@pytest.mark.slow
def test_workers_change_nothing():
    model = encoded(LinearRegression()).fit(X, Y)
    serial, parallel = (
        marginal_effects(model, X, Y, n_refits=6, n_jobs=n_jobs, random_state=0)
        for n_jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(serial.to_frame(), parallel.to_frame())


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        ({"model": LinearRegression()}, NotFittedError, "not fitted"),
        ({"model": np.sum}, TypeError, "fitted scikit-learn estimator"),
        ({"model": StandardScaler().fit(NUMBERS)}, TypeError, "has no predict"),
        ({"y": Y[:5]}, ValueError, "each of the 600 rows"),
        ({"X": X.drop(columns="age")}, ValueError, r"lacks the columns \['age'\]"),
        ({"X": X.to_numpy()[:, :2]}, ValueError, "2 columns.*with 4"),
        ({"X": X["age"]}, ValueError, "table with rows and columns"),
        ({"X": X[:1], "y": None, "inputs": "age"}, ValueError, "one value.*with at"),
        ({"inputs": ["agee"]}, ValueError, "inputs names 'agee'"),
        ({"by": "twon"}, ValueError, "by must be one of the columns"),
        ({"at": {"agee": 1}}, ValueError, "at names 'agee'"),
        ({"at": {"town": "south"}}, ValueError, "'town' distinct values.*'south'"),
        ({"at": {"age": "old"}}, ValueError, "'age' distinct values.*'old'"),
        ({"at": {"owner": 0.3}}, ValueError, "'owner' distinct values"),
        ({"at": [30]}, TypeError, "at must be a dict"),
        ({"groups": np.ones(N)}, ValueError, "at least two"),
        ({"sample_weight": -X["age"]}, ValueError, "sample_weight must be"),
        ({"response_method": "predict_proba"}, ValueError, "'auto', 'predict'"),
        ({"n_refits": 1}, ValueError, "n_refits=1"),
    ],
)
def test_bad_input_is_named_before_any_refit(params, error, message, monkeypatch):
    model = encoded(LinearRegression()).fit(X, Y)
    monkeypatch.setattr(LinearRegression, "fit", lambda *args: pytest.fail("It was refitted."))
    with pytest.raises(error, match=message):
        marginal_effects(**{"model": model, "X": X, "y": Y} | params)


def test_a_frozen_model_cannot_give_intervals():
    with pytest.raises(ValueError, match="frozen"):
        marginal_effects(FrozenEstimator(LinearRegression().fit(NUMBERS, Y)), NUMBERS, Y)


def test_labels_stay_text_and_do_not_collide():
    table = pd.DataFrame({"<b>": X["age"], "value": X["owner"]})
    result = effects_of(lambda t: t["<b>"], table, by="value")
    assert list(result.to_frame())[:4] == ["input", "contrast", "value_", "value"]
    assert "<b>" not in result._repr_html_()


def test_every_unnamed_key_of_by_gets_a_column():
    keys = [np.arange(N) // size % 2 for size in (1, 2, 4)]
    table = effects_of(lambda t: t["age"], inputs="age", by=keys).to_frame()
    assert len(table[["group", "group_", "group__"]].drop_duplicates()) == 8


def test_single_precision_columns_reach_the_model_alike_in_every_call(monkeypatch):
    """A slope compares two calls, which must not round differently."""
    monkeypatch.setattr("skbv.effects.contrasts._CELLS_IN_A_CALL", 1)
    table = (NUMBERS / [9000, 15]).astype(np.float32)
    model = LinearRegression().fit(table, Y.astype(np.float32))
    np.testing.assert_allclose(values(marginal_effects(model, table)), model.coef_, rtol=1e-5)


@pytest.mark.parametrize("sigma", [3, 4, 6])
@pytest.mark.parametrize(("sign", "shift"), [(1, 0), (-1, 0), (1, 1)])
def test_the_logarithm_of_a_very_skewed_column(sigma, sign, shift):
    x = np.random.default_rng(0).lognormal(8, sigma, 2000)
    x[: 100 * shift] = 0
    result = effects_of(lambda t: np.log(sign * t["x"] + shift), pd.DataFrame({"x": sign * x}))
    assert result.to_frame()["contrast"][0] == "slope"
    np.testing.assert_allclose(values(result), sign * np.mean(1 / (x + shift)), rtol=1e-3)


def test_a_line_in_a_very_skewed_column_keeps_its_wide_step():
    table = pd.DataFrame({"x": np.random.default_rng(0).lognormal(8, 4, 2000)})
    result = effects_of(lambda t: 5 + 1e-7 * t["x"], table)
    np.testing.assert_allclose(result.by_row, 1e-7, rtol=1e-6)


def test_rows_with_an_infinite_slope_are_left_out_and_it_says_so():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.poisson(2, 500)})
    x, y = table["x"], np.sqrt(table["x"]) + rng.normal(size=500)
    model = make_pipeline(FunctionTransformer(np.sqrt), LinearRegression()).fit(table, y)
    half = model[-1].coef_[0] / 2
    with pytest.warns(SkbvWarning, match="no finite slope at some values of 'x', such as 0"):
        result = marginal_effects(model, table, y, n_refits=5, random_state=0)
    np.testing.assert_allclose(values(result), np.mean(half / np.sqrt(x[x > 0])), rtol=1e-6)
    assert "no finite slope" in repr(result)
    assert result.n_failed == 0
    with pytest.warns(SkbvWarning, match="no finite slope"):
        result = marginal_effects(model, table, y, at={"x": [0, 4]}, n_refits=5, random_state=0)
    np.testing.assert_allclose(values(result), [np.nan, half / 2], rtol=1e-6)
    np.testing.assert_allclose(values(marginal_effects(model, table, at={"x": 4})), half / 2, 1e-6)


def test_at_adds_no_level_to_numbers_that_the_model_encodes():
    table = pd.DataFrame({"region": X["age"] % 3 + 1})
    model = make_pipeline(OneHotEncoder(handle_unknown="ignore"), LinearRegression())
    model.fit(table, table["region"] ** 2)
    result = marginal_effects(model, table, at={"region": [0, 2]})
    np.testing.assert_allclose(values(result), [3, 3, 8, 8])


def test_one_row_has_slopes_at_chosen_values():
    result = effects_of(lambda t: t["age"] ** 2, X[:1], inputs="age", at={"age": [30, 50]})
    np.testing.assert_allclose(values(result), [60, 100], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_a_chosen_value_that_the_model_refuses_makes_no_category():
    model = make_pipeline(FunctionTransformer(np.log), LinearRegression()).fit(X[["age"]], Y)
    with pytest.raises(ValueError, match="infinity"):
        marginal_effects(model, X, at={"age": [0, 30]})
