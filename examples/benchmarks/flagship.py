"""The paper's claim as a user meets it: TwoDecayWeightedFD beside BaselineFD, with their defaults.

The problems are those of gradients.py. An MSE is given over that of the best central difference in
hindsight, which pays for no pilot. With 100 repeats, one problem's ratio of the two estimators
moves by about a fifth from one set of seeds to another.
"""

import argparse
from pathlib import Path

import gradient_problems
import gradients
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

BASELINE, TWO_DECAY = "BaselineFD", "TwoDecayWeightedFD"
RATIO = "two-decay / baseline"


def geometric_mean(values):
    return np.exp(np.log(values).mean())


def measure(problem, budget, seeds):
    baseline, two_decay = (
        gradients.score_ours(name, problem, budget, seeds) for name in (BASELINE, TWO_DECAY)
    )
    return {
        BASELINE: baseline["ratio"],
        TWO_DECAY: two_decay["ratio"],
        RATIO: two_decay["ratio"] / baseline["ratio"],
        "baseline covers": baseline["coverage"],
        "two-decay covers": two_decay["coverage"],
        "yardstick": problem.best_central_mse(budget) / problem.slope**2,
    }


def run(suite, budgets, seeds, n_jobs):
    index = pd.MultiIndex.from_product([budgets, suite], names=["budget", "problem"])
    jobs = (delayed(measure)(suite[name], budget, seeds) for budget, name in index)
    return pd.DataFrame(Parallel(n_jobs)(jobs), index)


def report(table):
    by_budget, covers = table.groupby("budget"), ["baseline covers", "two-decay covers"]
    summary = by_budget[[BASELINE, TWO_DECAY, RATIO]].agg(geometric_mean)
    summary["worst"] = by_budget[RATIO].max()
    summary = summary.join(by_budget[covers].mean())
    summary["at the least"] = by_budget["two-decay covers"].min()
    for shown in table.drop(columns="yardstick"), summary:
        print(shown.to_string(float_format="{:.2f}".format), end="\n\n")


def draw(table, path):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    errors = np.sqrt(table[[BASELINE, TWO_DECAY]].mul(table["yardstick"], axis=0))
    for name, own in errors.groupby("budget").agg(geometric_mean).items():
        left.loglog(own, "o-", label=name)
    best = np.sqrt(table["yardstick"]).groupby("budget").agg(geometric_mean)
    left.loglog(best, "k:", label="best central difference, in hindsight")
    left.set(xlabel="budget", ylabel="RMSE over the slope", title="Geometric mean of the problems")

    ratios = table[RATIO].unstack("problem")
    right.loglog(ratios, color="0.8", linewidth=0.8)[0].set_label("each problem")
    right.loglog(ratios.apply(geometric_mean, axis=1), "o-", color="C1", label="geometric mean")
    right.axhline(1, color="C0")
    right.set(xlabel="budget", ylabel="ratio of MSEs", title="Two-decay over the baseline")
    for axes in left, right:
        axes.legend(frameon=False)
        axes.set_xticks(ratios.index, [f"{budget:,}" for budget in ratios.index])
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_locator(plt.LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budgets", type=int, nargs="+", default=[200, 600, 2000, 10_000])
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--random", type=int, nargs="+", help="use random problems of these seeds")
    parser.add_argument("--figure", type=Path, default=Path("flagship.png"))
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    suite = gradient_problems.standard()
    if options.random:
        drawn = {seed: gradient_problems.random(seed) for seed in options.random}
        suite = {f"{name} {seed}": p for seed in drawn for name, p in drawn[seed].items()}
    if options.quick:
        suite = dict(list(suite.items())[:2])
        options.budgets, options.repeats, options.n_jobs = [200, 2000], 2, 1
    table = run(suite, options.budgets, range(options.repeats), options.n_jobs)
    report(table)
    draw(table, options.figure)
