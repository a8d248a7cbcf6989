"""`skbv.gradient(None, x, runs=...)` on Latin hypercubes, beside three surfaces fitted by hand.

Each hypercube has 80 runs an input, and reaches 15% or 60% of the input's size to each side. The
peers are a plane, a full quadratic, and scikit-learn's Gaussian process with a length for each
input. The MSE is summed over inputs in units of the hypercube, and the ratio is to the peer that
does best on that problem, in hindsight. The width is that of the 95% interval over the RMSE.
"""

import argparse
import warnings

import many_input_problems
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import skbv

MOST_FOR_QUADRATIC = 30


def peers(moves, values, most_for_gp):
    n, p = moves.shape
    plane, (i, j) = np.column_stack([np.ones(n), moves]), np.triu_indices(p)
    designs = {"plane": plane}
    if p <= MOST_FOR_QUADRATIC:
        designs["quadratic"] = np.column_stack([plane, moves[:, i] * moves[:, j]])
    slopes = {k: np.linalg.lstsq(d, values, rcond=None)[0][1 : p + 1] for k, d in designs.items()}
    if p <= most_for_gp:
        kernel = kernels.ConstantKernel() * kernels.RBF(np.full(p, 2.0)) + kernels.WhiteKernel(0.1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            process = GaussianProcessRegressor(kernel, normalize_y=True).fit(moves, values)
        steps = 1e-4 * np.eye(p)
        slopes["GP"] = (process.predict(steps) - process.predict(-steps)) / 2e-4
    return slopes


def score(problem, share, repeats, most_for_gp):
    p = len(problem.x)
    size = np.where(np.isfinite(problem.low), abs(problem.x), np.maximum(abs(problem.x), 1))
    reach = np.minimum(share * size, 0.8 * problem.reach)
    truth, errors, widths = problem.gradient * reach, [], []
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        moves = 2 * stats.qmc.LatinHypercube(p, seed=rng).random(80 * p) - 1
        moves += rng.uniform(-0.1, 0.1, p)  # The point is not quite in the middle.
        points = problem.x + reach * moves
        values = problem.oracle(points, rng)
        runs = pd.DataFrame(points).add_prefix("x").assign(value=values)
        result = skbv.gradient(None, problem.x, runs=runs)
        slopes = {"skbv": result.value * reach} | peers(moves, values, most_for_gp)
        errors.append(pd.DataFrame(slopes).sub(truth, axis=0))
        widths.append((result.confidence_interval()[1] - result.value) * reach)
    errors, widths = pd.concat(errors), np.concatenate(widths)
    mse = (errors**2).mean()
    return {
        "MSE ratio": mse["skbv"] / mse.drop("skbv").min(),
        "best peer": mse.drop("skbv").idxmin(),
        "coverage": np.mean(abs(errors["skbv"]) <= widths),
        "width": np.sqrt(np.mean(widths**2) / mse["skbv"]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", choices=["standard", "second"], default="standard")
    parser.add_argument("--slopes", type=int, default=30, help="to estimate for each problem")
    parser.add_argument("--most-for-gp", type=int, default=8, help="inputs; its time is cubic")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    suite = getattr(many_input_problems, options.suite)()
    if options.quick:
        suite, options.slopes = dict(list(suite.items())[:1]), 2
    table = pd.DataFrame.from_dict(
        {
            (name, share): score(
                task, share, -(-options.slopes // len(task.x)), options.most_for_gp
            )
            for name, task in suite.items()
            for share in (0.15, 0.6)
        },
        orient="index",
    )
    ratio, coverage = table["MSE ratio"], table["coverage"]
    print(table.to_string(float_format="{:.2f}".format))
    print(
        f"geometric mean {stats.gmean(ratio):.2f}, median {ratio.median():.2f}, worst "
        f"{ratio.max():.1f}; coverage {coverage.mean():.3f}, lowest {coverage.min():.2f}; "
        f"width {table['width'].median():.1f}"
    )
