"""`minimize` on SimOpt's problems with constraints, beside those of its solvers that take them.

Install skbv's extra `simopt`. Every solver has the problem's own start and bounds. Final points are
scored on replications that no solver sees, and are infeasible if those show it by two errors.
"""

import argparse
import contextlib
import logging
import tempfile
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import LinearConstraint
from simopt_suite import make, replicate

import skbv

# The budget, and the replications that score a point.
PROBLEMS = {
    "FACSIZE-1": (3000, 20_000),
    "CONTAM-2": (3000, 10_000),
    "SAN-2": (3000, 5000),
    "FACSIZE-2": (1000, 10_000),
    "RMITD-1": (1000, 10_000),
    "NETWORK-1": (300, 100),
}
PEERS = {"FCSA": "FCSA", "random search": "RNDSRCH"}


def known_constraints(name, problem):
    if name == "FACSIZE-2":
        factors = problem.factors
        return [LinearConstraint(factors["installation_costs"], ub=factors["installation_budget"])]
    if name == "RMITD-1":
        return [LinearConstraint(np.diff(np.eye(problem.dim), axis=0), ub=0)]
    return [LinearConstraint(np.ones(problem.dim), 1, 1)] if name == "NETWORK-1" else []


def ours(name, problem, repeat, log_scale=False):
    limits = [skbv.OutputConstraint(1 + i, ub=0) for i in range(problem.n_stochastic_constraints)]
    result = skbv.minimize(
        lambda x, seed: replicate(problem, x, repeat + 3, int(seed) % 2**47, 1)[0],
        np.array(problem.factors["initial_solution"], float),
        objective=0,
        bounds=zip(problem.lower_bounds, problem.upper_bounds),
        constraints=limits + known_constraints(name, problem),
        integrality=[problem.variable_type.name == "DISCRETE"] * problem.dim,
        budget=problem.factors["budget"],
        log_scale=[log_scale] * problem.dim,
        crn=True,
        random_state=repeat,
    )
    return result.x, result.success


def theirs(problem, peer, repeats):
    from simopt.directory import solver_directory
    from simopt.experiment.run_solver import run_solver

    if peer == "FCSA" and not (problem.n_stochastic_constraints and problem.gradient_available):
        return []  # it reads the simulator's own gradients
    with warnings.catch_warnings(action="ignore"):
        table, _ = run_solver(solver_directory[PEERS[peer]](), problem, repeats, n_jobs=1)
    return [(rows["solution"].iloc[-1], False) for _, rows in table.groupby("mrep")]


def runs_on(name, budget, n_scoring, repeats):
    problem = make(name, budget)
    found = {
        "start": [(problem.factors["initial_solution"], False)],
        "skbv": [ours(name, problem, repeat) for repeat in range(repeats)],
    } | {peer: theirs(make(name, budget), peer, repeats) for peer in PEERS}
    if name == "SAN-2":  # its costs have a pole just beyond each lower bound
        found["skbv, log_scale"] = [ours(name, problem, repeat, True) for repeat in range(repeats)]
    for solver, ends in found.items():
        for x, success in ends:
            outputs = replicate(problem, x, 0, 0, n_scoring)
            means, errors = outputs.mean(axis=0), outputs.std(axis=0) / n_scoring**0.5
            is_infeasible = (means > 2 * errors)[1:].any()
            yield name, solver, means[0], 1 * is_infeasible, 1 * success, success * is_infeasible


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    counts = ["infeasible", "successes", "false successes"]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # SimOpt makes folders
        for name in options.only[: 1 if options.quick else None]:
            sizes = (200, 100, 1) if options.quick else (*PROBLEMS[name], options.repeats)
            runs = pd.DataFrame(
                runs_on(name, *sizes), columns=["problem", "solver", "cost", *counts]
            )
            by_solver = runs.groupby(["problem", "solver"], sort=False)
            print(by_solver[counts].sum().assign(cost=by_solver.cost.median()), flush=True)
