"""`minimize` beside SimOpt's solvers on five of its problems. Install skbv's extra `simopt`.

Every solver has the problem's own start and bounds, and 1,000 replications. The peers run at their
defaults, with common random numbers. Final points are scored on replications that no solver sees.
A cell is the median share of the gap that is left, between the start and the best point of all.
"""

import argparse
import contextlib
import logging
import os
import tempfile
import warnings

import numpy as np
import pandas as pd

import skbv

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # the same numbers, faster

# The seeds for each solver, and the replications that score a point.
PROBLEMS = {
    "CNTNEWS-1": (5, 10_000),
    "PARAMESTI-1": (5, 10_000),
    "SAN-1": (5, 1000),
    "SSCONT-1": (5, 500),
    "AMBULANCE-1": (3, 100),
}
OURS = {"skbv, crn": True, "skbv": False}
PEERS = {
    "ASTRO-DF": ("ASTRODF", {"use_gradients": False}),
    "ASTRO-DF, gradients": ("ASTRODF", {}),  # reads the simulator's own, where it has them
    "Nelder-Mead": ("NELDMD", {}),
}
FLOOR = 1e-3  # in the geometric mean: the scores' own noise is about this large


def make(name, budget):
    from simopt.directory import problem_directory

    return problem_directory[name](fixed_factors={"budget": budget})


def replicate(problem, x, stream, first, n):
    """n rows: the objective, with the sign that makes less better, and any noisy constraints."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution

    number = int if problem.variable_type.name == "DISCRETE" else float
    solution = Solution(tuple(map(number, x)), problem)
    sources = range(problem.model.n_rngs)
    solution.attach_rngs([MRG32k3a(s_ss_sss_index=[stream, i, first]) for i in sources], copy=False)
    problem.simulate(solution, n)
    limits = solution.stoch_constraints if problem.n_stochastic_constraints else np.empty((n, 0))
    return np.hstack([-problem.minmax[0] * np.asarray(solution.objectives), limits])[:n]


def ours(problem, crn, repeat):
    def cost(x, seed):
        return replicate(problem, x, repeat + 3, int(seed) % 2**47, 1)[0, 0]

    result = skbv.minimize(
        cost,
        np.array(problem.factors["initial_solution"], float),
        bounds=zip(problem.lower_bounds, problem.upper_bounds),
        budget=problem.factors["budget"],
        crn=crn,
        random_state=repeat,
    )
    return result.x, result.success


def theirs(problem, peer, repeats):
    from simopt.directory import solver_directory
    from simopt.experiment.run_solver import run_solver

    name, factors = PEERS[peer]
    with warnings.catch_warnings(action="ignore"):
        table, _ = run_solver(
            solver_directory[name](fixed_factors=dict(factors)), problem, repeats, n_jobs=1
        )
    return [(rows["solution"].iloc[-1], False) for _, rows in table.groupby("mrep")]


def runs_on(name, budget, repeats, n_scoring):
    def score(x):
        return replicate(make(name, budget), x, 0, 0, n_scoring).mean()

    found = {
        solver: [ours(make(name, budget), crn, repeat) for repeat in range(repeats)]
        for solver, crn in OURS.items()
    } | {peer: theirs(make(name, budget), peer, repeats) for peer in PEERS}
    rows = [(name, solver, score(x), success) for solver in found for x, success in found[solver]]
    runs = pd.DataFrame(rows, columns=["problem", "solver", "cost", "success"])
    start, best = score(make(name, budget).factors["initial_solution"]), runs.cost.min()
    return runs.assign(gap=(runs.cost - best) / (start - best))


def report(runs):
    table = runs.pivot_table("gap", "problem", "solver", "median", sort=False)
    table.loc["geometric mean"] = np.exp(np.log(table.clip(FLOOR)).mean())
    print(table.to_string(float_format="{:.2g}".format))
    own = runs[runs.solver.isin(OURS)]
    print(
        f"Of skbv's {len(own)} runs, {(own.gap > 1).sum()} end worse than they began, and "
        f"{(own.success & (own.gap > 0.5)).sum()} report success with over half of the gap left"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    quick = parser.parse_args().quick
    problems, budget = ({"CNTNEWS-1": (1, 200)}, 100) if quick else (PROBLEMS, 1000)
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # SimOpt makes folders
        report(pd.concat([runs_on(name, budget, *sizes) for name, sizes in problems.items()]))
