"""Calls in a loop: what is kept from one to the next, and the short way to the oracle.

The first call takes the usual way, through `skbv.study.run`, with all its checks and warnings. If
the runs are fixed in advance and made in this process, later calls of `jac` take a `Shortcut`: the
same points, random streams, quotients and weights, with no log and no interval.
"""

from __future__ import annotations

import copy
import math
import pickle
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from operator import attrgetter, is_
from typing import Any, Protocol

import numpy as np
import pandas as pd

from skbv._checks import check_flag, draw_seed
from skbv._typing import Array, RandomStateLike
from skbv._warn import warn
from skbv.base.problem import Parameters, Problem
from skbv.base.tracked_call import LEAST_CALL
from skbv.base.tracker import HORIZON, Tracker
from skbv.evaluation.oracle import NotFinite, Task, caller_is_enough
from skbv.evaluation.streams import Streams
from skbv.inputs.forms import Form
from skbv.inputs.outputs import Outputs
from skbv.inputs.points import Points
from skbv.results.estimate import Estimate
from skbv.stats.limits import MOST_FLOATS
from skbv.strategies import Backward, Central, Forward, RandomDirections
from skbv.study.failures import explain
from skbv.study.jobs import LARGEST_CALL, row_call_size, stream_positions, vectorized_calls
from skbv.study.study import Study

# With this many evaluations an input, a loop's first call can search for the steps by itself.
_ENOUGH_TO_SEARCH = 16
_LARGEST = np.finfo(float).max
_MUTABLE = np.ndarray, list, dict, tuple, pd.Series, pd.DataFrame


class Runs(Protocol):
    """Runs that are fixed in advance, for the free inputs of one point."""

    region: tuple[Array, Array]  # the least and the greatest x at which they need no new check

    def points(self, x: Array, streams: Streams) -> Array:
        """``(runs, evaluations, p)``."""

    def slopes(self, x: Array, points: Array, values: Array) -> Array:
        """``(k, p)``."""


def is_tracked(problem: Problem) -> bool:
    """Whether `warm_start` leaves the steps at one point to a `Tracker`."""
    estimator, strategy, p = problem.estimator, problem.strategy, problem.free.sum()
    return bool(
        check_flag("warm_start", estimator.warm_start)
        and "d" not in problem.sizes
        and estimator.pilot_rows is estimator.checkpoint is None
        and (
            type(strategy) in (Central, Forward, Backward) or isinstance(strategy, RandomDirections)
        )
        and 2 <= problem.budget <= estimator._most_tracked(p)
        and 0 < problem.budget * p <= 6 * MOST_FLOATS
    )


def can_search(problem: Problem) -> bool:
    return bool(problem.budget >= _ENOUGH_TO_SEARCH * problem.free.sum())


