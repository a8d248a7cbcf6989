"""Workers give the answer of a serial run, or a message that names the cause."""

import dataclasses
import decimal
import enum
import importlib
import os
import sys
import textwrap
import threading
import time
import uuid
import warnings

import joblib
import numpy as np
import pytest
import sklearn
import threadpoolctl
from distributed import Client, LocalCluster, get_worker
from helpers import estimate
from scipy import stats

from skbv import BaselineFD, OracleError
from skbv.exceptions import SharedNoiseWarning, SkbvWarning

pytestmark = pytest.mark.filterwarnings(
    "error::skbv.exceptions.SkbvWarning", "ignore::skbv.exceptions.BiasModelWarning"
)
LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}


def slope(oracle, **params):
    params = params or {"timeout": 60}
    return round(float(estimate(BaselineFD, oracle, 1.0, d=1, budget=40, **params)), 6)


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Writes a module of the user's, and imports it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(source, name=None):
        name = name or f"model_{uuid.uuid4().hex}"
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        importlib.invalidate_caches()
        return importlib.import_module(name)

    return write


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


def test_a_threaded_cluster_copies_generators_but_shares_the_global_one():
    own = np.random.default_rng(0)
    cluster = LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **LOCAL)

    def slowly(draw):
        def oracle(x):
            time.sleep(0.01)  # so that the threads overlap
            return x + draw()

        return oracle

    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        slope(slowly(lambda: np.random.normal()), n_jobs=-1)  # noqa: NPY002
        with pytest.warns(SharedNoiseWarning):
            slope(slowly(lambda: own.normal()), n_jobs=-1)


def test_dask_keeps_to_its_workers_and_resources():
    def oracle(x):
        return x * (1 + get_worker().name)

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **LOCAL)
    with cluster, Client(cluster) as client:
        client.sync(cluster.workers[1].set_resources, licence=1)
        for options, expected in [({"workers": [0]}, 1), ({"resources": {"licence": 1}}, 2)]:
            with joblib.parallel_config(backend="dask", **options):
                assert slope(oracle, n_jobs=-1) == expected


def test_a_cluster_whose_module_differs_is_named(module):
    helper = module("RATE = 2\ndef f(x):\n    return RATE * x")
    cluster = LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL)
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        assert slope(helper.f, n_jobs=-1) == 2
        helper.RATE = 3
        with pytest.warns(SkbvWarning, match=r"\.RATE differs"):
            slope(helper.f, n_jobs=-1)
        importlib.reload(module("RATE = 2\ndef f(x):\n    return -RATE * x", helper.__name__))
        with pytest.warns(SkbvWarning, match=r"\.f differs"):
            slope(helper.f, n_jobs=-1)
