"""Problems for ``crn=True``: row i of a call draws the same numbers whatever the point."""

import zlib
from dataclasses import dataclass

import numpy as np
from gradient_problems import POSITIVE, Problem, queue
from scipy import special
from scipy.stats import norm


@dataclass(frozen=True)
class PairedProblem(Problem):
    crn = True

    def quotient_variance(self, steps):
        """Simulated at a few steps, since pairing has no formula."""
        grid, variances = np.geomspace(self.x / 50, steps[-1], 16), []
        for h in grid:
            high, low = (
                1.0 * self.oracle(np.full(100_000, x), np.random.default_rng(0))
                for x in (self.x + h, self.x - h)
            )
            variances.append(np.var((high - low) / (2 * h)) + 1e-300)
        # Below those steps jumps are too rare to measure, and a smooth run has little to gain.
        return np.exp(np.interp(np.log(steps), np.log(grid), np.log(variances), left=np.inf))


def call(x, paths, inputs):
    """`inputs` maps x to the spot and the volatility."""

    def oracle(x, rng):
        spot, volatility = inputs(x)
        growth = np.exp(volatility * rng.standard_normal((len(x), paths)).T - volatility**2 / 2)
        return np.maximum(spot * growth - 100, 0).mean(axis=0)

    def mean(x):
        spot, volatility = inputs(x)
        z = np.log(spot / 100) / volatility + volatility / 2
        return spot * norm.cdf(z) - 100 * norm.cdf(z - volatility)

    return PairedProblem(oracle, mean, None, x, POSITIVE)


def random(seed):
    """Runs that are smooth in x, runs that jump, and runs that pairing helps only in part."""
    uniform = np.random.default_rng(seed).uniform
    spot, volatility, rate = uniform(85, 120), uniform(0.08, 0.4), 10 ** uniform(-2, 0.5)
    other = queue(seed % 2, uniform(2, 6))

    def normal(x, rng):
        return rng.standard_normal(len(x))

    def unpaired(x, rng):
        return np.random.default_rng([rng.integers(2**32), zlib.crc32(x.tobytes())])

    def sales(x):
        return 50 * -np.expm1(-x / 50)

    families = {
        "lifetime": (lambda x, rng: rng.exponential(size=len(x)) / x, lambda x: 1 / x, rate),
        "sales": (lambda x, rng: np.minimum(rng.exponential(50, len(x)), x), sales, spot / 2),
        "growth": (
            lambda x, rng: np.exp(x * normal(x, rng)),
            lambda x: np.exp(x * x / 2),
            volatility,
        ),
        "breakdown": (
            lambda x, rng: rng.exponential(size=len(x)) < x,
            lambda x: -np.expm1(-x),
            rate,
        ),
        "penalty": (
            lambda x, rng: (
                np.sqrt(x) * (1 + 0.3 * normal(x, rng)) + (rng.exponential(size=len(x)) < x)
            ),
            lambda x: np.sqrt(x) - np.expm1(-x),
            rate,
        ),
        "partly paired": (
            lambda x, rng: np.log1p(x) + normal(x, rng) + 0.05 * normal(x, unpaired(x, rng)),
            np.log1p,
            rate,
        ),
    }
    return {
        **{
            name: PairedProblem(f, mean, None, x, POSITIVE)
            for name, (f, mean, x) in families.items()
        },
        "wave": PairedProblem(
            lambda x, rng: np.sin(x + normal(x, rng)),
            lambda x: np.sin(x) / np.exp(0.5),
            None,
            rate / 3,
        ),
        "threshold": PairedProblem(
            lambda x, rng: normal(x, rng) < x, special.ndtr, None, volatility
        ),
        "delta": call(spot, 1, lambda x: (x, volatility)),
        "vega": call(volatility, 1, lambda x: (spot, x)),
        "vega, 30 paths": call(volatility, 30, lambda x: (spot, x)),
        "queue": PairedProblem(other.oracle, other.mean, None, other.x, POSITIVE),
    }
