"""Noisy optimization with no tuning: the share of the starting optimality gap that is left.

Each cell is the median over seeds. Peers work in the unit box, which suits their defaults.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import optimizer_problems
import pandas as pd
from joblib import Parallel, delayed

import skbv


def peer_scores(suite, peers, cases, run, *, again):
    """A list of scores for each case and peer, from `run(peer, case)`.

    Slow peers need not run for every change to skbv, so their scores are kept in `peers/`.
    """
    path = Path(__file__).parent / "peers" / f"{suite}.json"
    stored = json.loads(path.read_text())
    if again:
        for peer in peers:
            stored[peer] |= {case: [float(f"{s:.3g}") for s in run(peer, case)] for case in cases}
            path.write_text(json.dumps(stored, separators=(",", ":")) + "\n")
    return pd.DataFrame(stored).loc[cases, list(peers)]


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


def run_cma(f, x0, bounds, budget, seed, handle_noise=False):
    """As pycma's documentation advises.

    It has the default population, a first step of a quarter of the range, the final mean as its
    result, and if asked the NoiseHandler. Only the budget stops it.
    """
    import cma

    size, (low, high) = len(x0), bounds
    padded = np.resize(x0, max(size, 2))  # pycma needs two dimensions
    options = {"bounds": [low, high], "seed": seed, "verbose": -9}
    search, n_calls = cma.CMAEvolutionStrategy(padded, (high - low) / 4, options), 0
    handler = cma.NoiseHandler(len(padded), maxevals=[1, 1, 30])

    def counted(x):
        nonlocal n_calls
        n_calls += 1
        return f(x[:size])

    # The handler evaluates a few points again.
    while n_calls + (search.popsize + 4 * handle_noise) * int(handler.evaluations) <= budget:
        if handle_noise:
            points, values = search.ask_and_eval(counted, evaluations=handler.evaluations)
            search.tell(points, values)
            search.sigma *= handler(points, values, counted, search.ask)
        else:
            points = search.ask()
            search.tell(points, [counted(x) for x in points])
        if search.sigma * search.D.max() < 1e-11:  # its matrices would soon break down
            break
    return search.result.xfavorite[:size]


@in_unit_box
def cma_es(f, start, budget, seed):
    return run_cma(f, start, (0, 1), budget, seed + 1)


@in_unit_box
def cma_es_for_noise(f, start, budget, seed):
    return run_cma(f, start, (0, 1), budget, seed + 1, handle_noise=True)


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


SOLVERS = {
    "skbv": ours,
    "CMA-ES": cma_es,
    "CMA-ES, noise handler": cma_es_for_noise,
    "SPSA": spsa,
    "Py-BOBYQA": bobyqa,
}


def median_gap(solver, problem, budget, repeats):
    return np.median([problem.gap(SOLVERS[solver](problem, budget, s)) for s in range(repeats)])


def report(solvers, suite, budget, repeats, n_jobs):
    cells = (delayed(median_gap)(s, p, budget, repeats) for p in suite.values() for s in solvers)
    table = pd.DataFrame(
        np.reshape(Parallel(n_jobs)(cells), (len(suite), -1)), list(suite), solvers
    )
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(table.to_string(float_format="{:.1e}".format))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--budget", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--more", action="store_true", help="use the second set of problems")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    suite = optimizer_problems.more() if options.more else optimizer_problems.standard()
    if options.quick:
        report(options.solvers, {"well 3": optimizer_problems.more()["well 3"]}, 500, 1, 1)
    else:
        report(options.solvers, suite, options.budget, options.repeats, options.n_jobs)
