"""Finding a vectorized oracle whose value at a point depends on the other points of the call.

The check keeps some values from a run's first calls, and evaluates a few of those points again in
the company of other points. `skbv.evaluation.replay` judges the outcome.

Replays never overrun the budget. They are paid from what finished rows have left over. If repeats
of a point disagree, which is how such an oracle looks, they are also taken from the budgets of rows
that are under way. An oracle that is given its randomness is not checked, since a row's noise then
depends on the others by right.
"""

from functools import partial

import numpy as np

from skbv._typing import Array
from skbv.evaluation.oracle import Task
from skbv.evaluation.replay import PROOF, differs, has_changed
from skbv.exceptions import OracleOutputError
from skbv.study.evaluator import Evaluator, Packed, rows_of
from skbv.study.jobs import RowJob

# Repeats, and points to replay, are sought in so many calls, and in so many numbers of each.
_WATCHED_CALLS, _WATCHED_FLOATS = 48, 256
_POINTS = 8  # One replay has so many points, or a few more.
_MOST_POINTS = 8 * PROOF  # These reach a proof if one point in eight shows the dependence.
# A solver's tolerance may depend on the whole call. Less than this share of its range is let pass.
_SLACK = 0.01
_MESSAGE = (
    "The oracle's value at a point depends on the other points of the same call: in other company "
    "it gave other values, repeatably. That happens with a lag, a rolling or group statistic, rows "
    "that are sorted and renumbered, or a generator that is seeded anew in each call. skbv puts "
    "unrelated points in one call, so work out such columns beforehand, return the rows in the "
    "order in which they came, and draw from a parameter named rng."
)


class CompanyCheck:
    """Let it `watch` each call, and `check` after each round until the oracle has passed."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._looks_noisy = evaluator, False
        self._n_calls, self._least_points = 0, 2 * _POINTS
        self._n_spent = 0  # So many replayed points have not been charged to any row.
        self._known: dict[bytes, Array] = {}  # the first values, by the floats of a row and a point

    def watch(self, packed: Packed, values: Array) -> None:
        """Keep some values of a call, and compare them with any earlier ones at the same points."""
        self._n_calls += 1
        if self._n_calls > _WATCHED_CALLS:
            return
        points, rows = packed.task.points, rows_of(packed.pieces)
        lines = np.flatnonzero(np.isfinite(values).all(axis=1))
        n = _POINTS + _WATCHED_FLOATS // points.shape[1]
        # Repeats tend to stand together, and other rows far apart.
        lines = np.union1d(lines[:n], lines[:: 1 + len(lines) // n])
        keys = map(np.ndarray.tobytes, np.column_stack([rows[lines], points[lines]]))
        if first := list(map(self._known.setdefault, keys, values[lines])):
            self._looks_noisy |= bool(differs(np.array(first), values[lines]).any())

    def check(self, n_spare: int, under_way: list[RowJob]) -> bool:
        """Replay points if that can be paid for, and return whether the oracle has passed.

        `n_spare` is what finished rows have left over. Raise `OracleOutputError` on a proof.
        """
        offers = [job.n_left // 2 if self._looks_noisy else 0 for job in under_way]
        n_affordable = (n_spare - self._n_spent + sum(offers)) // 2  # Each may be replayed twice.
        n_points = min(n_affordable, len(self._known), _MOST_POINTS)
        if n_points < self._least_points:
            return False
        keys = np.array([*map(np.frombuffer, self._known)])
        values = np.array([*self._known.values()])
        replays = (
            (partial(self._evaluate, keys[own]), values[own])
            for own in np.array_split(_far_apart(keys, n_points), n_points // _POINTS)
        )
        if has_changed(replays, PROOF, _SLACK * np.ptp(values, axis=0)):
            raise OracleOutputError(_MESSAGE)
        for job, offer in zip(under_way, offers):
            charge = min(offer, max(0, self._n_spent - n_spare))
            job.n_charged, self._n_spent = job.n_charged + charge, self._n_spent - charge
        # If every replay was used, some points were odd but too few, and more are awaited.
        self._least_points = min(2 * n_points, _MOST_POINTS)
        return next(replays, None) is not None or n_points == _MOST_POINTS

    def _evaluate(self, keys: Array) -> Array | None:
        """Return the values of one call. Each line of `keys` is a row of x and then a point."""
        self._n_spent += len(keys)
        others = self._evaluator.plan.others
        others = None if others is None else others.take(keys[:, 0].astype(int))
        return self._evaluator.replay(Task(keys[:, 1:], [], np.zeros(1, int), True, others))


def _far_apart(points: Array, n: int) -> Array:
    """Return the indices of n points, each as far as can be from those before it."""
    points = np.nan_to_num(points)
    points = (points - points[0]) / np.ptp(points, axis=0).clip(np.finfo(float).tiny)
    chosen, distances = [], abs(points).sum(axis=1)
    for _ in range(n):
        chosen.append(best := distances.argmax())
        distances = np.minimum(distances, abs(points - points[best]).sum(axis=1))
        distances[best] = -1
    return np.array(chosen)
