"""`jac` with ``warm_start=True`` in an Adam loop, beside differences written by hand.

The gap is what a loop leaves of the way to the minimum, as a geometric mean over seeds. It is given
over that of the hand-written loop at the best of nine steps in hindsight. `guess` is the same ratio
for a step of a tenth of each input's size. With --time, a whole call's time is given over the
hand-written one's, oracle included.
"""

import argparse
import time
from functools import partial

import loop_problems
import numpy as np
import pandas as pd
from scipy.stats import gmean

import skbv

SHARES = np.geomspace(0.004, 1, 9)


def ours(loop, name, seed, **params):
    if name != "AdaptiveFD":
        params["strategy"] = "central" if loop.budget >= 2 * len(loop.x0) else "spsa"
    bounds = (0, None) if loop.is_positive else None
    shared = {"budget": loop.budget, "vectorized": True, "bounds": bounds, "random_state": seed}
    return getattr(skbv, name)(loop.oracle, **shared, **params).jac


def gaps(loop, options):
    def gap(make):
        return gmean([loop.gap(make(seed), options.calls) for seed in range(options.repeats)])

    def by_hand(share):
        return gap(lambda seed: loop.by_hand(share, np.random.default_rng(seed)))

    best = min(map(by_hand, SHARES))
    own = gap(partial(ours, loop, options.estimator, warm_start=True))
    return {"warm_start": own / best, "guess": by_hand(0.1) / best}


def times(loop, options):
    def seconds(jac):
        start = time.process_time()
        for x in loop.x0 * np.linspace(1, 1.2, options.calls)[:, None]:
            jac(x)
        return time.process_time() - start

    hand = min(seconds(loop.by_hand(0.1, np.random.default_rng(0))) for _ in range(3))
    return {
        "numeric d": seconds(ours(loop, "TwoDecayWeightedFD", 0, d=0.05 * loop.size)) / hand,
        "warm_start": seconds(ours(loop, options.estimator, 0, warm_start=True)) / hand,
    }


if __name__ == "__main__":
    suites = ["common", "varied", "awkward", "held_out"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimator", default="AdaptiveFD")
    parser.add_argument("--suites", nargs="+", default=suites, choices=suites)
    parser.add_argument("--repeats", type=int, default=8)
    parser.add_argument("--calls", type=int, default=300)
    parser.add_argument("--time", action="store_true")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    if options.quick:
        options.repeats, options.calls = 1, 12
    measure = times if options.time else gaps
    for suite in options.suites:
        loops = getattr(loop_problems, suite)()
        table = pd.DataFrame({name: measure(loop, options) for name, loop in loops.items()}).T
        table.loc["geometric mean"] = gmean(table)
        print(table.to_string(float_format="{:.2f}".format), end="\n\n", flush=True)
