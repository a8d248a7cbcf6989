"""Workers give the answer of a serial run, or a message that names the cause."""

import dataclasses
import decimal
import enum
import importlib
import os
import subprocess
import sys
import threading
import time
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
import threadpoolctl
from helpers import estimate
from scipy import stats

from skbv import BaselineFD, OracleError
from skbv.exceptions import SharedNoiseWarning, SkbvWarning

pytestmark = pytest.mark.filterwarnings(
    "error::skbv.exceptions.SkbvWarning", "ignore::skbv.exceptions.BiasModelWarning"
)


def slope(oracle, **params):
    params = params or {"timeout": 60}
    return round(float(estimate(BaselineFD, oracle, 1.0, d=1, budget=40, **params)), 6)


@pytest.mark.slow
def test_an_edited_module_runs_as_it_does_here(module):
    helper = module("def f(x):\n    return 2 * x")
    name = helper.__name__

    def oracle(x):
        return importlib.import_module(name).f(x)

    assert (slope(helper.f), slope(oracle)) == (2, 2)
    module("def g(x):\n    return 3 * x\ndef f(x):\n    return g(x)", name)
    assert slope(helper.f) == 2  # not yet reloaded
    importlib.reload(helper)
    assert (slope(oracle), slope(helper.f)) == (3, 3)


SETTINGS = """
import dataclasses, functools, threading
import numpy as np

RATE, PARAMS, TABLE, _scale, FAST = 1.0, {"a": 1.0}, np.ones(3), 1.0, False

@dataclasses.dataclass
class Config:
    rate: float = 1.0
    SHARED = 1.0

    @property
    def product(self):
        return self.rate * self.SHARED * RATE

class Engine:
    def __init__(self):
        self.lock, self.gain = threading.Lock(), 1.0

config, engine = Config(), Engine()

def configure(scale, fast):
    global _scale, FAST
    _scale, FAST = scale, fast

def extra():
    return 1

def traced(function):
    return functools.wraps(function)(lambda x: function(x))

@traced
def f(x, params=PARAMS):
    return x * config.product * params["a"] * TABLE[1] * _scale * (1 + FAST) * engine.gain * extra()
"""


@pytest.mark.slow
def test_what_the_caller_sets_in_a_module_reaches_the_workers(module):
    helper = module(SETTINGS)
    outer = module(f"def f(x):\n    from {helper.__name__} import f\n    return f(x)")
    for change in [
        lambda: setattr(helper, "RATE", 3.0),
        lambda: helper.PARAMS.update(a=5.0),
        lambda: helper.TABLE.fill(7),
        lambda: helper.configure(0.5, True),
        lambda: setattr(helper.config, "rate", 2.0),
        lambda: setattr(helper.Config, "SHARED", 2.0),
        lambda: setattr(helper.engine, "gain", 2.0),
        lambda: setattr(helper, "extra", lambda: 2),
        lambda: setattr(helper, "RATE", 1.0),
    ]:
        change()
        assert slope(outer.f, n_jobs=2) == helper.f(1.0)
    helper.TABLE = {1: 7, 2: threading.Lock()}
    with pytest.warns(SkbvWarning, match=rf"{helper.__name__}\.TABLE differs"):
        slope(outer.f, n_jobs=2)


@pytest.mark.slow
def test_a_worker_keeps_what_is_its_own(module, tmp_path):
    helper = module(f"""
        import os, threading
        import numpy as np

        SCRATCH, RNG = f"folder{{os.getpid()}}", np.random.default_rng()
        READY, LOCK, _model = False, None, None

        def f(x):
            global READY, LOCK, _model
            if not READY:
                READY, LOCK, _model = True, threading.Lock(), np.ones(50_000_000)
                with open({str(tmp_path / "loads")!r}, "a") as file:
                    print(os.getpid(), file=file)
            with LOCK:
                return x * _model[0] * SCRATCH.endswith(str(os.getpid())) + 1e-9 * RNG.normal()
    """)
    assert [slope(helper.f, n_jobs=n) for n in (1, 2, 2, 2)] == [1] * 4
    loads = (tmp_path / "loads").read_text().split()
    assert len(loads) == len(set(loads)) <= 3


@pytest.mark.slow
def test_a_flag_that_the_replay_sets_does_not_reach_a_new_worker(module):
    helper = module("""
        import sys

        READY = False

        def f(x, rng):
            global READY
            if not READY:
                READY, sys.stands_for_a_c_library = True, 2
            return x * sys.stands_for_a_c_library
    """)
    assert [slope(helper.f), slope(helper.f, n_jobs=2)] == [2, 2]
    del sys.stands_for_a_c_library


def test_the_environment_follows_the_caller(monkeypatch):
    def oracle(x):
        return x * float(os.environ.get("SKBV_TEST_RATE", 1))

    monkeypatch.setenv("SKBV_TEST_RATE", "4")
    assert slope(oracle) == 4
    monkeypatch.delenv("SKBV_TEST_RATE")
    assert slope(oracle) == 1


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_the_threads_settings_follow_the_caller(backend):
    def oracle(x):
        raises = np.geterr()["divide"] == "raise"
        return x * (decimal.getcontext().prec + raises + sklearn.get_config()["assume_finite"])

    with joblib.parallel_config(backend):
        with (
            np.errstate(divide="raise"),
            decimal.localcontext(prec=5),
            sklearn.config_context(assume_finite=True),
        ):
            assert slope(oracle, n_jobs=2) == 7
        assert slope(oracle, n_jobs=2) == oracle(1)


