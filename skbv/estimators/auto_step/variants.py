"""The schedules among which a pilot chooses, and the short form in which it weighs them."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from skbv.estimators.auto_step.risk import Profile
from skbv.estimators.design import Scheduler

# A profile has this many stretches, and is made from a stand-in of at most this many runs.
_STRETCHES, _STAND_IN = 14, 4000
# A pilot weighs these n0, as shares of the runs, and these K. The last share is the baseline.
_N0_SHARES, _CAPS = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.3, 10]), (1.0, 1.25, 1.55, 2.0, 4.0)
_known: WeakKeyDictionary[Scheduler, dict[int, list[Scheduler]]] = WeakKeyDictionary()


def variants_of(scheduler: Scheduler, n_runs: int) -> list[Scheduler]:
    """Return the schedules that a pilot may choose from. The user's K is a cap, and n0 a floor."""
    if n_runs not in (known := _known.setdefault(scheduler, {})):
        # The narrowest range of steps that a short stand-in can have; see `profile_of`.
        least = (n_runs / min(n_runs, _STAND_IN) - 1) / 2
        starts = np.maximum(np.round(least + _N0_SHARES * n_runs), scheduler.settings["n0"])
        notes = [{"n0": n0} for n0 in np.unique(starts).tolist()]
        if cap := scheduler.settings.get("K"):
            caps = sorted({min(cap, K) for K in (*_CAPS, cap)})
            notes = [note | {"K": K} for note in notes for K in caps]
        if scheduler(n_runs, False).constant:
            notes = [{}]
        known[n_runs] = [scheduler.with_note(note) for note in notes]
    return known[n_runs]


def profile_of(scheduler: Scheduler, n_runs: int, first_order: bool) -> Profile:
    """Summarize a schedule. A long one is replaced by a shorter with the same range of steps."""
    n = min(n_runs, _STAND_IN)
    n0 = max((scheduler.settings["n0"] + 0.5) * n / n_runs - 0.5, 0)
    schedule = replace(scheduler, settings={**scheduler.settings, "n0": n0})(n, first_order)
    cuts = np.geomspace(1 + n0, n + 1 + n0, _STRETCHES + 1) - 1 - n0
    owner = np.searchsorted(cuts[1:-1], np.arange(n) + 0.5)
    weights, order = schedule.weights, schedule.q1
    # Each stretch is placed so that it keeps its leading bias.
    biases = (schedule.steps(np.arange(n)) / schedule.widest) ** order
    size, bias, total, squares = (
        np.bincount(owner, part, _STRETCHES)
        for part in (np.abs(weights), np.abs(weights) * biases, weights, weights**2)
    )
    steps = np.minimum.accumulate(np.where(size > 0, bias / (size + 1e-300), 1)) ** (1 / order)
    return Profile(steps, total, squares * n / n_runs)
