"""Running on a Dask cluster."""

import importlib
import os
import time

import joblib
import numpy as np
import pytest
from helpers import assert_identical, estimate

from skbv import AdaptiveFD, BaselineFD, OracleError
from skbv.exceptions import SharedNoiseWarning, SkbvWarning

distributed = pytest.importorskip("distributed")
Client, LocalCluster = distributed.Client, distributed.LocalCluster
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "error::skbv.exceptions.SkbvWarning",
        "ignore::skbv.exceptions.BiasModelWarning",
        "ignore::skbv.exceptions.FailedRunsWarning",
    ),
]
LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}


def slope(oracle, **params):
    return round(float(estimate(BaselineFD, oracle, 1.0, d=1, budget=40, **params)), 6)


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
        return x * (1 + distributed.get_worker().name)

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
        refusal = pytest.raises(OracleError, match="a worker gave")
        with pytest.warns(SkbvWarning, match=r"\.RATE differs"), refusal:
            slope(helper.f, n_jobs=-1)
        importlib.reload(module("RATE = 2\ndef f(x):\n    return -RATE * x", helper.__name__))
        with pytest.warns(SkbvWarning, match=r"\.f differs"), pytest.raises(OracleError):
            slope(helper.f, n_jobs=-1)


def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    def sound(x, rng):
        return np.sin(x).sum() + 0.1 * rng.normal()

    marker = tmp_path / "killed"

    def fatal_once(x, rng):
        if x[0] != 1 and not marker.exists():
            marker.touch()
            os._exit(1)
        return sound(x, rng)

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        result = estimate(AdaptiveFD, fatal_once, [1, 2], budget=200, n_jobs=-1)
    assert marker.exists()
    assert_identical(result, estimate(AdaptiveFD, sound, [1, 2], budget=200))


def test_one_thread_and_an_evaluation_that_always_kills_its_worker():
    params = {"d": 1, "budget": 60, "random_state": 0, "on_failure": "skip"}
    doomed_seed = BaselineFD(None, **params).study(1.0).ask()["seed"][41]

    def doomed(doom, **more):
        def oracle(x, seed):
            return doom() if seed == doomed_seed else x + np.random.default_rng(seed).normal()

        return BaselineFD(oracle, **params, **more).fit(1.0)

    def in_a_task(fitted):
        with joblib.parallel_config(backend="dask"):
            return fitted.estimate()

    sound = doomed(lambda: np.nan).estimate()
    options = {"threads_per_worker": 1, "scheduler_kwargs": {"allowed_failures": 0}}
    cluster = LocalCluster(n_workers=1, **options, **LOCAL)
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        assert_identical(client.submit(in_a_task, doomed(lambda: np.nan)).result(60), sound)
        assert_identical(doomed(lambda: os._exit(1), n_jobs=-1).estimate(), sound)
        assert_identical(doomed(lambda: time.sleep(600), n_jobs=-1, timeout=0.5).estimate(), sound)
