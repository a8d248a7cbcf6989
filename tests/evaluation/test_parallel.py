import os
import time
import warnings

import joblib
import numpy as np
import pytest
from helpers import assert_identical, estimate, every_estimator, noisy

from skbv import AdaptiveFD, BaselineFD, OracleError, TwoDecayWeightedFD
from skbv.exceptions import SharedNoiseWarning


def wavy():
    """A closure, so that workers need not import the tests."""
    return lambda x, rng: np.sin(x).sum(axis=-1) + 0.1 * rng.standard_normal(np.shape(x)[:-1])


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize(
    "params",
    [{}, {"vectorized": True}, {"vectorized": True, "crn": True}, {"strategy": "spsa"}],
)
def test_results_do_not_depend_on_the_workers(estimator, params):
    rows = [[1, 2], [0.5, 0], [3, 1]]
    serial, parallel = (
        estimate(estimator, wavy(), rows, budget=400, n_jobs=n, **params) for n in (1, 2)
    )
    assert_identical(serial, parallel)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_threads_and_processes_give_the_serial_result(backend):
    with joblib.parallel_config(backend=backend):
        parallel = estimate(AdaptiveFD, wavy(), [1, 2], budget=500, n_jobs=2)
    assert_identical(parallel, estimate(AdaptiveFD, wavy(), [1, 2], budget=500))


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_small_budget_spreads_over_the_workers(tmp_path, vectorized):
    def oracle(x):
        (tmp_path / str(os.getpid())).touch()
        give_up = time.monotonic() + 20
        while len(list(tmp_path.iterdir())) < 2 and time.monotonic() < give_up:
            time.sleep(0.01)
        return x

    estimate(BaselineFD, oracle, 1.0, d=1, budget=200, n_jobs=2, vectorized=vectorized)
    assert len({int(file.name) for file in tmp_path.iterdir()} - {os.getpid()}) == 2


@pytest.mark.parametrize("names_rng", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_workers_that_copy_a_generator_warn(names_rng):
    own = np.random.default_rng(0)
    oracle = (lambda x, rng: x + own.normal()) if names_rng else (lambda x: x + own.normal())
    with pytest.warns(SharedNoiseWarning, match="identical noise"):
        estimate(TwoDecayWeightedFD, oracle, 1.0, d=1, budget=400, n_jobs=2)


@pytest.mark.slow
def test_sound_oracles_do_not_warn():
    unused = np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", SharedNoiseWarning)
        for oracle in (
            lambda x: x * bool(unused),
            lambda x: np.random.default_rng().normal(),
            wavy(),
        ):
            estimate(BaselineFD, oracle, [1.0], d=1, budget=100, n_jobs=2)


def test_an_error_in_a_worker_comes_home_with_the_evaluations():
    class Awkward(Exception):
        def __init__(self, code, place):
            super().__init__(f"code {code} at {place}")

    def oracle(x, rng):
        if rng.random() < 0.01:
            raise Awkward(7, x)
        return x

    with pytest.raises(OracleError, match="code 7") as caught:
        estimate(BaselineFD, oracle, 1.0, d=1, budget=2000, n_jobs=2)
    assert "in oracle" in caught.value.__cause__.__notes__[0]
    evaluations = caught.value.study.evaluations()
    assert len(evaluations)
    assert evaluations["value"].equals(evaluations["x"])


@pytest.mark.slow
def test_a_worker_that_dies():
    with pytest.raises(OracleError, match="worker died"):
        estimate(BaselineFD, lambda x: os._exit(1), 1.0, d=1, budget=20, n_jobs=2)


@pytest.mark.slow
def test_another_of_joblibs_back_ends():
    class Other(joblib.parallel.LokyBackend):
        pass

    with joblib.parallel_config(backend=Other()):
        there = estimate(AdaptiveFD, wavy(), [1, 2], budget=200, n_jobs=2)
    assert_identical(there, estimate(AdaptiveFD, wavy(), [1, 2], budget=200))


@pytest.mark.parametrize(
    ("progress", "terminal", "quiet_seconds", "shown"),
    [
        ("auto", True, 0, True),
        ("auto", True, 1000, False),
        ("auto", False, 0, False),
        (True, False, 1000, True),
        (False, True, 0, False),
    ],
)
def test_progress_bar(capsys, monkeypatch, progress, terminal, quiet_seconds, shown):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    monkeypatch.setattr("skbv.study.progress.QUIET_SECONDS", quiet_seconds)
    estimate(BaselineFD, noisy(np.sin), 1.0, d=1, budget=100, progress=progress)
    assert ("/100 [00:00<" in capsys.readouterr().err) == shown
