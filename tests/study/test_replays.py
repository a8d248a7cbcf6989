"""What replaying a point finds: an edited oracle, and rows that depend on each other."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import assert_identical, estimate
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import skbv
from skbv import AdaptiveFD, BaselineFD, CheckpointError, OracleError, TwoDecayWeightedFD
from skbv.evaluation.replay import PROOF, differs, has_changed

pytestmark = pytest.mark.filterwarnings("ignore::skbv.exceptions.SkbvWarning")
X = pd.DataFrame(np.random.default_rng(0).uniform(5, 15, (12, 2)), columns=["a", "b"])
FRAMES = {"vectorized": True, "call_with": "pandas", "budget": 200}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.db"


def line(slope):
    return lambda x, rng: slope * x + rng.normal(0, 0.01, np.shape(x))


def exact_line(x, slope):
    return slope * x


class Line:
    def __init__(self, slope):
        self.slope = slope

    def __call__(self, x, seed):
        return self.slope * x + seed % 100 / 1e4


def line_of_settings(slope):
    settings = {"slope": slope}
    return lambda x, rng: settings["slope"] * x + rng.normal(0, 0.01, np.shape(x))


def line_of_list(slope):
    slopes = [slope]
    return lambda x, rng: slopes[0] * x + rng.normal(0, 0.01, np.shape(x))


def line_of_a_notebooks_class(slope):
    cell = {"__name__": "__main__"}
    exec(f"class Line:\n    def at(self, x): return {slope} * x", cell)
    exec("def oracle(x, rng): return Line().at(x)", cell)
    return cell["oracle"]


LINES = [line, Line, line_of_settings, line_of_list, line_of_a_notebooks_class]


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("x", [0.0, 1.0])
@pytest.mark.parametrize("make", [*LINES, lambda slope: partial(exact_line, slope=slope)])
def test_a_checkpoint_of_an_edited_oracle_is_refused(make, x, vectorized, path):
    params = {"budget": 100, "vectorized": vectorized, "checkpoint": path}
    result, before = skbv.gradient(make(2), x, **params), path.read_bytes()
    with pytest.raises(CheckpointError, match="oracle has changed"):
        skbv.gradient(make(5), x, **params | {"budget": 200})
    assert path.read_bytes() == before
    assert_identical(skbv.gradient(make(2), x, **params), result)


def test_a_checkpoint_of_a_model_that_was_fitted_again_is_refused(path):
    rows, model = X.to_numpy(), LinearRegression()
    skbv.gradient(model.fit(rows, X.a).predict, rows, vectorized=True, checkpoint=path)
    with pytest.raises(CheckpointError, match="oracle has changed"):
        skbv.gradient(model.fit(rows, X.b).predict, rows, vectorized=True, checkpoint=path)


@pytest.mark.parametrize("kept_in", ["checkpoint", "study"])
def test_mending_a_crash_costs_one_replay_once(kept_in, path):
    calls = []

    def broken(x, rng):
        calls.append(x)
        return line(2)(x, rng) if len(calls) <= 30 else 1 / 0

    def mended(x, rng):
        calls.append(x)
        return line(2)(x, rng)

    params = {"d": 0.5, "budget": 100}
    with pytest.raises(OracleError) as caught:
        estimate(BaselineFD, broken, 1.0, checkpoint=path if kept_in != "study" else None, **params)
    caught.value.study.save(path)
    for _ in range(2):
        result = estimate(BaselineFD, mended, 1.0, checkpoint=path, **params)
    assert len(calls) == 100 + 1 + 1  # the crash, and the replay
    assert_identical(result, estimate(BaselineFD, line(2), 1.0, **params))


@pytest.mark.parametrize("noise", ["normal", "coin"])
def test_an_edit_to_an_oracle_with_noise_of_its_own_is_not_refused(noise, path):
    rng = np.random.default_rng(0)
    draw = rng.normal if noise == "normal" else lambda: rng.random() < 0.3
    for edit in range(20):
        oracle = partial(lambda x, edit: x + draw(), edit=edit)
        result = estimate(BaselineFD, oracle, 1.0, d=1, budget=40, checkpoint=path)
    assert result.n_evaluations == 40


@pytest.mark.parametrize("chance", [0.02, 0.2, 0.5])
def test_noise_passes_for_a_change_no_more_often_than_stated(chance):
    rng, n = np.random.default_rng(0), 500

    def draw():
        return (rng.random((1, 1)) < chance).astype(float)

    n_false = sum(has_changed(((draw, draw()) for _ in range(99)), 2) for _ in range(n))
    assert n_false / n < 3.0**-2 + 3 * np.sqrt(0.1 / n)
    assert has_changed(((lambda: np.ones((1, 1)), np.zeros((1, 1))) for _ in range(PROOF)), PROOF)


@given(st.integers(0, 2**32), st.sampled_from([1e-9, 1.0, 1e9]))
def test_summing_in_another_order_is_no_difference(seed, unit):
    terms = (unit * np.random.default_rng(seed).normal(size=(8, 300))).astype(np.float32)
    one, other = (np.cumsum(t, axis=1)[:, -1:].astype(float) for t in (terms, terms[:, ::-1]))
    assert not differs(one, other).any()
    assert differs(one, other + 0.1 * unit).all()


DEPENDENT = {
    "lag": lambda t: 2 * t.a + t.a.shift(fill_value=10) + t.b,
    "sorted": lambda t: t.sort_values("a", ignore_index=True).eval("a * a + b"),
    "rolling": lambda t: t.a.rolling(3, min_periods=1).mean() * t.b,
    "centred": lambda t: (t.a - t.a.mean()) * t.b,
}


@pytest.mark.parametrize("estimator", [AdaptiveFD, TwoDecayWeightedFD])
@pytest.mark.parametrize("kind", DEPENDENT)
def test_rows_that_depend_on_each_other_are_refused(kind, estimator):
    with pytest.raises(OracleError, match="depends on the other points"):
        estimate(estimator, DEPENDENT[kind], X, **FRAMES)


def test_a_lag_is_found_at_one_point_too():
    with pytest.raises(OracleError, match="depends on the other points"):
        estimate(AdaptiveFD, DEPENDENT["lag"], X.iloc[0], **FRAMES)


def rounded_by_batch(x):
    weights = np.linspace(-1, 1, 200, dtype=np.float32)[:: 1 if len(x) < 8 else -1]
    terms = np.sin(x.a.to_numpy(np.float32)[:, None] * weights) + x.b.to_numpy(np.float32)[:, None]
    return np.cumsum(terms, axis=1)[:, -1] - np.float32(200) * x.b.to_numpy(np.float32)


OWN_RNG = np.random.default_rng(0)
INDEPENDENT = {
    "exact": lambda t: np.sin(t.a) * t.b,
    "float32": rounded_by_batch,
    "noisy": lambda t: t.a + OWN_RNG.normal(size=len(t)),
    "counts": lambda t: OWN_RNG.poisson(abs(t.a) / 50),
}


@pytest.mark.parametrize("estimator", [AdaptiveFD, BaselineFD])
@pytest.mark.parametrize("kind", INDEPENDENT)
def test_other_oracles_pass_within_their_budget(kind, estimator):
    sizes = []

    def oracle(table):
        sizes.append(len(table))
        return INDEPENDENT[kind](table)

    result = estimate(estimator, oracle, X[:3], **FRAMES)
    assert result.n_evaluations <= sum(sizes) <= 3 * 200


def test_a_fitted_estimator_is_checked_once():
    sizes = []
    fitted = AdaptiveFD(lambda t: sizes.append(len(t)) or t.a * t.b, **FRAMES).fit(X)
    n_first = fitted.estimate().n_evaluations
    assert n_first < sum(sizes) <= n_first + 16
    sizes.clear()
    assert fitted.estimate().n_evaluations == n_first == sum(sizes)


def test_a_failed_run_keeps_its_points_after_paying_for_replays():
    points = []

    def oracle(table):
        if len(points) > 150:
            raise KeyboardInterrupt
        values = table.a + OWN_RNG.normal(size=len(table))
        points.extend(zip(table.a, values))
        return values

    with pytest.raises(KeyboardInterrupt) as caught:
        estimate(AdaptiveFD, oracle, X[:1], **FRAMES)
    kept = caught.value.study.evaluations()
    assert set(zip(kept.a, kept.value)) < set(points)
    assert len(kept) >= len(points) - 24


@pytest.mark.parametrize("estimator", [AdaptiveFD, partial(BaselineFD, d=0.1)])
def test_a_model_that_takes_rows_is_told_to_be_vectorized(estimator):
    model = LogisticRegression().fit(X.to_numpy(), X.a > 10)
    with pytest.raises(OracleError, match="set vectorized=True") as caught:
        estimate(estimator, model.predict_proba, X.to_numpy(), budget=40)
    assert "tied" not in str(caught.value)


def test_a_category_that_is_moved_is_named_as_the_cause():
    levels = (X > 10).astype(float)
    model = make_pipeline(OneHotEncoder(), LinearRegression()).fit(levels, X.a)
    with pytest.raises(OracleError, match=r"works at x itself.* category"):
        estimate(BaselineFD, model.predict, levels, d=0.1, **FRAMES)
