"""``objective=``: the gradient of one output, or of a function of the outputs' means."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import (
    Recording,
    assert_close,
    assert_covers,
    assert_identical,
    estimate,
    every_estimator,
    repeated,
    root_mean_square_error,
    small_budget,
)

from skbv import AdaptiveFD, BaselineFD, OracleError, RecursiveFD, Study, TwoDecayWeightedFD
from skbv.exceptions import BiasModelWarning, CheckpointError, FailedRunsWarning

pytestmark = small_budget


def shop(price, rng):
    visits = rng.poisson(200 * np.exp(-price / 4))
    return {"visits": visits, "sales": rng.binomial(visits, 1 / (1 + price))}


def conversion(means):
    return means["sales"] / means["visits"]


@every_estimator
def test_the_result_is_the_gradient_of_the_function(estimator):
    result = estimate(estimator, shop, 1.0, objective=conversion, bounds=(0, None), budget=600)
    assert_close(result, -0.25)
    assert_close(result.output, 0.5)
    assert np.ptp(result.confidence_interval()) < 0.1
    assert result.n_evaluations <= 600


@pytest.mark.parametrize("objective", ["sales", 1, -1])
def test_one_output_by_label_or_position(objective):
    every, one = (
        estimate(TwoDecayWeightedFD, shop, 1.0, d=0.1, budget=600, objective=own)
        for own in (None, objective)
    )
    assert one.value == pytest.approx(every.value["sales"])
    assert one.stderr == pytest.approx(every.stderr["sales"], rel=1e-4)


@pytest.mark.slow
def test_the_steps_suit_the_objective_and_not_the_outputs():
    """Both outputs ripple alike, and their difference is a line."""

    def oracle(x, rng):
        return np.sin(8 * x)[:, None] + x[:, None] * [1, 0] + rng.normal(0, 0.05, (len(x), 2))

    def errors(**params):
        fd = AdaptiveFD(oracle, budget=400, vectorized=True, **params).fit(0.3)
        results = [fd.estimate(random_state=seed) for seed in range(4)]
        return [(own if params else own.compose(np.diff)).value + 1 for own in results]

    assert np.linalg.norm(errors(objective=np.diff)) < 0.5 * np.linalg.norm(errors())


def test_rows_jac_and_names():
    def oracle(table):
        return pd.DataFrame({"top": table["a"] ** 2, "bottom": table["b"]})

    X = pd.DataFrame({"a": [1.0, 2, 3], "b": [2.0, 4, 1]})
    params = {"vectorized": True, "call_with": "pandas", "budget": 200}
    fd = AdaptiveFD(oracle, objective=lambda y: y["top"] / y["bottom"], **params).fit(X)
    expected = np.c_[2 * X.a / X.b, -((X.a / X.b) ** 2)]
    assert fd.get_feature_names_out().tolist() == ["d_a", "d_b"]
    np.testing.assert_allclose(fd.transform(X), expected, rtol=1e-6)
    np.testing.assert_allclose([fd.jac(row) for _, row in X.iterrows()], expected, rtol=1e-6)


def test_a_warm_loop():
    fd = BaselineFD(
        shop, objective=conversion, budget=8, bounds=(0, None), warm_start=True, random_state=0
    )
    assert np.mean([fd.jac(1.0) for _ in range(30)]) == pytest.approx(-0.25, abs=0.06)


def test_a_checkpoint_resumes(tmp_path):
    params = {"objective": conversion, "bounds": (0, None), "budget": 200}
    unbroken = estimate(AdaptiveFD, Recording(shop), 1.0, **params)
    params["checkpoint"] = tmp_path / "run.db"
    with pytest.raises(KeyboardInterrupt):
        estimate(AdaptiveFD, Recording(shop, 120, KeyboardInterrupt), 1.0, **params)
    assert_identical(estimate(AdaptiveFD, Recording(shop), 1.0, **params), unbroken)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        ("profit", "is 'profit', but"),
        (lambda y: y["profit"], "raised KeyError"),
        (abs, "one number"),
    ],
)
def test_a_slip_shows_at_the_first_evaluations(objective, message):
    oracle = Recording(shop)
    with pytest.raises(OracleError, match=message):
        estimate(AdaptiveFD, oracle, 1.0, objective=objective)
    assert len(oracle.points) < 5


def test_what_can_have_no_objective_is_refused():
    with pytest.raises(TypeError, match=r"got \['sales'\]"):
        AdaptiveFD(shop, objective=["sales"]).fit(1.0)
    with pytest.raises(ValueError, match="needs gradients"):
        AdaptiveFD(shop, objective="sales", strategy="second").fit(1.0)


def shops(prices, rng):
    visits = rng.poisson(200 * np.exp(-prices / 4))
    return {"visits": visits, "sales": rng.binomial(visits, 1 / (1 + prices))}


def moments(scale, rng):
    draws = scale * rng.standard_normal(np.shape(scale))
    return np.stack([draws, draws**2], axis=-1)


def variance(means):
    """It is 0 for every single evaluation."""
    return means[1] - means[0] ** 2


@pytest.mark.parametrize("crn", [False, True])
@pytest.mark.parametrize(
    ("estimator", "params"),
    [
        (AdaptiveFD, {}),
        (AdaptiveFD, {"strategy": "forward"}),
        (AdaptiveFD, {"max_rounds": 2}),
        (TwoDecayWeightedFD, {}),
        (TwoDecayWeightedFD, {"d": 0.3}),
        (BaselineFD, {"d": 1.0, "strategy": "backward", "budget": 4000, "bounds": None}),
    ],
)
def test_it_is_a_function_of_the_means_and_no_mean_of_the_function(estimator, params, crn):
    params = {"budget": 2000, "vectorized": True, "bounds": (0, None), "crn": crn} | params
    result = estimate(estimator, moments, 2.0, objective=variance, **params)
    assert abs(result.value - 4) < 2.5
    if result.covers_bias:
        assert_close(result, 4, widest=8 if params.get("strategy") == "forward" else 4)
        assert_close(result.output, 4)


@pytest.mark.slow
@pytest.mark.parametrize("crn", [False, True])
def test_a_percentile_has_a_narrow_interval_that_covers(crn):
    limits = np.array([1.5, 2.0, 2.5, 3.0])

    def day(load, rng):
        return (load[:, None, None] * rng.exponential(size=(len(load), 30, 1)) > [0, *limits]).sum(
            1
        )

    def ninetieth(counts):
        logs = np.log(counts[1:] / counts[0])
        slope = np.cov(logs, limits)[0, 1] / logs.var(ddof=1)
        return limits.mean() + slope * (np.log(0.1) - logs.mean())

    params = {"budget": 400, "vectorized": True, "bounds": (0, None), "crn": crn}
    own = repeated(AdaptiveFD, day, 1.0, 16, objective=ninetieth, **params)
    assert_covers(own, np.log(10))
    assert np.median([np.ptp(one.confidence_interval()) for one in own]) < 0.25 * np.log(10)


def test_a_count_that_grows_steeply_loses_no_runs():
    """A line through the counts would fall below 0 within the steps that suit their logarithm."""

    def oracle(x, rng):
        return rng.poisson(0.5 * np.exp(8 * x))

    params = {"objective": np.log, "vectorized": True, "budget": 600}
    result = estimate(AdaptiveFD, oracle, 0.0, **params)
    assert result.quotients()["n_runs"].min() > 0
    assert_close(result, 8)
    assert np.ptp(result.confidence_interval()) < 5


def test_a_denominator_that_may_be_zero_gives_no_bound():
    def oracle(x, rng):
        return [1 + x + rng.normal(), rng.normal()]

    with pytest.warns(BiasModelWarning, match="denominator"):
        result = estimate(AdaptiveFD, oracle, 1.0, objective=lambda y: y[0] / y[1], budget=200)
    assert np.isinf(result.confidence_interval()).all()


def test_an_objective_that_is_undefined_gives_no_number():
    with pytest.warns(BiasModelWarning, match="undefined"):
        result = estimate(AdaptiveFD, shop, 1.0, objective=lambda y: np.log(-y.sum()), budget=100)
    assert np.isnan(result.value)


def test_an_exact_oracle_keeps_its_digits_beside_a_noisy_output():
    def oracle(x, rng):
        return [np.exp(x), 1 + x**2, rng.normal()]

    result = estimate(AdaptiveFD, oracle, 0.0, objective=lambda y: y[0] / y[1], budget=300)
    assert result.value == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("objective", [conversion, "sales"])
def test_failures_are_left_out_unless_only_an_unused_output_fails(objective):
    def oracle(price, rng):
        if rng.random() < 0.1:
            raise RuntimeError("The solver diverged.")
        return shop(price, rng) | {"unused": np.nan}

    params = {"on_failure": "skip", "bounds": (0, None), "budget": 300}
    with pytest.warns(FailedRunsWarning):
        result = estimate(AdaptiveFD, oracle, 1.0, objective=objective, **params)
    truth = -0.25 if callable(objective) else -75 * np.exp(-0.25)
    assert_close(result, truth)
    assert np.ptp(result.confidence_interval()) < abs(truth)


@pytest.mark.parametrize("estimator", [AdaptiveFD, TwoDecayWeightedFD])
@pytest.mark.parametrize("objective", [conversion, "visits"])
@pytest.mark.parametrize("is_noisy", [False, True])
def test_pilot_rows(estimator, objective, is_noisy):
    def oracle(X, rng):
        visits = 200 * np.exp(-X[:, 0] / 4)
        means = {"visits": visits, "sales": visits / (1 + X[:, 0])}
        return shops(X[:, 0], rng) if is_noisy else means

    X = np.array([[1.0], [1.5], [2.0]])
    params = {"vectorized": True, "bounds": (0, None), "budget": 400, "pilot_rows": 2}
    result = estimate(estimator, oracle, X, objective=objective, **params)
    truth = -((1 + X) ** -2) if callable(objective) else -50 * np.exp(-X / 4)
    np.testing.assert_allclose(result.value, truth, rtol=0.25 if is_noisy else 1e-6)
    assert_close(result, truth)


@pytest.mark.parametrize("objective", [conversion, "visits"])
def test_random_directions_and_a_fixed_input(objective):
    def oracle(x, rng):
        return shops(x.mean(axis=1), rng)

    params = {"bounds": [(0, 3), (0, 3), (1, 1)], "budget": 2000, "strategy": "spsa"}
    result = estimate(
        TwoDecayWeightedFD, oracle, [1.0, 1, 1], objective=objective, vectorized=True, **params
    )
    slope = (-0.25 if callable(objective) else -50 * np.exp(-0.25)) / 3
    np.testing.assert_allclose(result.value, [slope, slope, 0], rtol=0.4)


def test_online_estimates_end_at_the_estimate():
    params = {"objective": conversion, "budget": 120, "d": 0.3, "random_state": 0}
    fd = RecursiveFD(shop, **params).fit(1.0)
    *earlier, last = fd.iter_estimates(every=20)
    assert [np.shape(one.value) for one in earlier] == [(), ()]
    assert last.value == pytest.approx(fd.estimate().value)


def test_a_checkpoint_keeps_the_outputs_and_no_result_of_an_edited_function(tmp_path):
    params = {"bounds": (0, None), "budget": 200, "checkpoint": tmp_path / "run.db"}
    first = estimate(AdaptiveFD, Recording(shop), 1.0, objective=lambda y: conversion(y), **params)
    assert {"visits", "sales"} < set(Study.load(params["checkpoint"]).evaluations())
    oracle = Recording(shop)
    doubled = estimate(AdaptiveFD, oracle, 1.0, objective=lambda y: 2 * conversion(y), **params)
    assert doubled.value == pytest.approx(2 * first.value)
    assert not oracle.points


@pytest.mark.parametrize("objectives", [(None, "sales"), ("sales", None), ("sales", "visits")])
def test_a_checkpoint_of_another_objective_is_refused(tmp_path, objectives):
    params = {"d": 0.1, "budget": 20, "checkpoint": tmp_path / "run.db"}
    estimate(BaselineFD, shop, 1.0, objective=objectives[0], **params)
    with pytest.raises(CheckpointError, match="objective"):
        estimate(BaselineFD, shop, 1.0, objective=objectives[1], **params)


@pytest.mark.parametrize("objective", [conversion, "sales"])
def test_a_study_that_is_saved_between_rounds(tmp_path, objective):
    params = {"objective": objective, "bounds": (0, None), "budget": 100, "random_state": 0}
    study = AdaptiveFD(None, **params).study({"price": 1.0})
    while not study.done:
        table = study.ask()
        rows = map(shop, table["price"], map(np.random.default_rng, table["seed"]))
        study.tell(pd.DataFrame(rows, table.index))
        study.save(tmp_path / "study.db")
        study = Study.load(tmp_path / "study.db")

    def oracle(price, seed):
        return shop(price, np.random.default_rng(seed))

    whole = estimate(AdaptiveFD, oracle, {"price": 1.0}, call_with="keywords", **params)
    assert_identical(study.result(), whole)


@pytest.mark.slow
def test_another_process_is_told_how_to_supply_the_function(tmp_path):
    AdaptiveFD(None, objective=conversion).study(1.0).save(path := tmp_path / "study.db")
    script = f"""
