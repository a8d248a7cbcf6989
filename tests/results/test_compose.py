import math
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import (
    PAPER,
    assert_close,
    assert_covers,
    assert_identical,
    estimate,
    every_estimator,
    repeated,
)

import skbv
from skbv import BaselineFD
from skbv.exceptions import BiasModelWarning
from skbv.results import chain_rule
from skbv.results.inference import Inference, QuotientCurve


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def widest(results):
    """The half-width of the widest interval among them."""
    return max(np.max(result.confidence_interval()[1] - result.value) for result in results)


def inference(value, level, stderr=0.0, level_stderr=0.0, **fields):
    value, level = np.array(value, float), np.array(level, float)
    stderr = stderr + 0 * np.nan_to_num(value)
    return Inference(
        value=value,
        stderr=stderr,
        bias=0 * stderr,
        dof=np.full(value.shape, 1e9),
        step=np.ones(value.shape[1]),
        level=level,
        level_stderr=level_stderr + np.zeros_like(level),
        curves=[None] * value.shape[1],
        **{"total_stderr": stderr} | fields,
    )


def ratio(y):
    return y[:1] / y[1]


@pytest.mark.parametrize(("stderr", "dof"), [([[1], [1e-6]], 100), ([[1e-6], [1]], 4)])
def test_the_degrees_of_freedom_are_those_of_the_output_that_makes_the_error(stderr, dof):
    answer = replace(inference([[1], [1]], [1, 1], np.array(stderr)), dof=np.array([[100], [4.0]]))
    assert chain_rule.compose(answer, ratio).dof == pytest.approx(dof, rel=1e-3)


def test_the_errors_are_those_of_a_simulation():
    between = np.array([[1, 0.8], [0.8, 1]])
    slopes, level = np.array([[3.0], [1.0]]), np.array([4.0, 2.0])
    correlations = {
        "output_correlation": between[None],
        "level_correlation": between,
        "level_doubt": np.zeros(2),
    }
    composed = chain_rule.compose(inference(slopes, level, 0.01, 0.02, **correlations), ratio)

    rng = np.random.default_rng(0)
    da, db = rng.multivariate_normal(slopes[:, 0], 0.01**2 * between, 40_000).T
    a, b = rng.multivariate_normal(level, 0.02**2 * between, 40_000).T
    tolerance = 4 / np.sqrt(2 * len(a))
    assert composed.value.item() == pytest.approx(0.5)
    assert composed.stderr.item() == pytest.approx(np.std(da / b - a * db / b**2), rel=tolerance)
    assert composed.level_stderr.item() == pytest.approx(np.std(a / b), rel=tolerance)


def test_noise_may_cancel_but_doubt_about_bias_may_not():
    def difference(**fields):
        answer = inference([[1], [1]], [1, 1], 3.0, total_stderr=np.full((2, 1), 5.0), **fields)
        return chain_rule.compose(answer, np.diff).total_stderr.item()

    alike = np.ones((1, 2, 2))
    assert difference(output_correlation=alike) == pytest.approx(8)
    assert difference(output_correlation=alike, bias_doubt=np.zeros((2, 1))) < 1e-6
    assert difference() == pytest.approx(10)


@pytest.mark.parametrize(("second_bend", "doubt"), [(1, 0), (0.9, 1.83), (-1, 8)])
def test_doubt_cancels_as_far_as_the_outputs_bend_alike(second_bend, doubt):
    steps, ones = np.array([10.0, 20, 40]), np.ones((3, 2))
    curve = QuotientCurve(steps, ones, 1 + np.outer(steps**2, [1, second_bend]), ones, ones)
    fields = {"total_stderr": np.full((2, 1), 5.0), "output_correlation": np.ones((1, 2, 2))}
    answer = replace(inference([[1], [1]], [1, 1], 3.0, **fields), curves=[curve])
    assert chain_rule.compose(answer, np.diff).total_stderr.item() == pytest.approx(doubt, abs=0.01)


def test_an_output_that_is_not_used_cannot_spoil_the_statistic():
    composed = chain_rule.compose(inference([[3], [1], [np.nan]], [4, 2, np.nan], 0.1), ratio)
    assert composed.value.item() == pytest.approx(0.5)
    assert composed.total_stderr.item() == pytest.approx(0.15)


