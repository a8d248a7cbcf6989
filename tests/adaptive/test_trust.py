"""Ordinary simulators on which a small step gives a wrong answer and a narrow interval."""

import warnings

import numpy as np
import pandas as pd
import pytest
import trust
from helpers import (
    FALSE_ALARM,
    LEVELS,
    Z,
    assert_close,
    assert_enough_hits,
    assert_honest,
    estimate,
    every_estimator,
    hits_of,
    noisy,
    repeated,
    small_budget,
)
from scipy import optimize, stats

import skbv
from skbv import AdaptiveFD, OracleError, TwoDecayWeightedFD
from skbv.exceptions import BiasModelWarning

pytestmark = [small_budget, pytest.mark.filterwarnings("error::skbv.exceptions.BiasModelWarning")]
both_kinds = pytest.mark.parametrize("estimator", [AdaptiveFD, TwoDecayWeightedFD])


def gradient(oracle, x, **params):
    return skbv.gradient(oracle, x, **{"random_state": 0, "budget": 1000} | params)


def assert_right(result, truth, rtol):
    """Right, and not merely cautious."""
    assert_close(result, truth)
    assert np.all(result.total_stderr <= rtol * np.abs(truth)), result


def cubic_root(a):
    return optimize.bisect(lambda y: y**3 + y - a, -50, 50, xtol=1e-6)


# The function, x, its derivative, the relative error allowed, and the estimator's parameters.
REPEATABLE = {
    "rounded output": (lambda x: round(np.sin(x), 3), 0.5, np.cos(0.5), 0.01, {}),
    "inner solver": (cubic_root, 2.0, 0.25, 0.001, {}),
    "far from the origin": (lambda x: np.sin(x), 2e6, np.cos(2e6), 1e-4, {}),
    "narrow peak": (lambda t: -np.exp(-2 * (t - 2010) ** 2), 2010, 4, 1e-4, {"strategy": "second"}),
}


@every_estimator
@pytest.mark.parametrize("name", REPEATABLE)
def test_an_oracle_that_repeats_exactly(estimator, name):
    f, x, truth, rtol, params = REPEATABLE[name]
    assert_right(estimate(estimator, f, x, budget=1000, **params), truth, rtol)


@both_kinds
@pytest.mark.parametrize("name", ["rounded output", "narrow peak"])
def test_the_same_through_ask_and_tell(estimator, name):
    f, x, truth, rtol, params = REPEATABLE[name]
    study = estimator(None, budget=1000, random_state=0, **params).study({"x": x})
    while not study.done:
        study.tell(study.ask()["x"].map(f))
    assert_right(study.result(), truth, rtol)


@every_estimator
def test_outputs_that_bend_over_unlike_lengths(estimator):
    oracle = noisy(lambda x: np.tanh(np.outer(x, [1, 100])), 0.001)
    with warnings.catch_warnings():  # at one d for both, the steeper one's bias is no parabola
        warnings.filterwarnings("ignore", "The quotients for x do not fit")
        result = estimate(estimator, oracle, 0.0, budget=2000, vectorized=True)
    assert_right(result, np.reshape([1, 100], result.value.shape), 0.05)


@every_estimator
def test_a_tiny_unit_is_as_good_as_any(estimator):
    result = estimate(estimator, lambda x: 1e-120 * np.exp(-(x**2) / 2), 1.0, budget=1000)
    assert_right(result, -1e-120 * np.exp(-0.5), 1e-7)


@every_estimator
def test_inputs_that_cannot_move_alone_are_explained(estimator):
    def oracle(x, rng):
        return rng.choice([1, 2, 4], p=x, size=50).mean()

    with pytest.raises(OracleError, match="alone") as raised:
        estimate(estimator, oracle, [0.2, 0.3, 0.5], budget=1000)
    assert isinstance(raised.value.__cause__, ValueError)
    assert "sum to 1" in str(raised.value.__cause__)


