"""Gradients from runs that were made outside skbv."""

import numpy as np
import pandas as pd
import pytest
from helpers import Recording, assert_close, assert_covers, root_mean_square_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import skbv
from skbv.exceptions import FailedRunsWarning, FitWarning

X = {"a": 0.3, "b": -0.2}
TRUTH = [2 * np.cos(0.6) - 0.2, 0.3]


def mean(table):
    return np.sin(2 * table["a"]) + table["a"] * table["b"]


def hypercube(seed=0, n=160, function=mean, sd=0.05, names="ab"):
    rng = np.random.default_rng(seed)
    points = 2 * stats.qmc.LatinHypercube(len(names), seed=rng).random(n) - 1
    table = pd.DataFrame(points, columns=list(names))
    return table.assign(cost=function(table) + sd * rng.standard_normal(n))


def assert_covers_closely(results, truth, most_rmse):
    assert_covers(results, truth)
    rmse = root_mean_square_error(results, truth)
    half_widths = [result.confidence_interval()[1] - result.value for result in results]
    assert np.all(rmse < most_rmse)
    assert np.all(np.median(half_widths, axis=0) < 6 * rmse)


def test_intervals_cover_where_a_quadratic_is_biased():
    results = [skbv.gradient(None, X, runs=hypercube(seed)) for seed in range(30)]
    assert_covers_closely(results, TRUTH, 0.06)  # A quadratic's first slope is off by 0.3.
    assert_close(results[0].output, mean(X))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "slope", "n", "sd", "most_rmse"),
    [
        (lambda t: abs(t["a"] - 0.6), -1, 300, 0.01, 0.1),
        (lambda t: np.sin(12 * t["a"]), 12 * np.cos(3.6), 300, 0.05, 1),
        (lambda t: 1 / (1.1 - t["a"]), 1 / 0.64, 80, 0.01, 0.15),
        (lambda t: np.exp(t["a"]), np.exp(0.3), 12, 0.05, 0.2),
    ],
)
def test_kinks_waves_poles_and_few_runs(function, slope, n, sd, most_rmse):
    tables = (hypercube(seed, n, function, sd, "a") for seed in range(40))
    results = [skbv.gradient(None, {"a": 0.3}, runs=table) for table in tables]
    assert_covers_closely(results, [slope], most_rmse)


@pytest.mark.slow
def test_an_old_search_whose_runs_crowd_around_its_end():
    results = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        moves = np.geomspace(30, 0.05, 300)[:, None] * rng.standard_normal((300, 2))
        table = pd.DataFrame(moves + list(X.values()), columns=list(X))
        table["cost"] = mean(table) + 0.02 * rng.standard_normal(300)
        results.append(skbv.gradient(None, X, runs=table))
    assert_covers_closely(results, TRUTH, 0.08)


@pytest.mark.slow
def test_a_peak_that_takes_many_terms():
    tables = (
        hypercube(seed, 160, lambda t: np.exp(-8 * (t**2).sum(axis=1)), 0.02) for seed in range(25)
    )
    results = [skbv.gradient(None, X, runs=table) for table in tables]
    assert_covers_closely(results, -16 * np.array([0.3, -0.2]) * np.exp(-8 * 0.13), 0.3)


def test_a_ripple_that_the_surface_cannot_follow_widens_the_interval():
    table = hypercube(function=lambda t: t["a"] + 0.1 * np.sin(40 * t["a"]), names="a")
    low, high = skbv.gradient(None, {"a": 0.0}, runs=table).confidence_interval()
    assert -15 < low["a"] < 5 < high["a"] < 15  # The trend's slope is 1.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "sd"),
    [
        (lambda z: np.arctan(2 * z @ stats.ortho_group.rvs(12, random_state=0)), 0.04),
        (lambda z: np.cos(2 * z + 1) * np.sin(2 * np.roll(z + np.roll(z, 1, 1), 1, 1)), 0.1),
    ],
)
def test_many_inputs_whose_higher_terms_outnumber_the_runs(function, sd):
    def average(points):
        return function(np.asarray(points)).mean(axis=1)

    names, steps = "abcdefghijkl", 1e-6 * np.eye(12)
    truth = (average(steps) - average(-steps)) / 2e-6
    tables = (hypercube(seed, 960, average, sd, names) for seed in range(4))
    results = [skbv.gradient(None, dict.fromkeys(names, 0.0), runs=table) for table in tables]
    low, high = np.swapaxes([result.confidence_interval() for result in results], 0, 1)
    assert np.mean((low < truth) & (truth < high)) > 0.85  # 3 standard errors below 95%
    assert np.median(high - low) / 2 < 4 * root_mean_square_error(results, truth).mean()


