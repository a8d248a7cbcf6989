"""The matrix of second derivatives."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from helpers import (
    LEVELS,
    PAPER,
    Recording,
    assert_close,
    assert_covers,
    assert_enough_hits,
    assert_honest,
    assert_identical,
    estimate,
    hits_of,
    noisy,
    repeated,
    small_budget,
)
from scipy import stats

import skbv
from skbv import AdaptiveFD, OracleError

pytestmark = pytest.mark.filterwarnings("error::skbv.exceptions.BiasModelWarning")

X = np.array([0.4, 0.9])


def wave(x):
    a, b = np.transpose(x)
    return np.exp(a / 2) * np.sin(a + b)


def wave_hessian(x):
    sine, cosine = np.exp(x[0] / 2) * np.array([np.sin(sum(x)), np.cos(sum(x))])
    mixed = cosine / 2 - sine
    return np.array([[cosine - 0.75 * sine, mixed], [mixed, -sine]])


def hessian(oracle, x=X, **params):
    return skbv.hessian(oracle, x, **{"random_state": 0, "budget": 600} | params)


@pytest.mark.slow
def test_intervals_cover_and_are_narrow():
    params = {"strategy": "hessian", "budget": 1500, "vectorized": True}
    results = repeated(AdaptiveFD, noisy(wave, 0.02), X, 40, **params)
    assert_covers(results, wave_hessian(X))
    assert_honest(results, wave_hessian(X))
    assert np.median([result.total_stderr for result in results], axis=0).max() < 0.04


@pytest.mark.slow
def test_a_curvature_that_the_noise_all_but_hides():
    """The widest steps see a basket option's gamma much flattened, and narrower ones see noise."""

    def payoff(spot, rng):
        basket = 100 * (spot / 100) ** (2 / 3)
        return np.maximum(basket * np.exp(0.2 * rng.standard_normal(len(spot))) - 100, 0)

    # This is Black and Scholes's gamma with the chain rule, at the money.
    delta, density = np.exp(0.02) * stats.norm.cdf(0.2), stats.norm.pdf(0) / 20
    gamma = 4 / 9 * density - 2 / 900 * delta
    params = {"strategy": "second", "budget": 1000, "bounds": (0, None), "vectorized": True}
    assert_covers(repeated(AdaptiveFD, payoff, 100.0, 60, **params), gamma)


@pytest.mark.parametrize(
    "rounded",
    [lambda x: wave(x).round(4), lambda x: wave(x.round(3))],
    ids=["output", "inputs"],
)
@pytest.mark.slow
def test_the_mixed_entries_of_a_rounded_function(rounded):
    """Close up, the corners of a rectangle cancel exactly, as if the inputs did not interact."""
    rows = np.random.default_rng(0).uniform(0.2, 1.2, (12, 2))
    result = hessian(lambda x: rounded(x), rows, budget=250, vectorized=True)
    truth = np.array([wave_hessian(row) for row in rows])
    for level in LEVELS:
        assert_enough_hits(hits_of([result], truth, level, widest=15)[0, :, 0, 1], level)
    assert np.median(result.total_stderr[:, 0, 1]) < 0.05
    assert np.abs(result.value - truth)[:, 0, 1].max() < 0.1
    assert_close(result, truth, widest=15)


@pytest.mark.slow
def test_rtol_stops_when_every_entry_is_within_it():
    params = {"strategy": "hessian", "budget": 100_000, "vectorized": True}
    loose, tight = (
        repeated(AdaptiveFD, noisy(wave, 0.01), X, n, rtol=rtol, **params)
        for n, rtol in [(12, 0.1), (1, 0.02)]
    )
    for results, rtol in (loose, 0.1), (tight, 0.02):
        for result in results:
            half_width = result.confidence_interval()[1] - result.value
            assert np.all(half_width <= 1.01 * rtol * np.abs(result.value))
    assert_honest(loose + tight, wave_hessian(X))
    assert max(result.n_evaluations for result in loose) < tight[0].n_evaluations < 50_000
    assert_identical(
        hessian(noisy(wave, 0.01), budget=100_000, vectorized=True, rtol=0.1), loose[0]
    )


def test_it_is_symmetric_with_its_errors():
    result = hessian(noisy(lambda x: np.sin(x[0] * x[1]) * x[2] ** 2, 0.01), [0.5, 1.0, 2.0])
    for matrix in (result.value, result.stderr, result.total_stderr, *result.confidence_interval()):
        assert matrix.shape == (3, 3)
        np.testing.assert_array_equal(matrix, matrix.T)
    assert result.n_evaluations <= 600


