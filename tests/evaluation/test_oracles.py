"""How oracles are called, what they may return, and the randomness that they get."""

import functools

import numpy as np
import pandas as pd
import pytest
from helpers import (
    Recording,
    assert_close,
    assert_identical,
    assert_mean,
    estimate,
    every_estimator,
    noisy,
    sine_sum,
    small_budget,
)
from scipy import stats

import skbv
from skbv import BaselineFD, OracleError, problems

pytestmark = small_budget
X = {"a": 1, "b": 2}


def slopes(oracle, x=(1, 2), **params):
    return estimate(BaselineFD, oracle, x, **{"d": 0.5, "budget": 40} | params).value


@pytest.mark.parametrize(
    ("call_with", "vectorized", "oracle"),
    [
        ("array", False, lambda x: x[0] * x[1]),
        ("array", True, lambda x: x[:, 0] * x[:, 1]),
        ("pandas", False, lambda x: x["a"] * x["b"]),
        ("pandas", True, lambda x: x["a"] * x["b"]),
        ("keywords", False, lambda b, a: a * b),
        ("keywords", True, lambda b, a, rng: a * b),
    ],
)
def test_calling_forms(call_with, vectorized, oracle):
    found = slopes(oracle, X, call_with=call_with, vectorized=vectorized)
    pd.testing.assert_series_equal(found, pd.Series({"a": 2.0, "b": 1.0}))


def test_a_scalar_x_is_passed_as_a_float_or_a_flat_array():
    assert slopes(lambda x: x * (type(x) is float), 1) == pytest.approx(1)
    assert slopes(lambda x: x * (x.ndim == 1), 1, vectorized=True) == pytest.approx(1)


@every_estimator
def test_integer_x_is_as_float_x(estimator):
    assert_identical(*(estimate(estimator, sine_sum, x, budget=100) for x in ([1, 2], [1.0, 2.0])))


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("kind", [np.float32, np.uint8, np.int64, np.bool_])
def test_output_types(kind, vectorized):
    def falling(x):
        return kind(np.asarray(x) < 0)

    step = 0.5 * 20 ** (-1 / 6)
    assert slopes(falling, 0.0, vectorized=vectorized) == pytest.approx(-1 / (2 * step))


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_oracle_may_change_its_argument_and_reuse_its_buffer(vectorized):
    buffers = {}

    def oracle(x):
        x -= 1
        return np.square(x, out=buffers.setdefault(x.shape, np.empty(x.shape)))

    x = np.array([2.0, 4.0])
    np.testing.assert_allclose(
        slopes(oracle, x, vectorized=vectorized), [[2, 0], [0, 6]], atol=1e-9
    )
    assert x.tolist() == [2, 4]


def test_named_outputs_are_matched_by_name():
    def oracle(x, rng):
        outputs = [("up", x[0]), ("down", -x[1])]
        return dict(outputs[:: rng.choice([1, -1])])

    found = slopes(oracle, X).sort_index()
    pd.testing.assert_frame_equal(
        found, pd.DataFrame({"a": [0, 1.0], "b": [-1.0, 0]}, ["down", "up"])
    )


@pytest.mark.parametrize("on_failure", ["raise", "skip"])
@pytest.mark.parametrize(
    ("oracle", "vectorized", "message"),
    [
        (lambda x: None, False, "returned None.*return statement"),
        (lambda x: "1.5", False, "returned '1.5'.*real numbers"),
        (lambda x: 1j, False, "real numbers"),
        (lambda x: np.timedelta64(1, "s"), False, "real numbers"),
        (lambda x: np.eye(0), False, r"shape \(0, 0\)"),
        (lambda x: {"a": 1.0, "b": x}, False, r"'b' has shape \(2,\)"),
        (lambda x: [1.0] * (1 + (x[0] > 1)), False, "changed shape"),
        (lambda x: 1.0 if x[0] > 1 else [1.0, 2.0], False, "changed shape"),
        (np.sum, True, "vectorized=False"),
        (lambda x: x[0] * x[1], True, "vectorized=False"),
    ],
)
def test_bad_outputs_name_the_cause(oracle, vectorized, message, on_failure):
    with pytest.raises(OracleError, match=message):
        slopes(oracle, vectorized=vectorized, on_failure=on_failure)


def test_a_plain_oracle_declared_vectorized_is_caught_in_any_dimension():
    with pytest.raises(OracleError, match="vectorized=False"):
        slopes(lambda x: x[0], np.ones(8), vectorized=True, budget=128)
    with pytest.raises(OracleError, match="vectorized=False"):
        slopes(lambda x: float(x), 1.0, vectorized=True)


