"""Noisy objectives whose mean is known, for scoring optimizers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, stats

import skbv

QUEUE = skbv.problems.queue()
DEMAND = np.array([20.0, 50.0, 100.0, 400.0, 1000.0])


@dataclass(frozen=True)
class Problem:
    oracle: Callable  # (x, rng) -> one noisy value
    mean: Callable
    x0: list[float]
    bounds: list[tuple[float, float]]

    @cached_property
    def minimum(self):
        low, high = np.transpose(self.bounds)
        return optimize.minimize(
            lambda u: self.mean(low + u * (high - low)),
            (self.x0 - low) / (high - low),
            bounds=[(0, 1)] * len(low),
            jac="3-point",
            options={"ftol": 1e-15, "gtol": 1e-12},
        ).fun

    def gap(self, x):
        """The share of the starting optimality gap that is left at x."""
        start = self.mean(np.array(self.x0, dtype=float))
        return max((self.mean(np.asarray(x)) - self.minimum) / (start - self.minimum), 1e-10)


def gaussian(mean, sd, x0, bounds):
    return Problem(lambda x, rng: mean(x) + sd * rng.standard_normal(), mean, x0, bounds)


def newsvendor_mean(x):
    z = (x - DEMAND) / (0.25 * DEMAND)
    short = 0.25 * DEMAND * (stats.norm.pdf(z) - z * stats.norm.sf(z))
    return np.sum((x - DEMAND + 5 * short) / DEMAND)


def newsvendor(x, rng):
    demand = rng.normal(DEMAND, 0.25 * DEMAND)
    return np.sum((x - demand + 5 * np.maximum(demand - x, 0)) / DEMAND)


def queue_cost(x):
    return 0.02 * x[1] ** 2 - 0.6 * np.log(x[0])


def standard():
    rotation, stiffness = stats.ortho_group.rvs(8, random_state=0), np.geomspace(1, 100, 8)
    return {
        "quartic 1": gaussian(lambda x: x[0] ** 4 + x[0] ** 2, 1.0, [2.0], [(-3, 5)]),
        "rosenbrock 2": gaussian(optimize.rosen, 0.1, [-1.2, 1.0], [(-2, 2)] * 2),
        "ellipsoid 8": gaussian(
            lambda x: stiffness @ (rotation @ (x - 0.3)) ** 2, 1.0, [2.0] * 8, [(-3, 3)] * 8
        ),
        "softplus 30": gaussian(
            lambda x: np.sum(np.logaddexp(0, 3 * x) - x), 0.3, [1.5] * 30, [(-3, 3)] * 30
        ),
        "on a bound 4": gaussian(
            lambda x: np.sum((x - [-1, 0.5, 1, 3]) ** 2), 0.5, [1.5, 1.5, 0.2, 0.2], [(0, 2)] * 4
        ),
        "odd units 3": gaussian(
            lambda x: 1e-4 * np.sum(np.log(x / [1e-3, 1, 1e3]) ** 2),
            2e-5,
            [4e-3, 0.3, 3e3],
            [(1e-4, 1e-2), (0.1, 10), (1e2, 1e4)],
        ),
        "newsvendor 5": Problem(
            newsvendor, newsvendor_mean, list(0.5 * DEMAND), [(0, 3 * d) for d in DEMAND]
        ),
        "queue 2": Problem(
            lambda x, rng: float(QUEUE.oracle(x, rng)) + queue_cost(x),
            lambda x: float(QUEUE.mean(x)) + queue_cost(x),
            [1.0, 7.0],
            [(0.5, 8), (1, 8)],
        ),
    }


def more():
    """Other kinds: plateaus, valleys, corners, and noise that is skewed, binary or faint."""
    rotation, stiffness = stats.ortho_group.rvs(5, random_state=1), np.geomspace(1, 30, 5) / 3
    cases = np.random.default_rng(0).normal(size=(60, 10))
    units, demand = np.array([1e-2, 1, 50, 3e3]), np.array([1.0, 3.0, 10.0])

    def bowl(x):
        return 1 + np.sum((x - 1) ** 2)

    def chance(x):
        return 0.8 * np.exp(-np.sum((x - 1) ** 2) / 2)

    def pinball(x, rng):
        excess = x / demand - rng.exponential(size=3)
        return np.sum(np.maximum(excess, -2 * excess))

    return {
        "lopsided 1": gaussian(lambda x: np.exp(x[0]) - 2 * x[0], 0.5, [2.5], [(-4, 4)]),
        "well 3": gaussian(
            lambda x: -np.exp(-((x - 0.5) ** 2) @ [1, 2, 0.5]), 0.05, [1.2, 0, -0.5], [(-3, 3)] * 3
        ),
        "valley 4": gaussian(
            lambda x: np.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
            0.2,
            [0.0] * 4,
            [(-2, 2.5)] * 4,
        ),
        "logcosh 5": gaussian(
            lambda x: np.sum(np.log(np.cosh(stiffness * (rotation @ (x - 0.2))))),
            0.3,
            [2, -1, 1, 2, -2],
            [(-4, 4)] * 5,
        ),
        "logistic 10": gaussian(
            lambda x: np.logaddexp(0, cases @ (x - 0.3)).mean() + 0.02 * x @ x,
            0.02,
            [1.5] * 10,
            [(-3, 3)] * 10,
        ),
        "exponential 20": gaussian(
            lambda x: np.sum(np.exp(0.8 * x) - x), 0.5, [-2.0] * 10 + [2.0] * 10, [(-3, 3)] * 20
        ),
        "corner 6": gaussian(
            lambda x: np.sum((x - [-0.3, 0.1, 0.5, 1.2, 2, 0.9]) ** 2) + 0.3 * x[0] * x[2],
            0.2,
            [0.8, 0.9, 0.1, 0.3, 0.2, 0.1],
            [(0, 1)] * 6,
        ),
        "lot size 4": gaussian(
            lambda x: np.sum(x / units + units / x),
            0.3,
            list(units * [5, 0.3, 4, 0.25]),
            [(0.1 * unit, 12 * unit) for unit in units],
        ),
        "pinball 3": Problem(
            pinball,
            lambda x: np.sum(x / demand - 1 + 3 * np.exp(-x / demand)),
            [4, 0.5, 1],
            [(0, 6), (0, 20), (0, 50)],
        ),
        "skewed 4": Problem(
            lambda x, rng: rng.exponential(bowl(x)), bowl, [3, -1, 2, 0], [(-3, 4)] * 4
        ),
        "binary 2": Problem(
            lambda x, rng: -float(rng.random() < chance(x)),
            lambda x: -chance(x),
            [0, 2],
            [(-2, 4)] * 2,
        ),
        "faint 6": gaussian(
            lambda x: np.sum(np.sqrt(1 + (x - np.arange(6) / 3) ** 2 * np.arange(1, 7))),
            1e-3,
            [3.0] * 6,
            [(-5, 5)] * 6,
        ),
    }


_PROFILES = [
    lambda z: z**2 / 2,
    lambda z: np.exp(z.clip(max=30)) - z - 1,
    lambda z: np.logaddexp(z, -z) - np.log(2),
    lambda z: z**2 / 8 + z**4 / 4,
    lambda z: np.logaddexp(0, 3 * z - np.log(2)) - z - np.log(1.5),
    lambda z: np.log1p(z**2),
]


def drawn(seed):
    """A random problem whose least value is 0: its size, shape, valley, units and noise."""
    rng = np.random.default_rng(seed)
    p = rng.choice([1, 2, 3, 5, 8])
    axes = np.linalg.qr(rng.normal(size=(p, p)))[0] * rng.uniform(0.3, 1.5, p)
    profiles, units = rng.choice(_PROFILES, p), 10 ** rng.uniform(-2, 2, p)
    best, bend = rng.normal(size=p), rng.choice([0, 0.3])

    def mean(x):
        z = (x / units - best) @ axes
        z[1:] += bend * z[:-1] ** 2
        return sum(profile(part) for profile, part in zip(profiles, z))

    x0 = units * (best + rng.choice([-1, 1], p) * rng.uniform(0.7, 2, p))
    sd, is_skewed = mean(x0) * 10 ** rng.uniform(-2.5, -0.3), rng.random() < 0.3

    def oracle(x, rng):
        return mean(x) + sd * (rng.exponential() - 1 if is_skewed else rng.standard_normal())

    low, high = (units * (best + side * rng.uniform(2.5, 6, p)) for side in (-1, 1))
    return Problem(oracle, mean, list(x0), list(zip(low, high)))
