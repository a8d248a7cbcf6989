"""What the user can tell the step choice: x_scale, integrality and max_rounds."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import (
    Recording,
    assert_close,
    assert_enough_hits,
    assert_honest,
    estimate,
    hits_of,
    noisy,
    repeated,
    small_budget,
)

from skbv import AdaptiveFD, TwoDecayWeightedFD

pytestmark = [small_budget, pytest.mark.filterwarnings("error::skbv.exceptions.BiasModelWarning")]
both_kinds = pytest.mark.parametrize("estimator", [AdaptiveFD, TwoDecayWeightedFD])


def sines(x):
    return np.sin(x).sum(axis=-1)


@both_kinds
def test_x_scale_sets_the_first_steps(estimator):
    x, scales = {"a": 2000.0, "b": 0.001}, {"b": 50.0, "a": 0.01}
    study = estimator(None, x_scale=scales, budget=400, random_state=0).study(x)
    study.tell(study.ask()["seed"] / 2**31)  # these repeats at x show that there is noise
    asked = study.ask()
    for name, scale in scales.items():
        assert scale / 10 < (asked[name] - x[name]).abs().max() < 3 * scale


@both_kinds
def test_x_scale_makes_a_small_budget_do_where_x_misleads(estimator):
    oracle = noisy(lambda x: np.sin(x - 1e6), 0.05)
    with warnings.catch_warnings(action="ignore"):  # assert_honest counts them
        results = repeated(estimator, oracle, 1e6, 20, budget=30, x_scale=1)
    assert_honest(results, 1)
    assert np.median([abs(result.value - 1) for result in results]) < 0.1


@pytest.mark.parametrize(
    ("estimator", "x_scale"), [(AdaptiveFD, 0.01), (AdaptiveFD, 100), (TwoDecayWeightedFD, 100)]
)
@pytest.mark.slow
def test_a_hint_a_hundred_times_off_is_no_limit(estimator, x_scale):
    settings = {"budget": 1000, "x_scale": x_scale, "vectorized": True}
    with warnings.catch_warnings(action="ignore"):  # a small pilot may not get down in time
        results = repeated(estimator, noisy(np.sin, 0.05), 1.0, 60, **settings)
    assert_honest(results, np.cos(1))
    assert_enough_hits(hits_of(results, np.cos(1), 0.95), 0.95)
    assert np.quantile([result.total_stderr for result in results], 0.9) < 0.05


def test_the_forms_of_x_scale_agree():
    x = pd.Series({"a": 1.0, "b": 2.0})
    values = [
        estimate(AdaptiveFD, noisy(sines), x, budget=60, x_scale=form).value.tolist()
        for form in (0.5, [0.5, 0.5], {"b": 0.5, "a": 0.5}, pd.Series(0.5, ["b", "a"]), {"a": 0.5})
    ]
    assert values[0] == values[1] == values[2] == values[3] != values[4]


@both_kinds
@pytest.mark.parametrize("x_scale", [0, -1, np.inf, np.nan, [1, 2, 3], "wide", {"c": 1}], ids=str)
def test_a_bad_x_scale_is_refused(estimator, x_scale):
    with pytest.raises(ValueError, match="x_scale"):
        estimate(estimator, noisy(sines), {"a": 1.0, "b": 2.0}, x_scale=x_scale)


def cost(x):
    """Of the servers, a count, and of their rate."""
    servers, rate = np.transpose(x)
    return 30 / (servers * rate) + servers


def cost_slopes(servers, rate, below=1, above=1):
    change = cost([servers + above, rate]) - cost([servers - below, rate])
    return [change / (below + above), -30 / (servers * rate**2)]


@both_kinds
@pytest.mark.parametrize(
    ("strategy", "crn"), [(None, False), (None, True), ("forward", False), ("spsa", False)]
)
@pytest.mark.slow
def test_a_count_is_evaluated_whole_and_its_slope_is_a_difference(estimator, strategy, crn):
    oracle = Recording(noisy(cost, 0.02))
    params = {"integrality": [True, False], "bounds": (1, None), "budget": 800, "crn": crn}
    result = estimate(
        estimator, oracle, [3, 2.0], **params, **{"strategy": strategy} if strategy else {}
    )
    servers, rates = np.transpose(oracle.points)
    assert np.all(servers % 1 == 0)
    assert np.any(rates % 1)
    assert_close(result, cost_slopes(3, 2.0, below=strategy != "forward"))
    assert result.total_stderr[0] < 0.04  # the derivative is 0.2 away


@both_kinds
@pytest.mark.parametrize(
    ("bounds", "below", "above"),
    [((3, 9), 0, 1), ((1, 3), 1, 0), ((2.5, 4.5), 0, 1), ((2, 4), 1, 1)],
)
def test_a_count_on_a_bound_is_one_sided(estimator, bounds, below, above):
    oracle = Recording(noisy(lambda n: cost([n, 2.0]), 0.02))
    result = estimate(estimator, oracle, 3, integrality=True, bounds=bounds, budget=300)
    assert set(np.ravel(oracle.points)) <= set(range(int(np.ceil(bounds[0])), int(bounds[1]) + 1))
    assert_close(result, cost_slopes(3, 2.0, below, above)[0])
    assert result.total_stderr < 0.02


@both_kinds
@pytest.mark.parametrize("f", [lambda n: n**3, lambda n: n % 3 / 7], ids=["cube", "saw"])
def test_without_noise_the_difference_is_exact(estimator, f):
    result = estimate(estimator, f, 4, integrality=True, budget=1000)
    assert result.value == pytest.approx((f(5) - f(3)) / 2, rel=1e-7)


@pytest.mark.slow
def test_a_count_that_is_rough_from_one_number_to_the_next():
    oracle = noisy(lambda n: n / 10 + (n % 3 == 0), 0.1)
    results = repeated(AdaptiveFD, oracle, 20, 40, integrality=True, budget=400, vectorized=True)
    assert_honest(results, 0.6)
    assert np.median([result.total_stderr for result in results]) < 0.02


def test_a_large_count_takes_wider_whole_steps():
    oracle = Recording(noisy(np.sqrt, 0.5))
    result = estimate(AdaptiveFD, oracle, 10_000, integrality=True, bounds=(0, None), budget=400)
    assert np.all(np.mod(oracle.points, 1) == 0)
    assert_close(result, 0.005)
    assert result.total_stderr < 0.5 / np.sqrt(400) / 50  # that of steps of 1, over 50


def test_counts_stay_whole_among_many_inputs():
    x, whole = np.arange(20.0, 32), np.arange(12) % 2 == 0
    oracle = Recording(noisy(lambda x: np.log(x).sum(), 0.05))
    result = estimate(AdaptiveFD, oracle, x, integrality=whole, bounds=(1, None), budget=600)
    assert np.all(np.array(oracle.points)[:, whole] % 1 == 0)
    assert_close(result, np.where(whole, np.log((x + 1) / (x - 1)) / 2, 1 / x))


@pytest.mark.parametrize("whole", [[True, False], [True, True]], ids=str)
def test_a_hessian_in_counts_is_made_of_differences(whole):
    oracle = Recording(noisy(lambda x: x[0] ** 3 * x[1] ** 2 / 10, 0.01))
    result = estimate(AdaptiveFD, oracle, [3, 2], strategy="hessian", integrality=whole, budget=600)
    assert np.all(np.array(oracle.points)[:, whole] % 1 == 0)
    mixed = (4**3 - 2**3) / 2 * 4 / 10
    assert_close(result, [[7.2, mixed], [mixed, 5.4]])
    assert result.total_stderr.max() < 0.05


@both_kinds
def test_keywords_get_ints(estimator):
    def oracle(servers, rate, rng):
        assert type(servers) is int
        return cost([servers, rate]) + 0.02 * rng.standard_normal()

    params = {"call_with": "keywords", "bounds": (1, None), "budget": 200}
    result = estimate(
        estimator, oracle, {"rate": 2.0, "servers": 3}, integrality=["servers"], **params
    )
    assert_close(result, cost_slopes(3, 2.0)[::-1])


@both_kinds
@pytest.mark.parametrize(
    ("x", "integrality", "message"),
    [
        ({"servers": 2.5, "rate": 2.0}, ["servers"], r"servers.* is 2\.5.*whole number.*Round it"),
        ([[2, 1.5], [2.25, 1.5]], [True, False], r"is 2\.25.*whole number"),
        ({"servers": 2, "rate": 2.0}, ["server"], "integrality names 'server'"),
        ([2, 2], [True, False, True], "integrality must be True or False for each of the 2"),
    ],
)
def test_bad_integrality_is_refused_before_any_evaluation(estimator, x, integrality, message):
    oracle = Recording()
    with pytest.raises(ValueError, match=message):
        estimate(estimator, oracle, x, integrality=integrality)
    assert not oracle.points


def in_rounds(estimator, x, mean=sines, sd=0.05, **params):
    """The result of a study, and how often it had to be asked."""
    study, n_rounds = estimator(None, random_state=0, **params).study(x), 0
    while not study.done:
        asked, n_rounds = study.ask(), n_rounds + 1
        noise = [np.random.default_rng(seed).normal(0, sd) for seed in asked["seed"]]
        study.tell(pd.Series(mean(asked.drop(columns="seed").to_numpy()) + noise, asked.index))
    return study.result(), n_rounds


@both_kinds
@pytest.mark.parametrize(
    ("max_rounds", "p", "params"),
    [(2, 1, {}), (4, 1, {}), (3, 6, {}), (4, 2, {"crn": True}), (2, 4, {"strategy": "spsa"})],
    ids=str,
)
def test_max_rounds_limits_the_rounds(estimator, max_rounds, p, params):
    x = np.linspace(0.5, 2.5, p)
    result, n_rounds = in_rounds(estimator, x, max_rounds=max_rounds, budget=200 * p, **params)
    assert n_rounds <= max_rounds
    assert_close(result, np.cos(x))
    assert result.total_stderr.max() < 0.5 / max_rounds


def test_one_round_spends_the_budget_at_once():
    result, n_rounds = in_rounds(AdaptiveFD, [1.0, 2.0], max_rounds=1, budget=400)
    assert n_rounds == 1
    assert result.n_evaluations > 380
    assert_close(result, np.cos([1, 2]))


def test_one_round_of_joint_runs_without_noise():
    x, params = np.array([0.3, 2.2]), {"strategy": "spsa", "budget": 400, "max_rounds": 1}
    assert_close(in_rounds(AdaptiveFD, x, sd=0, **params)[0], np.cos(x))


@pytest.mark.parametrize("max_rounds", [1, 2, 3])
def test_a_hessian_in_few_rounds(max_rounds):
    params = {"strategy": "hessian", "budget": 600, "max_rounds": max_rounds}
    result, n_rounds = in_rounds(AdaptiveFD, [1.0, 2.0], lambda x: np.sin(x.sum(axis=1)), **params)
    assert n_rounds <= max_rounds
    assert_close(result, np.full((2, 2), -np.sin(3)), widest=1)
    assert result.total_stderr.max() < 1 / max_rounds


@both_kinds
def test_without_max_rounds_there_are_more(estimator):
    assert in_rounds(estimator, [1.0], budget=200)[1] > 2


@both_kinds
@pytest.mark.parametrize("max_rounds", [0, -1, 2.5, "few"])
def test_a_bad_max_rounds_is_refused(estimator, max_rounds):
    with pytest.raises((TypeError, ValueError), match="max_rounds"):
        estimate(estimator, noisy(np.sin), 1.0, max_rounds=max_rounds)
