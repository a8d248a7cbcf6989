"""`jac` and `estimate` in a loop: the cheap call, and the steps that `warm_start` learns."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import (
    Recording,
    assert_enough_hits,
    every_estimator,
    hits_of,
    noisy,
    paper_estimators,
    sine_sum,
    small_budget,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

from skbv import AdaptiveFD, BaselineFD, OracleError, RecursiveFD, TwoDecayWeightedFD
from skbv.exceptions import BiasModelWarning, FailedRunsWarning

pytestmark = small_budget
WARM = {"warm_start": True, "vectorized": True, "random_state": 0}
PATH = np.linspace([0.5, 2.5, 1.0], [1.2, 2.0, 3.0], 6)


def waves(x):
    return np.sin(x).sum(axis=-1)


def adam(jac, x, n_calls=200, rate=0.05, low=-np.inf):
    first = second = 0
    for k in range(1, n_calls + 1):
        slopes = jac(x)
        first, second = 0.9 * first + 0.1 * slopes, 0.999 * second + 0.001 * slopes**2
        move = first / (1 - 0.9**k) / (np.sqrt(second / (1 - 0.999**k)) + 1e-300)
        x = np.maximum(x - rate * (1 - k / n_calls) * move, low)
    return x


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")
def test_intervals_still_cover_beyond_a_bend():
    """No bias shows at the middle of the bend, so there the steps grow far too wide."""

    def sales(stock, rng):
        return np.minimum(stock, rng.normal(100, 10, len(stock)))

    hits = []
    for seed in range(8):
        fitted = AdaptiveFD(sales, budget=100, **WARM | {"random_state": seed}).fit(80.0)
        for stock in np.arange(80, 131, 2.0):
            low, high = fitted.estimate(stock).confidence_interval()
            hits.append((low <= stats.norm.sf(stock, 100, 10) <= high, high - low))
    covered, widths = np.transpose(hits)
    # The calls of one path share their steps, and so tend to miss together.
    assert_enough_hits(covered, 0.9)
    assert np.median(widths) < 0.5


@pytest.mark.parametrize("budget", [2, 8, 40])
@pytest.mark.parametrize("exact", [lambda x: x[:, 0], lambda x: np.exp(x).sum(axis=1)])
def test_an_output_without_noise_leaves_the_steps_to_the_noisy_one(exact, budget):
    best = np.array([1.5, 0.3])

    def oracle(x, rng):
        cost = ((x - best) ** 2).sum(axis=1) + rng.normal(0, 0.1, len(x))
        return np.column_stack([cost, exact(x)])

    jac = AdaptiveFD(oracle, budget=budget, **WARM).jac
    assert adam(lambda x: jac(x)[0], np.array([2.0, 1.0])) == pytest.approx(best, abs=0.1)


@pytest.mark.parametrize("estimator", [BaselineFD, TwoDecayWeightedFD])
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"strategy": "forward", "crn": True},
        {"strategy": "second", "vectorized": True},
        {"strategy": "spsa", "vectorized": True, "crn": True},
        {"strategy": "gaussian", "bounds": (0.5, 3)},
        {"bounds": (0.5, 3), "vectorized": True},
    ],
)
def test_jac_is_the_value_of_estimate_at_every_call(estimator, params):
    oracle = noisy(lambda x: np.stack([waves(x), x[..., 0] * x[..., 1]], axis=-1))
    fd = estimator(oracle, d=0.1, budget=60, random_state=0, **params)
    for x in PATH:
        expected = copy.copy(fd).fit(x).estimate().value
        np.testing.assert_allclose(fd.jac(x), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("params", [{"d": 0.01}, {"warm_start": True}])
@pytest.mark.parametrize(
    "x",
    [
        2.0,
        [1, 2],
        np.arange(6.0).reshape(2, 3),
        {"a": 1.0, "b": 2.0},
        pd.Series({"a": 1.0, "b": 2.0}),
        {"w": np.ones((2, 2)), "layer": {"b": np.arange(2.0), "c": 3.0}},
    ],
)
def test_every_call_answers_in_the_form_of_x_and_takes_its_args(x, params):
    def leaves(tree):
        is_tree = isinstance(tree, dict)
        return np.hstack([leaves(part) for part in tree.values()]) if is_tree else np.ravel(tree)

    fd = BaselineFD(lambda x, factor: factor * np.sum(leaves(x) ** 2), budget=14, **params)
    with warnings.catch_warnings(action="ignore", category=BiasModelWarning):
        found = [fd.jac(x, factor) for factor in range(1, 5)]
    for factor, slopes in enumerate(found, start=1):
        assert (type(slopes), np.shape(slopes)) == (type(found[0]), np.shape(found[0]))
        np.testing.assert_allclose(leaves(slopes), 2 * factor * leaves(x), atol=1e-9)


def test_a_change_of_a_setting_or_of_the_form_takes_effect():
    d, oracle = np.array([0.1, 0.2]), Recording()
    fd = BaselineFD(oracle, d=d, budget=4)

    def steps(x=(0.0, 0.0)):
        for _ in range(3):
            fd.jac(np.array(x))
        return np.abs(np.subtract(oracle.points[-2 * len(x) :], x)).max(axis=0)

    np.testing.assert_allclose(steps(), [0.1, 0.2])
    d *= 2
    np.testing.assert_allclose(steps(), [0.2, 0.4])
    fd.set_params(d=0.5, budget=6)
    np.testing.assert_allclose(steps([1, 2, 3]), 0.5)
    assert np.all(
        fd.set_params(oracle=lambda x: 7 * x.sum() + 1e-9 * np.random.default_rng().random())
        .jac([1, 2, 3])
        .round()
        == 7
    )


@pytest.mark.parametrize("params", [{"d": 0.1}, {"warm_start": True}])
@pytest.mark.parametrize(
    ("x", "message"), [([np.nan, 1], "NaN"), ([-1, 1], "outside its bounds"), ([1, 1.5], "whole")]
)
def test_a_bad_point_is_refused_at_any_call(params, x, message):
    fd = RecursiveFD(sine_sum, budget=8, bounds=(0, 5), integrality=[False, True], **params)
    for n in (1, 1, 2, 2):
        fd.jac([1.0, n])
    with pytest.raises(ValueError, match=message):
        fd.jac(x)


@pytest.mark.parametrize("params", [{"d": 0.1}, {"warm_start": True, "max_step": 0.01}])
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_failure_in_a_later_call_hands_over_what_that_call_has(params, error):
    oracle = Recording(fail_from=3 * 12 + 7, error=error)
    fd = BaselineFD(oracle, budget=12, random_state=0, **params)
    for x in PATH[:3]:
        fd.jac(x)
    with pytest.raises(OracleError if error is RuntimeError else error) as caught:
        fd.jac(PATH[3])
    study = caught.value.study
    asked = study.ask()
    assert len(asked) == 5
    study.tell(asked.assign(y=waves(asked[["x0", "x1", "x2"]].to_numpy())))
    assert study.result().n_evaluations == 12


def test_nan_in_a_later_call_is_an_error():
    fd = BaselineFD(
        noisy(lambda x: np.where(x[:, 0] > 2, np.nan, 0)), d=0.1, budget=20, vectorized=True
    )
    for _ in range(3):
        fd.jac([1.0, 1.0])
    with pytest.raises(OracleError, match=r"NaN or inf .* at x0=3"):
        fd.jac([3.0, 1.0])


def test_a_warning_comes_once():
    fd = BaselineFD(waves, d=0.1, budget=12, on_failure="skip")
    with pytest.warns(BiasModelWarning) as caught:
        assert len([fd.jac(x) for x in PATH]) == len(PATH)
    assert len(caught) == 1


@every_estimator
def test_a_small_budget_names_warm_start(estimator):
    with pytest.raises(ValueError, match=r"too small.*warm_start=True"):
        estimator(sine_sum, budget=2).jac(np.ones(5))


@every_estimator
@pytest.mark.parametrize(
    "budget", [2, 10, *(pytest.param(n, marks=pytest.mark.slow) for n in (7, 40))]
)
def test_any_budget_finds_the_minimum(estimator, budget):
    oracle = Recording(noisy(lambda x: np.sum(np.exp(x) - 2 * x), 0.003))
    fd = estimator(oracle, budget=budget, warm_start=True, random_state=0).fit(np.zeros(5))
    np.testing.assert_allclose(adam(fd.jac, np.zeros(5)), np.log(2), atol=0.05)
    assert len(oracle.points) <= 200 * budget


@paper_estimators
def test_a_numeric_d_ignores_warm_start(estimator):
    warm, cold = (
        estimator(sine_sum, d=0.1, budget=60, warm_start=flag, random_state=0)
        for flag in (True, False)
    )
    np.testing.assert_array_equal([warm.jac(x) for x in PATH], [cold.jac(x) for x in PATH])


@pytest.mark.parametrize("budget", [4, 8])
def test_steps_shrink_where_bias_would_move_the_minimum(budget):
    """A step of 0.1 leaves the minimum off by 0.06."""
    oracle = noisy(lambda x: (np.hypot(0.02, x) + 0.7 * x).sum(axis=1), 0.001)
    x = adam(AdaptiveFD(oracle, budget=budget, **WARM).jac, np.full(4, 0.5), 300, 0.02)
    np.testing.assert_allclose(x, -0.02 * 0.7 / np.sqrt(1 - 0.7**2), atol=0.01)


def test_steps_widen_under_noise_but_stay_within_reach():
    oracle = Recording(noisy(lambda x: x.sum(axis=1), 1.0))
    fd, x = AdaptiveFD(oracle, budget=6, max_step=[None, None, 0.2], **WARM), np.array([0, 3.0, 0])
    for _ in range(100):
        fd.jac(x)
    moves = np.abs(np.vstack(oracle.points) - x)
    assert np.all(moves.max(axis=0) <= [1, 3, 0.2 + 1e-12])
    assert np.all(moves[-60:].max(axis=0) > [0.5, 1.5, 0.15])


@settings(max_examples=15)
@given(
    st.sampled_from(["auto", "forward", "spsa", "gaussian", "sphere_one_measurement"]),
    st.sampled_from([2, 8, 24]),
    st.booleans(),
)
def test_a_projected_loop_keeps_to_bounds_integers_and_fixed_inputs(strategy, budget, crn):
    oracle = Recording(noisy(lambda x: x @ [1.0, -1, 0.5, 1], 0.01))
    low, high = np.array([0, -1, 0, 2]), np.array([1, 0.3, 9, 2])
    params = {"bounds": list(zip(low, high)), "integrality": [False, False, True, False]}
    fd = AdaptiveFD(oracle, strategy=strategy, budget=budget, crn=crn, **params, **WARM)
    x, found = np.array([0.5, 0, 0, 2]), []
    for _ in range(40):
        found.append(fd.jac(x))
        x = np.clip(x - [0.05, -0.05, 0, 0], low, high)
    points = np.vstack(oracle.points)
    assert np.all((low <= points) & (points <= high))
    assert np.all(points[:, 2] % 1 == 0)
    assert np.isfinite(found).all()
    if budget > 2 and strategy in ("auto", "forward"):
        np.testing.assert_allclose(np.mean(found[20:], axis=0), [1, -1, 0.5, 0], atol=0.1)


def test_a_failure_at_a_new_step_only_narrows_the_steps():
    def oracle(x, rng):
        return np.where(x > 0, x + rng.normal(0, 0.1, x.shape), np.nan).sum(axis=1)

    fd = AdaptiveFD(oracle, budget=4, **WARM)
    found = [fd.jac(np.array([0.4, 5.0])) for _ in range(200)]
    np.testing.assert_allclose(np.mean(found, axis=0), 1, atol=0.1)


def test_failed_runs_are_left_out_with_one_warning():
    def oracle(x, rng):
        return np.nan if rng.random() < 0.05 else x.sum() + rng.normal(0, 0.01)

    fd = AdaptiveFD(oracle, budget=12, on_failure="skip", warm_start=True, random_state=0)
    with pytest.warns(FailedRunsWarning) as caught:
        found = [fd.jac(np.zeros(2)) for _ in range(30)]
    assert len(caught) == 1
    np.testing.assert_allclose(found, 1, atol=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_an_input_that_was_idle_gets_its_slope(seed):
    oracle = noisy(lambda x: x[:, 1] * expit(x[:, 0]), 0.05)
    fd = AdaptiveFD(oracle, budget=200, **WARM | {"random_state": seed})
    for x in np.linspace([0, 0], [0.3, 0], 4):
        fd.jac(x)
    assert fd.jac(np.array([0.0, 2]))[0] == pytest.approx(0.5, abs=0.12)


@pytest.mark.parametrize("estimator", [AdaptiveFD, TwoDecayWeightedFD])
@pytest.mark.parametrize(
    ("budget", "covers_bias"), [(2, False), (6, False), (18, True), (90, True)]
)
def test_estimate_covers_or_says_that_it_covers_noise_only(estimator, budget, covers_bias):
    path = np.linspace(PATH[0], PATH[-1], 60)
    fd = estimator(noisy(waves, 0.05), budget=budget, **WARM).fit(path[0])
    results, truth = [fd.estimate(x) for x in path][10:], np.cos(path[10:])
    assert {result.covers_bias for result in results} == {covers_bias}
    assert ("noise only" in repr(results[0])) != covers_bias
    assert_enough_hits(hits_of(results, truth, 0.95), 0.95 if covers_bias else 0.8)
    error = np.sqrt(np.mean((np.array([result.value for result in results]) - truth) ** 2))
    assert (
        np.median([np.ptp(result.confidence_interval(), axis=0) for result in results]) < 12 * error
    )


@pytest.mark.parametrize("factor", [30, 1 / 30])
@pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")
def test_steps_that_have_gone_stale_are_noticed(factor):
    def oracle(x, rng):
        return np.sin(rate * x[:, 0]) + 0.02 * rng.standard_normal(len(x))

    fd = AdaptiveFD(oracle, budget=200, max_step=30, **WARM).fit([1.0])
    rate, path = 1, np.linspace(1, 1.01, 14)[:, None]
    for x in path:
        fd.estimate(x)
    rate = factor
    results = [fd.estimate(x) for x in path]
    assert_enough_hits(hits_of(results, rate * np.cos(rate * path), 0.99), 0.95)
    assert np.median([result.total_stderr for result in results[7:]]) < 0.05 * rate


def test_an_exact_oracle_keeps_its_digits():
    fd = AdaptiveFD(waves, budget=200, warm_start=True)
    np.testing.assert_allclose([fd.jac(x) for x in PATH], np.cos(PATH), atol=1e-7)


def test_a_seed_repeats_the_loop_but_not_a_call_and_fit_forgets():
    fd = AdaptiveFD(noisy(waves), budget=6, **WARM).fit(PATH[0])
    first = [fd.jac(PATH[0]) for _ in range(8)]
    assert len(np.unique(first, axis=0)) == 8
    twin = pickle.loads(pickle.dumps(AdaptiveFD(sine_sum, budget=6, warm_start=True).fit(PATH[0])))
    assert twin.jac(PATH[0]).shape == (3,)
    fd.fit(PATH[0])
    np.testing.assert_array_equal([fd.jac(PATH[0]) for _ in range(8)], first)
    assert fd.jac(np.ones(5)).shape == (5,)


def test_an_estimator_can_be_pickled_in_the_middle_of_a_loop():
    fd = AdaptiveFD(sine_sum, budget=4, warm_start=True, random_state=0)
    adam(fd.jac, np.zeros(3), 12)
    twin = pickle.loads(pickle.dumps(fd))
    np.testing.assert_array_equal(*(adam(one.jac, np.ones(3), 12) for one in (fd, twin)))


def test_the_result_does_not_depend_on_the_way_to_the_oracle():
    short, usual = (
        AdaptiveFD(noisy(waves), budget=24, on_failure=on_failure, **WARM)
        for on_failure in ("raise", "skip")
    )
    np.testing.assert_allclose(*(adam(fd.jac, np.zeros(3), 15) for fd in (short, usual)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("budget", [2, 6, 18])
@pytest.mark.parametrize("scale", [0, 1e-30, 1, 1e30])
def test_any_scale_of_output_and_one_that_never_changes(budget, scale):
    def oracle(x):
        return np.c_[scale * (np.exp(x) - 2 * x).sum(axis=1), np.ones(len(x))]

    fd = AdaptiveFD(oracle, budget=budget, **WARM)
    x = adam(lambda x: fd.jac(x)[0], np.zeros(3), 300)
    np.testing.assert_allclose(x, np.log(2) if scale else 0, atol=2e-3)


@pytest.mark.parametrize("budget", [4, 12])
def test_a_rounded_output_gives_its_trend(budget):
    fd = AdaptiveFD(lambda x: np.round((np.exp(x) - 2 * x).sum(axis=1), 2), budget=budget, **WARM)
    np.testing.assert_allclose(adam(fd.jac, np.zeros(2), 300), np.log(2), atol=0.05)


@pytest.mark.parametrize("params", [{}, {"integrality": True}, {"min_step": 0.5}])
def test_an_oracle_that_breaks_down_is_not_taken_for_a_step_too_wide(params):
    fd = AdaptiveFD(Recording(fail_from=20), budget=4, warm_start=True, random_state=0, **params)
    with pytest.raises(OracleError, match="crashed"):
        [fd.jac([1, 2]) for _ in range(7)]


def test_other_args_may_bring_another_number_of_outputs():
    fd = BaselineFD(lambda x, factors, rng: factors * x.sum() + rng.normal(0, 1e-9), d=1, budget=8)
    for n in (3, 3, 3, 2, 4):
        factors = np.arange(1.0, n + 1)
        np.testing.assert_allclose(fd.jac([1, 2], factors), np.outer(factors, [1, 1]), rtol=1e-6)


def test_a_slow_oracle_gives_the_same_slopes(monkeypatch):
    def slopes():
        fd = BaselineFD(noisy(waves), d=0.1, budget=12, random_state=0)
        return [fd.jac(x) for x in PATH[:3]]

    usual = slopes()
    monkeypatch.setattr("skbv.evaluation.oracle.TASK_SECONDS", 0)  # Each task makes one call.
    np.testing.assert_array_equal(slopes(), usual)


def test_steps_are_not_passed_on_to_another_input_when_the_keys_change_order():
    def oracle(a, b, rng):
        return np.sin(1000 * a) + np.sin(b / 1000) + rng.normal(0, 1e-4)

    settings = {"x_scale": {"a": 1e-3, "b": 1e3}, "call_with": "keywords", "warm_start": True}
    fd = AdaptiveFD(oracle, budget=4, random_state=0, **settings)
    for _ in range(3):
        np.testing.assert_allclose(fd.jac({"a": 0.0, "b": 0.0}), [1e3, 1e-3], rtol=0.1)
    np.testing.assert_allclose(fd.jac({"b": 0.0, "a": 0.0}), [1e-3, 1e3], rtol=0.1)