def test_a_warning_that_is_an_error_here_is_one_there():
    def oracle(x):
        return x + np.exp(-np.exp(np.float64(1000)))

    for action in ("ignore", "error"):
        with warnings.catch_warnings():
            warnings.simplefilter(action, RuntimeWarning)
            if action == "ignore":
                assert slope(oracle) == 1
            else:
                with pytest.raises(OracleError, match="overflow"):
                    slope(oracle)


def test_a_scripts_classes_come_home_as_themselves():
    class Figure(enum.Enum):
        COST, TIME = 1, 2

        def unit(self):
            return "s"

    class Jam(Exception):
        pass

    def jams(x):
        raise Jam

    unit = Figure.unit
    oracle = lambda x: {Figure.COST: 2 * x, Figure.TIME: 3 * x}  # noqa: E731
    result = estimate(BaselineFD, oracle, 1.0, d=1, budget=20, timeout=60)
    assert result.value.round(6).to_dict() == {Figure.COST: 2, Figure.TIME: 3}
    assert Figure.unit is unit
    with pytest.raises(OracleError) as caught:
        slope(jams)
    assert isinstance(caught.value.__cause__, Jam)


def test_a_scripts_dataclass_keeps_its_fields():
    @dataclasses.dataclass
    class Rates:
        gain: float = 2.0

    assert slope(lambda x: x * sum(dataclasses.astuple(Rates()))) == 2


@pytest.mark.skipif(sys.platform == "darwin", reason="Accelerate has no limit to set.")
def test_threadpoolctl_finds_the_blas_that_it_is_to_limit():
    assert any(pool["user_api"] == "blas" for pool in threadpoolctl.threadpool_info())


@pytest.mark.slow
def test_copied_generators_are_found_wherever_they_are(module):
    own, held = np.random.default_rng(0), {"noise": [{"law": stats.norm()}]}
    name = module("import numpy as np\nRNG = np.random.RandomState(0)").__name__
    for oracle in [
        lambda x: x + sum(own.normal() for _ in range(2)),
        lambda x: x + held["noise"][0]["law"].rvs(),
        lambda x: x + importlib.import_module(name).RNG.normal(),
    ]:
        with pytest.warns(SharedNoiseWarning, match="identical noise"):
            slope(lambda x: time.sleep(0.005) or oracle(x), n_jobs=2)  # noqa: B023


@pytest.mark.slow
def test_a_cleared_cache_gives_the_serial_answer(module, tmp_path):
    stored = tmp_path / "slope.txt"
    served = module(f"""
        import functools, pathlib

        @functools.cache
        def load():
            return float(pathlib.Path({str(stored)!r}).read_text())

        def run(x, rng):
            return load() * x
    """)
    for retrained in (1, 9):
        stored.write_text(str(retrained))
        served.load.cache_clear()
        assert slope(served.run) == retrained


@pytest.mark.parametrize("vectorized", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_librarys_option_is_refused_and_no_value_is_kept(vectorized):
    def oracle(x):
        return x * pd.get_option("display.precision")

    refusal = pytest.raises(OracleError, match=r"a worker gave.*library's option")
    with pd.option_context("display.precision", 3), refusal as caught:
        slope(oracle, timeout=60, vectorized=vectorized)
    assert caught.value.study.evaluations().empty


def test_an_oracle_that_cannot_repeat_is_never_run_here():
    caller = os.getpid()
    calls_here = []

    def oracle(x):
        calls_here.append(os.getpid() == caller)
        return x + np.random.default_rng().normal(0, 1e-2)

    assert slope(oracle) == pytest.approx(1, abs=0.05)
    assert calls_here == []


@pytest.mark.parametrize("trouble", [lambda: 1 / 0, lambda: time.sleep(30)])
def test_an_oracle_that_works_only_in_a_worker_is_trusted(trouble):
    caller = os.getpid()
    assert slope(lambda x, rng: trouble() if os.getpid() == caller else x, timeout=1) == 1


@pytest.mark.slow
def test_the_interpreters_flags_and_a_filter_for_the_scripts_own_class():
    script = """
import sys, warnings, skbv

class Unstable(Warning):
    pass

def oracle(x):
    try:
        warnings.warn("unstable", Unstable)
    except Unstable:
        return x * (2 + sys.flags.utf8_mode)
    return x

warnings.simplefilter("error", Unstable)
print(round(skbv.gradient(oracle, 1.0, budget=20, timeout=60).value))
"""
    environment = os.environ | {"LC_ALL": "C.UTF-8"}
    command = [sys.executable, "-X", "utf8", "-c", script]
    assert subprocess.check_output(command, env=environment).split() == [b"3"]
