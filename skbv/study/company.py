"""Finding a vectorized oracle whose rows depend on each other, by replaying a few in other company.

Replays never overrun the budget. They are paid from what finished rows have left over. If repeats
of a point disagree, which is how such an oracle looks, they are also taken from the budgets of rows
that are under way. An oracle that is given its randomness is not checked, since a row's noise then
depends on the others by right.
"""

from functools import partial

import numpy as np

from skbv._typing import Array
from skbv.evaluation.replay import PROOF, differs, has_changed
from skbv.exceptions import OracleOutputError
from skbv.study.evaluator import Evaluator, Piece, rows_of
from skbv.study.jobs import Job

# Repeats, and points to replay, are sought in so many calls, and in so many numbers of each.
_WATCHED_CALLS, _WATCHED_FLOATS = 48, 256
_POINTS = 8  # in one replay, or a few more
_MOST_POINTS = 8 * PROOF  # so that a proof is reached if one point in eight shows it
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
    """Show it each call, and let it `check` after each round until it `is_done`."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.is_done = self._looks_noisy = False
        self._evaluator, self._n_calls, self._least_points = evaluator, 0, 2 * _POINTS
        self._n_spent = 0  # on replays, and not charged to any row
        self._known: dict[bytes, Array] = {}  # the first values, by the floats of a row and a point

    def watch(self, pieces: list[Piece], values: Array) -> None:
        """Keep some values of a call, and compare them with any earlier ones at the same points."""
        self._n_calls += 1
        if self._n_calls > _WATCHED_CALLS or not np.isfinite(values).any():
            return
        points = np.vstack([request.asked[offsets] for request, offsets, _ in pieces])
        lines, n = np.flatnonzero(np.isfinite(values).all(axis=1)), _WATCHED_FLOATS // len(points.T)
        # Repeats tend to stand together, and other rows far apart.
        lines = np.union1d(lines[: n + _POINTS], lines[:: 1 + len(lines) // (n + _POINTS)])
        keys = map(np.ndarray.tobytes, np.column_stack([rows_of(pieces)[lines], points[lines]]))
        if first := list(map(self._known.setdefault, keys, values[lines])):
            self._looks_noisy |= bool(differs(np.array(first), values[lines]).any())

    def check(self, n_spare: int, under_way: list[Job]) -> None:
        """Replay if that can be paid for, and raise `OracleOutputError` if rows prove dependent."""
        offers = [job.n_left // 2 * self._looks_noisy for job in under_way]
        n_points = min((n_spare - self._n_spent + sum(offers)) // 2, len(self._known), _MOST_POINTS)
        if n_points < self._least_points:
            return
        keys, values = (
            np.array([*map(np.frombuffer, self._known)]),
            np.array([*self._known.values()]),
        )
        replays = (
            (partial(self._evaluate, keys[own, 0].astype(int), keys[own, 1:]), values[own])
            for own in np.array_split(_far_apart(keys, n_points), n_points // _POINTS)
        )
        if has_changed(replays, PROOF, _SLACK * np.ptp(values, axis=0)):
            raise OracleOutputError(_MESSAGE)
        # If every replay was used, some points were odd but too few, and more are awaited.
        self.is_done = next(replays, None) is not None or n_points == _MOST_POINTS
        self._least_points = min(2 * n_points, _MOST_POINTS)
        for job, offer in zip(under_way, offers):
            charge = min(offer, max(0, self._n_spent - n_spare))
            job.n_charged, self._n_spent = job.n_charged + charge, self._n_spent - charge

    def _evaluate(self, rows: Array, points: Array) -> Array | None:
        self._n_spent += len(rows)
        return self._evaluator.replay(self._evaluator.task_at(rows, points))


def _far_apart(points: Array, n: int) -> Array:
    """Pick n points, each as far as can be from those before, so that their company is new."""
    points = np.nan_to_num(points)
    points = (points - points[0]) / np.ptp(points, axis=0).clip(np.finfo(float).tiny)
    chosen, distances = [], abs(points).sum(axis=1)
    for _ in range(n):
        chosen.append(best := distances.argmax())
        distances = np.minimum(distances, abs(points - points[best]).sum(axis=1))
        distances[best] = -1
    return np.array(chosen)
