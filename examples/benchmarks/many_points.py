"""Gradients at many points, at 20 evaluations an input: a table's rows, and a loop's iterates.

Rows share a pilot through ``pilot_rows``, and iterates through ``warm_start``. With --alone, each
point chooses its own steps. The MSE is given over that of a plain difference with the same budget,
cut short at the bounds, whose one step for each input is the best over all the points in hindsight.
For a fitted model, the truth is the slope of the function behind its training data. Time is skbv's
own, for each input at each point.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import drawn_problems
import many_input_problems
import numpy as np
import pandas as pd
from sklearn import ensemble

import skbv

PER_INPUT, PILOT_ROWS, MOST_ITERATES = 20, 20, 60
MOST_INPUTS = 12  # of a random problem


@dataclass(frozen=True)
class Task:
    oracle: Callable  # ((m, p) points, rng) -> (m,) values
    mean: Callable
    points: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_loop: bool = False

    def quotients(self, f, share):
        """At steps of this share of each input's mean size."""
        columns = []
        for move in np.diag(share * np.abs(self.points).mean(axis=0)):
            up, down = (np.clip(self.points + s * move, self.low, self.high) for s in (1, -1))
            columns.append((f(up) - f(down)) / (up - down).sum(axis=1))
        return np.column_stack(columns)

    def best_plain_mse(self, truth):
        def averaged(x):
            return np.mean([self.oracle(x, rng) for _ in range(PER_INPUT // 2)], axis=0)

        rng, shares = np.random.default_rng(0), np.geomspace(0.003, 0.9, 16)
        with np.errstate(all="ignore"):  # a step that reaches a pole on the bound is not the best
            errors = np.array([self.quotients(averaged, share) - truth for share in shares])
            return np.nanmin(np.mean(errors**2, axis=1), axis=0)


def around(problem, n, rng, is_loop=False):
    """Rows are scattered about the problem's point. A loop goes straight from one to another."""
    spread = 0.2 * np.minimum(problem.reach, np.maximum(np.abs(problem.x), 1e-3))
    n = min(n, MOST_ITERATES) if is_loop else n
    points = problem.x + spread * rng.uniform(-1, 1, (n, len(spread)))
    if is_loop:
        points = np.linspace(points[0], points[1], n)
    return Task(problem.oracle, problem.mean, points, problem.low, problem.high, is_loop)


def friedman(x):
    """From Friedman, Multivariate Adaptive Regression Splines, Ann. Statist. 19, 1991."""
    a, b, c, d, e = x.T
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def fitted_models(mean, p, n, rng):
    x = rng.uniform(size=(max(n, 4000), p))
    y = rng.normal(mean(x), 0.1 * mean(x).std())
    models = {
        "forest": ensemble.RandomForestRegressor(30, min_samples_leaf=3, random_state=0),
        "boosting": ensemble.HistGradientBoostingRegressor(random_state=0),
    }
    for name, model in models.items():
        predict = model.fit(x, y).predict
        task = Task(lambda x, rng, f=predict: f(x), mean, x[:n], np.zeros(p), np.ones(p))
        yield f"rows {name} {p}", task


def spanning(n):
    """One input, whose rows span all of the function's bends, and so want unlike steps."""
    curves = {
        "sine": (np.sin, np.linspace(3, 13, n)),
        "sigmoid": (lambda x: np.tanh(x - 10), np.linspace(6, 14, n)),
        "saturation": (lambda x: x / (x + 0.5), np.geomspace(0.01, 100, n)),
    }
    for name, (curve, rows) in curves.items():

        def mean(x, curve=curve):
            return curve(x[:, 0])

        def oracle(x, rng, mean=mean):
            return rng.normal(mean(x), 0.05)

        yield f"rows {name} 1", Task(oracle, mean, rows[:, None], np.zeros(1), np.full(1, np.inf))


def standard(n):
    rng, problems = np.random.default_rng(5), many_input_problems.standard()
    for name in "ishigami 3", "circuit 6", "basket 10":
        yield f"rows {name}", around(problems[name], n, rng)
    for name in "product 5", "line 6", "rosenbrock 10":
        yield f"loop {name}", around(problems[name], n, rng, is_loop=True)
    yield from fitted_models(friedman, 5, n, rng)
    yield from spanning(n)


def random(n, seed):
    rng = np.random.default_rng(seed)
    for name, problem in drawn_problems.random(seed).items():
        if len(problem.x) <= MOST_INPUTS:
            is_loop = bool(rng.integers(2))
            yield f"{'loop' if is_loop else 'rows'} {name}", around(problem, n, rng, is_loop)
    p = int(rng.integers(3, 7))
    rates, phases, weights = rng.uniform(1, 4, p), rng.uniform(0, 6, p), rng.normal(size=p)

    def mean(x):
        return np.sin(rates * x + phases).sum(axis=1) + np.tanh((x - 0.5) @ weights)

    yield from fitted_models(mean, p, n, rng)


def score(task, alone):
    def oracle(x, rng):
        start = time.process_time()
        values = task.oracle(x, rng)
        calls.append(time.process_time() - start)
        return values

    (n, p), calls = task.points.shape, []
    params = {"budget": PER_INPUT * p, "bounds": list(zip(task.low, task.high)), "random_state": 0}
    if not alone:
        params |= {"warm_start": True} if task.is_loop else {"pilot_rows": PILOT_ROWS}
    estimator = skbv.AdaptiveFD(oracle, vectorized=True, progress=False, **params)
    start = time.process_time()
    if task.is_loop:
        results = list(map(estimator.fit(task.points[0]).estimate, task.points))
    else:
        results = [estimator.fit(task.points).estimate()]
    own = time.process_time() - start - sum(calls)
    value = np.vstack([result.value for result in results])
    high = np.vstack([result.confidence_interval()[1] for result in results])
    truth = task.quotients(task.mean, 1e-6)
    ratios = np.mean((value - truth) ** 2, axis=0) / task.best_plain_mse(truth)
    return {
        "MSE ratio": np.exp(np.log(ratios).mean()),
        "coverage": np.mean(np.abs(value - truth) <= high - value),
        "ms": 1000 * own / (n * p),
        "calls a point": len(calls) / n,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--alone", action="store_true", help="share nothing between points")
    parser.add_argument("--random", type=int, help="use random tasks of this seed")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    n = PILOT_ROWS + 2 if options.quick else options.rows
    tasks = standard(n) if options.random is None else random(n, options.random)
    if options.quick:
        tasks = itertools.islice(tasks, 0, 4, 3)  # one table and one loop
    warnings.simplefilter("ignore", skbv.exceptions.SkbvWarning)
    table = pd.DataFrame({name: score(task, options.alone) for name, task in tasks}).T
    print(table.to_string(float_format="{:.3g}".format))
