"""Oracles and statistical assertions that the tests share."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import skbv

PAPER = [skbv.BaselineFD, skbv.RecursiveFD, skbv.AveragedFD, skbv.TwoDecayWeightedFD]
ALL = [*PAPER, skbv.AdaptiveFD]
GRADIENT_STRATEGIES = [
    "central",
    "forward",
    "backward",
    "spsa",
    "spsa_one_measurement",
    "gaussian",
    "sphere",
]
# A correct implementation fails one statistical assertion for about one seed in 10,000.
FALSE_ALARM = 1e-4
Z = stats.norm.isf(FALSE_ALARM / 2)
LEVELS = 0.8, 0.95, 0.99

every_estimator = pytest.mark.parametrize("estimator", ALL)
paper_estimators = pytest.mark.parametrize("estimator", PAPER)
small_budget = pytest.mark.filterwarnings("ignore::skbv.exceptions.CalibrationWarning")


def noisy(mean, sd=0.1):
    """An oracle, plain or vectorized as `mean` is, with Gaussian noise."""

    def oracle(x, rng):
        value = mean(x)
        return value + sd * rng.standard_normal(np.shape(value))

    return oracle


def sine_sum(x, rng):
    return np.sum(np.sin(x)) + 0.1 * rng.standard_normal()


def seeded_sine_sum(x, seed):
    return sine_sum(x, np.random.default_rng(seed))


class Recording:
    """Wraps an oracle of (x, rng), keeping the points. It raises from call `fail_from` on."""

    def __init__(self, oracle=sine_sum, fail_from=None, error=RuntimeError):
        self.oracle, self.fail_from, self.error = oracle, fail_from, error
        self.points = []

    def __call__(self, x, rng):
        if self.fail_from is not None and len(self.points) >= self.fail_from:
            raise self.error("the simulator crashed")
        self.points.append(np.copy(x))
        return self.oracle(x, rng)


def estimate(estimator, oracle, x, **params):
    return estimator(oracle, **{"random_state": 0} | params).fit(x).estimate()


def repeated(estimator, oracle, x, repeats, **params):
    fitted = estimator(oracle, **params).fit(x)
    return [fitted.estimate(random_state=seed) for seed in range(repeats)]


def assert_informative(results, truth, widest=None):
    """Every entry's median 95% half-width is at most `widest`, since a vast interval always covers.

    The default is the size of the largest true entry, whose sign the interval must then tell, or 1
    if all are 0. A test of a case that the data cannot settle says how wide it may be.
    """
    low, high = np.moveaxis([result.confidence_interval(0.95) for result in results], 1, 0)
    widths = np.median(high - low, axis=0) / 2
    widest = widest or np.nanmax(np.abs(np.asarray(truth, float))) or 1
    assert not np.any(widths > widest), f"A half-width is {np.nanmax(widths):.3g} > {widest:.3g}."


def assert_close(result, truth, widest=None):
    """Within the result's own interval, at the level of a false alarm, which is not too wide."""
    low, high = map(np.asarray, result.confidence_interval(1 - FALSE_ALARM))
    assert np.all((low <= np.asarray(truth)) & (np.asarray(truth) <= high)), (result, truth)
    assert_informative([result], truth, widest)


def assert_covers(results, truth, rate=0.95, widest=None):
    """The 95% intervals cover no less often than `rate` allows, by the binomial distribution."""
    hits = hits_of(results, truth, 0.95, widest).sum(axis=0)
    assert np.all(hits >= stats.binom.ppf(FALSE_ALARM, len(results), rate)), hits


def hits_of(results, truth, level, widest=None):
    assert_informative(results, truth, widest)
    low, high = np.moveaxis([result.confidence_interval(level) for result in results], 1, 0)
    return (low <= np.asarray(truth)) & (np.asarray(truth) <= high)


def assert_enough_hits(hits, level):
    least = stats.binom.ppf(FALSE_ALARM, np.size(hits), level)
    assert np.sum(hits) >= least, f"{np.sum(hits)} of {np.size(hits)} cover at {level:.0%}"


def assert_honest(results, truth, widest=None):
    """Pooled over entries, intervals of each level cover, unless they come with a warning."""
    fits = np.reshape([r.diagnostics["fits"] for r in results], (-1, *np.shape(results[0].value)))
    assert fits.mean() > 0.5, "Warnings on everything are no use."
    for level in LEVELS:
        hits = hits_of(results, truth, level, widest) | ~fits
        # A Hessian's mixed entries count once.
        is_hessian = hits.ndim == 3 and np.array_equal(truth, np.transpose(truth))
        assert_enough_hits(hits[:, *np.triu_indices(len(truth))] if is_hessian else hits, level)


def root_mean_square_error(results, truth):
    return np.sqrt(np.mean([(np.asarray(r.value) - truth) ** 2 for r in results], axis=0))


def assert_mean(samples, expected):
    stderr = np.std(samples, ddof=1, axis=0) / np.sqrt(len(samples))
    assert np.all(np.abs(np.mean(samples, axis=0) - expected) <= Z * stderr)


def assert_identical(result, other):
    pd.testing.assert_frame_equal(result.to_frame(), other.to_frame(), check_exact=True)
    assert (result.n_evaluations, result.n_failed) == (other.n_evaluations, other.n_failed)
