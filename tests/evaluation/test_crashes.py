"""Simulators that hang, crash or exit. Oracles are closures, so that workers import no test."""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time

import joblib
import numpy as np
import psutil
import pytest
from helpers import assert_identical, estimate
from threadpoolctl import threadpool_info, threadpool_limits

import skbv
from skbv import BaselineFD, OracleError

pytestmark = pytest.mark.filterwarnings("ignore::skbv.exceptions.FailedRunsWarning")
PARAMS = {"d": 1, "budget": 60}
DOOMED = BaselineFD(None, random_state=0, **PARAMS).study(1.0).ask()["seed"][41]


def doomed(doom, log=None):
    """It meets its doom at one evaluation, and writes each seed that it gets to `log`."""
    doomed_seed = DOOMED

    def oracle(x, seed):
        if log:
            with open(log, "a") as file:
                print(seed, file=file)
        return doom() if seed == doomed_seed else x + np.random.default_rng(seed).normal()

    return oracle


def skipping(oracle, **params):
    return estimate(BaselineFD, oracle, 1.0, on_failure="skip", **PARAMS, **params)


def is_gone(pid):
    give_up = time.monotonic() + 10
    while time.monotonic() < give_up:
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


@pytest.mark.parametrize(
    ("doom", "params"),
    [
        pytest.param(lambda: ctypes.string_at(0), {"n_jobs": 2}, marks=pytest.mark.slow),
        pytest.param(lambda: os._exit(0), {"timeout": 60}, marks=pytest.mark.slow),
        pytest.param(lambda: sys.exit(3), {"n_jobs": 2}, marks=pytest.mark.slow),
        (lambda: time.sleep(600), {"timeout": 0.5}),
    ],
)
def test_one_evaluation_fails_alone_and_none_is_lost(doom, params, tmp_path):
    result = skipping(doomed(doom, tmp_path / "calls"), **params)
    assert_identical(result, skipping(doomed(lambda: np.nan)))
    seeds = (tmp_path / "calls").read_text().split()
    assert (result.n_failed, len(seeds), len(set(seeds))) == (1, 61, 60)  # One is replayed here.


@pytest.mark.parametrize("width", [(), (2,)])
def test_an_exit_in_a_thread_fails_one_evaluation(width):
    def widened(oracle):
        return lambda x, seed: np.full(width, oracle(x, seed))

    with joblib.parallel_config("threading"):
        result = skipping(widened(doomed(lambda: sys.exit(3))), n_jobs=2)
    assert result.n_failed == 1
    assert_identical(result, skipping(widened(doomed(lambda: np.nan))))


@pytest.mark.slow
def test_a_crash_is_named_and_a_resumed_run_gets_past_it(tmp_path):
    oracle, path = doomed(lambda: os._exit(7)), tmp_path / "run.db"
    with pytest.raises(OracleError, match=r"worker died with EXIT\(7\) at x=.*'skip'") as caught:
        estimate(BaselineFD, oracle, 1.0, timeout=60, checkpoint=path, **PARAMS)
    assert len(caught.value.study.evaluations()) in (40, 41)  # a run's calls are shuffled
    assert_identical(
        skipping(oracle, timeout=60, checkpoint=path), skipping(doomed(lambda: np.nan))
    )


@pytest.mark.slow
def test_an_overrun_is_ended_with_its_children(tmp_path):
    def hang():
        sleeper = [sys.executable, "-c", "import time; time.sleep(600)"]
        children = [subprocess.Popen(sleeper, start_new_session=own) for own in (False, True)]
        pids = [os.getpid(), *(child.pid for child in children)]
        (tmp_path / "pids").write_text(" ".join(map(str, pids)))
        children[0].wait()

    with pytest.raises(OracleError, match="ran over timeout=1 "):
        estimate(BaselineFD, doomed(hang), 1.0, timeout=1, **PARAMS)
    assert all(is_gone(int(pid)) for pid in (tmp_path / "pids").read_text().split())


@pytest.mark.slow
def test_a_vectorized_call_that_overruns_fails_all_its_points():
    def oracle(x, seed):
        time.sleep(600 * (seed == doomed_seed))
        return x

    doomed_seed = BaselineFD(None, random_state=0, **PARAMS).study(1.0).ask()["seed"][8]
    assert skipping(oracle, vectorized=True, timeout=0.5).n_failed == 8


