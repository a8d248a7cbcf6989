"""Accuracy with no tuning: each method's MSE over that of the best fixed-step central difference.

The yardstick knows the function and its noise and takes the best step in hindsight, so 1.0 is as
good as tuning a central difference can get.
"""

import argparse
import itertools
import warnings
from importlib.util import find_spec

import gradient_problems
import numpy as np
import paired_problems
import pandas as pd
from joblib import Parallel, delayed

import skbv

OURS = ["AdaptiveFD", "TwoDecayWeightedFD", "BaselineFD", "RecursiveFD", "AveragedFD"]
FIRST_STEPS = [0.03, 0.1, 0.3, 0.9]  # of |x|, or of 1 where x is 0 or looks like it


def fixed_step(f, x, step, size):
    return (f(x + step) - f(x - step)) / (2 * step)


def with_scipy(f, x, step, size):
    from scipy.differentiate import derivative

    return derivative(f, x, initial_step=step, order=2 * size, maxiter=1).df


def with_numdifftools(f, x, step, size):
    import numdifftools

    steps = numdifftools.MaxStepGenerator(
        base_step=step, step_nom=1, num_steps=size + 1, step_ratio=2, use_exact_steps=False
    )
    return numdifftools.Derivative(f, step=steps, richardson_terms=size - 1)(x)


def with_jacobi(f, x, step, size):
    from jacobi import jacobi

    # Its steps are relative to x, so change units.
    options = {"method": 0, "step": (0.25, 0.5), "maxiter": size + 1}
    return jacobi(lambda u: f(x + 4 * step * (u - 1)), 1.0, **options)[0] / (4 * step)


PEERS = {
    "fixed step": fixed_step,
    "scipy.differentiate": with_scipy,
    "numdifftools": with_numdifftools,
    "jacobi": with_jacobi,
}
if not find_spec("scipy.differentiate"):  # new in SciPy 1.15
    del PEERS["scipy.differentiate"]


def score_ours(name, problem, budget, seeds):
    """The MSE ratio, the 95% interval's coverage, and its median half-width over the RMSE."""
    settings = {"budget": budget, "bounds": problem.bounds, "crn": problem.crn}
    estimator = getattr(skbv, name)(problem.oracle, vectorized=True, progress=False, **settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skbv.exceptions.SkbvWarning)
        results = [estimator.fit(problem.x).estimate(random_state=seed) for seed in seeds]
    errors = np.array([result.value for result in results]) - problem.slope
    widths = np.array([result.confidence_interval()[1] - result.value for result in results])
    mse = np.mean(errors**2)
    return {
        "ratio": mse / problem.best_central_mse(budget),
        "coverage": np.mean(np.abs(errors) <= widths),
        "width": np.median(widths) / np.sqrt(mse),
    }


def score_peer(name, problem, budget, seeds, first_step, size):
    """Peers expect exact functions, so each gets one that averages the budget over its points."""
    scale = abs(problem.x) if problem.bounds or abs(problem.x) > 1e-4 else 1.0
    arguments = problem.x, first_step * min(scale, problem.room), size
    n_points = 0

    def counting(x):
        nonlocal n_points
        n_points += np.size(x)
        return np.sin(1e6 * np.asarray(x) / scale)  # rough, so that no peer stops early

    def averaged(x):
        values = problem.oracle(np.repeat(np.ravel(x), max(budget // n_points, 1)), rng)
        return values.reshape(*np.shape(x), -1).mean(axis=-1)

    PEERS[name](counting, *arguments)
    rng = np.random.default_rng(seeds)
    errors = np.array([PEERS[name](averaged, *arguments) for _ in seeds]) - problem.slope
    return {"ratio": np.mean(errors**2) / problem.best_central_mse(budget)}


def score_best_peer_setting(name, suite, budget, seeds):
    """In fairness, each peer gets the one setting that does best over the suite, in hindsight."""
    sizes = [1] if name == "fixed step" else [2, 3, 4]
    tables = [
        [score_peer(name, problem, budget, seeds, *setting) for problem in suite.values()]
        for setting in itertools.product(FIRST_STEPS, sizes)
    ]
    return min(tables, key=lambda rows: sum(np.log(row["ratio"]) for row in rows))


def run(methods, suite, budget, seeds, n_jobs):
    def rows(name):
        if name in PEERS:
            return score_best_peer_setting(name, suite, budget, seeds)
        return Parallel(n_jobs)(delayed(score_ours)(name, p, budget, seeds) for p in suite.values())

    return pd.concat(
        {name: pd.DataFrame(rows(name), index=list(suite)) for name in methods}, axis=1
    )


def report(table):
    ratio, coverage, width = (table.xs(c, axis=1, level=1) for c in ("ratio", "coverage", "width"))
    summary = {
        "MSE ratio, geometric mean": np.exp(np.log(ratio).mean()),
        "MSE ratio, worst": ratio.max(),
        "coverage, mean": coverage.mean(),
        "coverage, lowest": coverage.min(),
        "half-width over RMSE, median": width.median(),
    }
    print(ratio.to_string(float_format="{:.3g}".format), end="\n\n")
    print(pd.DataFrame(summary).T[ratio.columns].to_string(float_format="{:.3g}".format, na_rep=""))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=[*OURS, *PEERS], choices=[*OURS, *PEERS])
    parser.add_argument("--budget", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--random", type=int, nargs="+", help="use random problems of these seeds")
    parser.add_argument("--crn", action="store_true", help="use the problems with paired noise")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    suite = gradient_problems.standard()
    if options.random or options.crn:
        families = paired_problems if options.crn else gradient_problems
        drawn = {seed: families.random(seed) for seed in options.random or [0]}
        suite = {f"{name} {seed}": p for seed in drawn for name, p in drawn[seed].items()}
    if options.crn:  # the peers have no way to pair their evaluations
        options.methods = [name for name in options.methods if name in OURS]
    if options.quick:
        suite = dict(list(suite.items())[:2]) | {"count": gradient_problems.random(0)["count"]}
        options.budget, options.repeats, options.n_jobs = 500, 2, 1
    report(run(options.methods, suite, options.budget, range(options.repeats), options.n_jobs))