@pytest.mark.parametrize("numerator", [0.0, 5.0])
@pytest.mark.parametrize("z", [0, 0.01, 0.5, 1, 1.3, 1.8, 2.5, 3, 3.5, -2])
def test_a_denominator_near_zero_leaves_the_slope_unbounded(z, numerator):
    def composed(denominator):
        return chain_rule.compose(inference([[1], [1]], [numerator, denominator], 0.1, 1.0), ratio)

    assert composed(z).doubts == [chain_rule.UNSTABLE]
    assert np.isinf(composed(z).total_stderr).all()
    assert not composed(z + 10).doubts


@pytest.mark.slow
def test_a_pole_is_found_however_near_it_is_and_however_the_means_covary():
    rng = np.random.default_rng(0)
    for _ in range(300):
        z, r = rng.choice([-1, 1], 2) * 10 ** rng.uniform(-4, [0.5, 0])
        between = np.eye(3) + r * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
        level = [rng.normal() * 10 ** rng.uniform(-1, 2), z, 1]
        answer = inference(np.ones((3, 1)), level, 0.1, 1.0, level_correlation=between)
        assert chain_rule.compose(answer, ratio).doubts, (level, r)


def test_a_denominator_that_sums_many_outputs_is_watched_too():
    answer = inference(
        np.ones((100, 1)), np.full(100, 0.2), 0.1, 1.0, level_correlation=np.eye(100)
    )
    assert chain_rule.compose(answer, lambda y: 1 / y.sum(keepdims=True)).doubts


@pytest.mark.parametrize("func", [lambda y: y[:1] * y[1], lambda y: y[:1] ** 2, np.diff])
def test_polynomials_of_means_near_zero_are_no_cause_for_doubt(func):
    assert not chain_rule.compose(inference([[1], [2]], [0, 0], 0.1, 1.0), func).doubts


@pytest.mark.parametrize(
    ("func", "level", "truth"),
    [
        (lambda y: y.max(keepdims=True), [0.1, 0], 1),
        (lambda y: y[:1].clip(0), [0.1, 5], 1),
        (lambda y: abs(y[:1] - y[1]), [0.1, 0], 3),
        (lambda y: np.interp(y[:1], [-99, 0, 99], [-99, 0, 130]), [0.1, 5], 130 / 99),
    ],
)
@pytest.mark.slow
def test_a_kink_is_covered_from_either_side(func, level, truth):
    rng, covered, slopes = np.random.default_rng(0), [], np.array([[1.0], [-2.0]])
    apart = {"level_correlation": np.eye(2), "level_is_apart": True}
    for errors in rng.standard_normal((100, 2, 2)):
        answer = inference(slopes + 0.02 * errors[:, :1], level + errors[:, 1], 0.02, 1.0, **apart)
        composed = chain_rule.compose(answer, func)
        assert not composed.doubts
        covered.append(abs(composed.value.item() - truth) < 1.96 * composed.total_stderr.item() < 9)
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(covered))
    far = inference(slopes, [50, 5], 0.02, 1.0, **apart)
    assert chain_rule.compose(far, func).total_stderr.item() < 0.05


def test_a_statistic_that_is_flat_here_is_unsure_near_its_kink():
    composed = chain_rule.compose(inference([[1]], [-1], 0.02, 1.0), lambda y: y.clip(0))
    assert (composed.level.item(), composed.value.item()) == (0, 0)
    assert min(composed.level_stderr.item(), composed.total_stderr.item()) > 0.3


@pytest.mark.parametrize("limits", [np.linspace(1, 4, 4), np.linspace(1, 4, 31)])
@pytest.mark.slow
def test_a_quantile_from_a_distribution_function_is_bounded(limits):
    def below(x, rng):
        return (rng.exponential(x, (len(x), 5))[:, :, None] <= limits).mean(axis=1)

    def quantile(shares):
        return np.interp(0.9, shares, limits)

    ends = [quantile(1 - np.exp(-limits / x)) for x in (1 - 1e-6, 1 + 1e-6)]
    results = repeated(BaselineFD, below, [1.0], 20, d=0.4, budget=2000, vectorized=True)
    slopes = [result.compose(quantile) for result in results]
    assert_covers(slopes, np.diff(ends) / 2e-6)
    assert max(slope.total_stderr.item() for slope in slopes) < 5


