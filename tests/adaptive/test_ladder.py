"""Oracles that repeat exactly: the narrowest steps that converge have the last word."""

import numpy as np
import pytest
from helpers import assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import skbv

pytestmark = pytest.mark.usefixtures("no_bias_warning")

# Each function, its derivative, and points near its origin and far from it.
REAL = {
    "Bessel": (special.j0, lambda x: -special.j1(x), [0.3, 40.0, 3e4]),
    "Airy": (lambda x: special.airy(x)[0], lambda x: special.airy(x)[1], [0.5, -30.0, -2e3]),
    "log gamma": (special.gammaln, special.digamma, [1e-3, 2.5, 1e7]),
    "error function": (special.erf, lambda x: 2 * np.exp(-x * x) / np.pi**0.5, [0.0, 1e-9, 2.5]),
    "sine integral": (lambda x: special.sici(x)[0], lambda x: np.sin(x) / x, [0.2, 100.0, 2e4]),
    "Fresnel": (lambda x: special.fresnel(x)[0], lambda x: np.sin(np.pi * x * x / 2), [0.4, 60.3]),
    "normal quantile": (
        stats.norm.ppf,
        lambda p: 1 / stats.norm.pdf(stats.norm.ppf(p)),
        [1e-8, 0.9],
    ),
    "Lambert": (
        lambda x: special.lambertw(x).real,
        lambda x: 1 / (x + np.exp(special.lambertw(x).real)),
        [-0.3, 1e12],
    ),
    "Kepler": (lambda x: x - 0.6 * np.sin(x), lambda x: 1 - 0.6 * np.cos(x), [0.0, 7.0, 1e5]),
    "a Rydberg line on a slope": (
        lambda x: x / 100 + 1 / (1 + ((x - 656.28) / 0.01) ** 2),
        lambda x: 0.01 - 200 * (u := (x - 656.28) / 0.01) / (1 + u * u) ** 2,
        [656.275, 650.0],
    ),
}
AT_POINTS = [(name, x) for name, (*_, points) in REAL.items() for x in points]


def gradient(f, x, **params):
    return skbv.gradient(f, x, **{"budget": 200, "vectorized": True} | params)


@pytest.mark.parametrize(("name", "x"), AT_POINTS)
def test_real_functions_with_known_derivatives(name, x):
    f, derivative, _ = REAL[name]
    result = gradient(f, x)
    assert result.value == pytest.approx(derivative(x), rel=1e-7)
    assert result.total_stderr < 1e-5 * abs(derivative(x))
    assert not result.diagnostics["trend"].any()


@pytest.mark.parametrize("name", REAL)
def test_it_agrees_with_scipy_wherever_that_converges(name):
    differentiate = pytest.importorskip("scipy.differentiate")
    f, _, points = REAL[name]
    x = np.outer(points, np.linspace(1, 1.0001, 5)).ravel()
    with np.errstate(all="ignore"):
        theirs = differentiate.derivative(f, x, initial_step=np.clip(abs(x) / 50, 1e-10, 0.002))
    ours = [gradient(f, one).value for one in x[theirs.success]]
    assert len(ours) >= 5
    np.testing.assert_allclose(ours, theirs.df[theirs.success], rtol=1e-6)


@given(st.floats(0, 9), st.floats(-3, 3), st.floats(-2, 2), st.sampled_from([1, 2]))
def test_a_wave_on_a_trend_at_any_distance_from_the_origin(digits, phase, trend, degree):
    origin = 10**digits
    result = gradient(
        lambda x: trend * (x - origin) + np.sin(x - origin + phase) + 0.1,
        origin,
        strategy=("central", "second")[degree - 1],
    )
    truth = trend + np.cos(phase) if degree == 1 else -np.sin(phase)
    assert result.value == pytest.approx(truth, abs=1e-3 * min(1, 10 ** (digits / 2 - 3)) + 1e-7)


def test_mixed_derivatives_finer_than_either_axis():
    result = skbv.hessian(lambda x: np.sin(300 * x[0] * x[1]) + x[2] ** 2 + 0.5, [0.0, 0.0, 1.0])
    np.testing.assert_allclose(result.value, [[0, 300, 0], [300, 0, 0], [0, 0, 2]], atol=1e-4)


@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (lambda x: x * x + (x > 1.02), 2),
        (lambda x: np.abs(x - 1.001) + np.abs(x - 0.999) / 2, -0.5),
        (lambda x: np.maximum(x - 1.3, 0) + np.maximum(0.9 - x, 0) + 0.5, 0),
    ],
    ids=["one jump ahead", "kinks on both sides", "a dead zone"],
)
def test_neither_kinks_nor_one_jump_make_a_staircase(f, slope):
    result = gradient(f, 1.0)
    assert result.value == pytest.approx(slope, abs=1e-8)
    assert not result.diagnostics["trend"].any()


@pytest.mark.parametrize(("digits", "tolerance"), [(1, 0.1), (3, 0.005), (6, 1e-4)])
def test_a_staircase_gives_its_trend_and_says_so(digits, tolerance):
    result = gradient(lambda x: np.round(np.sin(x), digits), 0.5)
    assert result.value == pytest.approx(np.cos(0.5), abs=tolerance)
    assert_close(result, np.cos(0.5))
    assert "trend" in repr(result)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_a_smooth_models_table_needs_no_setting(dtype, tolerance):
    def model(x):
        sizes.append(len(x))
        return special.expit(x.astype(dtype) @ weights.astype(dtype))

    sizes, weights = [], np.array([0.5, -1, 1.5])
    rows = np.random.default_rng(0).normal(size=(400, 3))
    result, chance = skbv.gradient(model, rows, vectorized=True), special.expit(rows @ weights)
    np.testing.assert_allclose(
        result.value, np.outer(chance * (1 - chance), weights), atol=tolerance
    )
    assert result.n_evaluations <= (15 if dtype is np.float64 else 35) * rows.size
    assert len(sizes) < 100


def test_the_rows_of_a_table_share_one_search_for_rare_events():
    rows = np.linspace(0.1, 2, 40)[:, None]
    table, lone = (gradient(lambda x: np.sin(x[:, 0]), x, budget=5000) for x in (rows, rows[:1]))
    assert 400 < lone.n_evaluations < table.n_evaluations < 2 * lone.n_evaluations


@pytest.mark.may_warn
@pytest.mark.slow
def test_an_event_in_one_row_makes_every_row_search():
    def oracle(x, rng):
        return np.sin(x[:, 0]) + 5 * (rng.random(len(x)) < 0.03)

    result = gradient(oracle, np.linspace(0.1, 2, 8)[:, None], budget=1500, random_state=0)
    assert (result.diagnostics["noise"] > 0).all()


@pytest.mark.parametrize("period", [1, 60, 86_400])
def test_a_cycle_on_a_trend_in_seconds_since_1970(period):
    rate = 2 * np.pi / period
    result = gradient(lambda t: np.sin(rate * (t - 1.7e9) + 0.3) / rate + t / 10, 1.7e9)
    assert result.value == pytest.approx(np.cos(0.3) + 0.1, rel=1e-4)
    assert_close(result, np.cos(0.3) + 0.1)
