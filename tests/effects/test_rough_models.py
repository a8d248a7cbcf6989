"""Marginal effects of models that are not smooth, and the coverage of the intervals."""

import numpy as np
import pandas as pd
import pytest
from helpers import FALSE_ALARM, Z
from marginal_effects import coverage
from scipy import stats
from sklearn.ensemble import (
    GradientBoostingRegressor,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
    VotingRegressor,
)
from sklearn.linear_model import LinearRegression
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor

import skbv

RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "size": RNG.uniform(0, 2, 1000),
        "rooms": RNG.integers(1, 6, 1000),
        "garden": RNG.integers(0, 2, 1000),
        "year": RNG.integers(2015, 2024, 1000),
    }
)
SLOPES = np.array([3, 1, 2, -0.5])
Y = (X - X.mean()) @ SLOPES
BOOSTED = GradientBoostingRegressor(n_estimators=40, learning_rate=0.5, random_state=0)


@pytest.mark.parametrize(
    "model",
    [
        RandomForestRegressor(10, random_state=0),
        HistGradientBoostingRegressor(max_iter=20, learning_rate=0.5),
        BOOSTED,
        VotingRegressor([("smooth", LinearRegression()), ("trees", BOOSTED)]),
    ],
    ids=lambda model: type(model).__name__,
)
def test_trees_give_their_trend_also_on_few_levels(model):
    """The trees' own flattening takes up to a fifth. Across two levels, their change is exact."""
    result = skbv.marginal_effects(model.fit(X, Y), X)
    effects = result.to_frame()["value"]
    assert (effects / SLOPES).between(0.75, 1.05).all()
    change = model.predict(X.assign(garden=1)) - model.predict(X.assign(garden=0))
    assert effects[2] == pytest.approx(change.mean())
    assert set(result.to_frame()["contrast"]) == {"trend"}
    assert "Trees tend to flatten" in repr(result)


def test_one_split_is_spread_over_the_rows():
    """The rows are uniform on a range of 2, so a jump of 1 is a mean slope of a half."""
    stump = DecisionTreeRegressor(max_depth=1).fit(X, 1.0 * (X["size"] > 1.3))
    effects = skbv.marginal_effects(stump, X).to_frame()["value"]
    np.testing.assert_allclose(effects, [0.5, 0, 0, 0], rtol=Z / np.sqrt(50))


def test_a_model_that_works_in_32_bits():
    rounding = FunctionTransformer(lambda t: np.asarray(t, np.float32))
    model = make_pipeline(rounding, StandardScaler(), LinearRegression()).fit(X, Y)
    np.testing.assert_allclose(skbv.marginal_effects(model, X).to_frame()["value"], SLOPES, 5e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_relu_network_gives_its_own_derivatives():
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(300, 3)))
    network = MLPRegressor(hidden_layer_sizes=16, max_iter=30, random_state=0)
    network.fit(table, np.sin(table).sum(axis=1))
    (inner, outer), offsets = network.coefs_, network.intercepts_[0]
    exact = ((table.to_numpy() @ inner + offsets > 0) * outer.T) @ inner.T
    np.testing.assert_allclose(skbv.marginal_effects(network, table).by_row, exact, atol=1e-6)


@pytest.mark.slow
def test_a_random_model_is_refitted_reproducibly():
    model = RandomForestRegressor(3, max_depth=4).fit(X, Y)
    first, second = (skbv.marginal_effects(model, X, Y, n_refits=4, random_state=0) for _ in "ab")
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())
    assert model.random_state is None


def test_a_wide_table_goes_to_the_model_in_parts():
    rows = np.random.default_rng(0).normal(size=(40, 150))
    model = LinearRegression().fit(rows, rows[:, 0])
    effects = skbv.marginal_effects(model, rows).to_frame()["value"]
    np.testing.assert_allclose(effects, model.coef_, atol=1e-7)


@pytest.mark.slow
def test_intervals_cover_and_are_no_wider_than_they_need_be():
    n_sets = 100
    table = coverage(["logit"], n_rows=300, n_sets=n_sets, n_refits=20)
    assert (n_sets * table["covers the truth"] >= stats.binom.ppf(FALSE_ALARM, n_sets, 0.95)).all()
    np.testing.assert_allclose(table["stderr over spread"], 1, atol=Z / np.sqrt(2 * n_sets))


@pytest.mark.parametrize(
    ("model", "column"),
    [
        (RandomForestRegressor(5, random_state=0), "rooms"),
        (RandomForestRegressor(5, random_state=0), "size"),
        (make_pipeline(FunctionTransformer(np.log), LinearRegression()), "size"),
        (make_pipeline(FunctionTransformer(np.float32), LinearRegression()), "size"),
    ],
)
def test_an_effect_does_not_depend_on_the_other_values_of_at(model, column):
    table, grid = X[[column]], [*np.arange(0.25, 5.1, 0.25), 20, 1e6]
    model.fit(table, Y)
    together = skbv.marginal_effects(model, table, at={column: grid}).to_frame().set_index(column)
    for value in 0.5, 2, 2.5, 5, 20:
        alone = skbv.marginal_effects(model, table, at={column: value}).to_frame()
        assert together["value"][value] == pytest.approx(alone["value"][0], rel=1e-9)


def test_a_trend_at_a_chosen_value_spans_the_values_beside_it():
    table = X[["rooms"]]
    tree = DecisionTreeRegressor().fit(table, X["rooms"] ** 2)
    effects = skbv.marginal_effects(tree, table, at={"rooms": [0, 1, 2.5, 3, 5, 20]})
    np.testing.assert_allclose(effects.to_frame()["value"], [0, 3, 5, 6, 9, 0])
