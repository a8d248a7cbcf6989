"""The short way from `jac` to the oracle, for a call whose runs are all known in advance.

It gives the value that `skbv.study.run` would, from the same points, random streams and weights.
It keeps no log and works out no interval, and so takes a small part of the time.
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
    """The runs of one call, for the free inputs: a `Tracker`'s, or those of a numeric d."""

    region: tuple[Array, Array]  # the least and the greatest x at which they need no new check

    def points(self, x: Array, streams: Streams) -> Array:
        """Return the ``(n, e, p)`` points to evaluate."""

    def slopes(self, x: Array, points: Array, values: Array) -> Array:
        """Return the ``(k, p)`` slopes, from the ``(n, e, k)`` values at those points."""


class Shortcut:
    """`jac` at points of the form `given`, for a problem whose settings have been checked.

    `outputs` is the layout that the oracle has returned so far, and `seed_from` turns the
    estimator's `random_state` into the seed of the next call.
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
        # A fixed input or an integer must keep its value, or else be checked again.
        region = np.tile(problem.x, (2, 1))
        region[:, problem.free] = np.nan_to_num(runs.region)
        self._low, self._high = np.where(problem.integrality, problem.x, region)
        if given.form or given.columns is None:
            self._form = given.form or Form((() if given.scalar else (given.size,),))
        else:
            self._form = Form(((),) * given.size, tuple(zip(given.columns)))
        self._shape = None if given.is_labelled else self._form.shapes[0]

    def read(self, x: Any) -> Array | None:
        """Return the inputs of x as floats, or None if x needs the usual checks."""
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
        """Return the slopes at x, with a row for each of the k outputs, and the outputs' layout.

        If the oracle fails, the error carries a `Study` with the values so far.
        """
        problem, caller, free, box = self.problem, self._caller, self.problem.free, self.problem.box
        seed = self._seed_from(problem.estimator.random_state)
        streams, moved = Streams(seed, x), x[free]
        whole = points = self._runs.points(moved, streams)
        runs_shape, has_fixed = points.shape[:2], len(moved) < len(x)
        if has_fixed:
            whole = np.tile(x, (*runs_shape, 1))
            whole[..., free] = points
        if problem.is_bounded:  # Rounding may overshoot a bound by its last digit.
            np.minimum(np.maximum(whole, box.low, out=whole), box.high, out=whole)
        if args:
            caller = copy.copy(caller)
            caller.args = args
        self._tasks = self._tasks or self._cut_into_tasks(*runs_shape)
        values, outputs, error = self._evaluate(caller, whole.reshape(-1, len(x)), streams)
        if error:
            vars(error)["study"] = self._study_of(x, seed, caller, outputs, values)
            raise error
        slopes = of_free = self._runs.slopes(moved, points, values.reshape(*runs_shape, -1))
        if has_fixed:
            slopes = np.zeros((outputs.width, len(x)))
            slopes[:, free] = of_free
        return slopes, outputs

    def _cut_into_tasks(self, n_runs: int, run_size: int) -> list[tuple[slice, Array]]:
        """Return each task's evaluations and stream positions, as `skbv.study.run` has them."""
        size, crn = n_runs * run_size, self.problem.crn
        if not self._caller.vectorized:
            return [(slice(0, size), stream_positions(np.arange(size), run_size, crn))]
        # Only an oracle that is given randomness can tell how its calls are cut.
        call_size = row_call_size(self.problem) if self._caller.randomness else LARGEST_CALL
        call_size = max(call_size, LEAST_CALL) if self._tracker else call_size
        calls = vectorized_calls(size, run_size, call_size, crn)
        return [(lines, np.array([position])) for lines, position in calls]

    def _evaluate(
        self, caller: Caller, points: Array, streams: Streams
    ) -> tuple[Array, Outputs, BaseException | None]:
        """Return the ``(evaluations, k)`` values at these points, their layout, and any error.

        A failure at an exploratory step is no error, and its value is NaN.
        """
        may_fail = bool(self._tracker and self._tracker.call.is_exploratory)
        values: Any = None
        outputs, waiting = self._outputs, self._tasks.copy()
        for lines, positions in waiting:
            outcome = caller(task := Task(points[lines], streams, positions, may_fail))
            returned, n_done = outcome.outputs or outputs, len(outcome.values)
            if values is None:
                # Other arguments may bring other outputs, unless a tracker is learning from them.
                outputs = returned if caller.args and not self._tracker else outputs
                values = np.full((len(points), outputs.width), np.nan)
            values[lines][:n_done] = outputs.align(outcome.values, returned)
            if error := outcome.fatal:
                if isinstance(error, Exception):  # Ctrl-C is passed on as it is.
                    error = explain(caller, error, task.points[n_done:], outputs)
                return values, outputs, error
            if n_done < len(task.points):  # A slow task of a plain oracle hands back what it has.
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
        """Return the study of the call at x, in which the finite `values` have been told."""
        problem = copy.copy(self.problem)
        problem.seed, problem.points = seed, replace(problem.points, values=x[None])
        problem = problem.prepared(call=self._tracker and self._tracker.call._asdict())
        known = np.flatnonzero(np.isfinite(values).all(axis=1))
        return Study._rescued(problem, caller, outputs, {(0, 0): (known, values[known], 0)})
