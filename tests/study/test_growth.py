"""Going on: a larger budget, a partial result, and a changed procedure."""

import pickle
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from helpers import (
    Recording,
    Z,
    assert_close,
    assert_covers,
    assert_identical,
    assert_mean,
    estimate,
    noisy,
    seeded_sine_sum,
    sine_sum,
    small_budget,
)
from marks import every_estimator, paper_estimators
from released import Counting, answer

import skbv
from skbv import (
    AveragedFD,
    BaselineFD,
    CheckpointError,
    OracleError,
    RecursiveFD,
    Study,
    TwoDecayWeightedFD,
)
from skbv.strategies import Direct

pytestmark = small_budget
ROWS = [[1.0, 2.0], [0.5, 0.0]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.db"


def finish(study, oracle=seeded_sine_sum):
    while not study.done:
        study.tell(answer(oracle, study.ask()))
    return study.result()


@every_estimator
@pytest.mark.parametrize("params", [{}, {"strategy": "spsa", "crn": True}])
def test_a_checkpoint_and_a_study_grow_alike_and_repeat_nothing(estimator, params, path):
    oracle = Counting(seeded_sine_sum)
    study = estimator(None, budget=100, random_state=0, **params).fit(ROWS).study()
    for budget in (100, 250, 600):
        result = estimate(estimator, oracle, ROWS, budget=budget, checkpoint=path, **params)
        study.extend(budget)
        assert_identical(finish(study), result)
        assert len(set(oracle.calls)) == len(oracle.calls) == result.n_evaluations <= 2 * budget
    if not params:
        assert result.n_evaluations > 1150
        assert_close(result, np.cos(ROWS))
        assert result.total_stderr.max() < 0.1


@pytest.mark.parametrize("estimator", [RecursiveFD, AveragedFD, TwoDecayWeightedFD])
@pytest.mark.parametrize("strategy", ["central", "gaussian"])
def test_where_steps_do_not_depend_on_the_budget_growing_loses_nothing(estimator, strategy, path):
    params = {"d": 0.3, "strategy": strategy}
    with pytest.raises(OracleError):
        estimate(estimator, Recording(fail_from=77), [1, 2], budget=400, checkpoint=path, **params)
    grown = estimate(estimator, sine_sum, [1, 2], budget=1000, checkpoint=path, **params)
    fresh = estimate(estimator, sine_sum, [1, 2], budget=1000, **params)
    np.testing.assert_allclose(grown.to_frame(), fresh.to_frame(), rtol=1e-9)


@pytest.mark.parametrize(
    ("estimator", "params"),
    [(BaselineFD, {}), (TwoDecayWeightedFD, {"K": 1}), (RecursiveFD, {"beta": 0.7})],
)
def test_weights_and_risk_ratio_are_those_of_the_steps_really_taken(estimator, params, path):
    steps, values = [], []

    def oracle(x, delta, rng):
        steps.append(delta)
        values.append(delta**2 + rng.standard_normal() / delta)
        return values[-1]

    params |= {"strategy": Direct(2, 1), "d": 0.7, "checkpoint": path, "random_state": 0}
    for budget in (30, 100, 400):
        fitted = estimator(oracle, budget=budget, **params).fit(0.0)
        result = fitted.estimate()
    assert result.value == pytest.approx(fitted.weights_ @ values, rel=1e-9)

    def mse(weights, steps, B, sigma):
        return skbv.theory.weighted_mse(weights, steps, B=B, sigma=sigma)

    baseline = np.full(400, 1 / 400), 0.7 * 400 ** (-1 / 6)
    worst = max(mse(fitted.weights_, steps, *m) / mse(*baseline, *m) for m in [(1, 0), (0, 1)])
    assert fitted.risk_ratio_ == pytest.approx(worst) == result.risk_ratio
    assert (
        fitted.risk_ratio_
        != estimator(None, budget=400, **params | {"checkpoint": None}).fit(0.0).risk_ratio_
    )


@paper_estimators
@pytest.mark.slow
def test_grown_and_partial_intervals_cover(estimator):
    bend = 0 if estimator is BaselineFD else 1  # a baseline's interval covers noise only
    rng, grown, partial = np.random.default_rng(0), [], []

    def tell(study, n=None):
        x = study.ask(n)["x"]
        study.tell(x + bend * x**3 + 0.1 * rng.standard_normal(len(x)))

    for _ in range(60):
        study = estimator(None, d=0.5, budget=60).study(0.0)
        tell(study)
        study.extend(400)
        tell(study, 101)
        partial.append(study.result(partial=True))
        tell(study)
        grown.append(study.result())
    for results in (grown, partial):
        assert_covers(results, 1.0)
    assert np.median([g.total_stderr / p.total_stderr for g, p in zip(grown, partial)]) < 1
    if not bend:
        assert_mean([(result.value - 1) ** 2 - result.stderr**2 for result in grown], 0)


@pytest.mark.slow
def test_adaptive_growth_costs_little_accuracy(tmp_path):
    """Against 1.2, with the slack of the two means' standard errors."""
    oracle, errors = noisy(np.sin), []
    for seed in range(20):
        params = {"random_state": seed, "vectorized": True}
        for budget in (400, 800, 1600):
            grown = skbv.gradient(
                oracle, 1.0, budget=budget, checkpoint=tmp_path / f"{seed}", **params
            )
        fresh = skbv.gradient(oracle, 1.0, budget=1600, **params)
        errors.append((grown.value - np.cos(1)) ** 2 - 1.2 * (fresh.value - np.cos(1)) ** 2)
    assert np.mean(errors) < Z * np.std(errors, ddof=1) / np.sqrt(len(errors))


def test_a_smaller_budget_than_was_spent_is_refused():
    study = BaselineFD(None, d=1, budget=100).study(1.0)
    study.tell(study.ask()["x"] + np.arange(100) % 7)
    with pytest.raises(ValueError, match=r"budget=50 is less than the 100 .*new total"):
        study.extend(50)
    assert (study.done, study.budget) == (True, 100)


def test_ids_do_not_depend_on_the_budget():
    small, large = (RecursiveFD(None, d=1, budget=b, random_state=0).study(ROWS) for b in (8, 40))
    asked = small.ask()
    pd.testing.assert_frame_equal(asked, large.ask().loc[asked.index])
    small.extend(40)
    pd.testing.assert_frame_equal(asked, small.ask())


@every_estimator
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_failed_run_has_a_partial_result(estimator, error):
    with pytest.raises((OracleError, KeyboardInterrupt)) as caught:
        estimate(estimator, Recording(fail_from=701, error=error), [1, 2], budget=1000)
    study = pickle.loads(pickle.dumps(caught.value.study))
    result = study.result(partial=True)
    assert result.n_evaluations == 701
    assert_close(result, np.cos([1, 2]))
    assert result.total_stderr.max() < 0.3


@every_estimator
def test_too_little_data_says_how_much_more(estimator):
    study = estimator(None, budget=300, random_state=0).study([1, 2])
    study.tell(answer(seeded_sine_sum, study.ask(1)))
    with pytest.raises(RuntimeError, match=r"1 evaluations told .* needs about \d+ more"):
        study.result(partial=True)
    assert_identical(finish(study), estimate(estimator, seeded_sine_sum, [1, 2], budget=300))


def test_a_partial_result_takes_any_runs():
    study = TwoDecayWeightedFD(None, d=0.5, budget=400).study(1.0)
    asked = study.ask()
    told = asked[(asked.index // 2 % 3 == 0) | (asked.index == 2)]
    study.tell(told["x"] ** 3)
    result = study.result(partial=True)
    assert result.n_evaluations == len(told)
    assert result.value - result.bias == pytest.approx(3)


def test_a_finished_run_shows_the_stored_numbers(path, monkeypatch):
    seen = estimate(TwoDecayWeightedFD, sine_sum, [1, 2], d=0.3, budget=200, checkpoint=path)
    monkeypatch.setattr("skbv.stats.variances.PRIOR_DOF", 2.0)
    assert (
        estimate(TwoDecayWeightedFD, sine_sum, [1, 2], d=0.3, budget=200).stderr != seen.stderr
    ).all()
    again = estimate(
        TwoDecayWeightedFD, Recording(fail_from=0), [1, 2], d=0.3, budget=200, checkpoint=path
    )
    for result in (again, Study.load(path).result()):
        assert_identical(result, seen)
        pd.testing.assert_frame_equal(result.quotients(), seen.quotients())
        pd.testing.assert_frame_equal(result.diagnostics, seen.diagnostics)


def test_a_checkpointed_jac_refuses_other_arguments(path):
    fd = BaselineFD(lambda x, a, rng: a * sine_sum(x, rng), d=0.1, budget=40, checkpoint=path)
    np.testing.assert_array_equal(fd.jac([1.0], np.ones(1)), fd.jac([1.0], np.ones(1)))
    for args in [(np.full(1, 5.0),), (1, 2)]:
        with pytest.raises(CheckpointError, match="extra arguments"):
            fd.jac([1.0], *args)


@pytest.mark.parametrize("crn", [False, True])
@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_vectorized_run_keeps_the_seeds_that_the_oracle_got(crn, checkpoint, path):
    oracle = Counting(lambda x, seed: x.sum(axis=1), stop=90)
    params = {"vectorized": True, "crn": crn, "checkpoint": path if checkpoint else None}
    with pytest.raises(KeyboardInterrupt) as caught:
        estimate(RecursiveFD, oracle, [1, 2], d=1, budget=160, **params)
    study = Study.load(path) if checkpoint else caught.value.study
    kept = study.evaluations()[["x0", "x1", "seed"]]
    assert sorted(map(tuple, kept.to_numpy())) == sorted(oracle.calls)
    if not crn:  # whoever runs the rest does so one at a time
        assert study.ask()["seed"].is_unique


def test_copies_of_a_study_merge_in_one_file(path):
    study = BaselineFD(None, d=1, budget=20, random_state=0).study([1, 2])
    study.save(path)
    asked = study.ask()
    copies = [Study.load(path), Study.load(path)]
    for copy, part in zip(copies, (asked.iloc[:12], asked.iloc[8:])):
        copy.tell(answer(seeded_sine_sum, part))
        copy.save(path)
    assert_identical(Study.load(path).result(), finish(study))
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("SELECT sum(length(offsets)) / 8 FROM entries").fetchone() == (20,)


@pytest.mark.slow
def test_minimize_as_a_study_and_from_a_checkpoint(path):
    def same(one, other):
        np.testing.assert_array_equal(one.x, other.x)
        pd.testing.assert_frame_equal(one.history, other.history, check_exact=True)
        assert (one.fun, one.nfev, one.success) == (other.fun, other.nfev, other.success)

    params = {"x0": [-1.0, -2.0], "budget": 400, "random_state": 0}
    whole = skbv.minimize(seeded_sine_sum, **params)
    study, calls = skbv.minimize_study(**params), []
    for stop in (3, 100, 150):
        oracle = Counting(seeded_sine_sum, stop)
        with pytest.raises(KeyboardInterrupt):
            skbv.minimize(oracle, checkpoint=path, **params)
        calls += oracle.calls
    oracle = Counting(seeded_sine_sum)
    same(skbv.minimize(oracle, checkpoint=path, **params), whole)
    assert len(calls + oracle.calls) == whole.nfev
    same(finish(study), whole)
    same(Study.load(path).result(), whole)

    grown = skbv.minimize(oracle, checkpoint=path, **params | {"budget": 1500})
    assert whole.nfev < len(set(calls + oracle.calls)) == len(calls + oracle.calls) == grown.nfev
    study.extend(1500)
    same(finish(study), grown)


@paper_estimators
def test_max_rounds_keeps_memory_from_splitting_the_runs(estimator, monkeypatch):
    monkeypatch.setattr("skbv.evaluation.evaluations.ROUND_FLOATS", 320)
    results = []
    for max_rounds, expected in [(None, 5), (2, 2), (1, 1)]:
        study = estimator(None, d=0.3, budget=200, max_rounds=max_rounds, random_state=0).study(1.0)
        for _ in range(expected):
            assert not study.done
            study.tell(answer(seeded_sine_sum, study.ask()))
        results.append(study.result())
        assert_identical(results[-1], results[0])


def test_online_estimates_that_fail_hand_over_their_runs():
    oracle = Recording(fail_from=101)
    with pytest.raises(OracleError) as caught:
        list(RecursiveFD(oracle, d=0.5, budget=400, random_state=0).fit([1, 2]).iter_estimates())
    study = caught.value.study
    kept = study.evaluations()[["x0", "x1"]].to_numpy()
    assert sorted(map(tuple, kept)) == sorted(map(tuple, oracle.points))
    assert finish(study).n_evaluations == 400


@pytest.mark.parametrize(
    ("run", "constant", "value"),
    [
        (skbv.gradient, "adaptive.settings.GRID.ratio", 1.2),
        (
            lambda f, x, **params: BaselineFD(f, **params).fit(x).estimate(),
            "adaptive.settings.GRID.ratio",
            1.2,
        ),
        pytest.param(skbv.minimize, "optimize.settings.ROUND_GROWTH", 2.0, marks=pytest.mark.slow),
    ],
)
def test_a_run_survives_a_change_of_tuning(run, constant, value, path, monkeypatch):
    x, params = [-1.0, -2.0], {"budget": 1000, "random_state": 0}
    unchanged, first, second, changed = (Counting(seeded_sine_sum) for _ in range(4))
    run(unchanged, x, **params)
    first.stop = 150
    with pytest.raises(KeyboardInterrupt):
        run(first, x, checkpoint=path, **params)
    monkeypatch.setattr(f"skbv.{constant}", value)
    run(changed, x, **params)
    assert changed.calls[:150] != unchanged.calls[:150] == first.calls

    result = run(second, x, checkpoint=path, **params)
    calls = first.calls + second.calls
    assert len(set(calls)) == len(calls) == len(Study.load(path).evaluations()) <= 1000
    if run is skbv.minimize:
        np.testing.assert_allclose(result.x, -np.pi / 2, atol=0.2)
    else:
        assert_close(result, np.cos(x))
        assert result.total_stderr.max() < 0.1


def test_outside_runs_are_saved_and_reopen_a_finished_study(path):
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(rng.uniform(-3, 0, (60, 2)), columns=["x0", "x1"])
    runs["value"] = np.sin(runs).sum(axis=1) + rng.normal(0, 0.1, 60)
    params = {"x0": [-1.0, -2.0], "budget": 60, "random_state": 0}
    study = skbv.minimize_study(**params)
    study.add(runs[:30])
    finish(study)
    study.save(path)
    earlier = Study.load(path)
    study.add(runs[30:])
    result = finish(study)
    study.save(path)
    assert (Study.load(path).result().fun, result.nfev) == (result.fun, 60)
    with pytest.raises(CheckpointError, match="earlier runs"):
        earlier.save(path)
    for given in (None, runs[:30]):
        again = skbv.minimize(Recording(fail_from=0), runs=given, checkpoint=path, **params)
        assert again.fun == result.fun
    with pytest.raises(CheckpointError, match="earlier runs"):
        skbv.minimize(sine_sum, runs=runs[5:], checkpoint=path, **params)
