"""`runs=` and `Study.add`: runs that the user already has."""

import numpy as np
import pandas as pd
import pytest
from helpers import Recording, Z, noisy
from scipy import optimize

import skbv
from skbv.exceptions import FailedRunsWarning, SkbvWarning

START, BEST = {"a": 4.0, "b": -3.0, "c": 3.0}, np.array([1.0, 2.0, -1.0])
CALL = {"bounds": (-5, 5), "budget": 60, "random_state": 0}


def bowl(x):
    return np.sum((np.asarray(x) - BEST) ** 2 * [1, 2, 0.5], axis=-1)


def seeded(x, seed):
    return noisy(bowl, 1)(x, np.random.default_rng(seed))


def table(n=300, seed=0, mean=bowl):
    rng = np.random.default_rng(seed)
    runs = pd.DataFrame(rng.uniform(-5, 5, (n, 3)), columns=list(START))
    return runs.assign(value=noisy(mean, 1)(runs.to_numpy(), rng))


@pytest.mark.slow
def test_they_leave_less_of_the_gap_and_cost_nothing():
    gaps = []
    for seed in range(5):
        oracle, call = Recording(noisy(bowl, 1)), CALL | {"random_state": seed}
        warm = skbv.minimize(oracle, START, runs=table(seed=seed), **call)
        assert warm.nfev == len(oracle.points) == 60
        gaps.append([bowl(warm.x), bowl(skbv.minimize(oracle, START, **call).x)])
    with_runs, without = np.mean(gaps, axis=0)
    assert with_runs < without / 2


@pytest.mark.slow
@pytest.mark.parametrize("crn", [False, True])
def test_runs_of_another_simulator_vouch_for_nothing(crn):
    stale = table(mean=lambda x: bowl(x - 2) - 50)
    result = skbv.minimize(seeded, START, runs=stale, **CALL | {"budget": 300, "crn": crn})
    assert abs(result.fun - bowl(result.x)) < Z * result.fun_stderr < 4
    assert (
        abs(result.gain - bowl([*START.values()]) + bowl(result.x)) <= Z * result.gain_stderr + 0.1
    )
    assert bowl(result.x) < 2 * result.resolution + 1e-6 or not result.success


def test_a_file_with_failures_and_runs_outside_the_bounds(tmp_path):
    clean, path = table(), tmp_path / "runs.csv"
    odd = pd.DataFrame({"a": [0, 9], "b": [0, 0], "c": [0, 0], "value": [np.nan, -99]})
    pd.concat([odd, clean])[["value", "c", "a", "b"]].to_csv(path, sep=";", index=False)
    with (
        pytest.warns(SkbvWarning, match="1 of the 301 runs lie outside the bounds"),
        pytest.warns(FailedRunsWarning, match="1 of the 302"),
    ):
        result = skbv.minimize(seeded, START, runs=path, **CALL)
    np.testing.assert_allclose(result.x, skbv.minimize(seeded, START, runs=clean, **CALL).x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        lambda runs: runs[:1],
        lambda runs: runs[:7],
        lambda runs: runs.assign(b=runs.a),
        lambda runs: runs.assign(c=3.0),
        lambda runs: runs.assign(a=0.0, b=0.0, c=0.0),
        lambda runs: runs.assign(value=0.0),
        lambda runs: runs.assign(value=runs.value.where(runs.a < 4, 1e20)),
    ],
    ids=["one", "few", "together", "constant", "one point", "one value", "penalties"],
)
def test_runs_that_say_little_do_no_harm(change):
    runs = change(table())
    runs["value"] = runs.value.where(runs.value.isin([0, 1e20]), bowl(runs[list(START)]))
    assert bowl(skbv.minimize(seeded, START, runs=runs, **CALL | {"budget": 300}).x) < 0.5


def test_runs_that_are_sparse_beside_max_step():
    result = skbv.minimize(seeded, START, runs=table(), max_step=0.01, **CALL)
    assert bowl(result.x) < 5


