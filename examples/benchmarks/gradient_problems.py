"""One-dimensional problems whose mean and noise are known, for scoring gradient estimators."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit
from scipy.stats import norm

import skbv

POSITIVE = (0.0, np.inf)
QUEUE = skbv.problems.queue()


@dataclass(frozen=True)
class Problem:
    oracle: Callable  # (points, rng) -> one noisy value for each point
    mean: Callable
    variance: Callable
    x: float
    bounds: tuple[float, float] | None = None
    crn = False

    @property
    def room(self):
        low, high = self.bounds or (-np.inf, np.inf)
        return min(self.x - low, high - self.x)

    @property
    def slope(self):
        h = 1e-5 * (abs(self.x) if self.bounds else max(abs(self.x), 1))
        if not self.bounds and 1e-7 < abs(self.x) < 1e-3:  # x may be in tiny units
            h = 1e-3 * abs(self.x)
        low, high = self.mean(np.array([self.x - h, self.x + h]))
        return (high - low) / (2 * h)

    def quotient_variance(self, steps):
        return (self.variance(self.x + steps) + self.variance(self.x - steps)) / (4 * steps**2)

    def best_central_mse(self, budget):
        """The yardstick: a central difference at the best step in hindsight."""
        x, reach = self.x, 0.999 * min(self.room, 30 * max(abs(self.x), 1))
        h = np.geomspace(1e-7 * reach, reach, 3000)
        with np.errstate(over="ignore"):
            bias = (self.mean(x + h) - self.mean(x - h)) / (2 * h) - self.slope
            noise = self.quotient_variance(h) / (budget // 2)
        # The running maximum gives no credit for a step at which the bias happens to cross zero.
        return float(np.min(np.maximum.accumulate(bias**2) + noise))


def gaussian(mean, sd, x, bounds=None):
    def oracle(x, rng):
        return mean(x) + sd * rng.standard_normal(np.shape(x))

    return Problem(oracle, mean, lambda x: sd**2, x, bounds)


def heavy_tailed(mean, scale, x):
    def oracle(x, rng):
        return mean(x) + scale * rng.standard_t(3, np.shape(x))

    return Problem(oracle, mean, lambda x: 3 * scale**2, x)


def queue(column, other_rate):
    return Problem(
        lambda x, rng: QUEUE.oracle(_rates(x, column, other_rate), rng),
        lambda x: QUEUE.mean(_rates(x, column, other_rate)),
        lambda x: np.exp(_queue_log_variance(column, other_rate)(np.log(x))),
        4.0,
        POSITIVE,
    )


def _rates(x, column, other_rate):
    return np.insert(np.full((len(x), 1), other_rate), column, x, axis=1)


@cache
def _queue_log_variance(column, other_rate):
    grid, spread = np.geomspace(0.004, 8, 30), []
    for x in grid:
        rates = _rates(np.full(50_000, x), column, other_rate)
        spread.append(QUEUE.oracle(rates, np.random.default_rng(1)).var())
    return CubicSpline(np.log(grid), np.log(spread))


def call():
    option = skbv.problems.european_option(90.0, rate=0.0)

    def variance(x):
        z = (np.log(x / 100) - 0.02) / 0.2
        square = x**2 * np.exp(0.04) * norm.cdf(z + 0.4) - 200 * x * norm.cdf(z + 0.2)
        return square + 1e4 * norm.cdf(z) - option.mean(x) ** 2

    return Problem(option.oracle, option.mean, variance, option.x, POSITIVE)


def bernoulli(chance, x, bounds=None, oracle=None):
    oracle = oracle or (lambda x, rng: rng.random(np.shape(x)) < chance(x))
    return Problem(oracle, chance, lambda x: chance(x) * (1 - chance(x)), x, bounds)


def standard():
    """Sixteen fixed problems, each hard in its own way."""
    digital = skbv.problems.digital_option(rate=0.0)
    return {
        "sine": gaussian(np.sin, 0.3, 1.0),
        "exp": gaussian(np.exp, 1.0, 1.0),
        "log": gaussian(np.log, 0.1, 2.0, POSITIVE),
        "runge": gaussian(lambda x: 1 / (1 + 25 * x**2), 0.05, 0.3),
        "quintic": gaussian(lambda x: 1 - 6 * x + 36 * x**2 - 53 * x**3 + 22 * x**5, 0.2, 0.0),
        "fast wave": gaussian(lambda x: np.sin(60 * x), 0.2, 1.0),
        "huge units": gaussian(lambda x: 1e6 * np.tanh(x / 1e4), 1e5, 3e3),
        "tiny units": gaussian(lambda x: 1e-3 * x / (x + 1e-6), 1e-5, 2e-6, POSITIVE),
        "near zero": gaussian(lambda x: np.sin(x) + np.cos(2 * x), 0.1, 1e-6),
        "kink nearby": gaussian(lambda x: np.abs(x - 1.3) + 0.5 * np.sin(x), 0.1, 1.0),
        "faint noise": gaussian(lambda x: np.exp(np.sin(x)), 1e-5, 0.5),
        "heavy tails": heavy_tailed(np.arctan, 0.1, 0.3),
        "queue arrival": queue(0, 4.0),
        "queue service": queue(1, 4.0),
        "call delta": call(),
        "digital delta": bernoulli(digital.mean, digital.x, POSITIVE, digital.oracle),
    }


def random(seed):
    """One problem from each of nineteen families, with its constants drawn from the seed."""
    rng = np.random.default_rng(seed)
    uniform = rng.uniform

    def spread(low, high):
        return float(np.exp(uniform(np.log(low), np.log(high))))

    speed, phase, rate, width = spread(0.3, 40), uniform(0, 6), spread(0.5, 2), spread(0.1, 3)
    power, order, shift = rng.choice([0.5, -1, 1.5, -0.5]), rng.choice([1, 2, 3]), uniform(0.3, 2)
    unit, corner = spread(1e-3, 1e5), 2 + rng.choice([-1, 1]) * uniform(0.15, 0.6)
    small = spread(1e-3, 0.15)

    def softplus(x):
        return np.logaddexp(0, rate * x)

    def count(x):
        return 10 * rate * x / np.sqrt(1 + x)

    def excess(x):
        z = (x - 5) / rate
        return rate * (z * norm.cdf(z) + norm.pdf(z))

    def excess_variance(x):
        return (x - 5) * excess(x) + rate**2 * norm.cdf((x - 5) / rate) - excess(x) ** 2

    families = {
        "wave": (lambda x: np.cos(speed * x + phase), spread(0.03, 0.4), uniform(0.5, 3)),
        "decay": (lambda x: np.exp(-rate * (x - 1)), spread(0.02, 0.4), uniform(0.7, 1.5)),
        "power": (lambda x: x**power, spread(0.02, 0.2), uniform(0.7, 3), POSITIVE),
        "bump": (lambda x: np.exp(-(((x - 1) / width - 0.7) ** 2)), spread(0.02, 0.2), 1.0),
        "peak": (lambda x: 1 / (1 + ((x - 2) / width + shift) ** 2), spread(0.01, 0.1), 2.0),
        "polynomial": (np.polynomial.Polynomial(rng.normal(0, 3, 6)), spread(0.1, 1), 0.5),
        "logistic": (lambda x: expit(x / unit), spread(0.01, 0.1), unit * uniform(0.1, 2)),
        "dose": (lambda x: 1 / (1 + (unit / x) ** order), 0.03, unit * spread(0.4, 3), POSITIVE),
        "at zero": (lambda x: np.exp(rate * x) / (1 + x * x), 0.1, rng.choice([0, 1e-8, 1e-4])),
        "kink": (lambda x: 2 * np.maximum(x - corner, 0) + np.cos(0.7 * x), 0.08, 2.0),
        "faint": (lambda x: np.log(2 + np.sin(x)) + 0.1 * x * x, spread(1e-7, 1e-3), phase - 3),
    }
    return {name: gaussian(*parts) for name, parts in families.items()} | {
        "heavy": heavy_tailed(lambda x: np.sqrt(1 + x * x), 0.08, uniform(0.3, 1.5)),
        "skewed": Problem(
            lambda x, rng: rng.exponential(softplus(x)),
            softplus,
            lambda x: softplus(x) ** 2,
            uniform(0, 1),
        ),
        "coin": bernoulli(lambda x: expit(rate * (x - 3) - shift), 3.0),
        "count": Problem(lambda x, rng: rng.poisson(count(x)), count, count, 2 * shift, POSITIVE),
        "queue": queue(int(rng.integers(2)), uniform(2, 6)),
        "excess": Problem(
            lambda x, rng: np.maximum(rng.normal(x - 5, rate), 0),
            excess,
            excess_variance,
            5 + rate * uniform(-0.8, 0.8),
            POSITIVE,
        ),
        "small rate": Problem(
            lambda x, rng: rng.exponential(1 / x),
            lambda x: 1 / x,
            lambda x: x**-2.0,
            small,
            POSITIVE,
        ),
        "small root": gaussian(np.sqrt, 0.3 * rate * np.sqrt(small), small, POSITIVE),
    }