def test_seeds_are_distinct_ints_in_range():
    seeds = []
    slopes(lambda x, seed: seeds.append(seed) or 0, budget=200_000)
    assert len(set(seeds)) == len(seeds)
    assert {type(seed) for seed in seeds} == {int}
    assert 1 <= min(seeds) < max(seeds) < 2**31


def test_streams_are_uniform_and_independent():
    draws = []
    slopes(lambda x, rng: draws.append(rng.random(2)) or 0, budget=50_000)
    first, second = np.transpose(draws) - 0.5
    assert stats.kstest(first + 0.5, "uniform").pvalue > 1e-4
    for products in (first * second, first[1:] * first[:-1], first[1:] * second[:-1]):
        assert_mean(products, 0)


def test_spawned_generators_follow_the_stream():
    def oracle(x, rng):
        return x + rng.spawn(2)[1].standard_normal()

    shared = estimate(BaselineFD, oracle, 0.0, d=1, budget=40, crn=True)
    assert shared.value == pytest.approx(1)
    assert estimate(BaselineFD, oracle, 0.0, d=1, budget=40).stderr > 0.1


def test_randomness_is_keyed_by_the_point():
    fitted = BaselineFD(noisy(lambda x: 0.0), d=1, budget=20, random_state=0).fit([[1.0], [2.0]])
    both, alone = fitted.estimate().value, fitted.estimate([[2.0]]).value
    assert both[0] != both[1] == alone[0]


def test_partials_and_callable_objects_get_their_generator():
    def oracle(x, scale, rng):
        return scale * sine_sum(x, rng)

    expected = slopes(sine_sum)
    np.testing.assert_array_equal(slopes(functools.partial(oracle, scale=1)), expected)
    np.testing.assert_array_equal(slopes(Recording()), expected)


@pytest.mark.parametrize("oracle", [lambda x, a, rng: a * x.sum(), lambda x, rng, a: a * x.sum()])
def test_jac_passes_extra_arguments(oracle):
    np.testing.assert_allclose(BaselineFD(oracle, d=1, budget=8).jac([1, 2], 3.0), [3, 3])


@every_estimator
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("source", ["rng", "seed"])
def test_common_random_numbers_cancel_additive_noise(estimator, vectorized, source):
    with_rng = noisy(lambda x: x @ [1.0, -2.0], sd=100)
    oracle = (
        with_rng if source == "rng" else lambda x, seed: with_rng(x, np.random.default_rng(seed))
    )
    result = estimate(estimator, oracle, [1, 1], crn=True, vectorized=vectorized, budget=400)
    np.testing.assert_allclose(result.value, [1, -2], rtol=1e-7)


@pytest.mark.slow
@every_estimator
def test_common_random_numbers_on_the_queue_and_the_digital_option(estimator):
    for problem in (problems.queue(), problems.digital_option()):
        params = {"bounds": problem.bounds, "vectorized": True}
        shared = estimate(estimator, problem.oracle, problem.x, crn=True, **params)
        apart = estimate(estimator, problem.oracle, problem.x, **params)
        assert_close(shared, problem.gradient)
        assert np.sum(shared.stderr**2) < np.sum(apart.stderr**2) or np.ndim(problem.x) == 0


def test_common_random_numbers_need_a_way_in():
    with pytest.raises(ValueError, match="rng or seed"):
        BaselineFD(np.sin, crn=True).fit(1.0)


@pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")
@pytest.mark.parametrize(
    ("estimator", "params"), [(skbv.AdaptiveFD, {}), (skbv.BaselineFD, {"d": 0.5})]
)
def test_one_draw_for_a_whole_vectorized_call_warns(estimator, params):
    with pytest.warns(skbv.exceptions.SharedNoiseWarning, match="size=len"):
        estimate(estimator, lambda x, rng: x * rng.exponential(), 3.0, vectorized=True, **params)


@pytest.mark.parametrize(
    "oracle", [lambda a, b: a * b, lambda x: x["a"], lambda x, random_state: x.sum()]
)
def test_an_oracle_that_expects_another_form_is_told_how_it_is_called(oracle):
    with pytest.raises(skbv.OracleError, match=r"rng or seed.*set call_with"):
        skbv.gradient(oracle, {"a": 1, "b": 2})


def test_gradient_names_misplaced_arguments():
    with pytest.raises(TypeError, match="oracle first"):
        skbv.gradient([1.0, 2.0], np.sum)
    with pytest.raises(TypeError, match=r"no parameter 'seed'.*random_state"):
        skbv.gradient(np.sum, [1.0, 2.0], seed=0)
