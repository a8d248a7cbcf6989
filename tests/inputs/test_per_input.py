"""Settings that have a value for each input, in every form, and those that read in two ways."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from helpers import Recording, estimate
from scipy.optimize import Bounds

import skbv
from skbv import BaselineFD
from skbv.inputs.per_input import read_bounds
from skbv.inputs.points import read_points

X = {"a": 1.5, "n": 2, "b": 3.0}
NUMBERED = pd.DataFrame([[1.0, 2, 3]])


def cubes(x=X, **params):
    """The slope of a cube is too large by the square of its step."""
    params = {"d": 1e-4, "budget": 2 * np.size(pd.Series(x) if x is X else x)} | params
    return estimate(BaselineFD, lambda x: (x**3).sum(), x, **params)


@pytest.mark.parametrize(
    "integrality",
    [
        ["n"],
        "n",
        {"n"},
        [False, True, False],
        np.array([0, 1, 0]),
        {"n": True},
        pd.Series({"n": 1}),
    ],
)
def test_forms_of_integrality(integrality):
    np.testing.assert_allclose(cubes(integrality=integrality), [6.75, 13, 27], rtol=1e-6)


@pytest.mark.parametrize(
    "d", [[1, 2, 3], {"b": 3, "a": 1, "n": 2}, pd.Series({"b": 3, "a": 1, "n": 2})]
)
def test_forms_of_a_step(d):
    assert cubes(d=d).d.to_dict() == {"a": 1, "n": 2, "b": 3}


@pytest.mark.parametrize(
    "bounds",
    [
        {"n": (2.5, 4)},
        [None, (2.5, 4), (None, None)],
        ([0, 2.5, 0], 4),
        ({"n": 2.5}, 4),
        (pd.Series({"n": 2.5, "b": 0, "a": 0}), pd.Series({"b": 9, "a": 9, "n": 4})),
        pd.DataFrame({"low": [2.5, 0], "high": [4, None]}, ["n", "a"]),
        pd.DataFrame({"n": [2.5, 4]}),
        pd.Series({"n": (2.5, 4)}),
    ],
)
def test_forms_of_bounds(bounds):
    with pytest.raises(ValueError, match=r"'n' is 2.0, outside its bounds \(2.5, 4\)"):
        cubes(bounds=bounds)


@pytest.mark.parametrize("x", [NUMBERED, NUMBERED.to_numpy()])
def test_a_label_that_could_be_a_flag(x):
    with pytest.raises(ValueError, match=r"\[False, True, False\].*\[True, True, True\]"):
        cubes(x, integrality=[1])


@pytest.mark.parametrize(
    ("integrality", "slopes"),
    [([2], [3, 12, 28]), ({1: True}, [3, 13, 27]), ([True], [4, 13, 28]), ([1, 2], [3, 13, 28])],
)
def test_numeric_labels_with_one_reading(integrality, slopes):
    np.testing.assert_allclose(cubes(NUMBERED, integrality=integrality), [slopes], rtol=1e-6)


@pytest.mark.parametrize("name", ["d", "x_scale", "min_step", "integrality"])
def test_a_series_with_its_own_index_beside_an_array(name):
    with pytest.raises(ValueError, match=rf"index of its own.*{name}\.to_numpy"):
        cubes(np.ones(2), **{name: pd.Series([1, 1], [1, 0])})


def test_lows_and_highs_that_could_be_two_pairs():
    with pytest.raises(ValueError, match="two ways") as refusal:
        cubes(np.array([0.5, 100]), bounds=([0, 10], [1, 1000]))
    assert "Bounds([0.0, 10.0], [1.0, 1000.0])" in str(refusal.value)
    assert "[(0.0, 10.0), (1.0, 1000.0)]" in str(refusal.value)


@pytest.mark.parametrize(
    ("bounds", "x", "low", "high"),
    [
        (Bounds([0, 10], [1, 1000]), [0.5, 100], [0, 10], [1, 1000]),
        ([(0, 10), (1, 1000)], [0.5, 100], [0, 1], [10, 1000]),
        (([0, 10], [1, 1000]), [5, 100], [0, 1], [10, 1000]),
        ((np.zeros(2), np.array([1, 1000])), [0.5, 100], [0, 0], [1, 1000]),
        (([0, 1], [1, 2]), [0.5, 1.5], [0, 1], [1, 2]),
    ],
)
def test_a_2_by_2_with_one_reading(bounds, x, low, high):
    for as_in_curve_fit in (False, True):
        box = read_bounds(bounds, read_points(x), as_in_curve_fit=as_in_curve_fit)
        assert (box.low.tolist(), box.high.tolist()) == (low, high)


@pytest.mark.parametrize("kind", [tuple, list, np.array])
def test_what_users_of_curve_fit_write(kind):
    bounds, x = kind([kind([0, 10]), kind([1, 1000])]), read_points([0.5, 100])
    assert read_bounds(bounds, x).high.tolist() == [10, 1000]
    with pytest.raises(ValueError, match="two ways"):
        read_bounds(bounds, x, as_in_curve_fit=True)


def test_settings_nest_as_the_point_does(tmp_path):
    x = {"layer": {"w": np.ones(2), "b": 2.0}, "head": {"w": np.zeros((1, 2))}}

    def loss(x):
        assert x["head"]["w"].min() >= 0
        return x["layer"]["b"] * x["layer"]["w"].sum() + 3 * x["head"]["w"].sum()

    d = {"layer": {"w": [0.1, 0.2], "b": 0.3}, "head": 0.4, "head.w[0, 1]": 0.5}
    params = {"d": d, "bounds": {"head": {"w": (0, None)}}, "checkpoint": tmp_path / "run.db"}
    result = estimate(BaselineFD, loss, x, budget=30, **params)
    steps = {"layer": {"w": [0.1, 0.2], "b": 0.3}, "head": {"w": [[0.4, 0.5]]}}
    np.testing.assert_equal(result.d, steps)
    assert result.to_frame().index[1:3].tolist() == ["layer.w[1]", "layer.b"]
    stored = skbv.Study.load(params["checkpoint"]).result().value
    for slopes in (result.value, stored, BaselineFD(loss, d=d, bounds=(0, 9), budget=30).jac(x)):
        np.testing.assert_allclose([*slopes["layer"]["w"], slopes["layer"]["b"]], 2)
        np.testing.assert_allclose(slopes["head"]["w"], [[3, 3]])


def test_a_nested_dict_of_numbers_alone():
    result = skbv.gradient(lambda x: x["a"]["b"] * x["c"], {"a": {"b": 2.0}, "c": 3}, budget=100)
    assert (result.value["a"]["b"], result.value["c"]) == pytest.approx((3, 2))


def test_text_among_arrays_is_refused():
    with pytest.raises(ValueError, match=r"real numbers alone.*inputs"):
        BaselineFD(Recording(fail_from=0)).fit({"layer": {"w": np.ones(2), "kind": "relu"}})


@pytest.mark.parametrize(("name", "no_limit"), [("min_step", 0), ("max_step", np.inf)])
def test_a_limit_on_steps_may_be_left_open_for_some_inputs(name, no_limit):
    by_label, in_order = (
        skbv.gradient(lambda x: (x**3).sum(), X, budget=100, random_state=0, **{name: limits})
        for limits in ({"a": 0.5}, [0.5, no_limit, no_limit])
    )
    pd.testing.assert_series_equal(by_label.value, in_order.value)


def test_a_dict_may_hold_any_real_numbers():
    x = {"a": np.array(1.5), "n": Fraction(2), "b": Decimal(3)}
    slopes = estimate(BaselineFD, lambda x: x @ x, x, d=0.1, budget=12).value
    assert slopes.to_dict() == pytest.approx({"a": 3, "n": 4, "b": 6})
