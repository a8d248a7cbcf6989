"""How often an answer is confidently wrong, on random problems in the forms that users bring.

Each problem is run once, and the table has how often the 80, 95 and 99% intervals cover. A silent
miss is a truth more than three half-widths of the 95% interval away, with no warning; a true normal
interval has none. Width and error are medians, in units of the shape's typical slope, so that
neither wide intervals nor warnings on everything can pass for trust.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
import trust_problems
from joblib import Parallel, delayed

import skbv
from skbv.exceptions import CalibrationWarning, SkbvWarning

NEGLIGIBLE = 1e-7  # an error that misleads no one, and that the true curvatures may have
LEVELS = {"80%": 0.8, "95%": 0.95, "99%": 0.99}


def solve(problem, estimator, seed):
    make = getattr(skbv, estimator)
    params = problem.params | {"bounds": problem.bounds, "random_state": seed}
    if not problem.case.by_study:
        return make(problem.oracle, progress=False, **params).fit(problem.x).estimate()
    study = make(None, **params).study({"x": problem.x})
    while not study.done:
        asked = study.ask()
        values = map(problem.simulate, asked["x"], map(np.random.default_rng, asked["seed"]))
        study.tell(pd.Series(list(values), asked.index))
    return study.result()


def judged(solve, truth, unit=1.0, negligible=0.0):
    """A row for each entry of the result of `solve`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", CalibrationWarning)  # it is about the settings alone
        result = solve()
    warned = any(issubclass(warning.category, SkbvWarning) for warning in caught)
    value = np.ravel(result.value) / unit
    error = np.abs(value - truth)
    widths = {
        name: np.ravel(result.confidence_interval(level)[1]) / unit - value + negligible
        for name, level in LEVELS.items()
    }
    return pd.DataFrame(
        {"value": value, "truth": truth}
        | {name: error <= width for name, width in widths.items()}
        | {
            "silent miss": ~(error <= 3 * widths["95%"]) & (not warned),
            "warned": warned,
            "width": widths["95%"],
            "error": error,
        }
    )


def attempt(kind, seed, number, estimator="AdaptiveFD", is_composed=False):
    problem = trust_problems.random(kind, seed, number, is_composed)
    rows = judged(
        lambda: solve(problem, estimator, number), problem.case.truth, problem.unit, NEGLIGIBLE
    )
    return rows.assign(kind=kind, case=number, shape=problem.shape)


def run(kinds, n_cases, seed, estimator="AdaptiveFD", n_jobs=1, is_composed=False):
    """A row for each input of each case."""
    cases = itertools.product(kinds, range(n_cases))
    jobs = [delayed(attempt)(kind, seed, i, estimator, is_composed) for kind, i in cases]
    return pd.concat(Parallel(n_jobs)(jobs), ignore_index=True)


def report(cases):
    """Each kind counts alike, however many inputs it has."""
    by_kind, shares = cases.groupby("kind", sort=False), [*LEVELS, "silent miss", "warned"]
    table = by_kind[shares].mean().join(by_kind[["width", "error"]].median())
    print(table.to_string(float_format="{:.2g}".format))
    *covered, missed, warned = table[shares].mean()
    coverage = ", ".join(f"{share:.1%} at {name}" for name, share in zip(LEVELS, covered))
    print(
        f"silent misses {missed:.1%}, warned {warned:.1%}; coverage {coverage}; lowest at 95% "
        f"{table['95%'].min():.0%}; largest median error {table['error'].max():.2g}"
    )


if __name__ == "__main__":
    kinds = list(trust_problems.KINDS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=100, help="of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=kinds)
    parser.add_argument("--composed", action="store_true", help="on functions made at random")
    parser.add_argument("--estimator", default="AdaptiveFD")
    parser.add_argument("--show", action="store_true", help="list the silent misses")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    if options.quick:
        options.kinds, options.cases, options.n_jobs = ["rounded", "several_inputs"], 1, 1
    kinds = options.kinds or (trust_problems.COMPOSED if options.composed else kinds)
    cases = run(
        kinds, options.cases, options.seed, options.estimator, options.n_jobs, options.composed
    )
    if options.show:
        print(cases[cases["silent miss"]].to_string(), end="\n\n")
    report(cases)