@pytest.mark.parametrize("repeats", [30, 1000])
def test_three_levels_cannot_show_a_cubic_and_the_interval_says_so(repeats):
    table = pd.DataFrame({"a": np.repeat([-1.0, 0, 1], repeats)})
    table["cost"] = np.sin(table["a"]) + np.random.default_rng(0).normal(0, 0.01, len(table))
    low, high = skbv.gradient(None, {"a": 0.0}, runs=table).confidence_interval()
    assert 0.4 < low["a"] < 1 < high["a"] < 1.3


@pytest.mark.parametrize("sd", [0, 0.05])
def test_a_factorial_design_gives_its_main_effects(sd):
    table = pd.MultiIndex.from_product([[-1.0, 1]] * 5, names=list("abcde")).to_frame(index=False)
    table["cost"] = table.eval("a - 2 * b + a * c") + np.random.default_rng(0).normal(0, sd, 32)
    result = skbv.gradient(None, dict.fromkeys("abcde", 0.0), runs=table)
    np.testing.assert_allclose(result.value, [1, -2, 0, 0, 0], atol=0.1)


def test_a_polynomial_without_noise_is_exact():
    table = hypercube(function=lambda t: t["a"] ** 3 + t["a"] * t["b"], sd=0)
    result = skbv.gradient(None, X, runs=table)
    np.testing.assert_allclose(result.value, [0.07, 0.3], atol=1e-5)
    assert_close(result, [0.07, 0.3])


@settings(max_examples=5, deadline=None)
@given(st.floats(1e-6, 1e6), st.floats(1e-6, 1e6), st.floats(-100, 100))
def test_units_and_origins_do_not_matter(of_input, of_output, origin):
    table = hypercube(n=40)
    other = table.assign(a=(table["a"] + origin) * of_input, cost=table["cost"] * of_output)
    moved = skbv.gradient(None, X | {"a": (0.3 + origin) * of_input}, runs=other[::-1])
    expected = skbv.gradient(None, X, runs=table).value * of_output / [of_input, 1]
    np.testing.assert_allclose(moved.value, expected, rtol=1e-3)


def test_rows_of_points_and_several_outputs_from_a_file(tmp_path):
    table = hypercube().eval("twice = 2 * cost")
    table.loc[:2, "cost"] = np.nan
    table.to_csv(tmp_path / "runs.csv", sep=";", decimal=",")
    rows = pd.DataFrame([X, {"a": -0.5, "b": 0.5}], index=["here", "there"])
    with pytest.warns(FailedRunsWarning, match="3 of the 160"):
        result = skbv.gradient(None, rows, runs=tmp_path / "runs.csv")
    truth = np.array([TRUTH, [2 * np.cos(1) + 0.5, -0.5]])
    np.testing.assert_allclose(result.value.xs("cost", level=1), truth, atol=0.15)
    np.testing.assert_allclose(result.value.xs("twice", level=1), 2 * truth, atol=0.3)
    assert (result.n_evaluations, result.n_failed, result.covers_bias) == (160, 3, True)
    assert "here" in str(result)


