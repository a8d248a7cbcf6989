import pickle

import numpy as np
import pytest
from helpers import Recording, assert_close, assert_identical, estimate, sine_sum
from hypothesis import given
from hypothesis import strategies as st
from marks import every_estimator, paper_estimators

from skbv import AdaptiveFD, BaselineFD, OracleError, TwoDecayWeightedFD
from skbv.exceptions import FailedRunsWarning
from skbv.strategies import Direct


def flaky(x, rng):
    if rng.random() < 0.1:
        raise TimeoutError
    return sine_sum(x, rng) if rng.random() > 0.05 else np.inf


@every_estimator
def test_the_error_names_the_point_and_carries_what_was_evaluated(estimator):
    oracle = Recording(fail_from=700)
    with pytest.raises(OracleError, match=r"the simulator crashed.* at a=.*, b=") as caught:
        estimate(estimator, oracle, {"a": 1, "b": 2}, budget=1000)
    assert isinstance(caught.value.__cause__, RuntimeError)
    study = pickle.loads(pickle.dumps(caught.value)).study
    told = study.evaluations()[["a", "b"]].to_numpy()
    assert sorted(map(tuple, told)) == sorted(map(tuple, oracle.points))
    assert not study.done


def test_a_rescued_study_resumes_as_a_checkpoint(tmp_path):
    with pytest.raises(OracleError) as caught:
        estimate(AdaptiveFD, Recording(fail_from=700), [1, 2], budget=1000)
    caught.value.study.save(tmp_path / "run.db")
    mended = Recording()
    resumed = estimate(AdaptiveFD, mended, [1, 2], budget=1000, checkpoint=tmp_path / "run.db")
    assert_identical(resumed, estimate(AdaptiveFD, sine_sum, [1, 2], budget=1000))
    assert len(mended.points) == resumed.n_evaluations - 700


def test_values_that_outgrow_memory_are_still_rescued(monkeypatch):
    monkeypatch.setattr("skbv.study.checkpoint.MEMORY_BYTES", 1000)
    oracle = Recording(fail_from=900)
    with pytest.raises(OracleError) as caught:
        estimate(BaselineFD, oracle, np.arange(20.0)[:, None], d=1, budget=100)
    np.testing.assert_array_equal(
        caught.value.study.evaluations()["x0"].sort_values(), np.sort(oracle.points, axis=None)
    )


def test_a_vectorized_call_keeps_its_good_rows():
    def oracle(x):
        return np.where(np.arange(len(x)) == 3, np.nan, x)

    with pytest.raises(OracleError, match="NaN") as caught:
        estimate(BaselineFD, oracle, 1.0, d=1, budget=160, vectorized=True)
    assert caught.value.study.evaluations().index.tolist() == [0, 1, 2, 4, 5, 6, 7, 8, 9]


@every_estimator
@pytest.mark.parametrize("strategy", ["central", "spsa"])
def test_skipping_counts_and_warns_once(estimator, strategy):
    with pytest.warns(FailedRunsWarning, match="tied to the outcome") as warned:
        result = estimate(estimator, flaky, [1, 2], on_failure="skip", strategy=strategy)
    assert len(warned) == 1
    assert result.n_failed / result.n_evaluations == pytest.approx(0.145, abs=0.015)
    assert_close(result, np.cos([1, 2]))
    assert result.total_stderr.max() < 0.1


@given(st.sets(st.integers(0, 199), min_size=1, max_size=60))
@paper_estimators
@pytest.mark.filterwarnings("ignore::skbv.exceptions.FailedRunsWarning")
def test_skipping_keeps_the_sum_and_the_bias_balance(estimator, failing):
    def run(failing):
        calls = iter(range(200))

        def oracle(x, delta):
            return np.nan if next(calls) in failing else 5 + 3 * delta**2

        params = {"strategy": Direct(2, 1), "d": 1, "budget": 200, "on_failure": "skip"}
        return estimate(estimator, oracle, 0.0, **params)

    if not set(range(20)) <= failing:
        assert run(failing).value == pytest.approx(run(set()).value, rel=1e-10)


@pytest.mark.parametrize(
    ("estimator", "params"), [(AdaptiveFD, {}), (TwoDecayWeightedFD, {"d": 0.5})]
)
def test_nan_in_one_output_spoils_only_that_output(estimator, params):
    def oracle(x, rng):
        value = sine_sum(x, rng)
        return [value, value if rng.random() < 0.8 else np.nan, np.nan]

    with pytest.warns(FailedRunsWarning):
        result = estimate(estimator, oracle, 1.0, on_failure="skip", **params)
    assert np.isnan(result.value).tolist() == [False, False, True]
    assert result.stderr[0] < result.stderr[1]
    assert abs(result.value[0] - np.cos(1)) < 5 * result.total_stderr[0] < 0.1


@every_estimator
def test_too_many_failures(estimator):
    def mostly_broken(x, rng):
        return sine_sum(x, rng) if rng.random() < 0.3 else 1 / 0

    with pytest.raises(OracleError, match="Too many failures") as caught:
        estimate(estimator, mostly_broken, 1.0, on_failure="skip")
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_a_hopeless_oracle_does_not_use_up_the_budget():
    oracle = Recording(lambda x, rng: np.nan)
    with pytest.raises(OracleError, match="Too many failures"):
        estimate(BaselineFD, oracle, 1.0, d=1, on_failure="skip")
    assert len(oracle.points) < 500


def test_ctrl_c_while_values_move_to_disk_loses_none(monkeypatch):
    dump, interruptions = pickle.dump, iter([False, True])

    def interrupted_dump(value, file, protocol):
        if next(interruptions, False):
            file.write(pickle.dumps(value, protocol)[:100])
            raise KeyboardInterrupt
        dump(value, file, protocol)

    monkeypatch.setattr("skbv.study.checkpoint.MEMORY_BYTES", 1000)
    monkeypatch.setattr(pickle, "dump", interrupted_dump)
    oracle = Recording()
    with pytest.raises(KeyboardInterrupt) as caught:
        estimate(BaselineFD, oracle, np.arange(20.0)[:, None], d=1, budget=100)
    assert len(caught.value.study.evaluations()) == len(oracle.points) == 400
