"""What an estimator keeps between the calls of a loop, and which way each call takes.

The first call goes through `skbv.study.run`, with all its checks and warnings. If the runs are
known in advance and are made in this process, later calls of `jac` take a `Shortcut`. With
``warm_start=True`` a `Tracker` chooses those runs, whichever way the call takes.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import fields
from itertools import compress
from operator import attrgetter, is_
from typing import Any

import numpy as np
import pandas as pd

from skbv._checks import check_flag, draw_seed
from skbv._typing import Array, RandomStateLike
from skbv._warn import warn
from skbv.base.loops.shortcut import Shortcut
from skbv.base.loops.tracker import Tracker
from skbv.base.problem import Parameters, Problem
from skbv.evaluation.oracle import caller_is_enough
from skbv.inputs.outputs import Outputs
from skbv.inputs.points import Points
from skbv.results.estimate import Estimate
from skbv.stats.limits import MOST_FLOATS
from skbv.strategies import Backward, Central, Forward, RandomDirections

# With this many evaluations an input, a loop's first call can search for the steps by itself.
_ENOUGH_TO_SEARCH = 16
# A warm call is one round, so all the numbers in its points are in memory at once.
_MOST_NUMBERS = 6 * MOST_FLOATS
# A setting of one of these types can be changed in place.
_MUTABLE = np.ndarray, list, dict, tuple, pd.Series, pd.DataFrame


def is_tracked(problem: Problem) -> bool:
    """Return whether the settings ask for warm calls, and allow a `Tracker` to make them."""
    estimator, strategy, p = problem.estimator, problem.strategy, problem.free.sum()
    return (
        check_flag("warm_start", estimator.warm_start)
        and "d" not in problem.sizes
        and estimator.pilot_rows is estimator.checkpoint is None
        and (
            type(strategy) in (Central, Forward, Backward) or isinstance(strategy, RandomDirections)
        )
        and 2 <= problem.budget <= estimator._most_tracked(p)
        and 0 < problem.budget * p <= _MOST_NUMBERS
    )


def can_search(problem: Problem) -> bool:
    """Return whether the budget of one call is enough to search for the steps."""
    return problem.budget >= _ENOUGH_TO_SEARCH * problem.free.sum()


class Loop:
    """What the calls of one estimator share, for as long as its settings stay as they are.

    When they change, a new loop takes over the steps and the warnings of the `earlier` one.
    """

    def __init__(self, estimator: Parameters, earlier: Loop | None) -> None:
        self._settings_of = attrgetter(*(field.name for field in fields(estimator)))
        self._settings = self._settings_of(estimator)
        self._mutable = [setting for setting in self._settings if isinstance(setting, _MUTABLE)]
        self._snapshot = _contents(self._mutable)
        self._warned: set[type[Warning]] = earlier._warned if earlier else set()
        self._first_steps: Array | None = earlier.steps if earlier else None
        self._names: list[Any] = earlier._names if earlier else []  # of the free inputs
        self._n_seeds = 0
        self._tracker: Tracker | None = None
        self.shortcut: Shortcut | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"shortcut": None}

    @property
    def steps(self) -> Array | None:
        """The free inputs' steps as the latest call left them, or None if none are known."""
        return self._tracker.step if self._tracker else self._first_steps

    def has_settings_of(self, estimator: Parameters) -> bool:
        """Return whether no setting has been replaced or changed in place since the loop began."""
        are_same = all(map(is_, self._settings_of(estimator), self._settings))
        return are_same and _contents(self._mutable) == self._snapshot

    def warn_once(self, message: str, category: type[Warning]) -> None:
        """Warn once for each category. Python cannot, since each message has its own figures."""
        if category not in self._warned:
            self._warned.add(category)
            warn(message, category)

    def warm_estimate(
        self,
        unprepared: Problem,
        run: Callable[[Problem, int], Estimate],
        random_state: RandomStateLike,
        horizon: float,
    ) -> Estimate:
        """Make one warm call through `run`, which takes a problem and a seed, and learn from it.

        The steps suit a caller who averages the slopes of `horizon` calls.
        """
        tracker, free = self._tracker_for(unprepared), unprepared.free
        seed = self._next_seed(random_state)
        if not tracker:
            result = run(unprepared.prepared(), seed)
            answer = result._answers[len(unprepared.x) - 1]
            # A search that ends early has found an exact oracle, and a trend needs the step model.
            # In both cases the next call searches again.
            is_noisy = 2 * result.n_evaluations > unprepared.budget * len(unprepared.x)
            if is_noisy and not answer.is_trend.any() and np.all((steps := answer.step[free]) > 0):
                self._first_steps = steps
            return result

        x = unprepared.site(0).x
        problem = unprepared.prepared(call=tracker.plan(x, horizon)._asdict())
        result = run(problem, seed)
        answer, runs = result._answers[0], problem.procedure(0).runs  # type: ignore[attr-defined]
        slopes = tracker.slopes(x, runs.points, runs.values)
        if horizon > 1 and problem.estimator.objective is None:
            answer.value[:, free] = slopes  # `jac` repeats the last slope of an input that failed.
        if np.isinf(answer.total_stderr).any() and can_search(problem):
            self._tracker = self._first_steps = self.shortcut = None
        return result

    def shortcut_for(self, problem: Problem, given: Points, outputs: Outputs) -> Shortcut | None:
        """Return a shortcut for points of the form `given`, or None if the problem allows none."""
        estimator, points = problem.estimator, problem.points
        is_plain = (
            points.table is points.kinds is estimator.checkpoint is estimator.objective is None
            and (given.columns is None or given.columns.equals(points.columns))
            and not (points.many or problem.skip_failures or estimator.progress is True)
            and caller_is_enough(estimator.n_jobs, problem.timeout)
        )
        if not is_plain:
            return None
        if tracker := self._tracker_for(problem):
            return Shortcut(problem, given, outputs, tracker, self._next_seed)
        fixed_runs = problem.prepared().method.fixed_runs
        return fixed_runs and Shortcut(problem, given, outputs, fixed_runs(), draw_seed)

    def _next_seed(self, random_state: RandomStateLike) -> int:
        """Return a new seed, so that a loop which comes back to a point gets fresh noise there."""
        self._n_seeds += 1
        return draw_seed(random_state) + (self._n_seeds - 1 << 128)

    def _tracker_for(self, problem: Problem) -> Tracker | None:
        """Return the tracker, or None if this call searches for its steps as a lone call would."""
        names = list(compress(problem.points.names, problem.free))
        if names != self._names:  # What was learned is for other inputs, or for another order.
            self._names, self._tracker, self._first_steps = names, None, None
        if len(problem.x) > 1 or np.isnan(problem.x).any() or not is_tracked(problem):
            return None
        if not self._tracker and (self._first_steps is not None or not can_search(problem)):
            seed = self._next_seed(problem.estimator.random_state)
            self._tracker = Tracker(
                problem.site(0), problem.strategy, problem.budget, seed, self._first_steps
            )
        return self._tracker


def _contents(settings: list[Any]) -> list[bytes]:
    """Return bytes that change when a setting does. Pickle is too slow for arrays of numbers."""
    return [
        one.tobytes() if isinstance(one, np.ndarray) and one.dtype != object else pickle.dumps(one)
        for one in settings
    ]
