"""The plain rules around the choice of steps, on inputs where a default call could go wrong."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    Recording,
    assert_close,
    assert_covers,
    assert_enough_hits,
    every_estimator,
    hits_of,
    noisy,
    repeated,
)
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.neural_network import MLPRegressor

import skbv
from skbv import AdaptiveFD, BaselineFD, TwoDecayWeightedFD
from skbv.exceptions import BiasModelWarning
from skbv.strategies import Direct

pytestmark = [
    pytest.mark.usefixtures("no_bias_warning"),
    pytest.mark.filterwarnings("ignore::skbv.exceptions.CalibrationWarning"),
]
FRAMES = {"call_with": "pandas", "vectorized": True}


def trial(seed, n):
    """A dose that acts in one arm alone, and its true slopes."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"dose": rng.normal(size=n), "arm": rng.choice(["treated", "control"], n)})
    chance = expit(table.dose - 1)
    return table, ((table.arm == "treated") * chance * (1 - chance)).to_numpy()[:, None]


def response(table):
    return (table.arm == "treated") * expit(table.dose - 1)


def survey_model(**levels):
    """Boosted trees on columns with a few levels each, whose slopes are 2, -0.1 and then 1."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.choice(own, 3000) * 1.0 for name, own in levels.items()})
    slopes = np.array([2, -0.1, 1][: len(levels)])
    model = HistGradientBoostingRegressor(max_iter=60, random_state=0)
    return model.fit(table, table @ slopes + rng.normal(size=3000)), table, slopes


@every_estimator
@pytest.mark.parametrize("x", [100.0, 1e6])
def test_a_sine_on_a_line(estimator, x):
    result = estimator(lambda t: t + np.sin(t), random_state=0).fit(x).estimate()
    assert result.value == pytest.approx(1 + np.cos(x), abs=1e-7)
    assert_close(result, 1 + np.cos(x))
    assert "trend" not in repr(result)


@pytest.mark.parametrize("estimator", [AdaptiveFD, TwoDecayWeightedFD])
@pytest.mark.parametrize("seed", range(4))
def test_a_season_on_a_trend_under_noise(estimator, seed):
    oracle = noisy(lambda t: t / 2 + np.sin(2 * np.pi * t), 0.05)
    result = estimator(oracle, budget=1000, vectorized=True, random_state=seed).fit(2024.1)
    truth = 0.5 + 2 * np.pi * np.cos(0.2 * np.pi)
    assert result.estimate().value == pytest.approx(truth, abs=0.3)


def test_curvatures_of_unlike_widths():
    widths = np.array([1e-4, 1e2])
    with np.errstate(over="ignore"):
        result = skbv.gradient(lambda x: np.cosh((x - 1) / widths).sum(), [1, 1], strategy="second")
    np.testing.assert_allclose(result.confidence_interval(), [widths**-2] * 2, rtol=1e-4)


@every_estimator
@pytest.mark.parametrize("strategy", ["central", "spsa", "hessian"])
@pytest.mark.parametrize("sd", [0, 1])
@pytest.mark.may_warn
def test_an_idle_input_stays_near(estimator, strategy, sd):
    oracle, x = Recording(noisy(lambda x: x[:, 0] + 0.5, sd)), np.array([4.0, 50.0])
    estimator(oracle, strategy=strategy, budget=400, vectorized=True, random_state=0).fit(
        x
    ).estimate()
    assert np.all(np.abs(np.vstack(oracle.points) - x) < x)


@pytest.mark.parametrize("allowed", [{"x_scale": 1e4}, {"max_step": 1e4}, {"bounds": (-1e4, 1e4)}])
def test_the_user_may_allow_more_reach(allowed):
    oracle, settings = noisy(lambda t: np.tanh(t / 1e4), 0.05), {"vectorized": True, "budget": 1000}
    with pytest.warns(BiasModelWarning, match="x_scale"):
        near = skbv.gradient(oracle, 0.0, random_state=0, **settings)
    assert_close(near, 1e-4, widest=0.02)
    assert_close(far := skbv.gradient(oracle, 0.0, random_state=0, **settings, **allowed), 1e-4)
    assert far.total_stderr < 0.1 * 1e-4 < near.total_stderr


@pytest.mark.parametrize("pilot_rows", [None, 20])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_relu_network_is_not_smoothed(pilot_rows):
    rows = np.random.default_rng(0).normal(size=(300, 3))
    model = MLPRegressor(random_state=0, max_iter=30)
    model.fit(rows, np.sin(2 * rows[:, 0]) + rows[:, 1] * rows[:, 2])
    (inner, outer), shifts = model.coefs_, model.intercepts_[0]
    truth = ((rows @ inner + shifts > 0) * outer[:, 0]) @ inner.T
    result = skbv.gradient(model.predict, rows, pilot_rows=pilot_rows, budget=200, vectorized=True)
    np.testing.assert_allclose(result.value, truth, atol=1e-7)
    assert result.n_evaluations < 30 * rows.size


@pytest.mark.parametrize("pilot_rows", [None, 20])
@pytest.mark.may_warn
def test_trees_on_columns_with_few_levels_give_their_trend(pilot_rows):
    model, table, slopes = survey_model(rating=range(1, 6), age=[17.5, 22, 27, 32, 37], owns=[0, 1])
    settings = {"pilot_rows": pilot_rows, "budget": 200, "random_state": 0}
    result = skbv.gradient(model.predict, table[:150], **settings, **FRAMES)
    np.testing.assert_allclose(result.average().value, slopes, rtol=0.25)
    assert result.diagnostics["trend"].mean() > 0.9
    assert "trend" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize("n_levels", [3, 8, 15, 30, 60])
@pytest.mark.may_warn
def test_trees_give_their_trend_whatever_the_number_of_levels(n_levels):
    model, table, slopes = survey_model(year=2000 + 0.7 * np.arange(n_levels))
    result = skbv.gradient(model.predict, table[:30], budget=200, random_state=0, **FRAMES)
    np.testing.assert_allclose(result.average().value, slopes, rtol=0.25)


def test_an_input_that_acts_in_half_the_rows():
    table, truth = trial(0, 200)
    slopes = AdaptiveFD(response, pilot_rows=20, random_state=0, **FRAMES).fit_transform(table)
    np.testing.assert_allclose(slopes, truth, atol=1e-6)


@pytest.mark.parametrize("estimator", [AdaptiveFD, BaselineFD, TwoDecayWeightedFD])
@pytest.mark.may_warn
@pytest.mark.slow
def test_an_input_that_acts_in_half_the_rows_under_noise(estimator):
    table, truth = trial(0, 60)
    fitted = estimator(noisy(response, 0.05), pilot_rows=20, budget=200, random_state=0, **FRAMES)
    result = fitted.fit(table).estimate()
    assert np.abs(np.asarray(result) - truth).max() < 0.15
    assert_enough_hits(hits_of([result], truth, 0.95), 0.95)
    assert np.median(result.total_stderr) < 0.02


def test_a_count_on_its_bound_after_a_pilot():
    settings = {"integrality": [True], "bounds": (0, 1), "pilot_rows": 20, "vectorized": True}
    result = skbv.gradient(lambda x: x[:, 0] ** 2, np.array([[0.0], [1.0]] * 20), **settings)
    np.testing.assert_allclose(result.value, 1)


@pytest.mark.may_warn
@pytest.mark.slow
def test_noise_that_the_pilot_never_saw():
    def oracle(table, rng):
        is_hit = (table.kind == "risky") * (rng.random(len(table)) < expit(table.x - 1))
        return np.sin(table.x) + 10 * is_hit

    rng = np.random.default_rng(0)
    fitted = AdaptiveFD(oracle, pilot_rows=20, budget=1000, random_state=0, **FRAMES)
    fitted.fit(pd.DataFrame({"x": rng.normal(size=20), "kind": "safe"}))
    x = rng.normal(size=(16, 1))
    result = fitted.estimate(pd.DataFrame({"x": x[:, 0], "kind": "risky"}))
    assert (result.diagnostics["noise"] > 0).all()
    truth = np.cos(x) + 10 * expit(x - 1) * expit(1 - x)
    # A row may get a vast interval, so the width is bounded by its median over the rows.
    assert_enough_hits(hits_of([result], truth, 0.95, widest=np.inf), 0.95)
    assert np.median(result.total_stderr) < 0.6


@pytest.mark.parametrize("seed", range(3))
def test_a_time_grid_gets_neither_one_cell_nor_billions(seed):
    def barrier_delta(x, delta, rng):
        assert 1e-5 < delta < 1
        n_cells = round(1 / delta)
        shocks = rng.standard_normal((max(1, 1024 // n_cells), n_cells))
        logs = np.cumsum(0.01 / n_cells + 0.2 * shocks / n_cells**0.5, axis=1)
        up, down = (
            np.maximum(spot * np.exp(logs[:, -1]) - 100, 0) * (spot * np.exp(logs.min(axis=1)) > 90)
            for spot in (x + 2, x - 2)
        )
        return np.exp(-0.03) * (up - down).mean() / 4

    fitted = AdaptiveFD(barrier_delta, strategy=Direct(0.5, 0.5), budget=1000, random_state=seed)
    assert fitted.fit(100.0).estimate().value == pytest.approx(0.77, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-2, 1e-3])
@pytest.mark.parametrize(
    "kernel",
    [lambda u: np.exp(-u * u / 2) / np.sqrt(2 * np.pi), lambda u: (abs(u) < 1) / 2],
    ids=["normal", "box"],
)
def test_direct_finds_a_bandwidth_far_below_the_first(kernel, unit):
    """Every draw lies within a wide box, so at first that oracle even seems to be exact."""

    def density(x, delta, rng):
        return kernel((x - rng.normal(0, unit, len(delta))) / delta) / delta

    params = {"strategy": Direct(2, 0.5), "budget": 2000, "vectorized": True}
    truth = 1 / (unit * np.sqrt(2 * np.pi))
    assert_covers(repeated(AdaptiveFD, density, 0.0, 10, **params), truth, widest=0.3 * truth)


@every_estimator
def test_direct_noise_that_does_not_grow(estimator):
    def compound(x, delta, rng):
        assert delta > 1e-6
        return (1 + delta) ** (1 / delta) + rng.normal(0, 0.5)

    result = estimator(compound, strategy=Direct(1, 0), budget=1000, random_state=0).fit(1.0)
    assert_close(result := result.estimate(), np.e)
    assert result.total_stderr < 0.1
