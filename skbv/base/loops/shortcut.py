"""A fast path from an estimator's `jac` to the oracle, for loops that call it many times.

It applies when all of a call's points are known in advance, because the user has fixed the step
size `d` or a `Tracker` has chosen the steps. It gives the same slopes as the general loop in
`skbv.study.run`, from the same points, random streams and weights. But it keeps no log and computes
no interval, and so takes a small part of the time.

A call has n *runs* of e evaluations. Each run gives a difference quotient for each of k outputs and
each of the p *free* inputs, which are those that equal bounds do not fix.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from skbv._typing import Array, RandomStateLike
from skbv.base.loops.call import LEAST_CALL
from skbv.base.loops.tracker import Tracker
from skbv.base.problem import Problem
from skbv.evaluation.oracle import Caller, NotFinite, Task
from skbv.evaluation.streams import Streams
from skbv.inputs.forms import Form
from skbv.inputs.outputs import Outputs
from skbv.inputs.points import Points
from skbv.study.failures import explain
from skbv.study.jobs import LARGEST_CALL, row_call_size, stream_positions, vectorized_calls
from skbv.study.study import Study


class Runs(Protocol):
    """The design of one call, which comes from a `Tracker` or from a numeric step size `d`."""

    # These are the least and the greatest x at which the design holds without being checked again.
    region: tuple[Array, Array]

    def points(self, x: Array, streams: Streams) -> Array:
        """Return the ``(n, e, p)`` points to evaluate."""

    def slopes(self, x: Array, points: Array, values: Array) -> Array:
        """Return the ``(k, p)`` slopes, from the ``(n, e, k)`` values at those points."""


class Shortcut:
    """`jac` for a problem whose settings have been checked, at points that resemble `given`.

    Call `read` on each new point, and then `slopes`. `outputs` is the shape and labels of what the
    oracle has returned so far. `seed_from` turns the estimator's `random_state` into the seed of
    the next call.
    """

    def __init__(
        self,
        problem: Problem,
        given: Points,
        outputs: Outputs,
        runs: Runs,
        seed_from: Callable[[RandomStateLike], int],
    ) -> None:
        self.problem, self.given, self._outputs = problem, given, outputs
        self._runs, self._seed_from, self._caller = runs, seed_from, problem.caller()
        self._tracker = runs if isinstance(runs, Tracker) else None
        self._tasks: list[tuple[slice, Array]] = []
        # `read` accepts points between `_low` and `_high`. A fixed input or an integer input must
        # keep its present value, and any other must stay within the design's region.
        region = np.tile(problem.x, (2, 1))
        region[:, problem.free] = np.nan_to_num(runs.region)
        self._low, self._high = np.where(problem.integrality, problem.x, region)
        # `_form` is the structure that a point must have: its arrays' shapes, and any keys.
        if given.form or given.columns is None:
            self._form = given.form or Form((() if given.scalar else (given.size,),))
        else:
            self._form = Form(((),) * given.size, tuple(zip(given.columns)))
        self._shape = None if given.is_labelled else self._form.shapes[0]

    def read(self, x: Any) -> Array | None:
        """Return x as a flat array of floats, or None if it needs the usual checks.

        It needs them if its structure differs from that of `given`, if it holds anything but real
        numbers, or if it lies outside the range for which the design was checked.
        """
        if type(x) is not np.ndarray or x.shape != self._shape:
            x = dict(x.items()) if isinstance(x, pd.Series) else x
            if Form.of(x) != self._form:
                return None
            x = self._form.flatten(x)
        if x.dtype.kind not in "fiu":
            return None
        x = np.add(x.ravel(), 0.0, dtype=float)  # This turns -0.0 into 0.0, as `read_points` does.
        return x if ((self._low <= x) & (x <= self._high)).all() else None

    def slopes(self, x: Array, args: tuple[Any, ...]) -> tuple[Array, Outputs]:
        """Return the ``(k, all inputs)`` slopes at x, and the shape and labels of the outputs.

        `args` are further arguments for the oracle. A fixed input has the slope 0. If the oracle
        fails, the error's attribute ``study`` holds a `Study` with the values so far.
        """
        problem, caller, free, box = self.problem, self._caller, self.problem.free, self.problem.box
        seed = self._seed_from(problem.estimator.random_state)
        streams, x_free = Streams(seed, x), x[free]
        with_fixed = points = self._runs.points(x_free, streams)
        runs_shape, has_fixed = points.shape[:2], len(x_free) < len(x)
        if has_fixed:
            with_fixed = np.tile(x, (*runs_shape, 1))
            with_fixed[..., free] = points
        if problem.is_bounded:  # Rounding may overshoot a bound by its last digit.
            np.minimum(np.maximum(with_fixed, box.low, out=with_fixed), box.high, out=with_fixed)
        if args:
            caller = copy.copy(caller)
            caller.args = args
        self._tasks = self._tasks or self._cut_into_tasks(*runs_shape)
        values, outputs, error = self._evaluate(caller, with_fixed.reshape(-1, len(x)), streams)
        if error:
            vars(error)["study"] = self._study_of(x, seed, caller, outputs, values)
            raise error
        slopes = of_free = self._runs.slopes(x_free, points, values.reshape(*runs_shape, -1))
        if has_fixed:
            slopes = np.zeros((outputs.width, len(x)))
            slopes[:, free] = of_free
        return slopes, outputs

    def _cut_into_tasks(self, n_runs: int, run_size: int) -> list[tuple[slice, Array]]:
        """Split a call's evaluations into tasks for the oracle, as `skbv.study.run` would.

        Each task is a slice of the evaluations, with the positions that select their random
        streams. An oracle that is not vectorized gets all the points in one task.
        """
        size, crn = n_runs * run_size, self.problem.crn
        if not self._caller.vectorized:
            return [(slice(0, size), stream_positions(np.arange(size), run_size, crn))]
        # The split affects the values only if the oracle takes `rng` or `seed`, since each
        # vectorized call gets one stream. Any other oracle is given as many points at once as
        # possible.
        call_size = row_call_size(self.problem) if self._caller.randomness else LARGEST_CALL
        call_size = max(call_size, LEAST_CALL) if self._tracker else call_size
        calls = vectorized_calls(size, run_size, call_size, crn)
        return [(lines, np.array([position])) for lines, position in calls]

    def _evaluate(
        self, caller: Caller, points: Array, streams: Streams
    ) -> tuple[Array, Outputs, BaseException | None]:
        """Return the ``(evaluations, k)`` values at these points, their layout, and any error.

        A tracker's call is exploratory if it tries a wider step than has worked before. A failure
        in such a call is no error, and its value is NaN.
        """
        may_fail = bool(self._tracker and self._tracker.call.is_exploratory)
        values: Any = None
        outputs, waiting = self._outputs, self._tasks.copy()
        for lines, positions in waiting:
            outcome = caller(task := Task(points[lines], streams, positions, may_fail))
            returned, n_done = outcome.outputs or outputs, len(outcome.values)
            if values is None:
                # With other `args` the oracle may return other outputs. That is allowed unless
                # there is a tracker, whose estimates belong to the earlier outputs.
                outputs = returned if caller.args and not self._tracker else outputs
                values = np.full((len(points), outputs.width), np.nan)
            values[lines][:n_done] = outputs.align(outcome.values, returned)
            if error := outcome.fatal:
                if isinstance(error, Exception):  # Ctrl-C is passed on as it is.
                    error = explain(caller, error, task.points[n_done:], outputs)
                return values, outputs, error
            # If an oracle that is not vectorized is slow, the caller returns before the task is
            # finished. The remaining points are then queued as a new task.
            if n_done < len(task.points):
                waiting.append((slice(lines.start + n_done, None), positions[n_done:]))
        if math.isfinite(values.sum()):
            return values, outputs, None
        is_finite = np.isfinite(values)
        if may_fail or is_finite.all():
            return np.where(is_finite, values, np.nan), outputs, None
        first = is_finite.all(axis=1).argmin()
        cause = NotFinite(values[first].squeeze())
        return values, outputs, explain(caller, cause, points[first, None], outputs)

    def _study_of(
        self, x: Array, seed: int, caller: Caller, outputs: Outputs, values: Array
    ) -> Study:
        """Return the failed call at x as an ask/tell study, so that its evaluations are not lost.

        The study has already been told those of the `values` that are finite.
        """
        problem = copy.copy(self.problem)
        problem.seed, problem.points = seed, replace(problem.points, values=x[None])
        problem = problem.prepared(call=self._tracker and self._tracker.call._asdict())
        known = np.flatnonzero(np.isfinite(values).all(axis=1))
        return Study._rescued(problem, caller, outputs, {(0, 0): (known, values[known], 0)})
