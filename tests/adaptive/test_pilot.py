"""What a pilot's rows teach the others. And `min_step`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    PAPER,
    Recording,
    Z,
    assert_close,
    assert_enough_hits,
    estimate,
    every_estimator,
    noisy,
    small_budget,
)
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor

import skbv
from skbv import AdaptiveFD, BaselineFD, TwoDecayWeightedFD

pytestmark = [small_budget, pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")]
ROWS = np.random.default_rng(0).uniform(0.5, 2.5, (300, 2))
SETTINGS = {"budget": 120, "vectorized": True, "random_state": 0}


def waves(x):
    return np.sin(x).sum(axis=-1)


def noisy_waves(x, rng):
    return rng.normal(waves(x), 0.05)


def hits(result, truth, level=0.95, widest=None):
    low, high = map(np.asarray, result.confidence_interval(level))
    assert np.median(high - low) / 2 < (widest or np.abs(truth).max())  # A vast one always covers.
    return ((low <= truth) & (truth <= high)).ravel()


def piloted(oracle, rows=ROWS, estimator=AdaptiveFD, **params):
    return estimator(oracle, **SETTINGS | {"pilot_rows": 10} | params).fit(rows)


@every_estimator
@pytest.mark.slow
def test_rows_after_a_pilot_are_accurate_and_covered(estimator):
    result = piloted(noisy(waves, 0.05), estimator=estimator).estimate()
    assert_enough_hits(hits(result, np.cos(ROWS)), 0.9)
    # The best central difference has 0.021.
    assert np.sqrt(np.mean((result.value - np.cos(ROWS)) ** 2)) < 0.05


def test_digits_lost_in_arithmetic_cost_the_rows_no_more_runs():
    clean, lossy = (piloted(lambda x, c=c: waves(x) + c - c).estimate() for c in (0, 1000))
    assert lossy.n_evaluations < 1.5 * clean.n_evaluations
    assert np.abs(lossy.value - np.cos(ROWS)).max() < 1e-6


@pytest.mark.parametrize(
    "params",
    [
        {"bounds": (0.5, 2.5)},
        {"strategy": "forward"},
        {"strategy": "backward", "bounds": (0.5, 2.5)},
        {"crn": True},
        {"max_step": 0.2},
    ],
    ids=str,
)
@pytest.mark.parametrize("sd", [0, 0.05])
@pytest.mark.slow
def test_learned_steps_keep_to_the_settings(params, sd):
    def oracle(x, rng):
        seen.append(x)
        return waves(x) * rng.normal(1, sd, len(x))

    seen, rows = [], np.vstack([ROWS[:100], [0.5, 2.5]])
    fitted = piloted(oracle, rows, **params)
    for row in rows[-3:]:
        seen.clear()
        fitted.estimate(row)
        points, (low, high) = np.vstack(seen), params.get("bounds", (-np.inf, np.inf))
        assert np.all((low <= points) & (points <= high))
        assert np.abs(points - row).max() <= params.get("max_step", np.inf) * (1 + 1e-9)
        assert params.get("strategy") != "forward" or np.all(points >= row)
    result = fitted.estimate()
    assert_enough_hits(hits(result, np.cos(rows)), 0.9)
    assert np.median(result.total_stderr) < (0.3 if sd else 1e-6)


def test_an_exact_model_takes_few_evaluations_and_few_calls():
    def model(x):
        sizes.append(len(x))
        return 1 / (1 + np.exp(-x @ [1.5, -2]))

    sizes, rows = [], np.random.default_rng(1).standard_normal((5000, 2))
    fitted = piloted(model, rows, budget=10_000)
    sizes.clear()
    result, chance = fitted.estimate(), model(rows)
    truth = np.outer(chance * (1 - chance), [1.5, -2])
    assert result.n_evaluations < 12 * len(rows)
    assert len(sizes) < 50
    np.testing.assert_allclose(result.value, truth, atol=1e-8)
    assert_enough_hits(hits(result, truth), 0.9)


@pytest.mark.parametrize("estimator", [AdaptiveFD, TwoDecayWeightedFD])
@pytest.mark.slow
def test_a_rows_answer_does_not_depend_on_its_company(estimator):
    fitted = piloted(noisy_waves, estimator=estimator, bounds=(0, 3))
    together = fitted.transform(ROWS[:50])
    np.testing.assert_allclose(fitted.transform(ROWS[[7, 3]]), together[[7, 3]], rtol=1e-8)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fitted)).transform(ROWS[:50]), together)
    np.testing.assert_allclose(clone(fitted).fit(ROWS).transform(ROWS[:50]), together)


@pytest.mark.parametrize("rate", [3, 8, 30])
@pytest.mark.parametrize("sd", [0, 0.02])
@pytest.mark.slow
def test_rows_unlike_the_pilots_are_noticed(sd, rate):
    def chirp(x):
        return np.sin(np.where(x[:, 0] > 10, rate, 1) * x[:, 0])

    far = ROWS[:40, :1] + 20
    result = piloted(noisy(chirp, sd), ROWS[:, :1]).estimate(far)
    warned = result.diagnostics["warning"].to_numpy() != ""
    # A row's few noisy runs cannot resolve so short a wave. Its length may then be anywhere below
    # the narrowest step, so the interval scales with the inverse of that step.
    widest = 13 / result.quotients().reset_index()["step"].min() if sd else None
    assert_enough_hits(hits(result, rate * np.cos(rate * far), widest=widest) | warned, 0.95)


@pytest.mark.slow
def test_a_noisier_row_gets_a_wider_interval():
    def oracle(x, rng):
        return waves(x) + np.where(x[:, 0] > 5, 0.25, 0.05) * rng.standard_normal(len(x))

    far = ROWS[:150] + 2 * np.pi
    assert_enough_hits(hits(piloted(oracle).estimate(far), np.cos(far)), 0.9)


@pytest.mark.slow
def test_counts_gaps_text_and_several_outputs():
    def oracle(table, rng):
        size = table["size"].fillna(1) * table["kind"].map({"a": 1, "b": 2})
        return pd.DataFrame({"exact": size**2, "noisy": rng.normal(table["staff"] ** 2, 0.1)})

    table = pd.DataFrame({"size": ROWS[:40, 0], "staff": 3 + np.arange(40) % 4, "kind": "a"})
    table.loc[::7, "size"] = np.nan
    result = piloted(oracle, table, call_with="pandas", integrality=["staff"]).estimate()
    slopes = np.asarray(result)
    np.testing.assert_allclose(slopes[:, 0, 0], 2 * table["size"], rtol=1e-6)
    np.testing.assert_allclose(slopes[:, 1, 1], 2 * table["staff"], atol=0.1)


@pytest.mark.parametrize("pilot_rows", [None, 20])
@pytest.mark.slow
def test_a_tree_model_gives_its_trend(pilot_rows):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((3000, 2))
    model = HistGradientBoostingRegressor(max_depth=3, random_state=0)
    model.fit(rows, rows @ [2, 1] + rng.standard_normal(len(rows)))
    rows = rows[np.abs(rows).max(axis=1) < 1.5]
    slopes = piloted(model.predict, rows, pilot_rows=pilot_rows).transform(rows[:12])
    assert np.median(np.abs(slopes - [2, 1])) < 0.3
    assert np.abs(slopes - [2, 1]).max() < 2


@pytest.mark.parametrize("estimator", PAPER)
@pytest.mark.slow
def test_the_papers_estimators_pay_for_one_pilot(estimator):
    fitted = piloted(noisy(waves, 0.05), estimator=estimator)
    result = fitted.estimate(ROWS[:40])
    assert fitted.n_runs_ == 30  # all of the budget
    assert np.ptp(result.d, axis=0).max() == 0
    assert result.covers_bias
    again = estimator(noisy(waves, 0.05), **SETTINGS | result.params).fit(ROWS[:40]).estimate()
    assert np.all(np.abs(again.value - result.value) < 2 * Z * again.stderr)
    np.testing.assert_allclose(result.risk_ratio, fitted.risk_ratio_, rtol=0.3)  # for fewer runs


@pytest.mark.parametrize("estimator", [AdaptiveFD, BaselineFD])
@pytest.mark.parametrize("share", [0.1, 0.6])
@pytest.mark.slow
def test_a_piloted_run_resumes(estimator, share, tmp_path):
    def run(oracle, **params):
        params |= {"vectorized": False, "budget": 60, "pilot_rows": 6}
        return piloted(oracle, ROWS[:20], estimator, **params).estimate()

    whole, path = Recording(), tmp_path / "run.db"
    expected = run(whole)
    first = Recording(fail_from=int(share * len(whole.points)), error=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        run(first, checkpoint=path)
    np.testing.assert_allclose(run(second := Recording(), checkpoint=path).value, expected.value)
    assert len(first.points) + len(second.points) == len(whole.points)
    np.testing.assert_allclose(skbv.Study.load(path).result().value, expected.value)


def test_bad_settings_are_explained():
    for params, match in [
        ({"pilot_rows": 0}, "pilot_rows=0"),
        ({"pilot_rows": 2.5}, "pilot_rows=2.5"),
        ({"warm_start": "yes"}, "warm_start"),
        ({"min_step": -1}, "min_step=-1"),
        ({"min_step": 2, "max_step": 1}, "min_step=2 is above max_step=1"),
    ]:
        with pytest.raises((ValueError, TypeError), match=match):
            piloted(waves, **params)
    with pytest.raises(ValueError, match="oracle=None"):
        piloted(None)
    with pytest.raises(ValueError, match=r"below min_step=0\.5"):
        BaselineFD(waves, d=0.1, min_step=0.5).fit(1.0)


@every_estimator
@pytest.mark.parametrize("strategy", ["central", "forward", "spsa", "hessian"])
@pytest.mark.parametrize("sd", [0, 0.001])
@pytest.mark.slow
def test_no_input_moves_by_less_than_min_step(estimator, strategy, sd):
    oracle, x = Recording(noisy(waves, sd)), np.array([0.7, 2.0])
    params = {"strategy": strategy, "min_step": [0.3, 0.05], "budget": 400, "random_state": 0}
    estimator(oracle, **params).fit(x).estimate()
    moves = np.abs(oracle.points - x)
    assert np.all((moves == 0) | (moves >= np.array([0.3, 0.05]) * (1 - 1e-6)))


def test_a_bound_forces_a_step_below_min_step():
    """One step cannot tell whether the bounds are poles, so the interval allows for both."""
    result = skbv.gradient(np.exp, 0.5, bounds=(0.4, 0.6), min_step=1, budget=50)
    assert 0.05 < result.step < 0.1
    assert_close(result, np.exp(0.5))


def test_a_value_may_be_corrected_after_a_piloted_row_went_on_alone():
    study = piloted(waves, budget=60).study(ROWS[0])

    def values_for(asked):
        return pd.Series(waves(asked.drop(columns="seed").to_numpy()), asked.index)

    right = values_for(study.ask())
    study.tell(right + (right.index == right.index.max()))
    later = study.ask()
    assert len(later)
    study.tell(values_for(later))
    study.tell(right, replace=True)
    while not study.done:
        study.tell(values_for(study.ask()))
    np.testing.assert_allclose(np.ravel(study.result().value), np.cos(ROWS[0]), rtol=1e-6)


def test_a_finely_rounded_function_keeps_its_digits_after_a_pilot():
    result = piloted(lambda x: np.round(waves(x), 4), pilot_rows=3).estimate()
    assert_enough_hits(hits(result, np.cos(ROWS)), 0.95)
    assert np.abs(result.value - np.cos(ROWS)).max() < 0.03
    assert np.median(result.total_stderr) < 0.02


def test_an_oracle_with_other_outputs_than_at_the_pilot_is_refused():
    def oracle(x, rng):
        return noisy_waves(x, rng)[:, None].repeat(n_outputs, axis=1)

    n_outputs = 2
    fitted = piloted(oracle, ROWS[:5], pilot_rows=1)
    n_outputs = 3
    with pytest.raises(skbv.exceptions.OracleOutputError, match="gave 3 outputs, but 2"):
        fitted.estimate()


def test_a_forward_piloted_row_turns_round_only_at_a_bound():
    oracle = Recording(noisy_waves)
    fitted = piloted(oracle, ROWS[:5], pilot_rows=2, strategy="forward", bounds=(0, 3))
    oracle.points.clear()
    x = np.array([1.0, 3.0])
    assert_close(fitted.estimate(x), np.cos(x))
    assert np.all(np.sign(np.vstack(oracle.points) - x) != [-1, 1])


@pytest.mark.parametrize("estimator", [AdaptiveFD, BaselineFD])
@pytest.mark.parametrize("budget", [40, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("f", "rows"),
    [
        (np.sin, np.linspace(3, 13, 60)),
        (lambda x: np.tanh(x - 10), np.linspace(6, 14, 60)),
        (lambda x: x / (x + 0.5), np.geomspace(0.01, 100, 60)),
    ],
    ids=["sine", "sigmoid", "saturation"],
)
def test_rows_that_bend_within_the_reach_are_covered(f, rows, budget, estimator):
    """The rows of a table may step far, and some bend much sooner than the pilot's typical row."""
    rows = rows[:, None]
    params = {"budget": budget, "pilot_rows": 8, "vectorized": True, "bounds": (0, None)}
    result = estimate(estimator, noisy(lambda x: f(x[:, 0]), 0.05), rows, **params)
    truth, (low, high) = f(rows + 1e-20j).imag / 1e-20, result.confidence_interval()
    assert_enough_hits((low <= truth) & (truth <= high), 0.95)
    assert np.median(high - low) / 2 < 4 / budget**0.5


def test_a_constant_output_beside_a_noisy_one_along_random_directions():
    def oracle(x, rng):
        return np.column_stack([noisy(np.sin)(x, rng).sum(axis=1), np.full(len(x), 3.5)])

    params = {"strategy": "spsa", "vectorized": True, "budget": 2000}
    result = estimate(TwoDecayWeightedFD, oracle, [1.0, 2.0], **params)
    assert_close(result, [np.cos([1, 2]), [0, 0]])
