"""`objective=` on three queues, beside `compose` and the best difference by hand.

The objectives are the 90th percentile of the wait, pooled over days and found from counts, and a
ratio of two daily totals. By hand, the budget is split between ``x * (1 ± step)`` for each input,
and the objective is taken of the means on each side. Its step is the best of eight, in hindsight.
The MSE is summed over inputs in units of x. The width is half the 95% interval over the RMSE.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import skbv

STEPS = 0.01, 0.02, 0.04, 0.08, 0.12, 0.2, 0.3, 0.5
MOST_CALLERS = 60


class Queue(NamedTuple):
    waits: Callable  # of (m, p) points: (callers, m), with NaN for those who were not served
    x: tuple[float, ...]
    limits: tuple[float, ...]  # around the 90th percentile at x


def arrivals(rng, m):
    """One a minute, until the doors close after 40 minutes."""
    times = rng.exponential(size=(MOST_CALLERS, m)).cumsum(axis=0)
    return np.where(times < 40, times, np.nan)


def serve(times, services, patience=None):
    """The waits at one server, first come first served."""
    waits, free = np.empty_like(times), np.zeros(times.shape[1])
    for i, time in enumerate(times):
        waits[i] = np.maximum(free - time, 0)
        if patience is not None:
            waits[i, waits[i] > patience[i]] = np.nan
        free = np.fmax(free, time + waits[i] + services[i])
    return waits


def counter(x, rng):
    times = arrivals(rng, len(x))
    return serve(times, x[:, 0] * rng.exponential(size=times.shape))


def clinic(x, rng):
    times = arrivals(rng, len(x))
    nurse, doctor = x.T[:, None] * rng.lognormal(-0.125, 0.5, size=(2, *times.shape))
    first = serve(times, nurse)
    return first + serve(times + first + nurse, doctor)


def help_desk(x, rng):
    times = arrivals(rng, len(x))
    services, patience = x.T[:, None] * rng.exponential(size=(2, *times.shape))
    return serve(times, services, patience)


QUEUES = {
    "counter": Queue(counter, (0.7,), (2.5, 3.2, 4, 5)),
    "clinic": Queue(clinic, (0.6, 0.8), (3, 4, 5, 6)),
    "help desk": Queue(help_desk, (1.1, 3.0), (1.8, 2.3, 2.8, 3.4)),
}


def figures(queue):
    """An oracle and its objective for each figure. The means are on the first axis."""
    limits = np.array(queue.limits)

    def counts(x, rng):
        waits = queue.waits(x, rng)
        return (waits[..., None] > [-1, *limits]).sum(axis=0)

    def percentile(means):
        logs = np.log(means[1:] / means[0])
        centred = logs - logs.mean(axis=0)
        slope = limits @ centred / (centred**2).sum(axis=0)
        return limits.mean() + slope * (np.log(0.1) - logs.mean(axis=0))

    def totals(x, rng):
        waits = queue.waits(x, rng)
        return np.column_stack([np.nansum(waits, axis=0), np.isfinite(waits).sum(axis=0)])

    return {"percentile": (counts, percentile), "ratio": (totals, lambda m: m[0] / m[1])}


def by_hand(oracle, objective, x, step, n_pairs, repeats, crn):
    """``(repeats, p)`` slopes."""
    slopes = []
    for i, move in enumerate(step * np.diag(x)):
        sides = []
        for sign in 1, -1:
            rng = np.random.default_rng([i, crn or sign + 1])
            points = np.tile(x + sign * move, (n_pairs, 1))
            sides.append(
                objective(np.array([oracle(points, rng).mean(0) for _ in range(repeats)]).T)
            )
        slopes.append((sides[0] - sides[1]) / (2 * move[i]))
    return np.transpose(slopes)


def score(oracle, objective, x, truth, crn, budget, seeds):
    def mse(slopes):
        return np.nan_to_num((((slopes - truth) * x) ** 2).sum(axis=1).mean(), nan=np.inf)

    n_pairs, repeats = budget // (2 * len(x)), len(seeds)
    hand = [mse(by_hand(oracle, objective, x, step, n_pairs, 3 * repeats, crn)) for step in STEPS]
    params = {"budget": budget, "crn": crn, "bounds": (0, None), "vectorized": True}
    own = [
        skbv.gradient(oracle, x, objective=objective, random_state=seed, **params) for seed in seeds
    ]
    composed = [
        skbv.gradient(oracle, x, random_state=seed, **params).compose(objective).value
        for seed in seeds
    ]
    values = np.array([result.value for result in own])
    low, high = np.moveaxis([result.confidence_interval() for result in own], 1, 0)
    return {
        "hand's step": STEPS[np.argmin(hand)],
        "own step": np.median([result.step / x for result in own]),
        "MSE ratio": mse(values) / min(hand),
        "of compose": mse(np.array(composed)) / min(hand),
        "coverage": ((low <= truth) & (truth <= high)).mean(),
        "width": np.median(np.linalg.norm((high - low) / 2 * x, axis=1)) / np.sqrt(mse(values)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=50)
    parser.add_argument("--queues", nargs="+", choices=QUEUES, default=list(QUEUES))
    parser.add_argument("--seed", type=int, default=0, help="the first of skbv's")
    parser.add_argument("--quick", action="store_true")
    args, rows = parser.parse_args(), {}
    if args.quick:
        args.budget, args.repeats, args.queues = 200, 2, ["counter"]
    warnings.simplefilter("ignore")  # Wide steps by hand may leave a count at 0.
    seeds = range(args.seed, args.seed + args.repeats)
    for name in args.queues:
        x = np.array((queue := QUEUES[name]).x)
        for figure, (oracle, objective) in figures(queue).items():
            truth = by_hand(oracle, objective, x, 0.02, 2 * args.budget, args.repeats, True).mean(0)
            for crn in True, False:
                rows[name, figure, crn] = score(
                    oracle, objective, x, truth, crn, args.budget, seeds
                )
    table = pd.DataFrame(rows).T.rename_axis(["queue", "objective", "crn"])
    print(table.round(2).to_string())
    print(f"Geometric mean of the MSE ratio: {np.exp(np.log(table['MSE ratio']).mean()):.2f}")


if __name__ == "__main__":
    main()
