import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import Recording, assert_identical, estimate, sine_sum
from marks import every_estimator

import skbv
from skbv import BaselineFD, CheckpointError, OracleError, Study

DATA = Path(__file__).parents[1] / "data"
CALL_SECONDS = 0.01
CHILD = f"""
import sys, time, numpy as np, skbv

def oracle(x, rng):
    time.sleep({CALL_SECONDS})
    print(flush=True)
    return np.sum(np.sin(x)) + 0.1 * rng.standard_normal()

getattr(skbv, sys.argv[1])(oracle, budget=2000, checkpoint=sys.argv[2]).fit([1, 2]).estimate()
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.db"


def run(path, oracle=sine_sum, x=(1, 2), **params):
    return estimate(BaselineFD, oracle, x, **{"d": 1, "budget": 400, "checkpoint": path} | params)


def assert_refused(path, message, **params):
    before = path.read_bytes()
    with pytest.raises(CheckpointError, match=message):
        run(path, Recording(fail_from=0), **params)
    assert path.read_bytes() == before


def stored_seed(path):
    with closing(sqlite3.connect(path)) as db:
        query = "SELECT json_extract(json, '$.seed') FROM meta WHERE key = 'header'"
        return int(db.execute(query).fetchone()[0])


@pytest.mark.parametrize("name", ["AdaptiveFD", "TwoDecayWeightedFD"])
@pytest.mark.parametrize("kill", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_a_killed_process_resumes(path, name, kill):
    estimator, command = getattr(skbv, name), [sys.executable, "-c", CHILD, name, path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        try:
            n_calls = len(child.stdout.read(200))
            with pytest.raises(CheckpointError, match="in use by another process"):
                estimate(estimator, sine_sum, [1, 2], budget=2000, checkpoint=path)
        finally:
            child.send_signal(kill)
        n_calls += len(child.stdout.read())

    oracle = Recording()
    resumed = estimate(estimator, oracle, [1, 2], budget=2000, checkpoint=path, random_state=None)
    # The source is another, so one evaluation is replayed.
    repeated = n_calls + len(oracle.points) - 1 - resumed.n_evaluations
    assert 0 <= repeated <= (1 / CALL_SECONDS if kill == signal.SIGKILL else 1)
    whole = estimate(estimator, sine_sum, [1, 2], budget=2000, random_state=stored_seed(path))
    assert_identical(resumed, whole)


@pytest.mark.slow
def test_a_killed_minimization_ends_as_an_unbroken_one(path):
    script = (
        CHILD.rpartition("getattr")[0]
        + "skbv.minimize(oracle, [1, 2], budget=600, checkpoint=sys.argv[1])"
    )
    with subprocess.Popen([sys.executable, "-c", script, path], stdout=subprocess.PIPE) as child:
        child.stdout.read(200)
        child.kill()
    n_stored, oracle = len(Study.load(path).evaluations()), Recording()
    resumed = skbv.minimize(oracle, [1, 2], budget=600, checkpoint=path)
    del oracle.points[0]  # the source is another, so one evaluation is replayed
    whole = skbv.minimize(sine_sum, [1, 2], budget=600, random_state=stored_seed(path))
    assert n_stored == whole.nfev - len(oracle.points) >= 100
    assert (resumed.x.tolist(), resumed.fun) == (whole.x.tolist(), whole.fun)
    pd.testing.assert_frame_equal(resumed.history, whole.history, check_exact=True)


@every_estimator
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_resuming_repeats_no_call(estimator, error, path):
    rows, n_calls = [[1, 2], [3, 4]], 0
    for n_allowed in (1, 400, 400):
        oracle = Recording(fail_from=n_allowed, error=error)
        with pytest.raises((OracleError, KeyboardInterrupt)):
            estimate(estimator, oracle, rows, budget=500, checkpoint=path)
        n_calls += len(oracle.points)
    oracle = Recording()
    resumed = estimate(estimator, oracle, rows, budget=500, checkpoint=path)
    assert n_calls + len(oracle.points) == resumed.n_evaluations
    assert_identical(resumed, estimate(estimator, sine_sum, rows, budget=500))
    assert_identical(Study.load(path).result(), resumed)


@pytest.mark.slow
def test_slow_calls_are_saved_one_by_one(path, tmp_path):
    def oracle(x):
        shutil.copy(path, tmp_path / "snapshot.db")
        time.sleep(0.55)
        return x

    run(path, oracle, 1.0, budget=2)
    assert len(Study.load(tmp_path / "snapshot.db").evaluations()) == 1


@pytest.mark.filterwarnings("ignore::skbv.exceptions.FailedRunsWarning")
def test_a_resumed_run_may_change_how_it_is_run(path):
    def oracle(x, rng):
        return {"y": x[:, 0] + rng.standard_normal(len(x)) / (rng.random(len(x)) > 0.01)}

    with np.errstate(divide="ignore"):
        with pytest.raises(OracleError):
            run(path, oracle, vectorized=True, budget=2000)
        params = {"vectorized": True, "budget": 2000, "on_failure": "skip"}
        assert_identical(run(path, oracle, progress=False, **params), run(None, oracle, **params))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"x": (1, 3)}, "the point"),
        ({"budget": 200}, "already spent.* 400 evaluations.*budget=200"),
        ({"d": 2}, "has d"),
        ({"strategy": "spsa"}, "strategy"),
        ({"bounds": (-9, 9)}, "bounds"),
        ({"random_state": 1}, "random_state"),
    ],
)
def test_another_runs_file_is_refused(path, change, named):
    run(path)
    assert_refused(path, named, **change)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"x",
        lambda data: b"id,value\n" * 500,
        lambda data: data[: len(data) // 2],
        lambda data: data[:-5000] + bytes([data[-5000] ^ 1]) + data[-4999:],
        lambda data: data.replace(b"BaselineFD", b"BaselineFE"),
    ],
)
def test_a_damaged_file_is_refused(path, damage):
    run(path)
    path.write_bytes(damage(path.read_bytes()))
    assert_refused(path, "damaged")


@pytest.mark.parametrize(
    ("statement", "message"),
    [("PRAGMA user_version = 5", "newer format 5"), ("PRAGMA application_id = 0", "not an skbv")],
)
def test_a_newer_or_foreign_database_is_refused(path, statement, message):
    run(path)
    with closing(sqlite3.connect(path)) as db:
        db.execute(statement)
    assert_refused(path, message)


def test_a_path_that_cannot_be_written_fails_before_any_call(tmp_path):
    with pytest.raises(CheckpointError, match="cannot be opened"):
        run(tmp_path / "missing" / "run.db", Recording(fail_from=0))


def test_a_full_disk_loses_nothing(path, monkeypatch):
    with pytest.raises(OracleError):
        run(path, Recording(fail_from=10), budget=4000)
    before, connect = path.read_bytes(), sqlite3.connect

    def connect_with_no_room(*args, **kwargs):
        db = connect(*args, **kwargs)
        db.execute("PRAGMA max_page_count = 1")  # SQLite raises this to the present size
        return db

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", connect_with_no_room)
        with pytest.raises(CheckpointError, match="disk is full") as caught:
            run(path, Recording(), budget=4000)
    assert path.read_bytes() == before
    caught.value.study.save(path)
    assert_identical(run(path, Recording(fail_from=0), budget=4000), run(None, budget=4000))


def format_1_oracle(arrival, service, seed):
    return {"load": arrival / service + seed % 1000 / 1e5, "slack": service - arrival}


@pytest.mark.parametrize("name", ["format-1-checkpoint", "format-1-study"])
def test_released_files_open_whole(name, tmp_path):
    """These files were written by the release of format 1. Never regenerate them."""
    study = Study.load(shutil.copy(DATA / f"{name}.db", tmp_path))
    expected = pd.read_csv(DATA / f"{name}.csv", index_col="id")
    pd.testing.assert_frame_equal(study.evaluations(), expected, rtol=1e-14)


def test_a_released_checkpoint_resumes(tmp_path):
    params = {"d": 0.5, "budget": 400, "call_with": "keywords", "bounds": (0, None)}
    x, path = {"arrival": 2, "service": 4}, shutil.copy(DATA / "format-1-checkpoint.db", tmp_path)
    resumed = estimate(skbv.TwoDecayWeightedFD, format_1_oracle, x, checkpoint=path, **params)
    fresh = estimate(skbv.TwoDecayWeightedFD, format_1_oracle, x, **params)
    # Another NumPy may round the steps' last digit otherwise than the one that wrote the file.
    pd.testing.assert_frame_equal(resumed.to_frame(), fresh.to_frame(), rtol=1e-9, atol=1e-12)


def piloted(estimator, path, oracle=sine_sum, **params):
    rows = np.random.default_rng(0).normal(size=(8, 2))
    params = {"budget": 120, "pilot_rows": 2, "checkpoint": path, "random_state": None} | params
    return estimate(estimator, oracle, rows, **params)


@pytest.mark.filterwarnings("ignore::skbv.exceptions.SkbvWarning")
@pytest.mark.parametrize("estimator", [skbv.AdaptiveFD, skbv.TwoDecayWeightedFD])
def test_a_piloted_checkpoint_is_one_file_and_takes_a_larger_budget(estimator, path):
    broken = Recording(fail_from=150, error=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        piloted(estimator, path, broken)
    assert len(Study.load(path).evaluations()) == 150  # the pilot's, since it was cut off
    first, second = Recording(), Recording()
    small = piloted(estimator, path, first)
    assert len(first.points) <= small.n_evaluations + 2 * 120 - 150
    large = piloted(estimator, path, second, budget=240)
    assert 0 < len(second.points) == large.n_evaluations - small.n_evaluations
    assert [file.name for file in path.parent.iterdir()] == [path.name]

    before, third = path.read_bytes(), Recording()
    for change in ({"budget": 120}, {"bounds": (-9, 9)}, {"strategy": "forward"}):
        with pytest.raises(CheckpointError):
            piloted(estimator, path, third, **{"budget": 240} | change)
    assert (third.points, path.read_bytes()) == ([], before)
