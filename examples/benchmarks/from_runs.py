"""`skbv.gradient(None, x, runs=...)` on Latin hypercubes, beside three surfaces fitted by hand.

Each hypercube has 80 runs an input, and reaches 15% or 60% of the input's size to each side. The
peers are a plane, a full quadratic, and scikit-learn's Gaussian process with a length for each
input. The MSE is summed over inputs in units of the hypercube, and the ratio is to the peer that
does best on that problem, in hindsight. The width is that of the 95% interval over the RMSE.

The suite `awkward` has runs that suit no surface: functions that vary about as fast as the runs are
spaced, clouds left by a search, and noise that differs from place to place.
"""

import argparse
import warnings
from functools import partial

import many_input_problems
import numpy as np
import pandas as pd
from scipy import special, stats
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


def hypercube(p, rng):
    """The point is not quite in the middle."""
    return 2 * stats.qmc.LatinHypercube(p, seed=rng).random(80 * p) - 1 + rng.uniform(-0.1, 0.1, p)


def around(problem, share, rng):
    """The moves from the point, their values, and the true slopes."""
    size = np.where(np.isfinite(problem.low), abs(problem.x), np.maximum(abs(problem.x), 1))
    reach, moves = np.minimum(share * size, 0.8 * problem.reach), hypercube(len(size), rng)
    return moves, problem.oracle(problem.x + reach * moves, rng), problem.gradient * reach


def search(p, rng):
    """Generations of 10 p runs, which shrink by a third as they wander towards the point."""
    spreads = (2 / 3) ** np.arange(8)[:, None, None]
    moves = rng.standard_normal((8, 1, p)) + rng.standard_normal((8, 10 * p, p))
    return (spreads * moves).reshape(-1, p)


def clusters(p, rng):
    """Nine runs in ten lie in two tight clusters, away from the point."""
    moves = hypercube(p, rng)
    moves[8 * p :] = 0.1 * moves[8 * p :] + rng.uniform(-1, 1, (2, p)).repeat(36 * p, axis=0)
    return moves


def awkward(p, cloud, mean, sd, rng):
    """The function is moved by a random distance, and its inputs are mixed at random."""
    shift, mixing = rng.uniform(-0.5, 0.5, p), np.linalg.qr(rng.standard_normal((p, p)))[0]
    moves, steps = cloud(p, rng), 1e-6 * np.eye(p)
    values, up, down = (mean((own + shift) @ mixing) for own in (moves, steps, -steps))
    return moves, values + sd(moves, values) * rng.standard_normal(len(moves)), (up - down) / 2e-6


def hill(u):
    return 1 / np.sqrt(1 + (u**2).sum(axis=1))


def ripple(frequency):
    return lambda u: np.exp(u[:, -1] / 2) + 0.1 * np.cos(frequency * u[:, 0])


def even(moves, values):
    return 0.04


AWKWARD = {
    "10 runs a wave 1": (1, hypercube, ripple(25), even),
    "1 run a wave 1": (1, hypercube, ripple(250), even),
    "ripple 3": (3, hypercube, ripple(8), even),
    "waves 4": (4, hypercube, lambda u: np.cos(4 * u).mean(axis=1), even),
    "waves 10": (10, hypercube, lambda u: np.cos(3 * u).mean(axis=1), even),
    "front 3": (3, hypercube, lambda u: special.expit(8 * u[:, 0]), even),
    "ridge 16": (16, hypercube, lambda u: np.arctan(2 * u).mean(axis=1), even),
    "search 2": (2, search, lambda u: hill(3 * u), even),
    "search 6": (6, search, hill, even),
    "clusters 3": (3, clusters, lambda u: hill(2 * u), even),
    "noisy at x 3": (3, hypercube, hill, lambda moves, _: 0.3 * hill(3 * moves) ** 3),
    "relative noise 4": (4, hypercube, lambda u: np.exp(u.sum(axis=1)), lambda _, y: 0.3 * y),
}


def score(draw, n_slopes, most_for_gp, rng):
    errors, widths, covered = [], [], []
    while sum(map(len, errors)) < n_slopes:
        moves, values, truth = draw(rng)
        runs = pd.DataFrame(moves).add_prefix("x").assign(value=values)
        result = skbv.gradient(None, np.zeros_like(truth), runs=runs)
        slopes = {"skbv": result.value} | peers(moves, values, most_for_gp)
        errors.append(pd.DataFrame(slopes).sub(truth, axis=0))
        low, high = result.confidence_interval()
        widths.append((high - low) / 2)
        covered.append((low <= truth) & (truth <= high))
    errors, widths = pd.concat(errors), np.concatenate(widths)
    mse = (errors**2).mean()
    return {
        "MSE ratio": mse["skbv"] / mse.drop("skbv").min(),
        "best peer": mse.drop("skbv").idxmin(),
        "coverage": np.mean(covered),
        "width": np.sqrt(np.mean(widths**2) / mse["skbv"]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", choices=["standard", "second", "awkward"], default="standard")
    parser.add_argument("--slopes", type=int, default=30, help="to estimate for each problem")
    parser.add_argument("--most-for-gp", type=int, default=8, help="inputs; its time is cubic")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    if options.suite == "awkward":
        draws = {name: partial(awkward, *parts) for name, parts in AWKWARD.items()}
    else:
        draws = {
            f"{name}, {share:.0%}": partial(around, problem, share)
            for name, problem in many_input_problems.SUITES[options.suite]().items()
            for share in (0.15, 0.6)
        }
    if options.quick:
        draws, options.slopes = dict(list(draws.items())[:2]), 2
    rows = {
        name: score(draw, options.slopes, options.most_for_gp, np.random.default_rng(options.seed))
        for name, draw in draws.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    ratio, coverage = table["MSE ratio"], table["coverage"]
    print(table.to_string(float_format="{:.2f}".format))
    print(
        f"geometric mean {stats.gmean(ratio):.2f}, median {ratio.median():.2f}, worst "
        f"{ratio.max():.1f}; coverage {coverage.mean():.3f}, lowest {coverage.min():.2f}; "
        f"width {table['width'].median():.1f}"
    )