def test_constraints_labels_integers_and_logarithms():
    def desk(x, rng):
        return {"cost": x[0] + x[1], "wait": rng.normal(4 / x[0] + 1 / x[1], 0.05)}

    rng = np.random.default_rng(0)
    runs = pd.DataFrame({"x0": rng.integers(1, 20, 200), "x1": rng.uniform(0.5, 20, 200)})
    runs = runs.join(pd.DataFrame([desk(x, rng) for x in runs.to_numpy()])[["wait", "cost"]])
    result = skbv.minimize(
        desk,
        [18, 18],
        runs=runs.assign(unused=1.0),
        objective="cost",
        constraints=[skbv.OutputConstraint("wait", ub=1), optimize.LinearConstraint([0, 1], lb=1)],
        integrality=[True, False],
        log_scale=[False, True],
        bounds=(0.5, 20),
        budget=150,
        random_state=0,
    )
    assert result.x[0] % 1 == 0
    assert 8.9 < result.x.sum() < 10.5  # The least cost is 9.


def test_a_fit():
    def decay(x):
        return x[..., :1] * np.exp(-x[..., 1:] * np.arange(6) / 2)

    points, oracle = np.random.default_rng(0).uniform(0, [20, 3], (200, 2)), noisy(decay, 0.1)
    outputs = pd.DataFrame(oracle(points, np.random.default_rng(1))).add_prefix("y")
    runs = pd.DataFrame(points).add_prefix("x").join(outputs)
    call = {"observed": decay(np.array([10, 0.7])), "sigma": 0.1, "bounds": [(0, 20), (0, 3)]}
    fit = skbv.least_squares(oracle, [1, 2.8], runs=runs, budget=40, random_state=0, **call)
    assert (abs(fit.x - [10, 0.7]) < Z * fit.x_stderr).all()
    assert (fit.x_stderr < [0.3, 0.05]).all()


@pytest.mark.parametrize(
    ("runs", "message", "most_runs"),
    [
        (table().drop(columns="b"), "no column 'b'", 0),
        (table() + 20, "All 300 of the runs lie outside the bounds", 0),
        (table().rename(columns={"value": "y"}).assign(z=0.0), "one column for each output", 1),
    ],
)
def test_runs_that_do_not_match(runs, message, most_runs):
    oracle = Recording(noisy(bowl))
    with pytest.raises(ValueError, match=message):
        skbv.minimize(oracle, START, runs=runs, **CALL)
    assert len(oracle.points) <= most_runs


def finish(study, path):
    while not study.done:
        asked = study.ask()
        study.tell({r.Index: seeded([r.a, r.b, r.c], r.seed) for r in asked.itertuples()})
        study.save(path)
        study = skbv.Study.load(path)
    return study.result()


def test_checkpoints_and_studies_keep_them(tmp_path):
    def failing(x, seed):
        if len(calls) == 30:
            raise KeyboardInterrupt
        calls.append(seed)
        return seeded(x, seed)

    runs, path, calls = table(), tmp_path / "run.db", []
    expected = skbv.minimize(seeded, START, runs=runs, **CALL).history
    with pytest.raises(KeyboardInterrupt):
        skbv.minimize(failing, START, runs=runs, checkpoint=path, **CALL)
    with pytest.raises(skbv.CheckpointError, match="earlier runs"):
        skbv.minimize(seeded, START, runs=table(seed=1), checkpoint=path, **CALL)
    study = skbv.minimize_study(START, runs=runs[:100], **CALL)
    study.add(runs[100:])
    for result in (
        skbv.minimize(seeded, START, checkpoint=path, **CALL),
        finish(study, tmp_path / "study.db"),
    ):
        pd.testing.assert_frame_equal(result.history, expected)


def test_runs_added_under_way(tmp_path):
    study = skbv.minimize_study(START, **CALL)
    for _ in range(2):
        study.tell({r.Index: seeded([r.a, r.b, r.c], r.seed) for r in study.ask().itertuples()})
    out = study.ask()
    study.add(table())
    pd.testing.assert_frame_equal(study.ask(), out)
    result = finish(study, tmp_path / "study.db")
    assert result.nfev == 60
    assert bowl(result.x) < 0.1


def test_copied_rows_count_once():
    once, twice = (
        skbv.minimize(seeded, START, runs=pd.concat([table(60)] * k), **CALL) for k in (1, 2)
    )
    np.testing.assert_allclose(twice.x, once.x)