def test_workers_live_on_between_calls_and_follow_the_folder(tmp_path, monkeypatch):
    def oracle(x):
        with open("pids", "a") as file:
            print(os.getpid(), file=file)
        return x

    for folder in ("one", "two"):
        (tmp_path / folder).mkdir()
        monkeypatch.chdir(tmp_path / folder)
        skipping(oracle, timeout=60)
    one, two = ((tmp_path / folder / "pids").read_text().split() for folder in ("one", "two"))
    assert len({*one, *two} - {str(os.getpid())}) == 1
    assert len(one) == len(two) == 62  # One is repeated there, and replayed here.


def test_an_oracles_own_generator_goes_on_under_a_timeout():
    own = np.random.default_rng(0)
    isolated = skipping(lambda x: x + own.normal(), timeout=60)
    assert_identical(isolated, skipping(lambda x: x + own.normal()))


@pytest.mark.parametrize("kill", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_no_worker_outlives_its_parent(kill):
    script = """
import ctypes, os, subprocess, skbv
def oracle(x):
    print(os.getpid(), subprocess.Popen(["sleep", "600"]).pid, flush=True)
    ctypes.PyDLL(None).sleep(600)  # compiled code that keeps the interpreter's lock
skbv.gradient(oracle, 1.0, timeout=900)
"""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], **options) as parent:
        try:
            worker, child = map(int, parent.stdout.readline().split())
        finally:
            parent.send_signal(kill)
    assert is_gone(worker)
    assert is_gone(child)


@pytest.mark.slow
def test_a_timeout_inside_the_users_own_pool(tmp_path):
    (tmp_path / "script.py").write_text("""
from concurrent.futures import ProcessPoolExecutor
import skbv

def slope(a):
    return round(float(skbv.gradient(lambda x: a * x, 1.0, budget=20, timeout=60)))

if __name__ == "__main__":
    first = slope(1)  # its worker is idle when the pool forks
    with ProcessPoolExecutor(1) as pool:
        print(first, *pool.map(slope, [2, 3]), slope(4))
""")
    printed = subprocess.check_output([sys.executable, tmp_path / "script.py"], timeout=120)
    assert printed.split() == [b"1", b"2", b"3", b"4"]


@pytest.mark.slow
def test_a_crash_is_seen_though_the_workers_child_lives_on(tmp_path):
    def crash():
        os.system(f"sleep 600 & echo $! > {tmp_path / 'pid'}")
        os._exit(5)

    with pytest.raises(OracleError, match=r"EXIT\(5\)"):
        estimate(BaselineFD, doomed(crash), 1.0, timeout=60, **PARAMS)
    assert is_gone(int((tmp_path / "pid").read_text()))


def test_an_oracle_that_cannot_travel():
    lock = threading.Lock()
    with pytest.raises(OracleError, match="must be picklable"):
        skipping(lambda x: x * bool(lock), timeout=1)


@pytest.mark.parametrize(
    "own",
    [
        lambda seq: np.random.default_rng(seq),
        lambda seq: np.random.default_rng(seq.entropy),
        lambda seq: np.random.default_rng(seq.generate_state(1)),
    ],
)
def test_a_generator_built_from_seed_seq_follows_the_stream(own):
    def oracle(x, rng):
        return x + own(rng.bit_generator.seed_seq).normal()

    assert skipping(oracle).stderr > 0.1
    assert skipping(oracle, crn=True).value == pytest.approx(1)


def test_spawning_is_as_in_numpy():
    def oracle(x, rng):
        rng.normal(size=3 * (x > 1))
        return x + rng.spawn(1)[0].normal()

    def unmoved(x, rng):
        children = [child.normal() for _ in range(1 + 2 * (x > 1)) for child in rng.spawn(2)]
        assert len(set(children)) == len(children)
        return x + rng.normal()

    for one in (oracle, unmoved):
        paired = skipping(one, crn=True)
        assert (paired.value, paired.n_failed) == (pytest.approx(1), 0)
    assert skipping(oracle).stderr > 0.1


@pytest.mark.slow
def test_estimates_in_threads_leave_blas_as_it_was():
    def work():
        for _ in range(20):
            skbv.TwoDecayWeightedFD(np.square, d=0.1, budget=400).fit(1.0).estimate()

    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        threads = [threading.Thread(target=work) for _ in range(4)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert threadpool_info() == before
