"""The schedules among which a pilot chooses, and the short form in which it weighs them.

The choice is among values of n0 and K. A schedule has a step and a weight for each of perhaps
millions of runs, so its risk is worked out from a `Profile`, which groups runs with similar steps.
"""

from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.estimators.design import Scheduler

# A profile has this many groups, and is made from a stand-in schedule of at most this many runs.
_GROUPS, _STAND_IN = 14, 4000
# A pilot weighs these n0, as shares of the runs. The last gives about the baseline's weights.
_N0_SHARES = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.3, 10])
# It weighs these K, as far as the user's allows.
_CAPS = 1.0, 1.25, 1.55, 2.0, 4.0


class Profile(NamedTuple):
    """A schedule, as a few groups of runs that each have nearly one step. The widest is first."""

    steps: Array  # as shares of the schedule's widest
    weights: Array  # summed over the group's runs
    squared_weights: Array  # likewise


def variants_of(scheduler: Scheduler, n_runs: int) -> list[Scheduler]:
    """Return the schedules that a pilot may choose from. The user's K is a cap, and n0 a floor."""
    n = min(n_runs, _STAND_IN)
    if scheduler(n, False).constant:
        return [scheduler]
    least = (n_runs / n - 1) / 2  # For a lower n0, no stand-in has the same range of steps.
    starts = np.maximum(np.round(least + _N0_SHARES * n_runs), scheduler.settings["n0"])
    notes = [{"n0": n0} for n0 in np.unique(starts).tolist()]
    if cap := scheduler.settings.get("K"):
        caps = sorted({min(cap, K) for K in (*_CAPS, cap)})
        notes = [note | {"K": K} for note in notes for K in caps]
    return [scheduler.with_note(note) for note in notes]


def profile_of(scheduler: Scheduler, n_runs: int, first_order: bool) -> Profile:
    """Return a schedule's profile, for a bias of first order or of the strategy's own.

    A long schedule is replaced by a shorter stand-in with the same range of steps.
    """
    n = min(n_runs, _STAND_IN)
    n0, runs = max((scheduler.settings["n0"] + 0.5) * n / n_runs - 0.5, 0), np.arange(n)
    schedule = scheduler.with_note({"n0": n0})(n, first_order)
    cuts = np.geomspace(1 + n0, n + 1 + n0, _GROUPS + 1) - 1 - n0
    group, weights = np.searchsorted(cuts[1:-1], runs + 0.5), schedule.weights
    # Each group gets the step that keeps its leading bias.
    sizes, biases = np.abs(weights), (schedule.steps(runs) / schedule.widest) ** schedule.q1
    size, bias, total, squares = (
        np.bincount(group, part, _GROUPS) for part in (sizes, sizes * biases, weights, weights**2)
    )
    mean_bias = np.minimum.accumulate(np.where(size, bias / (size + 1e-300), 1))
    return Profile(mean_bias ** (1 / schedule.q1), total, squares * n / n_runs)