@pytest.mark.parametrize(
    ("change", "message", "known"),
    [
        (lambda t: t.assign(c=0.0), r"\['c'\] never varied", "ab"),
        (lambda t: t.assign(c=2 * t["a"]), r"\['a', 'c'\] moved together", "b"),
        (lambda t: t.assign(c=np.sinh(3 * t["a"])), r"\['a', 'c'\] moved together", "b"),
        (lambda t: t.assign(c=t["a"] ** 2 - 0.09), r"\['a', 'c'\] moved together", "b"),
    ],
)
def test_a_slope_that_the_runs_cannot_show_is_named_and_unknown(change, message, known):
    with pytest.warns(FitWarning, match=message):
        result = skbv.gradient(None, X | {"c": 0.0}, runs=change(hypercube()))
    assert list(result.value.dropna().index) == list(known)
    assert result.value["b"] == pytest.approx(0.3, abs=0.35)


@pytest.mark.parametrize(
    ("x", "table", "message"),
    [
        (X | {"a": 1.5}, hypercube(), "a=1.5 is outside the range of the runs"),
        (X, hypercube(n=11), "11 runs are too few .* at least 12"),
        (X, hypercube().assign(cost=0.0), "output never varied"),
        (X, hypercube().eval("b = -a"), "moved together"),
        ([0.3, -0.2], hypercube(), "no column 'x0'.*dict"),
    ],
)
def test_runs_that_show_no_slope_are_refused_with_the_cause(x, table, message):
    with pytest.raises(ValueError, match=message):
        skbv.gradient(None, x, runs=table)


def test_an_objective_is_one_output_or_a_function_of_their_means():
    table = hypercube().assign(time=hypercube(1, function=lambda t: 2.0)["cost"])
    assert_close(skbv.gradient(None, X, runs=table, objective="cost"), TRUTH)
    ratio = skbv.gradient(None, X, runs=table, objective=lambda m: m["cost"] / m["time"])
    assert_close(ratio, np.divide(TRUTH, 2))
    assert (ratio.total_stderr < 0.1).all()


def test_only_the_rows_outside_the_runs_are_unknown():
    with pytest.warns(FitWarning, match="a=4 is outside.* 1 rows"):
        result = skbv.gradient(None, pd.DataFrame([X, X | {"a": 4}]), runs=hypercube())
    assert result.value.isna().all(axis=1).tolist() == [False, True]


def test_a_setting_that_needs_an_oracle_is_refused():
    with pytest.raises(TypeError, match=r"\['crn'\] without an oracle"):
        skbv.gradient(None, X, runs=hypercube(), crn=True)


def test_with_an_oracle_the_runs_set_the_scale_of_the_first_steps():
    oracle = Recording(lambda x, rng: np.sin(2e4 * (x[0] - 5)) + 0.05 * rng.normal())
    table = hypercube(function=lambda t: np.sin(2 * t["a"]), names="a").eval("a = 5 + a / 1e4")
    result = skbv.gradient(oracle, {"a": 5.0}, runs=table, budget=60, random_state=0)
    assert len(oracle.points) <= 60
    assert_close(result, [2e4])
    assert result.total_stderr["a"] < 4e3


@pytest.mark.parametrize(
    "change",
    [
        lambda t: pd.concat([t, t]),
        lambda t: pd.concat([t, t[:25], t[:10]]),
        lambda t: pd.concat([t, t.sum().to_frame("Total").T.round(3)]),
    ],
)
@pytest.mark.parametrize("n_repeated", [0, 5])
def test_copied_rows_and_a_row_of_totals_are_no_evidence(change, n_repeated):
    table = hypercube(n=60)
    table = pd.concat([table, table[60 - n_repeated :].eval("cost = cost + 0.03")])
    clean, result = (skbv.gradient(None, X, runs=own) for own in (table, change(table)))
    np.testing.assert_allclose(result.confidence_interval(), clean.confidence_interval())


def test_outcomes_that_tie_by_chance_all_count():
    a = np.repeat([-1.0, 1], 200)
    table = pd.DataFrame({"a": a, "won": np.random.default_rng(0).binomial(1, 0.5 + 0.3 * a)})
    result = skbv.gradient(None, {"a": 0.0}, runs=table)
    assert result.value["a"] == pytest.approx(0.3, abs=0.07)


def test_several_tables_are_refused_with_the_remedy():
    with pytest.raises(TypeError, match=r"pd\.concat"):
        skbv.gradient(None, X, runs=[hypercube(), hypercube(1)])
