"""skbv's own time in choosing steps, over that of another checkout, in one run.

    python examples/benchmarks/own_time.py f268a47
    python examples/benchmarks/own_time.py path/to/checkout

Own time is the processor's time less the oracle's. Each version runs in a process of its own. They
take turns, so that a busy machine slows them alike, and each figure is the least over the turns.
"""

import argparse
import io
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parents[2]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# The mean of (m, p) points, the noise, the range of x, and the bounds.
PROBLEMS = [
    (lambda x: np.sin(x).sum(axis=1), 0.1, (0.5, 2.5), None),
    (lambda x: np.log(x).sum(axis=1) + 1 / x.sum(axis=1), 0.02, (2, 30), (0, None)),
    (lambda x: np.tanh(x.mean(axis=1)) + np.exp(-x * x).sum(axis=1), 0.003, (-0.7, 1), None),
]


def own_time(estimator, p, per_input, repeats):
    """In milliseconds for each input, as a mean over problems and seeds."""
    import skbv

    def oracle(x, rng):
        nonlocal inside
        start = time.process_time()
        values = rng.normal(mean(x), sd)
        inside += time.process_time() - start
        return values

    inside, start = 0.0, time.process_time()
    for problem, seed in itertools.product(PROBLEMS, range(repeats)):
        mean, sd, ends, bounds = problem
        params = {"budget": p * per_input, "bounds": bounds, "random_state": seed}
        own = getattr(skbv, estimator)(oracle, vectorized=True, progress=False, **params)
        own.fit(np.linspace(*ends, p)).estimate()
    return 1000 * (time.process_time() - start - inside) / (p * repeats * len(PROBLEMS))


def work(checkout, cells, repeats):
    sys.path.insert(0, checkout)
    import skbv

    if not Path(skbv.__file__).is_relative_to(checkout):
        sys.exit(f"skbv came from {skbv.__file__}, and not from {checkout}.")
    warnings.simplefilter("ignore")
    own_time(*cells[0], 1)  # imports and caches are paid for once
    print(json.dumps([own_time(*cell, repeats) for cell in cells]))


def times_in(checkout, cells, repeats):
    command = [sys.executable, __file__, "--work", json.dumps([str(checkout), cells, repeats])]
    return json.loads(subprocess.check_output(command, env=os.environ | ONE_THREAD))


def checkout_of(other, folder):
    if Path(other, "skbv").is_dir():
        return Path(other).resolve()
    command = ["git", "-C", ROOT, "archive", "--format=zip", other, "skbv"]
    done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode:
        sys.exit(f"{other!r} is neither a checkout of skbv nor a revision: {done.stderr.decode()}")
    zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(folder)
    return Path(folder).resolve()


def report(other, cells, repeats, turns):
    with tempfile.TemporaryDirectory() as folder:
        checkouts = ROOT, checkout_of(other, folder)
        times = [[times_in(path, cells, repeats) for path in checkouts] for _ in range(turns)]
    index = pd.MultiIndex.from_tuples(cells, names=["estimator", "inputs", "evaluations an input"])
    table = pd.DataFrame(np.min(times, axis=0).T, index, ["ms an input", "the other's"])
    table["ratio"] = table["ms an input"] / table["the other's"]
    print(table.to_string(float_format="{:.3g}".format))
    ratios = table["ratio"]
    print(f"geometric mean {np.exp(np.log(ratios).mean()):.2f}, worst {ratios.max():.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?", help="a checkout's path, or a git revision")
    parser.add_argument("--estimators", nargs="+", default=["AdaptiveFD"])
    parser.add_argument("--inputs", type=int, nargs="+", default=[1, 3, 10])
    parser.add_argument("--evaluations", type=int, nargs="+", default=[20, 200, 2000])
    parser.add_argument("--repeats", type=int, default=3, help="seeds for each problem")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--work", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        work(*options.work)
    elif options.quick:
        report(options.other or ROOT, [("AdaptiveFD", 1, 20)], repeats=1, turns=1)
    elif options.other:
        cells = itertools.product(options.estimators, options.inputs, options.evaluations)
        report(options.other, list(cells), options.repeats, options.turns)
    else:
        parser.error("name the checkout or the revision to compare with")
