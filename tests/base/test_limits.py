"""Jobs that are too large, and hints about the inputs."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import Recording, estimate, every_estimator, noisy, small_budget

from skbv import AdaptiveFD, BaselineFD, OracleError, RecursiveFD

pytestmark = small_budget
X = {"a": 1.5, "n": 2}


@every_estimator
@pytest.mark.parametrize(
    ("x", "params", "message"),
    [
        (np.ones(20_001), {"strategy": "spsa"}, "20,001 inputs are above the limit of 20,000"),
        (np.ones(201), {"strategy": "hessian"}, "inputs of a Hessian"),
        (np.ones((200_001, 1)), {"max_rounds": 9}, "rows are above .* in parts"),
        (np.ones((2000, 501)), {"max_rounds": 9}, "rows times inputs"),
        (np.ones(100), {"budget": 1e7, "max_rounds": 2}, "in one round.*Raise max_rounds"),
        (X, {"integrality": ["a"]}, "'a' is 1.5, but integrality"),
        (pd.DataFrame({"n": [1, 2.5]}), {"integrality": True}, "'n' in row 1 is 2.5"),
        (X, {"integrality": ["m"]}, "names 'm', which is not among"),
        (X, {"integrality": [True, False, True]}, "True or False for each of the 2"),
        (X, {"x_scale": [1, 0]}, "x_scale must be"),
        (X, {"x_scale": "jac"}, "x_scale must be"),
        (X, {"x_scale": {"m": 1}}, "names 'm'"),
        (X, {"max_rounds": 0}, "max_rounds=0"),
        (X, {"timeout": -1}, "timeout=-1"),
    ],
)
def test_refused_before_any_call(estimator, x, params, message):
    with pytest.raises(ValueError, match=message):
        estimator(Recording(fail_from=0), **params).fit(x)


@every_estimator
@pytest.mark.slow
def test_too_many_noisy_rows_are_refused_once_the_noise_shows(estimator):
    oracle = Recording(noisy(np.sum))
    with pytest.raises(ValueError, match=r"rows are above .* in parts"):
        estimate(estimator, oracle, np.arange(200_001.0)[:, None])
    assert len(oracle.points) < 50_000


def test_runs_and_studies_that_would_not_fit():
    with pytest.raises(ValueError, match=r"one run.*spsa"):
        BaselineFD(None, d=1, budget=20_000).fit(np.ones(5001))
    with pytest.raises(ValueError, match="study's pending points"):
        BaselineFD(None, d=1, budget=1e6).study(np.ones((40, 2)))


@pytest.mark.slow
def test_adaptive_rounds_are_not_taken_to_be_even():
    params = {"budget": 24_000_000, "max_rounds": 2}
    with pytest.raises(ValueError, match=r"264,000,000 .* max_rounds=None"):
        AdaptiveFD(Recording(fail_from=0), **params).fit(np.ones(10))
    assert BaselineFD(None, d=1, **params).fit(np.ones(10)).n_runs_ == 1_200_000


@pytest.mark.slow
def test_blocks_allow_more_rows_than_go_one_by_one():
    x, params = np.ones((400_000, 7)), {"d": 1, "budget": 14}
    assert BaselineFD(None, **params).fit(x).n_runs_ == 1
    with pytest.raises(ValueError, match=r"400,000 rows .* or a numeric d allows more"):
        BaselineFD(None, strategy="spsa", **params).fit(x)
    with pytest.raises(ValueError, match="limit of 10,000,000"):
        BaselineFD(None, d=1).fit(np.ones((400_000, 26)))


def test_too_many_outputs_end_the_run_at_its_first_call():
    oracle = Recording(lambda x, rng: np.zeros(300_000))
    with pytest.raises(OracleError, match=r"above the limit .* 300,000 outputs"):
        estimate(BaselineFD, oracle, [1, 2], d=1, on_failure="skip")
    assert len(oracle.points) == 1


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.slow
def test_points_do_not_pile_up_as_the_budget_grows(checkpoint, tmp_path, monkeypatch):
    monkeypatch.setattr("skbv.evaluation.evaluations.ROUND_FLOATS", 2**15)
    monkeypatch.setattr("skbv.study.checkpoint.MEMORY_BYTES", 2**18)
    monkeypatch.setattr("skbv.study.company._WATCHED_CALLS", 4)

    def peak(budget):
        path = tmp_path / str(budget) if checkpoint else None
        params = {"strategy": "spsa", "d": 1, "vectorized": True, "checkpoint": path}
        tracemalloc.start()
        try:
            estimate(RecursiveFD, lambda x: x.sum(axis=1), np.ones(100), budget=budget, **params)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(20_000) < 1.5 * peak(2_000)
