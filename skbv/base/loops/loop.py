"""What an estimator remembers when it is asked for gradients at one point after another.

An optimizer calls `jac` many times with the same settings. `Loop` keeps two things between those
calls, and decides when each can be used:

- A `Shortcut` saves time. The first call goes through `skbv.study.run`, with all its checks and
  warnings. If a call's points are all known in advance and are evaluated in this process, later
  calls of `jac` go straight to the oracle.
- A `Tracker` saves evaluations. A call on its own spends part of its budget on a search for good
  finite-difference steps. With ``warm_start=True`` the tracker chooses them from the earlier calls
  instead. Such a call is *warm*, and may take the shortcut or not.

An input is *free* if equal bounds do not fix it.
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

# With this many evaluations for each input, a loop's first call can search for the steps itself.
_ENOUGH_TO_SEARCH = 16
# `estimate` searches again once a step has grown to this multiple of the one that the last search
# found. Far beyond a bend the quotients level off, so the checks alone would not see the bias.
_MOST_DRIFT = 2.5
# This limits the budget times the inputs, since a warm call holds all its points in memory at once.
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
        """Give a warning, unless this loop has already given one of the same category.

        Python's own filter would not suppress the repeats, since their texts hold different
        numbers.
        """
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
        """Return the estimate of one call under ``warm_start=True``, and learn from it.

        `unprepared` is the problem before its method has been chosen, and `run` evaluates a
        prepared problem with a seed. The steps suit a caller who averages the slopes of `horizon`
        calls. If there is no tracker, the call searches for its steps, and a later tracker may
        start from them.
        """
        tracker, free = self._tracker_for(unprepared), unprepared.free
        seed = self._next_seed(random_state)
        if not tracker:
            result = run(unprepared.prepared(), seed)
            answer = result._answers[len(unprepared.x) - 1]
            # The steps are kept only if they suit a tracker. Those of a search that saw no noise
            # are far too narrow for it. A slope that is the trend of a function with small jumps,
            # as from rounding, needs the search's fuller model. In both cases the next call
            # searches again.
            is_noisy = np.isfinite(answer.dof).any()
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
        # An infinite interval means that the function has changed too much for the tracker's steps.
        # If the budget allows, the next call then searches for new ones, as it does after a drift.
        searched = np.inf if self._first_steps is None or horizon > 1 else self._first_steps
        has_drifted = np.any(tracker.step > _MOST_DRIFT * searched)
        if (has_drifted or np.isinf(answer.total_stderr).any()) and can_search(problem):
            self._tracker = self._first_steps = self.shortcut = None
        return result

    def shortcut_for(self, problem: Problem, given: Points, outputs: Outputs) -> Shortcut | None:
        """Return a shortcut for later calls of `jac`, or None if the problem allows none.

        It serves points with the same shape and labels as `given`. `outputs` is the shape and
        labels of what the oracle has returned so far.
        """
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
        # The count goes above the 128 bits of a drawn seed. The first seed is the usual one.
        return draw_seed(random_state) + (self._n_seeds - 1 << 128)

    def _tracker_for(self, problem: Problem) -> Tracker | None:
        """Return the tracker, or None if this call must choose its steps without one.

        A tracker is created once a search has found steps to start from, or at once if the budget
        is too small for a search.
        """
        names = list(compress(problem.points.names, problem.free))
        if names != self._names:  # What was learned is for other inputs, or in another order.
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