@pytest.mark.parametrize("x", [X, [0.0, 0.0]])
def test_without_noise_it_is_precise_and_stops_early(x):
    result = hessian(lambda x: wave(x), x, budget=10_000)
    np.testing.assert_allclose(result.value, wave_hessian(x), atol=1e-6)
    assert_close(result, wave_hessian(x))
    assert result.n_evaluations < 3000


@pytest.mark.parametrize("matrix", [[[2, 0], [0, -3]], [[0, 1], [1, 0]], [[0, 0], [0, 0]]], ids=str)
def test_an_exact_quadratic_with_entries_that_vanish(matrix):
    result = hessian(lambda x: x @ matrix @ x / 2 + x.sum())
    assert_close(result, matrix)
    assert result.total_stderr.max() < 1e-6


@pytest.mark.filterwarnings("ignore:overflow encountered in exp")
def test_each_input_has_its_own_units():
    units = np.array([1e-5, 1e4])
    result, scale = (
        hessian(noisy(lambda x: wave(x / units), 0.002), X * units),
        np.outer(units, units),
    )
    assert_close(result, wave_hessian(X) / scale)
    assert (result.total_stderr * scale).max() < 0.03


@pytest.mark.parametrize("max_rounds", [None, 3])
@pytest.mark.parametrize(
    ("f", "n", "truth"), [(lambda n: n * n, 0, 2), (lambda n: 10 / n, 1, 10 / 3)]
)
def test_a_small_integer_on_its_bound(f, n, truth, max_rounds):
    result = hessian(f, n, integrality=True, bounds=(n, None), max_rounds=max_rounds)
    assert result.value == pytest.approx(truth, rel=1e-3)
    assert_close(result, truth)


def test_a_scalar_x():
    result = hessian(noisy(np.sin, 0.01), 1.0, max_step=3)
    assert_close(result, -np.sin(1))
    assert np.max(result.total_stderr) < 0.02


def test_labels_come_back_on_both_axes():
    oracle = noisy(wave, 0.01)
    result = hessian(
        lambda b, a, rng: oracle([a, b], rng), {"a": 0.4, "b": 0.9}, call_with="keywords"
    )
    for frame in (result.value, result.stderr, *result.confidence_interval()):
        assert list(frame.index) == list(frame.columns) == ["a", "b"]
    assert_close(result, wave_hessian(X))
    assert result.diagnostics.index.equals(result.to_frame().index)


def test_rows_of_points():
    rows = np.array([X, [-0.5, 0.3]])
    result = hessian(noisy(wave, 0.01), rows, vectorized=True)
    assert result.value.shape == (2, 2, 2)
    assert_close(result, [wave_hessian(row) for row in rows])


def test_several_outputs():
    result = hessian(noisy(lambda x: np.array([wave(x), x[0] ** 2 * x[1]]), 0.01))
    assert result.value.shape == (2, 2, 2)
    assert_close(result, [wave_hessian(X), [[1.8, 0.8], [0.8, 0]]])
    assert result.total_stderr.max() < 0.1
    assert_close(result.output, [wave(X), 0.144])


@pytest.mark.parametrize("sd", [0, 0.001])
@pytest.mark.parametrize(
    "bounds",
    [
        pytest.param([(0, 1), (0.5, 1.5)], id="inside"),
        pytest.param([(0.4, 3), (-2, 3)], id="on an edge"),
        pytest.param([(0.4, 3), (-2, 0.9)], id="in a corner"),
        pytest.param([(0.4 - 1e-9, 3), (-2, 0.901)], id="near a corner"),
    ],
)
def test_bounds(bounds, sd):
    oracle, (low, high) = Recording(noisy(wave, sd)), np.transpose(bounds)
    result = hessian(oracle, bounds=bounds)
    assert np.all((low <= oracle.points) & (oracle.points <= high))
    assert_close(result, wave_hessian(X))
    assert result.total_stderr.max() < (0.15 if sd else 1e-4)


@pytest.mark.slow
def test_a_curvature_beside_a_bound_is_seldom_vague():
    params = {"strategy": "second", "bounds": (-2, 1.301), "budget": 200, "vectorized": True}
    results = repeated(AdaptiveFD, noisy(np.sin, 0.001), 1.3, 30, **params)
    assert_honest(results, -np.sin(1.3))
    assert np.quantile([result.total_stderr for result in results], 0.9) < 0.15


def test_max_step():
    oracle = Recording(noisy(wave, 0.001))
    assert_close(hessian(oracle, max_step=[0.1, 0.3]), wave_hessian(X))
    assert np.all(np.abs(oracle.points - X) <= np.array([0.1, 0.3]) + 1e-12)