@both_kinds
def test_a_rounded_input(estimator):
    result = estimate(estimator, lambda x: np.exp(round(x, 4)), 0.73219, budget=1000)
    assert_right(result, np.exp(0.73219), 0.002)


@both_kinds
def test_a_seed_fixed_inside(estimator):
    sample = np.random.default_rng(5).standard_normal(20_000)
    result = estimate(estimator, lambda x: np.mean(sample < x), 0.6, budget=1000)
    assert_right(result, stats.norm.pdf(0.6), 0.1)


@both_kinds
@pytest.mark.parametrize("digits", [2, 5])
def test_grain_on_one_term_of_a_sum(estimator, digits):
    """Close up, the smooth term alone gives a clean slope."""
    result = estimate(
        estimator, lambda x: np.exp(x / 2) + round(np.sin(x), digits), 0.7, budget=1000
    )
    assert_right(result, np.exp(0.35) / 2 + np.cos(0.7), 0.02)


@pytest.mark.slow
def test_a_clean_slope_on_a_plateau_is_not_believed():
    def oracle(x):
        return np.exp(x / 2) + round(np.sin(x), 2)

    for x in np.linspace(0.2, 1.2, 20):
        assert_close(estimate(AdaptiveFD, oracle, x, budget=300), np.exp(x / 2) / 2 + np.cos(x))


@both_kinds
def test_grain_beneath_faint_noise(estimator):
    result = estimate(estimator, noisy(lambda x: round(np.sin(x), 3), 1e-6), 0.5, budget=1000)
    assert_right(result, np.cos(0.5), 0.01)


@pytest.mark.parametrize("sd", [1e-5, 2e-5, 3e-5])
def test_jumps_of_a_few_dozen_deviations_are_a_staircase(sd):
    oracle = noisy(lambda x: round(np.sin(x), 3), sd)
    for seed, x in enumerate([0.02, 0.035, 0.05, 0.11]):
        assert_close(gradient(oracle, x, budget=200, random_state=seed), np.cos(x), widest=0.3)


@pytest.mark.slow
def test_many_inputs_at_the_centre_of_an_odd_function():
    """No step shows any curvature there, which is no evidence of a straight line."""
    oracle = noisy(lambda x: np.tanh(2 * x).sum(axis=1) / 2)
    results = repeated(AdaptiveFD, oracle, np.zeros(30), 8, budget=600, vectorized=True)
    # The slopes of one run share their bias, so they tend to miss together.
    assert hits_of(results, np.ones(30), 0.99, widest=0.15).mean() > 0.9


def test_a_flat_part_under_noise_is_said_to_be_one():
    """Noise may hide that it is one plateau of a staircase, whose trend the user means."""
    oracle, n_warned = noisy(lambda x: max(abs(x) - 1, 0), 0.01), 0
    for seed in range(12):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert_close(gradient(oracle, 0.1, max_step=10, budget=300, random_state=seed), 0)
        n_warned += any("that of the flat part" in str(one.message) for one in caught)
    assert n_warned >= stats.binom.ppf(FALSE_ALARM, 12, 0.9)


@pytest.mark.slow
def test_a_wiggle_on_a_broad_curve_is_mostly_followed_or_warned_of():
    def function(x):
        u = (x - 2) / 0.15
        return u * np.exp(-u * u) + 6 * np.sin(u / 20 + 0.5)

    oracle, settings = noisy(function, 0.05), {"budget": 1000, "vectorized": True}
    with warnings.catch_warnings(action="ignore"):
        results = [gradient(oracle, 2.0, random_state=seed, **settings) for seed in range(80)]
    is_warned = np.array([not result.diagnostics["fits"].all() for result in results])
    hits = hits_of(results, (1 + 0.3 * np.cos(0.5)) / 0.15, 0.95)
    assert_enough_hits(hits | is_warned, 0.9)
    assert is_warned.mean() < 0.5 < hits.mean()


