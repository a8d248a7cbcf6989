"""Many rows at once: shared calls, blocks, and what they keep."""

import sqlite3
import warnings
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from helpers import assert_identical, estimate, small_budget
from hypothesis import given
from hypothesis import strategies as st
from marks import paper_estimators

import skbv
from skbv import AdaptiveFD, BaselineFD, OracleError, RecursiveFD, Study
from skbv.estimators.blocks import WeightedRows
from skbv.exceptions import BiasModelWarning, FailedRunsWarning

pytestmark = [small_budget, pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")]
X = np.random.default_rng(0).uniform(0, 2, (40, 3))


def mean(x):
    a, b, c = np.transpose(x)
    return np.sin(a) * b + c * c * c


def noisy(x, rng):
    return mean(x) + 0.1 * rng.standard_normal(np.shape(x)[:-1])


def two_outputs(x, seed):
    y = noisy(x, np.random.default_rng(seed))
    return {"y": y, "square": y * y}


class Counting:
    def __init__(self, oracle=mean, most=np.inf, error=RuntimeError):
        self.oracle, self.most, self.error, self.sizes = oracle, most, error, []

    def __call__(self, x):
        if sum(self.sizes) >= self.most:
            raise self.error("the simulator is down")
        self.sizes.append(len(np.atleast_2d(x)))
        return self.oracle(x)


@pytest.fixture
def row_by_row(monkeypatch):
    def run(*args, **params):
        with monkeypatch.context() as patch:
            patch.setattr("skbv.estimators.blocks._FEWEST_ROWS", np.inf)
            return estimate(*args, **params)

    return run


def assert_same(result, other):
    """But for rounding."""
    tables = [
        lambda r: r.to_frame(),
        lambda r: r.output.to_frame(),
        lambda r: r.diagnostics,
        lambda r: r.quotients(),
        lambda r: pd.DataFrame(np.ravel(r.covariance)),
        lambda r: pd.DataFrame(np.ravel(r.risk_ratio)),
    ]
    for table in tables:
        pd.testing.assert_frame_equal(table(result), table(other), rtol=1e-6, atol=1e-6)
    assert (result.n_evaluations, result.n_failed) == (other.n_evaluations, other.n_failed)


@paper_estimators
@pytest.mark.parametrize(
    ("oracle", "params"),
    [
        (noisy, {"budget": 6}),
        (noisy, {"budget": 600, "vectorized": True}),
        (noisy, {"budget": 90, "strategy": "forward", "crn": True, "vectorized": True}),
        (noisy, {"budget": 90, "strategy": "hessian"}),
        (noisy, {"budget": 90, "bounds": (0, 2)}),
        (lambda x: np.round(mean(x), 1), {"budget": 600, "vectorized": True}),
    ],
)
def test_a_block_gives_what_each_row_would_alone(estimator, oracle, params, row_by_row):
    together = estimate(estimator, oracle, X, d=0.1, **params)
    assert len(together._answers.parts) < len(X)
    assert_same(together, row_by_row(estimator, oracle, X, d=0.1, **params))


def test_a_block_takes_one_sided_steps_beside_a_whole_number(row_by_row):
    params = {"d": 0.1, "budget": 60, "strategy": "forward", "integrality": [False, True, False]}
    x = np.where([False, True, False], X.round(), X)
    assert_same(*(run(RecursiveFD, noisy, x, **params) for run in (estimate, row_by_row)))


@pytest.mark.slow
def test_a_block_with_several_outputs_and_a_fixed_input_composes(row_by_row):
    params = {"d": 0.2, "budget": 60, "crn": True, "bounds": [None, (1, 1), None]}
    x = np.where([False, True, False], 1, X)
    results = [run(RecursiveFD, two_outputs, x, **params) for run in (estimate, row_by_row)]
    assert_same(*results)
    assert_same(*(result.elasticities() for result in results))
    assert_same(*(result.average(by=np.arange(40) % 3) for result in results))
    products = (result.compose(lambda y: y["y"] * y["square"]).to_frame() for result in results)
    pd.testing.assert_frame_equal(*products, rtol=1e-5)


@given(st.lists(st.integers(0, 39), min_size=1, max_size=60))
@pytest.mark.slow
def test_a_rows_answer_does_not_depend_on_its_company(rows):
    fd = BaselineFD(noisy, d=0.1, budget=12, bounds=(0, 2), vectorized=True, random_state=0).fit(X)
    np.testing.assert_allclose(fd.transform(X[rows]), fd.transform(X)[rows], rtol=1e-12)


@pytest.mark.parametrize(
    ("estimator", "params"),
    [(BaselineFD, {"d": 0.1}), (BaselineFD, {"d": 0.1, "strategy": "spsa"}), (AdaptiveFD, {})],
)
def test_rows_share_the_calls_of_a_vectorized_oracle(estimator, params):
    params, together, alone = params | {"budget": 60, "vectorized": True}, Counting(), Counting()
    result = estimate(estimator, together, X[:32], **params)
    for row in (0, 31):
        own = estimator(alone, random_state=0, **params).fit(X[:32]).estimate(X[row])
        np.testing.assert_allclose(result.value[row], own.value, rtol=1e-12)
    assert len(together.sizes) < 32 * len(alone.sizes) / 2 / 4
    assert 0 <= sum(together.sizes) - result.n_evaluations <= 12  # those that are replayed
    assert sum(together.sizes) <= 32 * 60


@pytest.mark.slow
def test_rows_share_tasks_and_keep_their_own_noise():
    params = {"d": 0.1, "budget": 12, "strategy": "spsa"}
    result = estimate(BaselineFD, lambda x, rng: x[0] + rng.normal(), X, n_jobs=2, **params)
    assert_identical(result, estimate(BaselineFD, lambda x, rng: x[0] + rng.normal(), X, **params))


def test_one_rows_exception_costs_no_other_row_its_values():
    def oracle(x):
        if (x[:, 0] == X[7, 0] + 0.1 * 10 ** (-1 / 6)).any() and next(failures, False):
            raise ValueError
        return mean(x)

    failures = iter([True, True])  # the shared call, and then one of the row's own
    with pytest.warns(FailedRunsWarning):
        result = estimate(
            BaselineFD, oracle, X, d=0.1, budget=60, vectorized=True, on_failure="skip"
        )
    assert 0 < result.n_failed <= 8
    said = result.diagnostics["warning"].str.contains("failed").groupby("row").any()
    assert said[said].index.tolist() == [7]


def test_a_warning_names_the_first_rows_and_counts_the_rest():
    with pytest.warns(BiasModelWarning, match=r"^Row 0: (.*\n){4}Row 4: .*\n\(35 more"):
        estimate(BaselineFD, mean, X, d=0.1, budget=12, vectorized=True)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("kept_in", ["checkpoint", "study"])
def test_blocks_resume_without_repeating_an_evaluation(vectorized, kept_in, tmp_path):
    params, path = {"d": 0.1, "budget": 30, "vectorized": vectorized}, tmp_path / "run.db"
    first, second, third = Counting(most=500), Counting(), Counting()
    with pytest.raises(OracleError) as caught:
        estimate(
            RecursiveFD, first, X, checkpoint=path if kept_in == "checkpoint" else None, **params
        )
    caught.value.study.save(path)
    assert len(Study.load(path).evaluations()) == sum(first.sizes)
    result = estimate(RecursiveFD, second, X, checkpoint=path, **params)
    assert sum(first.sizes + second.sizes) == 30 * len(X)
    assert_same(result, estimate(RecursiveFD, mean, X, **params))
    assert_same(result, Study.load(path).result())
    estimate(RecursiveFD, third, X, checkpoint=path, **params | {"budget": 42})
    assert sum(third.sizes) == 12 * len(X)


def test_a_checkpoint_of_blocks_has_no_record_for_each_row(tmp_path):
    params = {"d": 0.1, "budget": 12, "vectorized": True, "checkpoint": tmp_path / "run.db"}
    result, again = estimate(BaselineFD, Counting(), X, **params), Counting()
    assert_identical(result, estimate(BaselineFD, again, X, **params))
    with closing(sqlite3.connect(params["checkpoint"])) as db:
        assert (again.sizes, db.execute("SELECT count(*) FROM batches").fetchone()) == ([], (1,))


def test_values_told_for_a_block_are_taken_up(tmp_path):
    params = {"d": 0.1, "budget": 6, "checkpoint": tmp_path / "run.db"}
    with pytest.raises(OracleError):
        estimate(BaselineFD, Counting(most=100), X, **params)
    study, rest = Study.load(params["checkpoint"]), Counting()
    asked = study.ask(50)
    study.tell(pd.Series(mean(asked[["x0", "x1", "x2"]].to_numpy()), asked.index))
    study.save(params["checkpoint"])
    result = estimate(BaselineFD, rest, X, **params)
    assert sum(rest.sizes) == 240 - 150
    assert_same(result, estimate(BaselineFD, mean, X, d=0.1, budget=6))


@pytest.mark.parametrize("path", [None, "run.db"])
def test_rows_that_a_design_does_not_settle_go_on_alone(path, tmp_path, monkeypatch):
    params = {"d": 0.1, "budget": 30, "checkpoint": path and tmp_path / path}
    expected, infer = estimate(RecursiveFD, mean, X, d=0.1, budget=30), WeightedRows.infer
    monkeypatch.setattr(WeightedRows, "infer", lambda *a: (infer(*a)[0], X[:, 0] < 1))
    oracle = Counting()
    for _ in range(2 if path else 1):
        result = estimate(RecursiveFD, oracle, X, **params)
        assert_same(result, expected)
    assert len(result._answers.parts) > (X[:, 0] >= 1).sum()
    assert sum(oracle.sizes) == 30 * len(X)


@pytest.mark.parametrize("x", [X[0], X[:3], X])
@pytest.mark.parametrize("vectorized", [False, True])
def test_runs_lost_to_an_outage_are_made_again(x, vectorized, tmp_path):
    params = {"d": 0.1, "budget": 120, "on_failure": "skip", "vectorized": vectorized}
    with pytest.raises(OracleError, match="Too many failures"):
        estimate(BaselineFD, Counting(most=30), x, checkpoint=tmp_path / "run.db", **params)
    with warnings.catch_warnings():
        warnings.simplefilter("error", FailedRunsWarning)
        result = estimate(BaselineFD, mean, x, checkpoint=tmp_path / "run.db", **params)
    assert_same(result, estimate(BaselineFD, mean, x, **params))


def test_a_long_table_is_shown_by_its_ends():
    x = pd.DataFrame({"a": np.arange(500.0)})
    result = estimate(BaselineFD, lambda x: x[:, 0] ** 2, x, d=0.5, budget=2, vectorized=True)
    assert repr(result).split()[-6:-3] == ["499", "a", "998"]


def test_progress_counts_every_evaluation_of_a_block(capsys):
    skbv.BaselineFD(mean, d=0.1, budget=10, progress=True).fit(X).estimate()
    assert "240/240" in capsys.readouterr().err
