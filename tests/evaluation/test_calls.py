"""Ordinary set-ups around the oracle, which must not change an answer."""

import itertools
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, assert_identical, estimate, every_estimator, small_budget

from skbv import AdaptiveFD, BaselineFD, OracleError, RecursiveFD, Study
from skbv.exceptions import OracleOutputError

pytestmark = [small_budget, pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")]
PANDAS = {"call_with": "pandas", "vectorized": True, "d": 0.3, "budget": 40}
TABLE = pd.DataFrame({"a": np.arange(40.0)[::-1], "b": 2.0, "town": ["v", "u"] * 20})


@pytest.mark.parametrize("x", [TABLE.iloc[0], TABLE], ids=["point", "rows"])
@pytest.mark.parametrize(
    "oracle",
    [
        lambda t: t.sort_values("a").eval("a * b"),
        lambda t: t.assign(y=t["a"] * t["b"]).sort_values("b")[["y"]],
        lambda t: {"y": (t["a"] * t["b"]).sort_values()},
        lambda t: t.groupby(t["a"] > t["a"].mean()).apply(lambda g: g[["a"]] * g[["b"]].to_numpy()),
    ],
)
def test_rows_that_come_back_in_another_order_are_aligned(oracle, x):
    result = estimate(BaselineFD, oracle, x, **PANDAS)
    np.testing.assert_allclose(np.ravel(result), np.ravel(x[["b", "a"]]).astype(float), atol=1e-9)


def test_rows_sorted_by_an_input_without_their_index_are_refused():
    with pytest.raises(OracleOutputError, match="by 'a', in another order"):
        estimate(BaselineFD, lambda t: t.set_index("a").sort_index()["b"], TABLE, **PANDAS)


def test_a_lookup_by_a_count_is_not_taken_for_a_shuffle():
    costs, params = pd.Series([5.0, 8.0]), {"integrality": [True], "bounds": (0, 1), "budget": 2}
    result = estimate(BaselineFD, lambda n: costs[n.astype(int)], 0, d=1, vectorized=True, **params)
    assert result.value == 3


@pytest.mark.parametrize(
    ("estimator", "params"),
    [
        (AdaptiveFD, {}),
        (BaselineFD, {"d": 0.5}),
        (RecursiveFD, {"d": 0.5, "crn": True, "vectorized": True, "budget": 200}),
    ],
)
def test_two_machines_that_take_turns_do_not_each_get_a_side(estimator, params):
    turns = itertools.count()

    def oracle(x, rng):
        return 2 * x + 0.5 * (next(turns) % 2) + 0.1 * rng.standard_normal(np.shape(x))

    values = [
        estimate(estimator, oracle, 1.0, **{"budget": 400, "random_state": seed} | params).value
        for seed in range(12)
    ]
    assert abs(np.mean(values) - 2) < 0.3  # in strict turns, it is off by about 1


@every_estimator
def test_an_exit_hands_over_the_evaluations(estimator, tmp_path):
    def oracle(x, seed):
        return sys.exit(3) if next(calls) == 30 else x + np.random.default_rng(seed).normal()

    calls, path = itertools.count(), tmp_path / "run.db"
    with pytest.raises(SystemExit) as caught:
        estimate(estimator, oracle, 1.0, budget=100)
    caught.value.study.save(path)
    assert (caught.value.code, len(Study.load(path).evaluations())) == (3, 30)
    resumed = estimate(estimator, oracle, 1.0, budget=100, checkpoint=path)
    assert next(calls) == resumed.n_evaluations + 1
    assert_identical(resumed, estimate(estimator, oracle, 1.0, budget=100))


@pytest.mark.parametrize("estimator", [AdaptiveFD, RecursiveFD])
@pytest.mark.parametrize("n_before", [0, 3, 5, 60, 150])
def test_chosen_steps_go_on_after_an_outage(estimator, n_before, tmp_path):
    def oracle(x, rng):
        return np.sin(x) + 0.01 * rng.normal() if next(is_up) else np.nan

    params = {"budget": 600, "on_failure": "skip", "checkpoint": tmp_path / "run.db"}
    is_up = (call < n_before for call in itertools.count())
    with pytest.raises(OracleError):
        estimate(estimator, oracle, 1.0, **params)
    is_up = itertools.repeat(True)
    result = estimate(estimator, oracle, 1.0, **params)
    assert_close(result, np.cos(1), widest=10)  # An early outage can leave the sum a large bias.
    assert (result.total_stderr < 0.05, result.n_failed) == (True, 0)
    assert_identical(result, Study.load(params["checkpoint"]).result())


@pytest.mark.skipif(sys.version_info < (3, 14), reason="Earlier ones evaluate annotations at once.")
def test_an_annotation_that_only_a_type_checker_knows():
    def oracle(x: Imported, rng: Elsewhere) -> float:  # noqa: F821
        return x + rng.normal()

    assert estimate(BaselineFD, oracle, 1.0, d=1, budget=20, crn=True).value == pytest.approx(1)
