"""Noisy optimization with no tuning: the share of the starting optimality gap that is left.

Each cell is the median over seeds. Peers work in the unit box, which suits their defaults.
"""

import argparse
import time
from dataclasses import replace

import numpy as np
import optimizer_problems
import pandas as pd
from joblib import Parallel, delayed

import skbv


def in_unit_box(solver):
    def solve(problem, budget, seed):
        low, high = np.transpose(problem.bounds)
        rng = np.random.default_rng(seed)
        np.random.seed(seed)  # noqa: NPY002 (the peers draw from the global generator)

        def unscale(u):
            return low + np.clip(u, 0, 1) * (high - low)

        start = (problem.x0 - low) / (high - low)
        return unscale(solver(lambda u: problem.oracle(unscale(u), rng), start, budget, seed))

    return solve


@in_unit_box
def cma_es(f, start, budget, seed):
    import cma

    size = len(start)
    padded = np.resize(start, max(size, 2))  # pycma needs two dimensions
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9, "popsize": 100}
    search = cma.CMAEvolutionStrategy(padded, 0.2, options)
    for _ in range(budget // 100):
        points = search.ask()
        search.tell(points, [f(u[:size]) for u in points])
    return search.result.xfavorite[:size]


@in_unit_box
def spsa(f, start, budget, seed):
    import noisyopt

    scale = np.std([f(np.random.rand(len(start))) for _ in range(50)]) or 1.0  # noqa: NPY002
    options = {"niter": (budget - 50) // 2, "paired": False, "a": 0.1, "c": 0.1}
    box = [(0, 1)] * len(start)
    return noisyopt.minimizeSPSA(lambda u: f(u) / scale, start, bounds=box, **options).x


@in_unit_box
def bobyqa(f, start, budget, seed):
    import pybobyqa

    size = len(start)
    return pybobyqa.solve(
        lambda u: np.mean([f(u) for _ in range(25)]),
        start,
        npt=2 * size + 1,
        bounds=(np.zeros(size), np.ones(size)),
        maxfun=budget // 25,
        objfun_has_noise=True,
        do_logging=False,
    ).x


def ours(problem, budget, seed):
    options = {"bounds": problem.bounds, "budget": budget, "random_state": seed}
    return skbv.minimize(problem.oracle, problem.x0, **options).x


SOLVERS = {"skbv": ours, "CMA-ES": cma_es, "SPSA": spsa, "Py-BOBYQA": bobyqa}


def median_gap(solver, problem, budget, repeats):
    return np.median([problem.gap(SOLVERS[solver](problem, budget, s)) for s in range(repeats)])


def report(solvers, suite, budget, repeats, n_jobs):
    cells = (delayed(median_gap)(s, p, budget, repeats) for p in suite.values() for s in solvers)
    table = pd.DataFrame(
        np.reshape(Parallel(n_jobs)(cells), (len(suite), -1)), list(suite), solvers
    )
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(table.to_string(float_format="{:.1e}".format))


def own_time(solver, problem, budget, seed):
    """Seconds spent outside the objective."""
    inside = 0.0

    def timed(x, rng):
        nonlocal inside
        start = time.perf_counter()
        value = problem.oracle(x, rng)
        inside += time.perf_counter() - start
        return value

    start = time.perf_counter()
    SOLVERS[solver](replace(problem, oracle=timed), budget, seed)
    return time.perf_counter() - start - inside


def report_time(budget, repeats):
    problem = optimizer_problems.standard()["softplus 30"]
    times = [[own_time(s, problem, budget, i) for s in ("skbv", "CMA-ES")] for i in range(repeats)]
    mine, theirs = np.median(times, axis=0)
    print(f"Own time at 30 coordinates, over CMA-ES's: {mine / theirs:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--budget", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--more", action="store_true", help="use the second set of problems")
    parser.add_argument("--time", action="store_true", help="compare the optimizers' own time")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    suite = optimizer_problems.more() if options.more else optimizer_problems.standard()
    if options.quick:
        report(options.solvers, {"well 3": optimizer_problems.more()["well 3"]}, 500, 1, 1)
        report_time(300, 1)
    elif options.time:
        report_time(options.budget, options.repeats)
    else:
        report(options.solvers, suite, options.budget, options.repeats, options.n_jobs)
