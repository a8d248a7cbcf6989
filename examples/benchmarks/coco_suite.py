"""`minimize` beside CMA-ES, PyBADS and Optuna on COCO's unimodal noisy functions, f101 to f121.

All runs start at 0 in the box [-5, 5], with 2, 5 or 10 inputs. A run's score is the noise-free gap
at the point that it returns, over that at the start. A case is the median of its instances.
"""

import argparse
import itertools

import cocoex
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from optimizers import peer_scores, run_cma

import skbv

# Each family has three functions, with Gaussian, uniform and Cauchy noise. The number is that of
# its noise-free twin in the suite bbob.
FAMILIES = [
    ("sphere, mild noise", 1),
    ("Rosenbrock, mild noise", 8),
    ("sphere", 1),
    ("Rosenbrock", 8),
    ("step ellipsoid", 7),
    ("ellipsoid", 10),
    ("different powers", 14),
]
NOISES = ["Gaussian", "uniform", "Cauchy"]
SOLVERS = ["skbv", "CMA-ES", "CMA-ES, noise handler"]
FEW, INSTANCES = 30, [1, 2, 3]  # the evaluations for each input, and the runs, of the slow peers
LIMITS = 1e-8, 1e3  # of a case's score; the first is COCO's own final target
TIE = 2  # scores within this factor are level


def problem(function, p, instance):
    """A new suite restarts COCO's noise, so that any run can be repeated alone."""
    cocoex.log_level("error")
    options = f"dimensions: {p} function_indices: {function - 100}"
    return cocoex.Suite("bbob-noisy", f"instances: {instance}", options)[0]


def gap(function, p, instance, x):
    family, twin = FAMILIES[(function - 101) // 3]
    exact = cocoex.BareProblem("bbob", twin, p, instance)
    if family != "ellipsoid":
        return exact(x) - exact.best_value()
    # The twin has another condition number. But four times in five, f118 is the ellipsoid itself
    # plus a known constant.
    noisy = problem(118, p, instance)
    return max(np.median([noisy(x) for _ in range(51)]) - 1000 - 1.01e-8 - exact.best_value(), 0)


def pybads(noisy, start, budget, seed):
    from pybads import BADS

    options = {"uncertainty_handling": True, "max_fun_evals": budget, "random_seed": seed}
    boxes = [start + end for end in (-5, 5, -4, 4)]  # the bounds, and where the optimum may lie
    search = BADS(lambda x: noisy(np.ravel(x)), start, *boxes, options=options | {"display": "off"})
    return search.optimize()["x"].ravel()


def optuna_tpe(noisy, start, budget, seed):
    """With its default sampler, and its best trial as the result."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    names = [f"x{i}" for i in range(len(start))]
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.enqueue_trial(dict(zip(names, start)))
    study.optimize(lambda trial: noisy([trial.suggest_float(n, -5, 5) for n in names]), budget)
    return np.array([study.best_params[name] for name in names])


SLOW_PEERS = {"PyBADS": pybads, "Optuna": optuna_tpe}


def run(solver, function, p, per_input, instance):
    noisy, start, budget = problem(function, p, instance), np.zeros(p), per_input * (p + 1)
    if solver == "skbv":
        options = {"bounds": (-5, 5), "budget": budget, "random_state": instance}
        result = skbv.minimize(lambda x: noisy(x), start, **options)
        x, success = result.x, result.success
    elif solver in SLOW_PEERS:
        x, success = SLOW_PEERS[solver](noisy, start, budget, instance), False
    else:
        handler = solver.endswith("handler")
        x, success = run_cma(noisy, start, (-5, 5), budget, instance, handler), False
    score = gap(function, p, instance, x) / gap(function, p, instance, start)
    return labels(solver, function, p, per_input) | {"score": score, "success": success}


def labels(solver, function, p, per_input):
    family, noise = divmod(function - 101, 3)
    return {
        "solver": solver,
        "budget": f"{per_input}(p+1)",
        "noise": f"{'severe' if family > 1 else 'mild'} {NOISES[noise]}",
        "family": FAMILIES[family][0],
        "p": p,
    }


def slow_peers(functions, sizes, instances, again):
    def scores(peer, case):
        return [run(peer, *map(int, case.split()), FEW, i)["score"] for i in INSTANCES]

    cases = {f"{function} {p}": (function, p) for function in functions for p in sizes}
    table = peer_scores("coco", SLOW_PEERS, list(cases), scores, again=again)
    return [
        labels(peer, *cases[case], FEW) | {"score": score, "success": False}
        for (case, peer), found in table.stack().items()
        for instance, score in zip(INSTANCES, found)
        if instance in instances
    ]


def report(runs):
    cases = runs.pivot_table("score", ["budget", "noise", "family", "p"], "solver", "median")
    logs = np.log(cases.clip(*LIMITS))
    for levels in (["budget", "noise"], ["budget", "family"], ["budget", "p"], ["budget"]):
        print(np.exp(logs.groupby(levels).mean()).to_string(float_format="{:.1e}".format), "\n")
    for peer in logs.columns.drop("skbv", errors="ignore") if "skbv" in logs else ():
        for budget, lead in (logs[peer] - logs["skbv"]).dropna().groupby("budget"):
            wins, losses = (lead > np.log(TIE)).sum(), (lead < -np.log(TIE)).sum()
            print(
                f"Against {peer} at {budget}: {np.exp(-lead.mean()):.2g} times its gap; "
                f"{wins} wins, {len(lead) - wins - losses} ties, {losses} losses"
            )
    for solver, own in runs.groupby("solver"):
        print(f"{solver} ends worse than it began in {(own.score > 1).sum()} of {len(own)} runs")
    claimed = runs[runs.success]
    print(f"Of {len(claimed)} successes, {(claimed.score > 0.5).sum()} leave over half of the gap")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=SOLVERS, choices=SOLVERS)
    parser.add_argument("--instances", nargs="+", type=int, default=INSTANCES)
    parser.add_argument("--budgets", nargs="+", type=int, default=[FEW, 100, 1000])
    parser.add_argument("--peers", action="store_true", help="run PyBADS and Optuna again")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    functions, sizes = range(101, 122), (2, 5, 10)
    if options.quick:
        functions, sizes = [101, 118], [2]
        options.budgets, options.instances, options.n_jobs = [FEW], [1], 1
    grid = itertools.product(options.solvers, functions, sizes, options.budgets, options.instances)
    runs = Parallel(options.n_jobs)(delayed(run)(*one) for one in grid)
    if FEW in options.budgets:
        runs += slow_peers(functions, sizes, options.instances, options.peers)
    report(pd.DataFrame(runs))
