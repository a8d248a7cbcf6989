"""The schedules of steps and weights among which ``d="auto"`` chooses, and a summary of each.

A *schedule* gives each run of a weighted sum its weight, and run j a step proportional to
``(j + n0) ** -alpha``. The candidates, or *variants*, differ in two settings. A larger n0 makes the
steps more alike, and K caps the factor by which they may be wider than the conventional step. A
schedule may have millions of runs, so its mean squared error is predicted from a `Profile`, which
groups the runs with similar steps.
"""

from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.estimators.design import Scheduler

# A profile has this many groups, and is made from a stand-in schedule of at most this many runs.
_GROUPS, _STAND_IN = 14, 4000
# These are the candidates for n0, as shares of the number of runs. The last makes the steps and the
# weights nearly equal, as those of `BaselineFD` are.
_N0_SHARES = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.3, 10])
# These are the candidates for K. The user's K is a candidate too, and replaces any that exceed it.
_CAPS = 1.0, 1.25, 1.55, 2.0, 4.0


class Profile(NamedTuple):
    """A schedule, as a few groups of runs that each have nearly one step. The widest is first."""

    steps: Array  # each group's typical step, as a fraction of the schedule's widest
    weights: Array  # the sum of the weights of each group's runs
    squared_weights: Array  # the sum of their squares


def variants_of(scheduler: Scheduler, n_runs: int) -> list[Scheduler]:
    """Return the candidate schedulers. The user's K is an upper limit, and n0 a lower one.

    A schedule that has one step for all its runs is the only candidate.
    """
    n = min(n_runs, _STAND_IN)
    if scheduler(n, False).constant:
        return [scheduler]
    # For a lower n0 than this, `profile_of` has no stand-in with the same range of steps.
    least = (n_runs / n - 1) / 2
    starts = np.maximum(np.round(least + _N0_SHARES * n_runs), scheduler.settings["n0"])
    notes = [{"n0": n0} for n0 in np.unique(starts).tolist()]
    if cap := scheduler.settings.get("K"):
        caps = sorted({min(cap, K) for K in (*_CAPS, cap)})
        notes = [note | {"K": K} for note in notes for K in caps]
    return [scheduler.with_note(note) for note in notes]


def profile_of(scheduler: Scheduler, n_runs: int, first_order: bool) -> Profile:
    """Return the profile of a schedule of `n_runs` runs, for one-sided steps if `first_order`.

    A long schedule is replaced by a shorter stand-in, whose n0 is scaled to give the same range of
    steps. The sums of squared weights are then scaled back to `n_runs` runs.
    """
    n = min(n_runs, _STAND_IN)
    n0, runs = max((scheduler.settings["n0"] + 0.5) * n / n_runs - 0.5, 0), np.arange(n)
    schedule = scheduler.with_note({"n0": n0})(n, first_order)
    cuts = np.geomspace(1 + n0, n + 1 + n0, _GROUPS + 1) - 1 - n0
    group, weights = np.searchsorted(cuts[1:-1], runs + 0.5), schedule.weights
    # A run's bias is proportional to ``step ** q1``. Each group gets the step whose bias is the
    # mean of those of its runs, weighted by the absolute values of their weights.
    sizes, biases = np.abs(weights), (schedule.steps(runs) / schedule.widest) ** schedule.q1
    size, bias, total, squares = (
        np.bincount(group, part, _GROUPS) for part in (sizes, sizes * biases, weights, weights**2)
    )
    mean_bias = np.minimum.accumulate(np.where(size, bias / (size + 1e-300), 1))
    return Profile(mean_bias ** (1 / schedule.q1), total, squares * n / n_runs)
