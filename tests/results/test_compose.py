import math
import pickle
import warnings
from functools import partial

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
from scipy import stats

import skbv
from skbv import BaselineFD
from skbv.exceptions import BiasModelWarning


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def widest(results):
    """The half-width of the widest interval among them."""
    return max(np.max(result.confidence_interval()[1] - result.value) for result in results)


def told(values_at, n_runs, d=1e-4):
    """A gradient at 0, from the values at each point x of the run with a given number."""
    study = BaselineFD(None, d=d, budget=2 * n_runs, on_failure="skip").study(0.0)
    while not study.done:
        points = study.ask()
        values = values_at(points[["x"]].to_numpy(), points.index.to_numpy() // 2)
        study.tell(dict(zip(points.index, values)))
    return study.result()


def measured(slopes, means, stderr=0.1, mean_stderr=1.0, correlation=None, n_runs=20):
    """A gradient whose slopes, means and standard errors are exactly these."""
    k = len(means)
    draws = np.random.default_rng(0).standard_normal((n_runs, 2 * k))
    white = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(n_runs * (n_runs - 1))
    root = np.linalg.cholesky(np.eye(k) if correlation is None else correlation)
    of_means, of_slopes = (part @ root.T for part in np.hsplit(white, 2))
    means, slopes = means + mean_stderr * of_means, slopes + stderr * of_slopes
    return told(lambda x, run: means[run] + x * slopes[run], n_runs)


def ratio(y):
    return y[0] / y[1]


def is_unbounded(result, func):
    """Whether compose warns of a pole. It must do so just when the interval is infinite."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        composed = result.compose(func)
    has_warned = any("denominator may be zero" in str(one.message) for one in caught)
    assert np.isinf(composed.confidence_interval()[1]) == has_warned
    return has_warned


@pytest.mark.filterwarnings("ignore::skbv.exceptions.FailedRunsWarning")
@pytest.mark.parametrize("loud", [0, 1])
def test_the_degrees_of_freedom_are_those_of_the_output_that_makes_the_error(loud):
    def values_at(x, run):
        values = (
            1 + x + np.random.default_rng(0).normal(0, np.roll([1e-2, 1e-8], loud), (len(x), 2))
        )
        values[run >= 5, 1] = np.nan
        return values

    def quantile(result):
        return (result.confidence_interval()[1] - result.value) / result.total_stderr

    result = told(values_at, 100, d=1)
    assert quantile(result)[0] < 2 < stats.t.ppf(0.975, 5) < quantile(result)[1]
    assert quantile(result.compose(ratio)) == pytest.approx(quantile(result)[loud], rel=1e-3)


@pytest.mark.slow
def test_the_errors_are_those_of_a_simulation():
    between, slopes, means = np.array([[1, 0.8], [0.8, 1]]), [3, 1], [4, 2]
    composed = measured(slopes, means, 0.01, 0.02, between, n_runs=20_000).compose(ratio)

    rng = np.random.default_rng(0)
    da, db = rng.multivariate_normal(slopes, 0.01**2 * between, 40_000).T
    a, b = rng.multivariate_normal(means, 0.02**2 * between, 40_000).T
    tolerance = 4 / np.sqrt(2 * len(a))
    assert composed.value == pytest.approx(0.5)
    assert composed.stderr == pytest.approx(np.std(da / b - a * db / b**2), rel=tolerance)
    assert composed.output.total_stderr == pytest.approx(np.std(a / b), rel=tolerance)


@pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")
@pytest.mark.parametrize(("second_bend", "share"), [(1, 0), (0.9, np.sqrt(1 / 19)), (-1, 1)])
def test_noise_cancels_but_the_error_of_the_bias_only_as_far_as_outputs_bend_alike(
    second_bend, share
):
    """The steps are far too wide for the wave, so nearly all the error is that of the bias."""

    def oracle(x, rng):
        return np.sin(9 * x) * np.array([1, second_bend]) + 1e-3 * rng.standard_normal()

    result = estimate(skbv.TwoDecayWeightedFD, oracle, 0.0, d=1, budget=400)
    difference = result.compose(lambda y: y[1] - y[0])
    if second_bend == 1:
        assert difference.stderr < 1e-6 * result.stderr[0]
    assert difference.total_stderr / result.total_stderr.sum() == pytest.approx(share, abs=0.01)


@pytest.mark.filterwarnings("ignore::skbv.exceptions.SkbvWarning")
def test_an_output_that_is_not_used_cannot_spoil_the_statistic():
    def oracle(x, rng, third):
        return np.array([4 + 3 * x, 2 + x, third]) + 0.01 * rng.standard_normal(3)

    spoilt, whole = (
        estimate(BaselineFD, partial(oracle, third=third), 0.0, d=0.1, budget=40, on_failure="skip")
        for third in (np.nan, 1.0)
    )
    pd.testing.assert_frame_equal(spoilt.compose(ratio).to_frame(), whole.compose(ratio).to_frame())
    assert_close(spoilt.compose(ratio), 0.5)


@pytest.mark.parametrize("numerator", [0.0, 5.0])
@pytest.mark.parametrize("z", [0, 1e-12, 1e-7, 0.01, 0.5, 1, 1.3, 1.8, 2.5, 3, 3.5, -2])
def test_a_denominator_near_zero_leaves_the_slope_unbounded(z, numerator):
    assert is_unbounded(measured([1, 1], [numerator, z]), ratio)
    assert not is_unbounded(measured([1, 1], [numerator, z + 10]), ratio)


@pytest.mark.parametrize("means", [[-0.01, 0.38], [0.006, 0.235], [-0.004, -0.129]])
def test_a_pole_is_found_where_the_ratio_is_steepest_along_its_numerator(means):
    assert is_unbounded(measured([1, 1], means), ratio)


@pytest.mark.slow
def test_a_pole_is_found_however_near_it_is_and_however_the_means_covary():
    rng = np.random.default_rng(0)
    for _ in range(300):
        z, r = rng.choice([-1, 1], 2) * 10 ** rng.uniform(-4, [0.5, 0])
        between = np.eye(3) + r * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
        means = [rng.normal() * 10 ** rng.uniform(-1, 2), z, 1]
        assert is_unbounded(measured([1, 1, 1], means, correlation=between), ratio), (means, r)


def test_a_denominator_that_sums_many_outputs_is_watched_too():
    result = measured(np.ones(100), np.full(100, 0.2), n_runs=250)
    assert is_unbounded(result, lambda y: 1 / y.sum())


@pytest.mark.parametrize("func", [np.prod, lambda y: y[0] ** 2, lambda y: y[1] - y[0]])
def test_polynomials_of_means_near_zero_are_no_cause_for_doubt(func):
    assert not is_unbounded(measured([1, 2], [0, 0]), func)


@pytest.mark.parametrize(
    ("func", "means", "truth"),
    [
        (np.max, [0.1, 0], 1),
        (lambda y: max(y[0], 0), [0.1, 5], 1),
        (lambda y: abs(y[0] - y[1]), [0.1, 0], 3),
        (lambda y: np.interp(y[0], [-99, 0, 99], [-99, 0, 130]), [0.1, 5], 130 / 99),
    ],
)
@pytest.mark.slow
def test_a_kink_is_covered_from_either_side(func, means, truth):
    rng, covered, slopes = np.random.default_rng(0), [], np.array([1.0, -2.0])
    for errors in rng.standard_normal((100, 2, 2)):
        composed = measured(slopes + 0.02 * errors[:, 0], means + errors[:, 1], 0.02).compose(func)
        assert not composed.diagnostics["warning"].item()
        covered.append(abs(composed.value - truth) < 1.96 * composed.total_stderr < 9)
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(covered))
    assert measured(slopes, [50, 5], 0.02).compose(func).total_stderr < 0.05


def test_a_statistic_that_is_flat_here_is_unsure_near_its_kink():
    composed = measured([1, 0], [-1, 5], 0.02).compose(lambda y: max(y[0], 0))
    assert (composed.output.value, composed.value) == (0, 0)
    assert min(composed.output.total_stderr, composed.total_stderr) > 0.3


@pytest.mark.slow
def test_past_the_limit_on_pairs_of_outputs_the_worst_correlation_is_assumed():
    def difference(k):
        oracle = lambda x, rng: np.full(k, x + rng.standard_normal())  # noqa: E731
        result = estimate(BaselineFD, oracle, 0.0, d=1, budget=8)
        return result.compose(lambda y: y[1] - y[0]).stderr / result.stderr[0]

    assert difference(2) < 1e-6
    assert difference(2049) == pytest.approx(2)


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


@pytest.mark.parametrize(
    "tied", [{}, {"crn": True}, {"strategy": "forward"}, {"bounds": (1, None)}]
)
def test_the_errors_of_the_means_are_added_in_full_if_they_may_go_with_the_slopes(tied):
    def oracle(x, rng):
        return x * (1 + 0.1 * rng.standard_normal())

    result = estimate(BaselineFD, oracle, 1.0, d=0.5, budget=400, **tied)
    mean = result.output
    from_slope, from_mean = mean.value * result.total_stderr, mean.total_stderr * result.value
    expected = from_slope + from_mean if tied else np.hypot(from_slope, from_mean)
    assert result.compose(lambda y: y**2 / 2).total_stderr == pytest.approx(expected, rel=1e-4)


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
