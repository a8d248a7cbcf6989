"""Detecting a vectorized oracle whose value at a point depends on the other points of the call.

A vectorized oracle is a user's function that evaluates many points at once. skbv puts unrelated
points in one call, so an oracle that computes a lag or a group mean over them gives wrong
derivatives. To detect that, `skbv.study.run` keeps some values from the first calls, and evaluates
a few of those points again in the company of other points. Such a repeated call is a *replay*.
`skbv.evaluation.replay` tells a real change from noise: a point counts as changed if two replays
agree with each other and not with its first value, and `PROOF` such points prove the dependence.

Replays never overrun the budget. Each row of x, which is a point at which a result is wanted, has
its own budget, and replays are paid from what finished rows have left unspent. If repeated
evaluations of a point have disagreed, as they would for such an oracle, replays may also take up to
half of the remaining budget of each row that is under way.

An oracle that takes `rng` or `seed` is not checked. The points of a call then draw from one random
stream, so the noise at one point rightly depends on the others.
"""

from functools import partial

import numpy as np

from skbv._typing import Array
from skbv.evaluation.oracle import Task
from skbv.evaluation.replay import PROOF, differs, has_changed
from skbv.exceptions import OracleOutputError
from skbv.study.evaluator import Evaluator, Packed, rows_of
from skbv.study.jobs import RowJob

# Values are kept from this many of the first calls. The second number limits the coordinates that
# are kept from one call, so that fewer points are kept when there are many inputs.
_WATCHED_CALLS, _WATCHED_FLOATS = 48, 256
_POINTS = 8  # One replay has at least this many points, and fewer than twice as many.
# This many points reach a proof if one point in eight shows the dependence.
_MOST_POINTS = 8 * PROOF
# A solver's tolerance may depend on the whole call. A change is therefore ignored if it is less
# than this share of the output's range over the kept values.
_SLACK = 0.01
_MESSAGE = (
    "The oracle's value at a point depends on the other points of the same call: in other company "
    "it gave other values, repeatably. That happens with a lag, a rolling or group statistic, rows "
    "that are sorted and renumbered, or a generator that is seeded anew in each call. skbv puts "
    "unrelated points in one call, so work out such columns beforehand, return the rows in the "
    "order in which they came, and draw from a parameter named rng."
)


class CompanyCheck:
    """The state of the check during one estimate or minimization.

    The caller passes each call of the oracle to `watch`, and calls `check` after each round until
    that returns True.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._looks_noisy = evaluator, False
        self._n_calls, self._least_points = 0, 2 * _POINTS
        self._n_spent = 0  # This many replayed points have not been charged to any row.
        # This has the first values at each kept point. A key is the bytes of an array of floats,
        # which holds the number of the row of x and then the point.
        self._known: dict[bytes, Array] = {}

    def watch(self, packed: Packed, values: Array) -> None:
        """Keep some values of a call, and compare them with any earlier ones at the same points."""
        self._n_calls += 1
        if self._n_calls > _WATCHED_CALLS:
            return
        points, rows = packed.task.points, rows_of(packed.pieces)
        lines = np.flatnonzero(np.isfinite(values).all(axis=1))
        n = _POINTS + _WATCHED_FLOATS // points.shape[1]
        # The first n points are kept, since repeats of a point tend to be adjacent. So are up to n
        # evenly spaced ones, since the points of different rows of x tend to be far apart in the
        # call.
        lines = np.union1d(lines[:n], lines[:: 1 + len(lines) // n])
        keys = map(np.ndarray.tobytes, np.column_stack([rows[lines], points[lines]]))
        if first := list(map(self._known.setdefault, keys, values[lines])):
            self._looks_noisy |= bool(differs(np.array(first), values[lines]).any())

    def check(self, n_spare: int, under_way: list[RowJob]) -> bool:
        """Replay points if the budget allows it, and return whether the oracle has passed.

        `n_spare` is the number of evaluations that finished rows have left unspent, and `under_way`
        has the jobs of the unfinished rows. Raise `OracleOutputError` if the dependence is proved.
        """
        offers = [job.n_left // 2 if self._looks_noisy else 0 for job in under_way]
        # The number is halved because each point may be replayed twice.
        n_affordable = (n_spare - self._n_spent + sum(offers)) // 2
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
        # `has_changed` stops early when it finds no sign of a dependence, and the oracle has then
        # passed. If it used every replay, some points may have changed, though too few for a proof.
        # The check is then repeated once twice as many points can be afforded, up to
        # `_MOST_POINTS`.
        self._least_points = min(2 * n_points, _MOST_POINTS)
        return next(replays, None) is not None or n_points == _MOST_POINTS

    def _evaluate(self, keys: Array) -> Array | None:
        """Return the values of one replay, or None if it fails.

        ``keys[i]`` holds the number of a row of x, and then the point to evaluate for that row.
        """
        self._n_spent += len(keys)
        others = self._evaluator.plan.others
        others = None if others is None else others.take(keys[:, 0].astype(int))
        return self._evaluator.replay(Task(keys[:, 1:], [], np.zeros(1, int), True, others))


def _far_apart(points: Array, n: int) -> Array:
    """Return the indices of n points, each chosen as far as possible from those before it.

    Distance is the 1-norm, after each coordinate is divided by its range.
    """
    points = np.nan_to_num(points)
    points = (points - points[0]) / np.ptp(points, axis=0).clip(np.finfo(float).tiny)
    chosen, distances = [], abs(points).sum(axis=1)
    for _ in range(n):
        chosen.append(best := distances.argmax())
        distances = np.minimum(distances, abs(points - points[best]).sum(axis=1))
        distances[best] = -1
    return np.array(chosen)
