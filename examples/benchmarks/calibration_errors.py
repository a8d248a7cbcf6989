"""Whether `least_squares` has its standard errors right, and what many observations cost."""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from calibration_problems import decay, experiments, nist

from skbv.exceptions import FitWarning


def report_nist(problems):
    def digits(found, certified):
        return -np.log10(np.abs(found / certified - 1).max())

    rows = {
        (name, start + 1): (digits(fit.x, one.values), digits(fit.x_stderr, one.stderrs), fit.nfev)
        for name, one in problems
        for start, fit in enumerate(map(one.fit, range(2)))
    }
    table = pd.DataFrame(rows, ["digits of x", "digits of x_stderr", "evaluations"]).T
    is_right = (table["digits of x"] >= 4) & (table["digits of x_stderr"] >= 3)
    print(f"NIST: {is_right.sum()} of {len(table)} fits have 4 digits of x, and 3 of its error")
    print("Their medians:", table[is_right].median().round(1).to_dict())
    print(table[~is_right].round(1).to_string(), "\n")


def report_coverage(suite, repeats):
    rows = {}
    for name, experiment in suite:
        fits = [experiment.fit(seed) for seed in range(repeats)]
        tables = pd.concat(fit.to_frame().assign(truth=experiment.truth) for fit in fits)
        finite = tables[np.isfinite(tables.stderr)]
        rows[name] = {
            "covered": finite.truth.between(finite.low, finite.high).mean(),
            "errors over stderr": np.sqrt(
                np.mean(((finite.value - finite.truth) / finite.stderr) ** 2)
            ),
            "simulation over data": (finite.from_simulation / finite.from_data).median(),
            "undetermined": np.mean([bool(fit.undetermined) for fit in fits]),
            "blamed": np.mean([fit.p_value < 0.001 for fit in fits]),
        }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format), "\n")


def report_growth(sizes):
    for n in sizes:
        experiment, start = decay(1, n), time.process_time()
        experiment.fit(0)
        seconds = time.process_time() - start
        tracemalloc.start()
        experiment.fit(0)
        peak = tracemalloc.get_traced_memory()[1]
        print(f"{n:,} observations: {seconds:.1f} s, {peak / 1e6:.0f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    first = slice(1 if options.quick else None)
    warnings.simplefilter("ignore", FitWarning)
    report_nist(list(nist().items())[first])
    report_coverage(list(experiments().items())[first], 2 if options.quick else options.repeats)
    report_growth([100] if options.quick else [1000, 10_000])