class Loop:
    """What the calls of one estimator share, for as long as its settings stay as they are."""

    def __init__(self, estimator: Parameters, earlier: Loop | None) -> None:
        self._get = attrgetter(*(field.name for field in fields(estimator)))
        self._settings = self._get(estimator)
        self._mutable = [one for one in self._settings if isinstance(one, _MUTABLE)]
        self._contents = list(map(_contents, self._mutable))
        self._warned: set[type[Warning]] = earlier._warned if earlier else set()
        self._steps: Array | None = earlier and earlier.steps  # type: ignore[assignment]
        self.tracker: Tracker | None = None
        self.shortcut: Shortcut | None = None
        self._n_calls = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"shortcut": None}

    @property
    def steps(self) -> Array | None:
        """Those of the free inputs, as the latest call left them."""
        return self.tracker.step if self.tracker else self._steps

    def has_settings_of(self, estimator: Parameters) -> bool:
        are_same = all(map(is_, self._get(estimator), self._settings))
        return are_same and list(map(_contents, self._mutable)) == self._contents

    def warn_once(self, message: str, category: type[Warning]) -> None:
        """A loop makes hundreds of calls, and each would have other figures in its message."""
        if category not in self._warned:
            self._warned.add(category)
            warn(message, category)

    def next_seed(self, random_state: RandomStateLike) -> int:
        """A warm loop may come back to a point, and must then get fresh noise there."""
        self._n_calls += 1
        return draw_seed(random_state) + (self._n_calls - 1 << 128)

    def tracker_for(self, problem: Problem) -> Tracker | None:
        """None if the call is to search for its steps, as it would without `warm_start`."""
        if self.steps is not None and len(self.steps) != problem.free.sum():
            self.tracker = self._steps = None
        has_gap = np.isnan(problem.x).any()
        if len(problem.x) > 1 or has_gap or not is_tracked(problem):
            return None
        if not self.tracker and (self._steps is not None or not can_search(problem)):
            seed = self.next_seed(problem.estimator.random_state)
            self.tracker = Tracker(
                problem.site(0), problem.strategy, problem.budget, seed, self._steps
            )
        return self.tracker

    def warm_estimate(
        self,
        unprepared: Problem,
        run: Callable[[Problem, int], Estimate],
        random_state: RandomStateLike,
        horizon: float,
    ) -> Estimate:
        """One call by the usual way, for a caller who averages so many. `run` takes a seed."""
        tracker, free = self.tracker_for(unprepared), unprepared.free
        seed, x = self.next_seed(random_state), unprepared.site(0).x
        if not tracker:
            result = run(unprepared.prepared(), seed)
            answer = result._answers[len(unprepared.x) - 1]
            # A search that ends early has found an exact oracle, and a trend needs its model.
            is_noisy = 2 * result.n_evaluations > unprepared.budget * len(unprepared.x)
            if (
                is_noisy
                and not np.any(answer.diagnostics.get("trend"))
                and np.all(answer.step[free] > 0)
            ):
                self._steps = answer.step[free]
            return result
        call = tracker.plan(x, horizon)
        problem = unprepared.prepared(call=call._asdict())
        result = run(problem, seed)
        told = problem.procedure(0).told  # type: ignore[attr-defined]
        quotients = call.quotients(x, told.points, told.values)
        slopes = tracker.learn(call, quotients, told.values, call.slopes(quotients))
        if horizon > 1 and problem.estimator.objective is None:  # as the shortcut would give them
            result._answers[0].value[:, free] = slopes
        if np.isinf(result._answers[0].total_stderr).any() and can_search(problem):
            self.tracker = self._steps = self.shortcut = None
        return result

    def shortcut_for(self, problem: Problem, given: Points, outputs: Outputs) -> Shortcut | None:
        """For points of the form `given`, if the unprepared problem allows one."""
        estimator, points = problem.estimator, problem.points
        is_plain = (
            points.table is points.kinds is estimator.checkpoint is estimator.objective is None
        )
        is_reordered = given.columns is not None and not given.columns.equals(points.columns)
        if (
            not is_plain
            or is_reordered
            or points.many
            or problem.skip_failures
            or estimator.progress is True
        ):
            return None
        if not caller_is_enough(estimator.n_jobs, problem.timeout):
            return None
        if tracker := self.tracker_for(problem):
            return Shortcut(problem, given, outputs, _TrackerRuns(tracker, problem), self.next_seed)
        make = problem.prepared().method.fixed_runs
        return make and Shortcut(problem, given, outputs, make(), draw_seed)


def _contents(setting: Any) -> bytes:
    is_numeric = isinstance(setting, np.ndarray) and setting.dtype != object
    return setting.tobytes() if is_numeric else pickle.dumps(setting)


class _TrackerRuns:
    """The `Runs` of a tracker, which learns from each call."""

    def __init__(self, tracker: Tracker, problem: Problem) -> None:
        self._tracker, site = tracker, problem.site(0)
        self.region = site.low, site.high

    def points(self, x: Array, streams: Streams) -> Array:
        self.call = self._tracker.plan(x, HORIZON)
        return self.call.points(x)

    def slopes(self, x: Array, points: Array, values: Array) -> Array:
        quotients = self.call.quotients(x, points, values)
        return self._tracker.learn(self.call, quotients, values, self.call.slopes(quotients))