import skbv
try:
    skbv.Study.load({str(path)!r}).ask()
except skbv.exceptions.CheckpointError as error:
    print(error)
def conversion(means): ...
skbv.AdaptiveFD(None, objective=conversion).study(1.0)
skbv.Study.load({str(path)!r}).ask()
"""
    said = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "AdaptiveFD(None, objective=...).study" in said.stdout


def test_too_much_to_keep_is_refused_at_the_first_evaluation():
    with pytest.raises(OracleError, match="lower the budget"):
        estimate(AdaptiveFD, shop, 1.0, objective=conversion, budget=5e7)


@pytest.mark.parametrize("estimator", [AdaptiveFD, TwoDecayWeightedFD])
def test_smoothing_the_means_adds_no_error_where_the_noise_is_faint(estimator):
    def oracle(x, rng):
        return np.exp(np.outer(x, [3, -2])) + rng.normal(0, 1e-8, (len(x), 2))

    params = {"objective": lambda y: y[0] / y[1], "vectorized": True, "budget": 200}
    result = estimate(estimator, oracle, 0.0, **params)
    assert_close(result, 5)
    assert np.ptp(result.confidence_interval()) < 1e-3


@pytest.mark.slow
def test_a_kink_that_the_noise_hides_widens_the_interval():
    def oracle(x, rng):
        return x + rng.standard_normal(len(x))

    params = {"objective": lambda y: max(y - 0.95, 0), "vectorized": True, "crn": True}
    results = repeated(AdaptiveFD, oracle, 1.0, 20, budget=1000, **params)
    assert_covers(results, 1, widest=2)


@pytest.mark.slow
def test_rare_events_do_not_draw_the_steps_in():
    def oracle(x, rng):
        happens = rng.random(len(x)) < 0.05 * x
        return np.column_stack([happens * x**2 * rng.exponential(size=len(x)), happens])

    params = {"objective": lambda y: y[0] / y[1], "vectorized": True, "bounds": (0, None)}
    results = repeated(AdaptiveFD, oracle, 1.0, 20, budget=1000, **params)
    assert_covers(results, 2, widest=7)
    assert root_mean_square_error(results, 2) < 3