@pytest.mark.parametrize("sd", [0, 0.01])
def test_a_wave_far_from_the_origin_is_not_taken_for_grain(sd):
    places = np.geomspace(1e4, 1e8, 20)
    with warnings.catch_warnings(action="ignore"):
        results = [
            gradient(noisy(lambda t, x=x: np.sin(t - x + 0.5), sd), x, random_state=seed)
            for seed, x in enumerate(places)
        ]
    assert_honest(results, np.cos(0.5))


@pytest.mark.parametrize("x", [0.0, 3.0])
@pytest.mark.parametrize("trend", [0, 1])
def test_a_jump_at_x_without_noise_is_no_steep_slope(x, trend):
    with pytest.warns(BiasModelWarning, match="jump"):
        gradient(lambda t: np.sign(t - x) + trend * np.sin(t - x), x)


def test_it_is_said_if_nothing_shows_along_any_input():
    with pytest.warns(BiasModelWarning, match="No step along x showed any change"):
        assert_close(gradient(noisy(lambda x: 0 * x, 1.0), 2.0), 0)
    assert_close(gradient(noisy(lambda x: np.sin(x[0]), 0.1), [0.0, 2.0]), [1, 0])


@pytest.mark.slow
def test_a_sine_at_its_centre_of_symmetry():
    oracle = noisy(np.sin, 0.01)
    results = [gradient(oracle, 0.0, vectorized=True, random_state=seed) for seed in range(120)]
    assert_enough_hits(hits_of(results, 1, 0.95), 0.95)


def test_grain_along_one_input_leaves_the_other_precise():
    result = gradient(lambda x: np.sin(round(x[0], 3)) + np.exp(x[1]), [0.5, 0.3])
    assert_right(result, [np.cos(0.5), np.exp(0.3)], np.array([0.01, 1e-7]))


def test_a_smooth_function_keeps_ten_digits_and_stops_early():
    result = gradient(lambda x: np.exp(np.sin(x)), 0.5, budget=10_000)
    assert result.value == pytest.approx(np.cos(0.5) * np.exp(np.sin(0.5)), rel=1e-9)
    assert result.n_evaluations < 1000


@both_kinds
@pytest.mark.parametrize(("servers", "sd"), [(8, 0), (8.4, 0), (8.4, 0.01)])
def test_an_input_that_the_oracle_truncates_points_to_integrality(estimator, servers, sd):
    def oracle(servers, rate, rng):
        return 30 / (int(servers) * rate) + int(servers) + sd * rng.standard_normal()

    x, params = {"servers": servers, "rate": 2.0}, {"call_with": "keywords", "bounds": (1, None)}
    with pytest.warns(BiasModelWarning, match="servers.*integrality"):
        result = estimate(estimator, oracle, x, budget=1000, **params)
    said = result.diagnostics["warning"]
    assert "integrality" in said["servers"]
    assert not said["rate"]
    assert result.diagnostics["fits"].tolist() == [False, True]


@pytest.mark.parametrize("x", [3, 5, 8.4, 12, 20.7])
@pytest.mark.parametrize("whole", [int, round])
def test_a_rounded_input_is_recognized_wherever_it_stands(whole, x):
    with pytest.warns(BiasModelWarning, match="integrality"):
        estimate(AdaptiveFD, lambda n: 150 / whole(n), x, bounds=(1, None), budget=500)


@both_kinds
def test_diagnostics_tell_noise_from_grain(estimator):
    def oracle(x, rng):
        wave = np.sin(x).sum()
        return {"noisy": wave + 0.02 * rng.standard_normal(), "printed": round(wave, 3)}

    result = estimate(estimator, oracle, pd.Series({"a": 0.5, "b": 2.0}), budget=1000)
    table = result.diagnostics
    assert table.index.equals(result.to_frame().index)
    assert table["fits"].all()
    assert (table["warning"] == "").all()
    np.testing.assert_allclose(table.loc["noisy", "noise"], 0.02, rtol=0.4)
    assert (table.loc["noisy", "grain"] < 0.005).all()
    assert (table.loc["printed", "noise"] < 1e-12).all()
    np.testing.assert_allclose(
        np.log2(table.loc["printed", "grain"] / (1e-3 / 12**0.5)), 0, atol=1.5
    )


