"""Steps chosen from the data: AdaptiveFD, and d="auto"."""

import numpy as np
import pytest
from helpers import (
    GRADIENT_STRATEGIES,
    Recording,
    Z,
    assert_close,
    assert_covers,
    estimate,
    every_estimator,
    noisy,
    paper_estimators,
    repeated,
    sine_sum,
    small_budget,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import skbv
from skbv import AdaptiveFD, BaselineFD, OracleError, TwoDecayWeightedFD
from skbv.exceptions import BiasModelWarning


def gradient(oracle, x, **params):
    return skbv.gradient(oracle, x, **{"random_state": 0} | params)


@pytest.mark.slow
def test_beats_the_best_fixed_step():
    budget, sd, slope = 4000, 0.05, np.exp(0.3)
    h = np.geomspace(0.01, 2, 500)
    best = np.min((slope * (np.sinh(h) / h - 1)) ** 2 + sd**2 / (budget * h**2))
    results = repeated(AdaptiveFD, noisy(np.exp, sd), 0.3, 60, budget=budget, vectorized=True)
    losses = np.array([(result.value - slope) ** 2 for result in results])
    assert losses.mean() + Z * losses.std() / np.sqrt(len(losses)) < best
    assert_covers(results, slope)


@every_estimator
@pytest.mark.parametrize("budget", [60, 1000])
@small_budget
@pytest.mark.slow
def test_intervals_cover(estimator, budget):
    oracle = noisy(lambda x: 1 / (1 + x**2), 0.05)
    assert_covers(repeated(estimator, oracle, 1.0, 40, budget=budget, vectorized=True), -0.5)


@pytest.mark.parametrize("estimator", [AdaptiveFD, TwoDecayWeightedFD])
@pytest.mark.parametrize("strategy", [*GRADIENT_STRATEGIES, "second"])
@pytest.mark.slow
def test_every_strategy(estimator, strategy):
    oracle = noisy(lambda x: np.sin(x).sum(axis=1), 0.02)
    result = estimate(estimator, oracle, [1, 2.5], strategy=strategy, vectorized=True)
    truth = -np.sin([1, 2.5]) if strategy == "second" else np.cos([1, 2.5])
    assert_close(result, truth)
    assert result.total_stderr.max() < 0.07


@every_estimator
def test_a_direct_oracle(estimator):
    problem = skbv.problems.synthetic(B=300, sigma=0.01, q1=1, q2=0.5)
    result = estimate(estimator, problem.oracle, 0.0, strategy=problem.strategy, vectorized=True)
    assert_close(result, problem.gradient)
    assert result.total_stderr < 0.1


@pytest.mark.parametrize("estimator", [AdaptiveFD, BaselineFD])
@settings(max_examples=8)
@given(seed=st.integers(0, 1000))
@pytest.mark.slow
def test_the_units_of_the_output_change_nothing_but_rounding(estimator, seed):
    def run(scale, shift):
        def oracle(x, rng):
            return scale * noisy(np.sin)(x, rng) + shift

        return estimate(estimator, oracle, 1.0, vectorized=True, random_state=seed).to_frame()

    plain = run(1, 0)
    np.testing.assert_allclose(run(1e6, 0) / [1e6, 1e6, 1e6, 1e6, 1e6, 1], plain, atol=1e-7)
    np.testing.assert_allclose(run(1, 1e6), plain, atol=1e-6)


@pytest.mark.parametrize("strategy", ["central", "spsa"])
def test_each_coordinate_gets_its_own_scale(strategy):
    oracle = noisy(lambda x: np.sin(1e4 * x[:, 0]) + np.sin(x[:, 1] / 1e4), 0.01)
    result = gradient(oracle, [1e-4, 1e4], vectorized=True, strategy=strategy)
    truth = np.cos(1) * np.array([1e4, 1e-4])
    assert_close(result, truth)
    assert np.all(result.total_stderr / truth < 0.005)


@pytest.mark.parametrize(("x", "scale"), [(1e-12, 1), (1000, 1), (0, 1e-3)])
def test_x_need_not_hint_at_the_scale(x, scale):
    result = gradient(noisy(lambda t: np.tanh((t - x) / scale + 0.3), 0.05), x, vectorized=True)
    truth = 1 / (scale * np.cosh(0.3) ** 2)
    assert_close(result, truth)
    assert result.total_stderr < 0.03 * truth


def test_a_hundred_coordinates_on_a_small_budget():
    scales = np.geomspace(0.01, 100, 100)
    oracle = noisy(lambda x: np.sin(x / scales).sum(axis=1), 0.05)
    result = gradient(oracle, scales, strategy="spsa", budget=2000, vectorized=True)
    assert np.sqrt(np.mean((result.value * scales / np.cos(1) - 1) ** 2)) < 0.15


@pytest.mark.parametrize(
    ("f", "x", "slope", "bounds"),
    [
        (np.sin, 1.0, np.cos(1), None),
        (np.exp, 10.0, np.exp(10), None),
        (np.sin, 1000.0, np.cos(1000), None),
        (np.log, 1e-3, 1e3, (0, None)),
        (np.exp, 0.0, 1.0, (0, 1)),
        (lambda x: 3 * x, 1.0, 3.0, None),
    ],
)
def test_a_noise_free_oracle_is_exact_and_stops_early(f, x, slope, bounds):
    result = gradient(f, x, bounds=bounds)
    assert result.value == pytest.approx(slope, rel=1e-7)
    assert result.n_evaluations < 500


def test_repeatable_noise_is_not_taken_for_signal():
    assert gradient(lambda x: np.float32(x) ** 2, 1.0).value == pytest.approx(2, rel=1e-5)
    rough = gradient(lambda x: np.sin(x) + 1e-6 * np.sin(1e12 * x), 1.0)
    assert rough.value == pytest.approx(np.cos(1), abs=1e-4)


@every_estimator
@pytest.mark.parametrize("constant", [0, 3, 3.7])
def test_a_constant_gives_zero(estimator, constant):
    assert estimate(estimator, lambda x: constant, 1.0, budget=500).value == 0


@pytest.mark.parametrize(
    ("estimator", "params"), [(AdaptiveFD, {}), (TwoDecayWeightedFD, {}), (BaselineFD, {"d": 1})]
)
@pytest.mark.parametrize("crn", [False, True])
def test_a_rare_event_never_reports_certainty(estimator, params, crn):
    def oracle(x, rng):
        return rng.random(len(x)) < 1e-6 * x

    result = estimate(estimator, oracle, 1.0, bounds=(0, 2), vectorized=True, crn=crn, **params)
    assert result.stderr > 0
    assert_close(result, 1e-6, widest=0.003)  # ten times the rule of three's 3 / 10,000


@every_estimator
@pytest.mark.parametrize("bounds", [None, (0, 1)])
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.slow
def test_the_corner_of_a_square_outside_which_the_oracle_raises(estimator, bounds, vectorized):
    def oracle(x, rng):
        if np.any((x < 0) | (x > 1)):
            raise ValueError("outside the unit square")
        return noisy(lambda x: np.exp(x).sum(axis=-1), 0.01)(x, rng)

    result = estimate(estimator, oracle, [0, 1], bounds=bounds, vectorized=vectorized, budget=4000)
    assert_close(result, [1, np.e])
    assert result.total_stderr.max() < 0.1
    assert (result.n_failed == 0) == bool(bounds)


def test_a_bound_that_is_near_makes_steps_one_sided():
    result = gradient(noisy(np.sin), 1e-6, bounds=(0, None), vectorized=True)
    assert_close(result, 1, widest=10)  # The noise would hide a power law on the scale of x.
    assert abs(result.value - 1) < 0.1
    assert result.step > 0.01


def test_nan_at_wide_steps_narrows_the_range():
    result = gradient(noisy(lambda x: 2 * x if abs(x - 1) < 0.4 else np.nan), 1.0, budget=2000)
    assert result.n_failed > 0
    assert_close(result, 2)


@every_estimator
def test_failure_at_x_itself_raises_at_once(estimator):
    calls = []
    with pytest.raises(OracleError, match=r"x=1\.0"):
        estimate(estimator, lambda x: calls.append(x) or 1 / 0, 1.0)
    assert calls == [1.0]


def test_an_oracle_that_works_only_at_x():
    with pytest.raises(OracleError, match="failed at every step"):
        gradient(lambda x, rng: rng.random() if x == 1 else np.nan, 1.0)


@pytest.mark.parametrize("strategy", ["central", "gaussian"])
def test_max_step(strategy):
    oracle = Recording(noisy(np.sum))
    gradient(oracle, [0, 0], max_step=[0.01, 5], budget=1000, strategy=strategy)
    assert np.all(np.abs(oracle.points).max(axis=0) <= np.multiply([0.01, 5], 1 + 1e-12))


@pytest.mark.parametrize("strategy", ["central", "spsa"])
@pytest.mark.parametrize("tolerance", [{"atol": 0.02}, {"rtol": 0.04}])
def test_tolerances_stop_early(strategy, tolerance):
    params = {"budget": 1e8, "vectorized": True, "strategy": strategy} | tolerance
    result = gradient(noisy(np.sin), 1.0, **params)
    assert result.confidence_interval()[1] - result.value < 0.024
    assert result.n_evaluations < 50_000
    assert_close(result, np.cos(1))


@pytest.mark.parametrize("estimator", [AdaptiveFD, BaselineFD])
@pytest.mark.parametrize(("f", "kind"), [(np.abs, "kink"), (np.sign, "jump")])
@pytest.mark.slow
def test_a_kink_or_jump_at_x_warns(estimator, f, kind):
    for seed in range(8):
        with pytest.warns(BiasModelWarning, match=kind):
            estimate(estimator, noisy(f, 0.01), 0.0, vectorized=True, random_state=seed)


@pytest.mark.slow
def test_a_kink_nearby_is_kept_clear_of():
    results = repeated(AdaptiveFD, noisy(lambda x: np.abs(x - 0.5)), 0.0, 20, vectorized=True)
    assert_covers(results, -1)
    assert np.median([result.total_stderr for result in results]) < 0.01


def test_outputs_of_unlike_noise_share_the_runs():
    result = gradient(lambda x, rng: [np.sin(x) + 0.1 * rng.standard_normal(), x**3], 1.0)
    assert_close(result, [np.cos(1), 3])
    assert np.all(result.total_stderr < [0.01, 1e-3])


@paper_estimators
def test_the_chosen_schedule_can_be_reused(estimator):
    oracle = Recording()
    fitted = estimator(oracle, budget=2000, random_state=0).fit({"a": 1, "b": 2})
    chosen = fitted.estimate()
    assert len(oracle.points) == chosen.n_evaluations <= 2000
    reused = estimate(
        estimator, sine_sum, {"a": 1, "b": 2}, **chosen.params, budget=4 * fitted.n_runs_
    )
    np.testing.assert_allclose(reused.step, chosen.step)


@pytest.mark.parametrize("crn", [False, True])
@pytest.mark.slow
def test_a_small_rate_is_stepped_on_its_own_scale(crn):
    def lifetime(rate, rng):
        return rng.exponential(size=len(rate)) / rate

    params = {"bounds": (0, None), "budget": 1000, "vectorized": True, "crn": crn}
    results = repeated(AdaptiveFD, lifetime, 0.01, 20, **params)
    assert_covers(results, -1e4)
    assert np.median([result.step for result in results]) < 0.01


@pytest.mark.slow
def test_paired_runs_that_wide_steps_cannot_quieten_stay_central():
    def price(volatility, rng):
        growth = np.exp(volatility * rng.standard_normal(len(volatility)) - volatility**2 / 2)
        return np.maximum(growth - 1, 0)

    params = {"bounds": (0, None), "budget": 2000, "vectorized": True, "crn": True}
    results = repeated(AdaptiveFD, price, 0.1, 20, **params)
    assert_covers(results, np.exp(-(0.05**2) / 2) / np.sqrt(2 * np.pi))
    assert np.median([result.step for result in results]) < 0.1


@pytest.mark.parametrize(("crn", "chance"), [(True, 0.5), (False, 0.03)])
@pytest.mark.slow
def test_an_occasional_penalty_is_not_taken_for_no_noise(crn, chance):
    def cost(x, rng):
        return 2 * x + (rng.random(len(x)) < chance * x) / chance

    params = {"max_step": 0.2, "budget": 2000, "vectorized": True, "crn": crn}
    assert_covers(repeated(AdaptiveFD, cost, 1.0, 20, **params), 3, widest=8)


@pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")
@pytest.mark.slow
def test_paired_coin_flips_on_a_small_budget_are_not_taken_for_exact():
    params = {"budget": 100, "vectorized": True, "crn": True}
    results = repeated(AdaptiveFD, lambda x, rng: rng.normal(size=len(x)) < x, 0.4, 30, **params)
    assert all(result.n_evaluations > 90 for result in results)


@pytest.mark.parametrize("crn", [False, True])
def test_an_oracle_with_a_fixed_seed_stops_early_and_says_why(crn):
    result = gradient(lambda x, rng: x**2 * np.random.default_rng(42).random(), 1.0, crn=crn)
    assert result.n_evaluations < 3000
    assert "no noise was seen" in repr(result)
    assert "no noise was seen" not in repr(gradient(noisy(np.sin), 1.0, budget=200))


def test_steps_cannot_be_chosen_for_an_unknown_stencil():
    class Custom(skbv.strategies.Central):
        pass

    with pytest.raises(ValueError, match="with a numeric d"):
        gradient(np.sin, 1.0, strategy=Custom())


@pytest.mark.filterwarnings("error::skbv.exceptions.BiasModelWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_bowl_whose_noise_cancels_is_no_kink(seed):
    result = gradient(noisy(np.square, 1), 3.0, crn=True, budget=200, random_state=seed)
    assert result.value == pytest.approx(6, rel=1e-7)


@pytest.mark.parametrize("crn", [False, True])
def test_a_count_is_not_taken_for_a_rounded_float32(crn):
    def run(shift):
        def oracle(x, rng):
            return shift + (rng.random(len(x)) < 0.1 * x)

        return gradient(oracle, 1.0, bounds=(0, 5), vectorized=True, crn=crn).to_frame()

    np.testing.assert_allclose(run(1e6), run(0), atol=1e-6)
