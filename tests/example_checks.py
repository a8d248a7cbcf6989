"""What each example must print, against answers that are known without it."""

import re

import numpy as np
from scipy import integrate, stats

import skbv


def numbers(printed, label):
    """Those on the first line that holds `label`, after it."""
    line = next(line for line in printed.splitlines() if label in line).partition(label)[2]
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", line)]


def assert_near(truth, value, low, high, *, widest):
    """Two half-widths of a 95% interval are about four standard errors."""
    assert low <= value <= high
    assert abs(value - truth) <= high - low <= widest


def queue(printed, widest):
    for label, truth in zip(["arrival", "service"], np.asarray(skbv.problems.queue().gradient)):
        assert_near(truth, *numbers(printed, label)[:3], widest=widest)


def ciw_tuning(printed):
    triage, doctor, *_ = numbers(printed, "Rates")
    assert 1 <= triage <= 15
    assert 2 < doctor <= 15  # patients arrive at the rate 2, so the starting rate is too slow


def coco_suite(printed):
    (ratio,) = re.findall(r"Against CMA-ES at .*: (\S+) times", printed)
    assert float(ratio) < 1
    assert "skbv ends worse than it began in 0 of 2" in printed


def dask_cluster(printed):
    value, _, low, high = numbers(printed.splitlines()[-1], "x")
    assert_near(np.cos(1), value, low, high, widest=1)


def density_at_a_point(printed):
    for name in ("BaselineFD", "TwoDecayWeightedFD", "AdaptiveFD"):
        assert_near(stats.gamma(3).pdf(2), *numbers(printed, name), widest=0.05)


def likelihood_errors(printed):
    table = printed.partition("standard errors")[2]
    for name, truth in {"mean": 10, "spread": 0.8}.items():
        estimate, simulated, closed_form = numbers(table, name)
        assert abs(simulated / closed_form - 1) < 0.03
        assert abs(estimate - truth) < 4 * simulated < 0.5


def optimization_loop(printed):
    for label in ("skbv.minimize", "BFGS with jac", "Adam with jac"):
        np.testing.assert_allclose(numbers(printed, label), [0, 1], atol=0.3)


def pandas_sensitivity(printed):
    def sold(price):
        return integrate.quad(stats.gamma(9, scale=2000 / 9 / price**1.5).sf, 0, 120)[0]

    assert_near((sold(6.01) - sold(5.99)) / 0.02, *numbers(printed, "sold   price"), widest=15)


def quantlib_greeks(printed):
    for greek in ("delta", "vega", "rho", "gamma"):
        *estimate, analytic = numbers(printed, greek)
        assert_near(analytic, *estimate, widest=analytic)


def sklearn_pipeline(printed):
    assert numbers(printed, "and gradients")[0] > max(0.9, *numbers(printed, "alone"))


def time_grid(printed):
    *estimate, exact = numbers(printed, "Extrapolated")
    assert_near(exact, *estimate, widest=0.4)
    assert numbers(printed, "same cost")[0] > exact + 0.3


CHECKS = {
    "ciw_queue": lambda printed: queue(printed, widest=0.3),
    "queue_gradient": lambda printed: queue(printed, widest=0.03),
} | {
    check.__name__: check
    for check in (
        ciw_tuning,
        coco_suite,
        dask_cluster,
        density_at_a_point,
        likelihood_errors,
        optimization_loop,
        pandas_sensitivity,
        quantlib_greeks,
        sklearn_pipeline,
        time_grid,
    )
}