def test_diagnostics_give_the_scale_in_each_inputs_units():
    lengths = np.array([1e-3, 1e3])
    result = gradient(noisy(lambda x: np.tanh(x / lengths).sum(), 0.001), 0.4 * lengths)
    np.testing.assert_allclose(np.log10(result.diagnostics["scale"] / lengths), 0, atol=0.7)


def assert_trustworthy(cases):
    for event, rate in (cases["silent miss"], 0.005), (cases["warned"], 0.05):
        assert event.sum() <= stats.binom.isf(FALSE_ALARM, len(cases), rate), cases[event]
    for level in LEVELS:
        assert_enough_hits(cases[f"{level:.0%}"] | cases["warned"], level)


# The kinds, the cases of each, and a limit on the median half-width.
SLICES = {
    "scales": (["exact", "far_origin", "symmetric", "peak", "near_bound"], 6, 0.03),
    "rounded output": (["rounded"], 20, 0.002),
    "other grain": (["rounded_input", "solver"], 8, 0.002),
    "grain and noise": (["rounded_and_noisy"], 25, 0.002),
    "fixed seed": (["fixed_seed"], 25, 0.03),
    "a wiggle that far steps miss": (["dies_away"], 100, 0.1),
    "powers": (["power_law"], 40, 0.2),
    "rare events": (["rare", "rare_by_study", "paired_jumps", "skewed"], 4, 0.5),
}


@pytest.mark.parametrize("name", SLICES)
@pytest.mark.slow
def test_a_slice_of_the_benchmark(name):
    kinds, n_cases, widest = SLICES[name]
    cases = trust.run(kinds, n_cases, seed=2718)
    assert_trustworthy(cases)
    assert cases["width"].median() < widest


@pytest.mark.parametrize(
    ("estimator", "kinds", "n_cases"),
    [
        ("AdaptiveFD", ["noisy", "paired_smooth"], 90),
        ("AdaptiveFD", ["several_inputs"], 25),
        ("TwoDecayWeightedFD", ["noisy", "paired_smooth"], 50),
    ],
    ids=str,
)
@pytest.mark.slow
def test_intervals_cover_about_as_often_as_they_say(estimator, kinds, n_cases):
    """Too wide is a fault too: they must not look like intervals that are a quarter wider."""
    cases = trust.run(kinds, n_cases, 314, estimator)
    assert_trustworthy(cases)
    scores = stats.norm.isf(0.025) * cases["error"] / cases["width"]
    assert scores.mean() + Z * scores.sem() > stats.halfnorm.mean() / 1.25


# The kinds, the cases of each, and a limit on the median half-width.
COMPOSED = {
    "no noise": (["exact", "far_and_exact"], 40, 1e-6),
    "staircases": (["rounded", "rounded_input", "solver"], 4, 0.002),
    "noise": (["noisy", "far_origin"], 15, 0.01),
}


@pytest.mark.parametrize("name", COMPOSED)
def test_functions_that_are_put_together_at_random(name):
    kinds, n_cases, widest = COMPOSED[name]
    cases = trust.run(kinds, n_cases, seed=1618, is_composed=True)
    assert_trustworthy(cases)
    assert not cases["silent miss"].any()
    assert cases["width"].median() < widest


@pytest.mark.slow
def test_composed_functions_under_rare_events():
    cases = trust.run(["rare"], 100, seed=1618, is_composed=True)
    assert cases["silent miss"].sum() <= stats.binom.isf(FALSE_ALARM, len(cases), 0.05)
    assert cases["width"].median() < 1.5