@pytest.mark.slow
def test_common_random_numbers_cancel_shared_noise():
    def oracle(x, rng):
        return wave(x) * (1 + 0.1 * rng.standard_normal()) + rng.standard_normal()

    def usual_error(crn):
        results = [hessian(oracle, crn=crn, random_state=seed) for seed in range(12)]
        for result in results if crn else ():  # unpaired, the mixed entry is lost in the noise
            assert_close(result, wave_hessian(X))
        return np.median([result.total_stderr for result in results], axis=0)

    ratios = usual_error(crn=True) / usual_error(crn=False)
    assert np.diag(ratios).max() < 0.5
    assert ratios[0, 1] < 1  # unpaired, its error is only the prior's


@small_budget
@pytest.mark.parametrize(("estimator", "d"), [*((own, 0.3) for own in PAPER), (PAPER[-1], "auto")])
def test_any_estimator_gives_it(estimator, d):
    params = {"strategy": "hessian", "budget": 3000, "vectorized": True}
    result = estimate(estimator, noisy(wave, 0.001), X, d=d, **params)
    assert_close(result, wave_hessian(X))
    np.testing.assert_array_equal(result.value, result.value.T)
    assert result.total_stderr.max() < 0.1


def test_a_checkpoint_resumes_bit_for_bit(tmp_path):
    oracle, path = noisy(wave, 0.01), tmp_path / "run.db"
    first, second = Recording(oracle, 350, KeyboardInterrupt), Recording(oracle)
    with pytest.raises(KeyboardInterrupt):
        hessian(first, checkpoint=path)
    result = hessian(second, checkpoint=path)
    assert_identical(result, hessian(oracle))
    assert len(first.points) + len(second.points) == result.n_evaluations


def test_a_larger_budget_spends_only_the_difference(tmp_path):
    oracle, path = Recording(noisy(wave, 0.01)), tmp_path / "run.db"
    small, large = (hessian(oracle, budget=budget, checkpoint=path) for budget in (150, 1500))
    assert len(oracle.points) == large.n_evaluations > 1400
    assert_close(large, wave_hessian(X))
    assert np.log(large.total_stderr / small.total_stderr).mean() < np.log(2 / 3)


@pytest.mark.parametrize("crn", [False, True])
def test_ask_and_tell_through_a_file(crn, tmp_path):
    def simulate(a, b, seed):
        return wave([a, b]) * np.random.default_rng(seed).normal(1, 0.01)

    x, params = {"a": 0.4, "b": 0.9}, {"budget": 300, "crn": crn, "random_state": 0}
    study = AdaptiveFD(None, strategy="hessian", **params).study(x)
    while not study.done:
        asked = study.ask()
        study.save(tmp_path / "study.db")
        study = skbv.Study.load(tmp_path / "study.db")
        study.tell(
            pd.Series([simulate(*row) for row in zip(asked.a, asked.b, asked.seed)], asked.index)
        )
    assert_close(study.result(), wave_hessian(X))
    assert_identical(study.result(), hessian(simulate, x, call_with="keywords", **params))


def test_failed_runs_can_be_left_out():
    def flaky(x, rng):
        return np.nan if rng.random() < 0.05 else wave(x) + 0.01 * rng.standard_normal()

    with pytest.warns(skbv.exceptions.FailedRunsWarning):
        assert_close(hessian(flaky, on_failure="skip"), wave_hessian(X))
    with pytest.raises(OracleError):
        hessian(lambda x: np.nan)


def test_too_small_a_budget_is_refused_and_names_one_that_works():
    oracle = Recording(noisy(wave, 0.01))
    with pytest.raises(ValueError, match=r"budget=11 is too small.* at least 12") as refusal:
        hessian(oracle, budget=11)
    assert not oracle.points
    assert "spsa" not in str(refusal.value)  # which gives no Hessian


@pytest.mark.parametrize("crn", [False, True])
@pytest.mark.parametrize("budget", [12, 15, 24])
def test_the_least_budgets_give_every_entry(budget, crn):
    is_unchecked = crn and budget < 24  # which allows a third step along each line
    warning = pytest.warns(match="only two steps|narrow enough")
    with warning if is_unchecked else contextlib.nullcontext():
        result = hessian(noisy(wave, 0.01), budget=budget, crn=crn)
    assert np.isfinite(result.value).all()
    assert result.n_evaluations <= budget
    # With one run of each entry, the prior has to bound the bias.
    assert_close(result, wave_hessian(X), widest=50 if budget < 24 else 2)


def test_it_takes_no_strategy():
    with pytest.raises(TypeError, match=r"hessian\(\) has no parameter 'strategy'"):
        hessian(noisy(wave), strategy="spsa")
