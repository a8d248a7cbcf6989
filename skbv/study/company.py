"""Finding a vectorized oracle whose rows depend on each other, by replaying a few in other company.

Replays never overrun the budget. They are paid from what finished rows have left over. If repeats
of a point disagree, which is how such an oracle looks, they are also taken from the budgets of rows
that are under way. An oracle that is given its randomness is not checked, since a row's noise then
depends on the others by right.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from skbv._typing import Array
from skbv.evaluation.oracle import Task
from skbv.evaluation.replay import PROOF, Replay, differs, has_changed
from skbv.exceptions import OracleOutputError
from skbv.study.evaluator import Evaluator
from skbv.study.jobs import Job

_WATCHED_CALLS, _WATCHED_POINTS = 16, 128  # in which repeats and a call to replay are sought
_POINTS = 4  # in one replay
_MOST_EVALUATIONS = 8 * PROOF  # so that a proof is reached if one point in four shows it
_LEAST_EVALUATIONS = 2 * (PROOF + _POINTS)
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
        self.is_done = False
        self._evaluator, self._n_calls, self._n_spent = evaluator, 0, 0
        self._seen: dict[bytes, Array] = {}
        self._looks_noisy = False
        # The call whose values vary most, with those values and their range.
        self._widest: tuple[Task, Array] | None = None
        self._range = 0.0

    def watch(self, task: Task, values: Array) -> None:
        self._n_calls += 1
        if self._n_calls > _WATCHED_CALLS or len(values) < 2 or not np.isfinite(values).any():
            return
        if (own := np.ptp(values[np.isfinite(values)])) > self._range:
            self._widest, self._range = (task, values.copy()), own
        if not self._looks_noisy:
            points, values = task.points[:_WATCHED_POINTS], values[:_WATCHED_POINTS].copy()
            first = [self._seen.setdefault(x.tobytes(), y) for x, y in zip(points, values)]
            self._looks_noisy = bool(differs(np.array(first), values).any())

    def check(self, n_spare: int, under_way: list[Job]) -> None:
        """Replay if that can be paid for, and raise `OracleOutputError` if rows prove dependent."""
        offers = [job.n_left // 2 * self._looks_noisy for job in under_way]
        allowance = min(n_spare + sum(offers), _MOST_EVALUATIONS)
        if not self._widest or allowance < _LEAST_EVALUATIONS:
            return
        task, values = self._widest
        slack = _SLACK * (np.fmax.reduce(values) - np.fmin.reduce(values))
        if has_changed(self._replays(task, values, allowance), PROOF, slack):
            raise OracleOutputError(_MESSAGE)
        self.is_done, debt = True, max(0, self._n_spent - n_spare)
        for job, offer in zip(under_way, offers):
            job.n_charged, debt = min(offer, debt), max(0, debt - offer)

    def _replays(self, task: Task, values: Array, allowance: int) -> Iterator[Replay]:
        rng = np.random.default_rng(0)
        lines = rng.permutation(len(values))
        for low in range(0, len(lines), _POINTS):
            if self._n_spent + 2 * _POINTS > allowance:
                return
            own = lines[low : low + _POINTS]
            others = None if task.others is None else task.others.take(own)
            part = replace(task, points=task.points[own], others=others)
            yield partial(self._evaluate, part), values[own]

    def _evaluate(self, task: Task) -> Array | None:
        self._n_spent += len(task.points)
        return self._evaluator.replay(task)
