"""Decisions from operations, with constraints and with means that are known in closed form."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import optimize, stats

import skbv

DEMAND, HOLDING = np.array([20.0, 50, 100, 400]), np.array([3, 1, 0.6, 0.1])
RETURNS, RISKS = np.array([2.0, 5, 8, 11]), np.array([1.0, 6, 12, 22])
LOADS, WAGES = np.array([6.0, 14, 9]), np.array([1.0, 1.2, 1.6])


@dataclass(frozen=True)
class Decision:
    simulate: Callable  # (x, rng) -> the outputs of one run
    means: Callable
    x0: list[float]
    bounds: list[tuple[float, float]]
    budget: int
    limits: list = field(default_factory=list)  # of OutputConstraint
    known: list = field(default_factory=list)  # of LinearConstraint
    objective: Callable | int = 0
    is_whole: bool = False

    def solve(self, seed, crn):
        return skbv.minimize(
            self.simulate,
            self.x0,
            bounds=self.bounds,
            budget=self.budget,
            objective=self.objective,
            constraints=self.limits + self.known,
            integrality=[self.is_whole] * len(self.x0),
            crn=crn,
            random_state=seed,
        )

    def figure(self, choice, x):
        means = np.array(self.means(np.asarray(x, float)))
        return choice(means) if callable(choice) else means[choice]

    def cost(self, x):
        return self.figure(self.objective, x)

    def is_feasible(self, x):
        residuals = [part for one in self.known for part in one.residual(x)]
        return all(one.lb <= self.figure(one.output, x) <= one.ub for one in self.limits) and all(
            part.min() > -1e-9 for part in residuals
        )

    @cached_property
    def least(self):
        if self.is_whole:
            grid = itertools.product(*(range(low, high + 1) for low, high in self.bounds))
            return next(map(self.cost, filter(self.is_feasible, sorted(grid, key=self.cost))))
        limits = [
            optimize.NonlinearConstraint(lambda x, c=c: self.figure(c.output, x), c.lb, c.ub)
            for c in self.limits
        ]
        options = {"bounds": self.bounds, "constraints": limits + self.known, "tol": 1e-12}
        middle = np.mean(self.bounds, axis=1)
        ends = (optimize.minimize(self.cost, x, **options) for x in (self.x0, middle))
        return min(end.fun for end in ends if end.success)

    def gap(self, x):
        """Over that of the start, which may be too cheap to be feasible."""
        return (self.cost(x) - self.least) / abs(self.cost(self.x0) - self.least)


def stock(x, rng):
    """The cost of what is left over, the demand that is met, and all of it, in usual days."""
    demand = rng.normal(DEMAND, DEMAND / 4)
    return (
        HOLDING @ (x - demand).clip(0),
        np.sum(np.minimum(x, demand) / DEMAND),
        sum(demand / DEMAND),
    )


def stock_means(x):
    z = 4 * (x / DEMAND - 1)
    short = (stats.norm.pdf(z) - z * stats.norm.sf(z)) / 4
    return HOLDING @ (x - DEMAND + DEMAND * short), np.sum(1 - short), 4


def portfolio(shares, rng):
    gain = shares @ rng.normal(RETURNS, RISKS)
    return -gain, gain < -4


def portfolio_means(shares):
    return -shares @ RETURNS, stats.norm.cdf(-4, shares @ RETURNS, np.linalg.norm(shares * RISKS))


def shifts(agents, rng):
    calls = rng.poisson(LOADS)
    return WAGES @ agents, np.sum((calls - agents).clip(0)), calls.sum()


_CALLS = np.arange(60)[:, None]
_CHANCES = stats.poisson.pmf(_CALLS, LOADS)


def shifts_means(agents):
    return WAGES @ agents, np.sum(_CHANCES * (_CALLS - agents).clip(0)), LOADS.sum()


def decisions():
    at_most, costs = skbv.OutputConstraint, np.array([1.0, 2, 4])
    return {
        "chance of selling out": Decision(
            lambda x, rng: (x[0], rng.normal(100, 10) > x[0]),
            lambda x: (x[0], stats.norm.sf(x[0], 100, 10)),
            [160],
            [(50, 250)],
            4000,
            [at_most(1, ub=0.1)],
        ),
        "mean wait, from too few": Decision(
            lambda x, rng: (x[0], rng.exponential(1 / x[0])),
            lambda x: (x[0], 1 / x[0]),
            [1],
            [(0.1, 10)],
            2000,
            [at_most(1, ub=0.25)],
        ),
        "three queues in a row": Decision(
            lambda x, rng: (costs @ x, rng.exponential(1 / (x - 1)).sum()),
            lambda x: (costs @ x, np.sum(1 / (x - 1))),
            [6, 6, 6],
            [(1.1, 10)] * 3,
            3000,
            [at_most(1, ub=2)],
        ),
        "joint chance, from too little": Decision(
            lambda x, rng: (costs @ x, (rng.normal(10, 2, 3) < x).all()),
            lambda x: (costs @ x, np.prod(stats.norm.cdf(x, 10, 2))),
            [10, 10, 10],
            [(0, 25)] * 3,
            6000,
            [at_most(1, lb=0.9)],
        ),
        "fill rate": Decision(
            stock,
            stock_means,
            list(1.8 * DEMAND),
            [(0, 3 * d) for d in DEMAND],
            3000,
            [at_most(lambda means: means[1] / means[2], lb=0.95)],
        ),
        "fill rate under a cap": Decision(
            stock,
            stock_means,
            list(0.4 * DEMAND),
            [(0, 3 * d) for d in DEMAND],
            1500,
            known=[optimize.LinearConstraint(HOLDING, ub=200)],
            objective=lambda means: -means[1] / means[2],
        ),
        "portfolio": Decision(
            portfolio,
            portfolio_means,
            [0.85, 0.05, 0.05, 0.05],
            [(0, 1)] * 4,
            8000,
            [at_most(1, ub=0.05)],
            [optimize.LinearConstraint(np.ones(4), 1, 1)],
        ),
        "a limit that does not bind": Decision(
            lambda x, rng: rng.normal([np.sum((x - 1) ** 2), x.sum()]),
            lambda x: (np.sum((x - 1) ** 2), x.sum()),
            [4, -3, 3],
            [(-5, 5)] * 3,
            1200,
            [at_most(1, lb=0, ub=5)],
        ),
        "whole agents, share lost": Decision(
            shifts,
            shifts_means,
            [15, 25, 20],
            [(1, 25)] * 3,
            3000,
            [at_most(lambda means: means[1] / means[2], ub=0.05)],
            is_whole=True,
        ),
        "whole agents, wage cap": Decision(
            shifts,
            shifts_means,
            [3, 3, 3],
            [(1, 25)] * 3,
            1500,
            known=[optimize.LinearConstraint(WAGES, ub=36)],
            objective=1,
            is_whole=True,
        ),
    }
