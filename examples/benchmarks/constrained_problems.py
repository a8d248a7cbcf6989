"""Hock and Schittkowski's constrained problems, with noise added.

They are from Test Examples for Nonlinear Programming Codes (1981), and keep its numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

NOISE = 0.05  # of the starting gap
PER_INPUT = 300


@dataclass(frozen=True)
class Problem:
    objective: Callable
    slack: Callable  # feasible where every entry is at least 0
    x0: list
    low: object = -np.inf
    high: object = np.inf
    n_equal: int = 0  # the first entries of the slack must be exactly 0


def _hs100(a, b, c, d, e, f, g):
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


PROBLEMS = {
    "hs12": Problem(
        lambda a, b: a * a / 2 + b * b - a * b - 7 * a - 7 * b,
        lambda a, b: [25 - 4 * a * a - b * b],
        [0, 0],
    ),
    "hs29": Problem(
        lambda a, b, c: -a * b * c,
        lambda a, b, c: [48 - a * a - 2 * b * b - 4 * c * c],
        [1, 1, 1],
        0,
    ),
    "hs35": Problem(
        lambda a, b, c: (
            9 - 8 * a - 6 * b - 4 * c + 2 * a * a + 2 * b * b + c * c + 2 * a * b + 2 * a * c
        ),
        lambda a, b, c: [3 - a - b - 2 * c],
        [0.5] * 3,
        0,
    ),
    "hs43": Problem(
        lambda a, b, c, d: a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d,
        lambda a, b, c, d: [
            8 - a * a - b * b - c * c - d * d - a + b - c + d,
            10 - a * a - 2 * b * b - c * c - 2 * d * d + a + d,
            5 - 2 * a * a - b * b - c * c - 2 * a + b + d,
        ],
        [0] * 4,
    ),
    "hs48": Problem(
        lambda a, b, c, d, e: (a - 1) ** 2 + (b - c) ** 2 + (d - e) ** 2,
        lambda a, b, c, d, e: [a + b + c + d + e - 5, c - 2 * (d + e) + 3],
        [3, 5, -3, 2, -2],
        n_equal=2,
    ),
    "hs65": Problem(
        lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        lambda a, b, c: [48 - a * a - b * b - c * c],
        [-4.5, 4.5, 0],
        [-4.5, -4.5, -5],
        [4.5, 4.5, 5],
    ),
    "hs71": Problem(
        lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [a * a + b * b + c * c + d * d - 40, a * b * c * d - 25],
        [1, 5, 5, 1],
        1,
        5,
        1,
    ),
    "hs76": Problem(
        lambda a, b, c, d: (
            a * a + b * b / 2 + c * c + d * d / 2 - a * c + c * d - a - 3 * b + c - d
        ),
        lambda a, b, c, d: [5 - a - 2 * b - c - d, 4 - 3 * a - b - 2 * c + d, b + 4 * c - 1.5],
        [0.5] * 4,
        0,
    ),
    "hs100": Problem(
        _hs100,
        lambda a, b, c, d, e, f, g: [
            127 - 2 * a * a - 3 * b**4 - c - 4 * d * d - 5 * e,
            282 - 7 * a - 3 * b - 10 * c * c - d + e,
            196 - 23 * a - b * b - 6 * f * f + 8 * g,
            -4 * a * a - b * b + 3 * a * b - 2 * c * c - 5 * f + 11 * g,
        ],
        [1, 2, 0, 4, 0, 1, 1],
    ),
}
# A simulated constraint cannot be an equality.
CASES = [f"{name} known" for name in PROBLEMS]
CASES += [f"{name} simulated" for name, problem in PROBLEMS.items() if not problem.n_equal]


class Task:
    """One run's noise, budget and score. A slack's noise costs as much as the objective's."""

    def __init__(self, case, seed):
        name, mode = case.split()
        self.problem, self.is_known, self.seed = PROBLEMS[name], mode == "known", seed
        self.x0 = x0 = np.array(self.problem.x0, float)
        self.bounds = optimize.Bounds(self.problem.low + 0 * x0, self.problem.high + 0 * x0)
        self.upper = np.where(np.arange(len(self.slack(x0))) < self.problem.n_equal, 0, np.inf)
        self.budget, self.n_calls = PER_INPUT * (len(x0) + 1), 0
        self._rng = np.random.default_rng([seed, 3])
        self._least, prices = self._optimum()
        is_active = prices > 1e-6
        self._prices = np.where(is_active, prices, prices.max() if is_active.any() else 1)
        self._gap = self._excess(x0)

    def mean(self, x):
        return self.problem.objective(*x)

    def slack(self, x):
        return np.array(self.problem.slack(*x), float)

    def simulate(self, x):
        """The objective, and then each slack."""
        self.n_calls += 1
        sd = NOISE * self._gap / np.append(1, self._prices)
        return np.append(self.mean(x), self.slack(x)) + sd * self._rng.standard_normal(len(sd))

    def violation(self, x):
        return abs(self.slack(x) - self.slack(x).clip(0, self.upper))

    def share(self, x):
        return abs(self._excess(x)) / self._gap

    def _excess(self, x):
        """Of an exact penalty function, over its least value."""
        return self.mean(x) - self._least + 2 * self._prices @ self.violation(x)

    def _optimum(self):
        """The least value, and each constraint's price, from what loosening it gains."""

        def least(room):
            rows = [
                {"type": "ineq" if top else "eq", "fun": lambda x, i=i: self.slack(x)[i] + room[i]}
                for i, top in enumerate(self.upper)
            ]
            options = {"method": "SLSQP", "bounds": self.bounds, "tol": 1e-12}
            return optimize.minimize(self.mean, self.x0, constraints=rows, **options).fun

        step, axes = 1e-3, np.eye(len(self.upper))
        prices = [abs(least(step * axis) - least(-step * axis)) / (2 * step) for axis in axes]
        return least(0 * axes[0]), np.array(prices)
