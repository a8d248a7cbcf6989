"""`minimize` under constraints, on Hock and Schittkowski's problems, beside COBYQA and CMA-ES.

Known constraints are exact and free to call; simulated ones are noisy outputs of the same run. A
score is the share of the starting gap that is left, with any violation charged at twice its price.
A case is the median over seeds.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from constrained_problems import CASES, Task
from optimizers import peer_scores
from scipy import optimize

import skbv

LIMITS = 1e-6, 10  # of a case's score
PEER_SEEDS = range(5)


def ours(task):
    options = {"bounds": task.bounds, "budget": task.budget, "random_state": task.seed}
    limits = [skbv.OutputConstraint(1 + i, lb=0) for i in range(len(task.upper))]
    known = optimize.NonlinearConstraint(task.slack, 0, task.upper)
    constraints = known if task.is_known else limits
    return skbv.minimize(task.simulate, task.x0, objective=0, constraints=constraints, **options)


def averaged(task, n):
    """The objective and the slacks, from the same n runs at each point."""
    seen = {}

    def outputs(x):
        if (key := tuple(x)) not in seen:
            seen[key] = np.mean([task.simulate(x) for _ in range(n)], axis=0)
        return seen[key]

    return lambda x: outputs(x)[0], task.slack if task.is_known else lambda x: outputs(x)[1:]


def cobyqa(task, n):
    objective, slack = averaged(task, n)
    return optimize.minimize(
        objective,
        task.x0,
        method="COBYQA",
        bounds=task.bounds,
        constraints=optimize.NonlinearConstraint(slack, 0, task.upper),
        options={"maxfev": task.budget // n},
    ).x


def cma_es(task):
    """With pycma's augmented Lagrangian, and the final mean as its result."""
    import cma

    (objective, slack), n_equal = averaged(task, 1), task.problem.n_equal
    merit = cma.ConstrainedFitnessAL(
        objective, lambda x: [*-slack(x), *slack(x)[:n_equal]], logging=0
    )
    options = {"bounds": [task.bounds.lb, task.bounds.ub], "seed": task.seed + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy(task.x0, 1, options)
    while task.n_calls + search.popsize <= task.budget and search.sigma > 1e-11:
        if search.countiter >= task.budget:  # it proposes the same points again
            break
        points = search.ask()
        search.tell(points, [merit(x) for x in points])
        merit.update(search)
    return search.result.xfavorite


PEERS = {
    "COBYQA, means of 10": partial(cobyqa, n=10),
    "COBYQA, means of 40": partial(cobyqa, n=40),
    "CMA-ES": cma_es,
}


def run_peer(peer, case):
    return [task.share(PEERS[peer](task)) for task in (Task(case, seed) for seed in PEER_SEEDS)]


def run(case, seed):
    result = ours(task := Task(case, seed))
    return {
        "case": case,
        "score": task.share(result.x),
        "success": result.success,
        "is_infeasible": task.violation(result.x).max() > 1e-6,
    }


def report(runs, peers):
    table = peers.map(np.median).assign(skbv=runs.groupby("case").score.median()).clip(*LIMITS)
    print(table.to_string(float_format="{:.2g}".format))
    ratios = np.log(table.skbv / table[list(PEERS)].min(axis=1))
    for mode, own in runs.groupby(runs.case.str.split().str[1]):
        n_false = (own.success & own.is_infeasible).sum()
        print(
            f"{mode}: {np.exp(ratios[own.case.unique()].mean()):.2g} times the gap of each case's "
            f"best peer. Of {len(own)} runs, {own.success.sum()} succeed, "
            f"{own.is_infeasible.sum()} are infeasible, and {n_false} are both"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 20], metavar=("FIRST", "END"))
    parser.add_argument("--peers", action="store_true", help="run the peers again")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    cases, seeds = CASES, range(*options.seeds)
    if options.quick:
        cases, seeds = ["hs12 known", "hs12 simulated"], [0]
    runs = pd.DataFrame(run(case, seed) for case in cases for seed in seeds)
    report(runs, peer_scores("constrained", PEERS, cases, run_peer, again=options.peers))
