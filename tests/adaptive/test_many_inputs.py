"""Several inputs and few runs: what the inputs teach each other, and when they move together."""

import numpy as np
import pytest
from helpers import Recording, assert_close, assert_covers, noisy, repeated, small_budget

from skbv import AdaptiveFD, BaselineFD, TwoDecayWeightedFD, gradient

pytestmark = small_budget


def sines(x):
    return np.sin(x).sum(axis=-1)


def relative_error(results, truth):
    errors = [np.linalg.norm(result.value - truth) for result in results]
    return np.median(errors) / np.linalg.norm(truth)


def test_no_input_begins_far_below_its_own_size():
    oracle, x = Recording(noisy(sines)), np.array([1.0, 2.0, 3.0])
    gradient(oracle, x, budget=60, random_state=0)
    moves = np.abs(np.array(oracle.points) - x) / x
    assert moves[moves > 0][:12].min() > 0.03


@pytest.mark.parametrize("estimator", [AdaptiveFD, TwoDecayWeightedFD])
@pytest.mark.slow
def test_scouts_find_a_scale_far_above_every_input(estimator):
    x = np.random.default_rng(0).normal(0, 0.01, 16)
    results = repeated(
        estimator, noisy(sines, 0.05), x, 5, budget=20 * len(x), vectorized=True, max_step=30
    )
    assert_covers(results, np.cos(x))
    # Steps of the inputs' own size would leave an error above 2.
    assert relative_error(results, np.cos(x)) < 0.5


@pytest.mark.slow
def test_inputs_that_add_up_move_together_and_beat_the_axes():
    x = np.linspace(0.5, 2.5, 24)
    auto, central = (
        relative_error(
            repeated(AdaptiveFD, noisy(sines, 0.3), x, 3, budget=960, vectorized=True, **params),
            np.cos(x),
        )
        for params in ({}, {"strategy": "central"})
    )
    assert auto < central / 1.5


def test_an_input_on_a_bound_stays_on_its_axis_even_under_spsa():
    oracle, x = Recording(noisy(sines)), np.array([0.0, 1.0, 2.0, 3.0, 1.5])
    bounds = [(0, None), *[(None, None)] * 4]
    result = gradient(oracle, x, bounds=bounds, strategy="spsa", budget=1000, random_state=0)
    moved = np.array(oracle.points) != x
    assert (moved.sum(axis=1) == 4).any()
    assert not moved[moved[:, 0], 1:].any()
    assert_close(result, np.cos(x))


def test_in_one_round_the_pilot_checks_every_input():
    x = np.linspace(0.5, 2.5, 9)
    fd = BaselineFD(noisy(sines, 1e-6), budget=1800, max_rounds=1, random_state=0)
    assert_close(fd.fit(x).estimate(), np.cos(x))


def test_one_chance_failure_does_not_rule_out_a_whole_number():
    failed = []

    def oracle(x, rng):
        if x[0] != 0 and not failed:
            failed.append(x)
            return np.nan
        return sines(x) + rng.normal(0, 0.01)

    params = {"integrality": [True, False], "bounds": [(0, 1), (0, 9)], "on_failure": "skip"}
    result = gradient(oracle, [0, 1], budget=40, random_state=0, **params)
    assert result.n_failed == 1
    assert_close(result, [np.sin(1), np.cos(1)])


@pytest.mark.parametrize("power", [0.3, 0.5, 0.7])
@pytest.mark.slow
def test_a_root_near_its_bound_is_covered(power):
    oracle, slope = noisy(lambda x: x**power, power * 0.02**power), power * 0.02 ** (power - 1)
    results = repeated(AdaptiveFD, oracle, 0.02, 8, budget=1000, bounds=(0, None), vectorized=True)
    assert_covers(results, slope)


def test_joint_runs_stop_at_a_tolerance():
    x = np.linspace(0.5, 2, 8)
    fd = AdaptiveFD(noisy(sines, 0.1), strategy="spsa", atol=0.08, vectorized=True, random_state=0)
    result = fd.fit(x).estimate()
    assert result.n_evaluations < fd.budget / 4
    assert np.ptp(result.confidence_interval(), axis=0).max() < 2 * 0.08 * 1.1
    assert_close(result, np.cos(x))


def test_joint_runs_draw_back_from_steps_at_which_the_oracle_fails():
    def oracle(points, rng):
        is_inside = np.linalg.norm(points - x, axis=1) < 0.4
        return np.where(is_inside, rng.normal(sines(points), 0.002), np.nan)

    x = np.linspace(0.5, 2, 30)
    result = gradient(oracle, x, strategy="spsa", budget=220, vectorized=True, random_state=0)
    assert result.n_failed > 0
    assert_close(result, np.cos(x))
    assert np.median(result.total_stderr) < 0.2