@pytest.mark.slow
def test_a_ratios_interval_is_no_wider_than_it_need_be():
    def small_shop(x, rng):
        visits = rng.poisson(8 * np.sqrt(x[:, 0]))
        return {"visits": visits, "sales": rng.binomial(visits, 0.4)}

    options = {"d": 0.3, "budget": 1000, "vectorized": True}
    results = repeated(skbv.TwoDecayWeightedFD, small_shop, [1.0], 400, **options)
    ratios = [result.compose(conversion) for result in results]
    assert_covers(ratios, [0])
    error = np.sqrt(np.mean([ratio.value.item() ** 2 for ratio in ratios]))
    assert np.mean([ratio.total_stderr.item() for ratio in ratios]) < 1.27 * error
    for tied in ({"crn": True}, {"strategy": "forward"}, {"bounds": (1, None)}):
        result = estimate(skbv.RecursiveFD, small_shop, [1.0], **options, **tied)
        assert not result._answers[0].level_is_apart


def test_a_denominator_that_may_be_zero_gets_a_warning():
    def oracle(x, rng):
        return {"cost": 1 + x, "gain": x + rng.standard_normal()}

    result = estimate(BaselineFD, oracle, 0.0, d=1, budget=100)
    with pytest.warns(BiasModelWarning, match="denominator may be zero"):
        both = result.compose(lambda y: {"ratio": y["cost"] / y["gain"], "sum": y.sum()})
    assert np.isinf(both.confidence_interval()[1]).tolist() == [True, False]
    assert both.diagnostics["warning"].str.contains("denominator").tolist() == [True, False]
    with pytest.warns(BiasModelWarning):
        result.compose(lambda y: math.log(y["gain"] ** 2) + math.sqrt(y["gain"] + 0.2))


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
def test_an_exact_function_keeps_its_digits_in_any_unit(unit):
    def oracle(x):
        return unit * np.array([np.sin(x), np.cos(x)])

    result = estimate(BaselineFD, oracle, 0.5, d=1e-5, budget=8)
    tangent = result.compose(lambda y: y[0] / y[1])
    assert tangent.value == pytest.approx(1 / np.cos(0.5) ** 2, rel=1e-8)
    assert tangent.compose(np.arctan).value == pytest.approx(1, rel=1e-8)


def test_an_exact_functions_interval_allows_for_the_chain_rules_own_error():
    result = skbv.gradient(lambda x: [np.sin(x), np.cos(x)], 0.5)
    assert_close(result.compose(lambda y: y[0] / y[1]), 1 / np.cos(0.5) ** 2)


def test_rows_and_labels_carry_over():
    rows = pd.DataFrame({"a": [1, 2], "b": [3, 5]}, ["low", "high"])
    result = estimate(BaselineFD, lambda x: {"u": x[0], "v": x[1]}, rows, d=0.1, budget=16)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        statistics = result.compose(lambda y: {"ratio": y["u"] / y["v"], "area": y.prod()})
    assert statistics.value.loc[("high", "area")].to_dict() == pytest.approx({"a": 5, "b": 2})
    assert statistics.output.value.loc["low", "ratio"] == pytest.approx(1 / 3)
    np.testing.assert_allclose(statistics.elasticities().value.loc["low"], [[1, -1], [1, 1]])


def test_what_cannot_be_composed():
    result = estimate(BaselineFD, lambda x: {"u": x}, 1.0, d=1, budget=8)
    with pytest.raises(ValueError, match="func returned None"):
        result.compose(lambda y: None)
    with pytest.raises(KeyError, match="v"):
        result.compose(lambda y: y["v"])
    with pytest.raises(TypeError, match="func must be a function"):
        result.compose("u")
    with pytest.raises(ValueError, match="needs a gradient"):
        result.elasticities().compose(np.log)
    second = estimate(BaselineFD, np.exp, 1.0, d=1, budget=9, strategy="second")
    with pytest.raises(ValueError, match="needs a gradient"):
        second.compose(np.log)
    with pytest.raises(ValueError, match="first derivatives"):
        skbv.input_uncertainty(second, [1.0])


def test_a_statistic_inherits_only_the_warnings_of_the_outputs_that_it_uses():
    def oracle(x, rng):
        return np.array([x, np.sin(9 * x)]) + 0.01 * rng.standard_normal(2)

    with pytest.warns(BiasModelWarning):
        result = estimate(skbv.TwoDecayWeightedFD, oracle, 0.0, d=1, budget=400)
    table = result.compose(lambda y: [2 * y[0], y.sum()]).diagnostics
    assert table["fits"].tolist() == [True, False]
    assert table["warning"].tolist() == ["", result.diagnostics["warning"][1]]