class Shortcut:
    """`jac` at points of one form, for settings that have been checked."""

    def __init__(
        self,
        problem: Problem,
        given: Points,
        outputs: Outputs,
        runs: Runs,
        draw: Callable[[RandomStateLike], int],
    ) -> None:
        self.problem, self.given, self._outputs = problem, given, outputs
        self._runs, self._draw, self._caller = runs, draw, problem.caller()
        self._has_fixed, self._width = not problem.free.all(), outputs.width
        self._known_calls: list[tuple[slice, Array]] = []
        # An integer that changes must be checked again.
        self._low, self._high = problem.x[0].copy(), problem.x[0].copy()
        for end, own in zip((self._low, self._high), runs.region):
            is_real = ~problem.integrality[problem.free]
            end[problem.free & ~problem.integrality] = own.clip(-_LARGEST, _LARGEST)[is_real]
        shape = () if given.scalar else given.form.shapes[0] if given.form else (given.size,)
        self._shape, self._form = None if given.is_labelled else shape, given.form
        if given.columns is not None and not given.form:
            self._form = Form(((),) * given.size, tuple(zip(given.columns)))

    def read(self, x: Any) -> Array | None:
        """The inputs of x, or None if it is of another form or needs the usual checks."""
        if not isinstance(x, np.ndarray) and isinstance(x, Mapping | pd.Series):
            x = dict(x.items())
            flat = self._form.flatten(x) if self._form and Form.of(x) == self._form else None
        else:
            flat = np.asarray(x)
            flat = flat.ravel() if flat.shape == self._shape else None
        if flat is None or flat.dtype.kind not in "fiu":
            return None
        flat = np.add(flat, 0.0, dtype=float)  # which turns -0.0 into 0.0, as `read_points` does
        return flat if ((self._low <= flat) & (flat <= self._high)).all() else None

    def slopes(self, x: Array, args: tuple[Any, ...]) -> tuple[Array, Outputs]:
        """``(k, p)``, with the layout of the k outputs."""
        problem, runs = self.problem, self._runs
        seed = self._draw(problem.estimator.random_state)
        streams, moved = Streams(seed, x), x[problem.free] if self._has_fixed else x
        whole = points = runs.points(moved, streams)
        if self._has_fixed:
            whole = np.tile(x, (*points.shape[:2], 1))
            whole[..., problem.free] = points
        if problem.is_bounded:  # rounding may overshoot a bound by its last digit
            np.minimum(np.maximum(whole, problem.box.low, out=whole), problem.box.high, out=whole)
        values, outputs = self._evaluate(x, whole, streams, seed, args)
        slopes = runs.slopes(moved, points, values.reshape(*points.shape[:2], -1))
        if self._has_fixed:
            slopes, of_free = np.zeros((len(slopes), len(x))), slopes
            slopes[:, problem.free] = of_free
        return slopes, outputs

    def _evaluate(
        self, x: Array, points: Array, streams: Streams, seed: int, args: tuple[Any, ...]
    ) -> tuple[Array, Outputs]:
        """The ``(evaluations, k)`` values, by the calls that `skbv.study.run` would make."""
        caller, call = self._caller, getattr(self._runs, "call", None)
        if args:
            caller = copy.copy(caller)
            caller.args = args
        waiting = self._calls(*points.shape[:2])
        points, is_tolerant = points.reshape(-1, len(x)), bool(call and call.is_exploratory)
        values, outputs = np.full((len(points), self._width), np.nan), self._outputs
        for index, (lines, positions) in enumerate(waiting):
            outcome = caller(task := Task(points[lines], streams, positions, is_tolerant))
            found, failure = outcome.values, outcome.fatal
            if outcome.outputs is not outputs and outcome.outputs:
                if args and not (index or call):  # other arguments may bring other outputs
                    outputs, values = (
                        outcome.outputs,
                        np.full((len(points), found.shape[1]), np.nan),
                    )
                found = outputs.align(found, outcome.outputs)
            if len(found) == len(task.points):
                values[lines] = found
                continue
            values[lines][: len(found)] = found
            if failure:
                at = task.points[len(found) :]
                break
            # A slow task of a plain oracle hands back what it has.
            waiting.append((slice(lines.start + len(found), None), positions[len(found) :]))
        else:
            if math.isfinite(values.sum()):
                return values, outputs
            if is_tolerant:
                return np.where(np.isfinite(values), values, np.nan), outputs
            first = np.isfinite(values).all(axis=1).argmin()
            failure, at = NotFinite(values[first].squeeze()), points[first : first + 1]

        error = explain(caller, failure, at, outputs) if isinstance(failure, Exception) else failure
        here, known = copy.copy(self.problem), np.flatnonzero(np.isfinite(values).all(axis=1))
        here.seed, here.points = seed, replace(here.points, values=x[None])
        here = here.prepared(call=call and call._asdict())
        vars(error)["study"] = Study._rescued(
            here, caller, outputs, {(0, 0): (known, values[known], 0)}
        )
        raise error

    def _calls(self, n_runs: int, run_size: int) -> list[tuple[slice, Array]]:
        """The lines and the streams' positions of each task."""
        if not self._known_calls:
            size, crn, caller = n_runs * run_size, self.problem.crn, self._caller
            self._known_calls = [(slice(0, size), stream_positions(np.arange(size), run_size, crn))]
            if caller.vectorized:
                # Only an oracle that is given randomness can tell how its calls are cut.
                most = row_call_size(self.problem) if caller.randomness else LARGEST_CALL
                most = max(most, LEAST_CALL * isinstance(self._runs, _TrackerRuns))
                calls = vectorized_calls(size, run_size, most, crn)
                self._known_calls = [(lines, np.array([position])) for lines, position in calls]
        return self._known_calls.copy()
