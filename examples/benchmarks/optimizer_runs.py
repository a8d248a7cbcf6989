"""What runs already made are worth to `minimize`: the share of the starting gap that is left.

The earlier runs are a Latin hypercube over the bounds. Cells are medians over seeds.
"""

import argparse

import numpy as np
import optimizer_problems
import pandas as pd
from scipy.stats import qmc

import skbv


def gaps(problem, n_old, n_new, seed):
    rng = np.random.default_rng(seed)
    design = qmc.LatinHypercube(len(problem.x0), seed=rng).random(n_old)
    points = qmc.scale(design, *np.transpose(problem.bounds))
    runs = pd.DataFrame(points).add_prefix("x")
    runs["value"] = [problem.oracle(x, rng) for x in points]
    options = {"bounds": problem.bounds, "random_state": seed}
    calls = {"budget": n_new}, {"budget": n_new, "runs": runs}
    return [problem.gap(skbv.minimize(problem.oracle, problem.x0, **options, **c).x) for c in calls]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 9], metavar=("FIRST", "END"))
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    suite = list((optimizer_problems.standard() | optimizer_problems.more()).items())
    suite, seeds = (suite[:1], [0]) if options.quick else (suite, range(*options.seeds))
    cells = {name: np.median([gaps(one, 300, 100, s) for s in seeds], 0) for name, one in suite}
    table = pd.DataFrame(cells, ["100 new runs", "with 300 old ones"]).T
    table["ratio"] = table.iloc[:, 1] / table.iloc[:, 0]
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(table.to_string(float_format="{:.2g}".format))
