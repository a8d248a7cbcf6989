"""Rerun the four queue tables and the two weight figures of Lam, Zhang and Zhang's paper.

Each cell gives our figure with its Monte Carlo standard error, then the paper's in brackets. The
first column is an MSE, and the rest are percentages of it.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import skbv

QUEUE = skbv.problems.queue()
RUNS = [10_000, 20_000, 30_000, 50_000, 80_000, 100_000]

# Tables 5 to 8 of arXiv 1902.04673. A row for each number of runs: the baseline's MSE, then the
# percentages of the recursive estimator and of the two-decay one at K = 1, 2, ...
PUBLISHED = {
    ("central", 1): [
        [1.79e-4, 110, 68, 17, 74, 56],
        [1.02e-4, 107, 79, 19, 73, 46],
        [7.59e-5, 110, 81, 21, 66, 36],
        [5.67e-5, 111, 71, 20, 49, 29],
        [4.11e-5, 106, 75, 20, 47, 24],
        [3.82e-5, 99, 73, 19, 39, 23],
    ],
    ("central", 2): [
        [4.38e-5, 106, 79, 19, 9, 65],
        [2.43e-5, 112, 76, 19, 9, 73],
        [1.91e-5, 129, 83, 21, 91, 62],
        [1.54e-5, 104, 77, 19, 63, 39],
        [1.11e-5, 109, 77, 19, 52, 38],
        [9.19e-6, 117, 75, 19, 59, 39],
    ],
    ("spsa", 1): [
        [1.69e-4, 115, 80, 39],
        [1.13e-4, 112, 76, 39],
        [9.40e-5, 100, 71, 35],
        [5.99e-5, 102, 78, 43],
        [4.62e-5, 115, 76, 41],
        [3.83e-5, 112, 83, 46],
    ],
    ("spsa", 2): [
        [5.85e-5, 107, 94, 57],
        [3.27e-5, 115, 102, 67],
        [2.67e-5, 106, 94, 62],
        [1.85e-5, 108, 98, 63],
        [1.36e-5, 103, 96, 59],
        [1.18e-5, 107, 94, 57],
    ],
}


def estimators(strategy, d, n):
    """The paper's columns, and two more that explain its K = 1 and K = 2."""
    # The central tables are for the arrival rate alone, so fix the service rate.
    bounds = {"service": (4, 4)} if strategy == "central" else None
    shared = {"strategy": strategy, "d": d, "n0": 500, "budget": 2 * n, "bounds": bounds}
    shared |= {"oracle": QUEUE.oracle, "vectorized": True}
    caps = range(1, 5 if strategy == "central" else 3)
    return {
        "baseline": skbv.BaselineFD(**shared),
        "recursive": skbv.RecursiveFD(**shared),
        **{f"K={K}": skbv.TwoDecayWeightedFD(K=K, **shared) for K in caps},
        **{f"K=1, eta={eta}": skbv.TwoDecayWeightedFD(K=1, eta=eta, **shared) for eta in (1, 2)},
    }


def print_table(strategy, d, runs, repeats, n_jobs):
    truth = QUEUE.gradient * ([1, 0] if strategy == "central" else 1)
    names = list(estimators(strategy, d, 1))
    print(f"\n{strategy}, d = {d}\n\n| runs | {' | '.join(names)} |\n{'|---' * (len(names) + 1)}|")
    for n, published in zip(runs, PUBLISHED[strategy, d]):
        with warnings.catch_warnings():
            # Several of the paper's settings have a risk ratio above 1, which skbv warns of.
            warnings.simplefilter("ignore", skbv.exceptions.SkbvWarning)
            options = {"truth": truth, "repeats": repeats, "n_jobs": n_jobs, "random_state": n + d}
            table = skbv.compare(estimators(strategy, d, n), QUEUE.x, **options)
        mse, error = table.loc["baseline", ["mse", "mse_stderr"]]
        cells = [f"{mse:.2e} ± {error / mse:.0%} [{published[0]:.2e}]"]
        percentages = 100 * table[["risk_ratio", "risk_ratio_stderr"]].to_numpy()[1:]
        for (ratio, error), theirs in zip(percentages, [*published[1:], *published[2:4]]):
            cells.append(f"{ratio:.0f} ± {error:.0f} [{theirs}]")
        print(f"| {n:,} | {' | '.join(cells)} |", flush=True)


def draw_weights(path):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    budgets = np.arange(100, 2001, 100)
    weights = [skbv.MinimaxCalibrator(K=1).fit(n).weights_ for n in budgets]
    left.boxplot(weights, positions=budgets, widths=60, manage_ticks=False, sym=".")
    left.set(xlabel="runs", ylabel="weight", title="Spread of the weights, K = 1")
    skbv.plots.plot_weights(skbv.MinimaxCalibrator(K=1).fit(1000), label="1,000 runs", ax=right)
    right.set(title="Weight against the run, K = 1")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="first rows only, with 3 repeats")
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--figure", type=Path, default=Path("paper_weights.png"))
    options = parser.parse_args()
    draw_weights(options.figure)
    size = (RUNS[:1], 3, 1) if options.quick else (RUNS, options.repeats, options.n_jobs)
    for strategy, d in PUBLISHED:
        print_table(strategy, d, *size)