def shop(x, rng):
    """Busy days sell more, and the two counts move together far more than their ratio does."""
    visits = 100 * np.sqrt(x[:, 0]) * rng.gamma(10, 0.1, len(x))
    return {"visits": visits, "sales": visits / (1 + x[:, 1]) * rng.normal(1, 0.03, len(x))}


def conversion(y):
    return y["sales"] / y["visits"]


SHOP = {"budget": 1000, "vectorized": True, "bounds": (0, None)}


@pytest.mark.parametrize("estimator", [BaselineFD, *(slow(one) for one in PAPER[1:])])
@pytest.mark.parametrize("crn", [False, slow(True)])
def test_a_ratio_is_covered_and_shared_noise_cancels(estimator, crn):
    results = repeated(estimator, shop, [1, 1], 40, d=0.4, crn=crn, **SHOP)
    ratios = [result.compose(conversion) for result in results]
    assert_covers(ratios, [0, -0.25])
    assert_covers([ratio.output for ratio in ratios], 0.5)
    assert np.median([max(widest([one]), widest([one.output])) for one in ratios]) < 0.1
    from_sales_alone = results[0].stderr.loc["sales", 0] / 100
    assert ratios[0].stderr[0] < from_sales_alone / (1 if crn else 3)


@pytest.mark.parametrize("estimator", [skbv.AdaptiveFD, skbv.TwoDecayWeightedFD])
@pytest.mark.parametrize("crn", [False, True])
@pytest.mark.slow
def test_a_ratio_is_covered_when_the_steps_are_chosen(estimator, crn):
    ratios = [r.compose(conversion) for r in repeated(estimator, shop, [1, 1], 8, crn=crn, **SHOP)]
    assert_covers(ratios, [0, -0.25])
    assert_covers([ratio.output for ratio in ratios], 0.5)
    assert max(widest(ratios), widest([ratio.output for ratio in ratios])) < 0.1


def two_policies(x, rng):
    """They share a loud noise, and differ by a small, sharp step."""
    old = np.sin(x[:, 0]) + 0.3 * rng.standard_normal(len(x))
    change = 0.03 * np.tanh(5 * (x[:, 0] - 2) + 0.5) + 0.02 * rng.standard_normal(len(x))
    return {"old": old, "new": old + change}


def gain(y):
    return y["new"] - y["old"]


@pytest.mark.parametrize("estimator", [skbv.AdaptiveFD, skbv.TwoDecayWeightedFD])
@pytest.mark.slow
def test_a_quiet_difference_may_bend_where_its_loud_parts_do_not_seem_to(estimator):
    results = repeated(estimator, two_policies, [2.0], 20, budget=1000, vectorized=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gains = [result.compose(gain) for result in results]
    # The steps suit the loud parts, and hardly resolve the difference.
    assert_covers(gains, [0.15 / np.cosh(0.5) ** 2], widest=0.3)
    is_warned = [not one.diagnostics["fits"].all() for one in gains]
    assert len(caught) == sum(is_warned)
    for result, one in zip(results, gains):
        assert one.value.item() == pytest.approx(gain(result.value.T).item())


@pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")
@pytest.mark.parametrize("estimator", [skbv.AdaptiveFD, skbv.TwoDecayWeightedFD])
def test_a_statistic_is_fitted_itself_beside_fixed_inputs_and_after_pickling(estimator):
    def oracle(x, rng):
        return two_policies(x[:, 1:], rng)

    options = {"budget": 1000, "vectorized": True, "bounds": [(1, 1), (None, None)]}
    result = estimate(estimator, oracle, [1.0, 2.0], **options)
    difference = pickle.loads(pickle.dumps(result)).compose(gain)
    assert_identical(difference, result.compose(gain))
    assert difference.value[0] == difference.total_stderr[0] == 0
    assert difference.total_stderr[1] > 10 * difference.stderr[1]


@every_estimator
def test_a_loaded_study_composes_alike(estimator, tmp_path):
    result = estimate(estimator, shop, [1, 1], checkpoint=tmp_path / "run.db", **SHOP)
    loaded = skbv.Study.load(tmp_path / "run.db").result()
    assert_identical(loaded.compose(conversion), result.compose(conversion))
    assert_identical(loaded.output, result.output)
    pd.testing.assert_frame_equal(loaded.diagnostics, result.diagnostics)
