"""The time of each public entry point, on a small and a large input, beside the same job by hand.

Unless a peer is named, "by hand" makes as many evaluations as skbv did, in as few calls as fit the
processor's cache, and takes no decisions. The oracles are cheap, so the ratios are about the worst
that a user will see. Each is of process times in this run.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import differentiate, special
from sklearn.neural_network import MLPRegressor

import skbv

CACHED_FLOATS = 2**17
LEAST_SECONDS = 0.2  # a quicker job is repeated
NOISE = np.random.default_rng(0)
COMMON = {"vectorized": True, "random_state": 0}


def sines(x, rng):
    return np.sin(x).sum(axis=1) + 0.05 * rng.standard_normal(len(x))


def bowl(x, rng):
    return ((x - 1) ** 2).sum(axis=1) + 0.05 * rng.standard_normal(len(x))


def bare(oracle, x, n_evaluations):
    """So many evaluations at points near x."""
    size = max(1, CACHED_FLOATS // len(x))
    for start in range(0, n_evaluations, size):
        oracle(np.tile(x, (min(size, n_evaluations - start), 1)) + 0.1, NOISE)


def at_a_point(call, oracle, p, budget):
    x = np.linspace(0.5, 2.5, p)
    return lambda: call(oracle, x, budget=budget, **COMMON), lambda: bare(oracle, x, budget)


def gradient(p):
    return at_a_point(skbv.gradient, sines, p, max(1000, 4 * p))


def hessian(p):
    return at_a_point(skbv.hessian, sines, p, 200 * p * p)


def two_decay(budget):
    def call(oracle, x, **params):
        return skbv.TwoDecayWeightedFD(oracle, d=0.5, **params).fit(x).estimate()

    return at_a_point(call, sines, 5, budget)


def minimize(p):
    return at_a_point(skbv.minimize, bowl, p, 1000)


def least_squares(n_outputs):
    times = np.linspace(0, 4, n_outputs)

    def decay(x, rng):
        return rng.normal(x[:, :1] * np.exp(-x[:, 1:] * times), 0.05)

    def call(oracle, x, **params):
        return skbv.least_squares(oracle, x, observed=np.exp(-times), **params)

    return at_a_point(call, decay, 2, 1000)


def jac(p):
    x, axes = np.linspace(0.5, 2.5, p), 0.1 * np.eye(p)
    ours = skbv.AdaptiveFD(sines, budget=2 * p, warm_start=True, **COMMON).jac

    def by_hand():
        values = sines(np.vstack([x + axes, x - axes]), NOISE)
        return (values[:p] - values[p:]) / 0.2

    return lambda: ours(x), by_hand


def exact_points(n_points):
    """Beside scipy.differentiate."""
    x = np.linspace(0.5, 20, n_points)
    return (
        lambda: skbv.gradient(lambda x: special.j0(x[:, 0]), x[:, None], vectorized=True),
        lambda: differentiate.derivative(special.j0, x),
    )


def network_table(n_rows, gaps=0.0, **params):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(n_rows, 5))
    network = MLPRegressor(activation="tanh", max_iter=20, random_state=0)
    network.fit(rows[:500], np.sin(rows[:500]).sum(axis=1))
    rows[rng.random(rows.shape) < gaps] = np.nan

    def model(x, rng=None):
        return network.predict(np.nan_to_num(x))

    def ours():
        return skbv.gradient(lambda x: model(x), rows, vectorized=True, **params)

    n_evaluations = ours().n_evaluations
    return ours, lambda: bare(model, np.zeros(5), n_evaluations)


def transform(n_rows):
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(n_rows, 5)))
    fitted = skbv.BaselineFD(lambda x: np.sin(x).sum(axis=1), d=0.01, budget=10, **COMMON).fit(rows)

    def by_hand():
        x = rows.to_numpy()
        return [(np.sin(x + h).sum(1) - np.sin(x - h).sum(1)) / 0.02 for h in 0.01 * np.eye(5)]

    return lambda: fitted.transform(rows), by_hand


def study(budget):
    def ours():
        study = skbv.BaselineFD(None, d=0.5, budget=budget, random_state=0).study({"a": 1.0})
        while not study.done:
            study.tell(np.sin(study.ask()["a"]))
        return study.result()

    def by_hand():
        table = pd.DataFrame({"a": 1 + np.resize([0.1, -0.1], budget)})
        return np.sin(table["a"]).groupby(table["a"]).mean().diff().iloc[-1] / 0.2

    return ours, by_hand


def average(n_rows):
    rows = np.random.default_rng(0).normal(size=(n_rows, 5))
    result = skbv.gradient(lambda x: np.sin(x).sum(axis=1), rows, vectorized=True)
    slopes, groups = pd.DataFrame(result.value), np.arange(n_rows) % 7
    return lambda: result.average(by=groups), lambda: slopes.groupby(groups).agg(["mean", "sem"])


# Each job, what its size counts, and its small and large sizes.
JOBS = {
    "gradient, noisy": (gradient, "inputs", 2, 2000),
    "gradient, exact, beside SciPy": (exact_points, "points", 1, 100_000),
    "gradient of a network": (network_table, "rows", 100, 100_000),
    "the same, 5% of cells missing": (lambda n: network_table(n, gaps=0.05), "rows", 100, 100_000),
    "the same, pilot_rows=20": (lambda n: network_table(n, pilot_rows=20), "rows", 100, 100_000),
    "hessian": (hessian, "inputs", 2, 10),
    "estimate, numeric d": (two_decay, "evaluations", 1000, 2_000_000),
    "transform, numeric d": (transform, "rows", 100, 200_000),
    "jac, warm_start": (jac, "inputs", 5, 300),
    "minimize": (minimize, "inputs", 2, 10_000),
    "least_squares": (least_squares, "outputs", 10, 2000),
    "ask and tell": (study, "evaluations", 100, 200_000),
    "average": (average, "rows", 100, 100_000),
}


def seconds(job):
    n_calls, start = 0, time.process_time()
    while not n_calls or time.process_time() - start < LEAST_SECONDS:
        job()
        n_calls += 1
    return (time.process_time() - start) / n_calls


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the jobs' names; by default all")
    parser.add_argument("--quick", action="store_true", help="only the small inputs")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, (make, unit, *sizes) in JOBS.items():
        if any(part in name for part in options.names or [""]):
            for size in sizes[: 1 if options.quick else 2]:
                ours, theirs = map(seconds, make(size))
                label = f"{name}: {size:,} {unit}"
                print(f"{label:52}{1000 * ours:10.2f} ms{ours / theirs:8.1f} times", flush=True)
