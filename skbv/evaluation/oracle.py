"""Calling the oracle, which is the user's function, at given points, and collecting its values.

A `Task` holds some points and says which random stream each call gets. A `Caller` runs it, in this
process or in a worker, and returns an `Outcome` with the values and any error. The caller builds
the arguments that the oracle expects, and passes `rng` or `seed` if the oracle has such a
parameter.

A *plain* oracle takes one point in each call, and a *vectorized* one takes many. A *row* is one of
the points at which the user wants a gradient. Each row has its own `Streams`, in which the streams
are numbered by *position*. The *layout* of the outputs is their shape and labels, as an `Outputs`.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, repeat
from numbers import Integral
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from joblib import parallel_config

from skbv._checks import check_choice, check_flag
from skbv._typing import Array, Oracle
from skbv.evaluation.arguments import Arguments
from skbv.evaluation.streams import Cursor, Streams
from skbv.exceptions import OracleOutputError
from skbv.inputs.outputs import NUMBER, Outputs, in_order, read_many, read_one
from skbv.inputs.points import Points

# A task hands back what it has after this long, so that a crash loses little.
TASK_SECONDS = 0.4
# These types are read as one number. np.integer is not listed, since it includes np.timedelta64.
_NUMBERS = (float, int, np.floating, np.int32, np.int64, np.bool_)
# A `Cursor` holds a reusable generator. Each task borrows one, so that threads and nested calls
# never share a generator.
_spare_cursors: list[Cursor] = []

# This is called before each call of the oracle, with the task's values so far and their layout.
BeforeCall = Callable[[list[Any], Outputs | None], None]


@dataclass
class Task:
    """Some evaluations: one call of a vectorized oracle, or several calls of a plain one."""

    points: Array  # (evaluations, inputs)
    # These are the streams of the calls' row. If the calls belong to several rows, it is a list
    # with the streams of each call.
    streams: Streams | list[Streams]
    positions: Array  # (calls,), each call's position in its streams
    tolerant: bool  # If it is set, a failure gives NaN, and the task goes on.
    # These are the columns of X that cannot be rebuilt from `points`, such as text, with a row for
    # each point.
    others: pd.DataFrame | None = None

    def has_gap(self, rows: slice) -> Array:
        """Return a mask of the points in the slice `rows` that have a missing value.

        Most formulas give NaN at such a point, so a NaN there does not count as a failure.
        """
        in_others = self.others is not None and self.others.iloc[rows].isna().any(axis=1)
        return np.asarray(np.isnan(self.points[rows]).any(axis=1) | in_others)

    def single(self, call: int) -> Task:
        """Return the task that makes just one of a plain oracle's calls."""
        own = slice(call, call + 1)
        streams = self.streams[own] if isinstance(self.streams, list) else self.streams
        others = None if self.others is None else self.others.iloc[own]
        return Task(self.points[own], streams, self.positions[own], self.tolerant, others)

    def tolerates(self, error: BaseException) -> bool:
        """Return whether the error is a failure to skip. Ctrl-C and a malformed output are not."""
        is_failure = isinstance(error, Exception) and not isinstance(error, OracleOutputError)
        return self.tolerant and is_failure

    def failed_after(self, before: Outcome, error: BaseException) -> Outcome:
        """Return the task's outcome when a call fails with this error.

        `before` is the outcome of the calls before it. If the error is tolerated, the failed call's
        points get NaN. Otherwise the error is recorded as fatal.
        """
        if not self.tolerates(error):
            return replace(before, fatal=error)
        n_lost = len(self.points) // len(self.positions)
        values = np.pad(before.values, [(0, n_lost), (0, 0)], constant_values=np.nan)
        return replace(before, values=values, fatal=None, tolerated=error)


@dataclass
class Outcome:
    """The values at a task's first points, with NaN for failures that were tolerated."""

    values: Array  # (evaluations, outputs)
    outputs: Outputs | None  # None until a call has returned
    fatal: BaseException | None = None  # what stopped the task at the next point
    tolerated: BaseException | None = None  # the last failure that did not stop it
    seconds: float = 0.0


def outcome_of(results: list[Any], outputs: Outputs | None = None, **errors: Any) -> Outcome:
    """Return the outcome of plain calls, from a list with the values of each.

    A failed call's result is a single NaN, which is repeated for all the outputs.
    """
    width = (outputs or NUMBER).width
    if outputs and outputs.axes:
        results = [np.full(width, value) for value in results]
    return Outcome(np.array(results, dtype=float).reshape(-1, width), outputs, **errors)


class Crash(RuntimeError):
    """A call never returned. The message is worded to follow "The oracle" in a sentence."""


class NotFinite(ArithmeticError):
    """The oracle returned NaN or inf."""


def check_n_jobs(n_jobs: int | None) -> int | None:
    """Return `n_jobs` if joblib can read it."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None, a number of workers, or -1 for all cores; got n_jobs={n_jobs!r}."
        )
    return n_jobs


def caller_is_enough(n_jobs: int | None, timeout: float | None) -> bool:
    """Return whether the oracle can be called directly, with no workers.

    It can unless `n_jobs`, `timeout` or an enclosing `joblib.parallel_config` asks for them.
    """
    with parallel_config() as config:  # This changes nothing, and gives what is in force.
        has_backend = hasattr(config["backend"], "effective_n_jobs")
        n_jobs = check_n_jobs(n_jobs) or config["n_jobs"]
    is_one_job = n_jobs == 1 or not isinstance(n_jobs, Integral)
    return is_one_job and timeout is None and not has_backend


class Caller:
    """The oracle, with everything that is needed to run a `Task` in any process.

    `crn` asks for common random numbers, and `args` are extra arguments for the oracle. With
    `takes_delta`, the oracle takes a step `delta` as well as x, as `strategies.Direct` requires.
    That step is the last column of a task's points.

    `count` and `run` match those of `workers.Workers`, so that in a serial run the caller can serve
    as its own single worker.
    """

    count = 1

    def __init__(
        self,
        oracle: Oracle | None,
        points: Points,
        *,
        vectorized: bool,
        call_with: str,
        crn: bool,
        takes_delta: bool = False,
        integrality: Array | None = None,
        args: tuple[Any, ...] = (),
    ) -> None:
        if not callable(oracle):
            raise TypeError(
                f"oracle must be a function; got oracle={oracle!r}. To run the simulator "
                "yourself, use study()."
            )
        self.oracle, self.args, self.takes_delta = oracle, args, takes_delta
        self.vectorized = check_flag("vectorized", vectorized)
        self.call_with = check_choice("call_with", call_with, ("array", "pandas", "keywords"))
        self.scalar, self.names = points.scalar, points.names
        self._has_own_form = points.scalar or points.form is not None
        self._has_unlabelled_rows = points.many and points.index is None
        is_plain = call_with == "array" and not (points.form or points.table)
        self._arguments = None if is_plain else Arguments(points, call_with, integrality)
        self._keywords = self._arguments.keywords if self._arguments else []
        self.randomness = randomness_parameters(oracle, call_with)
        if check_flag("crn", crn) and not self.randomness:
            raise ValueError(
                "crn=True needs control of the oracle's randomness, but it has no parameter named "
                "rng or seed. Add one and draw all its random numbers from it, or set crn=False."
            )
        reserved = [*self.randomness, "delta" if takes_delta else None]
        if call_with == "keywords" and any(
            not isinstance(name, str) or name in reserved for name in self._keywords
        ):
            raise ValueError(
                "call_with='keywords' needs x as a dict, Series or DataFrame whose labels are "
                f"strings other than rng, seed and delta; got the labels {self._keywords}."
            )

    def run(self, tasks: Iterable[tuple[Any, Task]]) -> Iterator[tuple[Any, Outcome]]:
        """Run each ``(ticket, task)`` in turn, and yield ``(ticket, outcome)``.

        A ticket is any object by which the sender recognizes its task.
        """
        return ((ticket, self(task)) for ticket, task in tasks)

    def __call__(self, task: Task, before_call: BeforeCall | None = None) -> Outcome:
        """Return a task's outcome. Any error of the oracle's is put in it, and not raised."""
        start = perf_counter()
        needs_unpacking = self.call_with == "keywords" or self.takes_delta or self.args
        call = self._call_unpacked if needs_unpacking else self.oracle
        try:
            cursor = _spare_cursors.pop()
        except IndexError:
            cursor = Cursor()
        keywords = self._random_keywords(task, cursor) if self.randomness else repeat({})
        run = self._call_once if self.vectorized else self._call_each
        outcome = run(task, call, keywords, before_call)
        _spare_cursors.append(cursor)
        outcome.seconds = perf_counter() - start
        return outcome

    def describe(self, point: Array) -> str:
        """Return a point's inputs as text, for a message."""
        names = [*self.names, "delta"]
        return ", ".join(f"{name}={value!r}" for name, value in zip(names, point.tolist()))

    def describe_call(self) -> str:
        """Return advice for an oracle that fails on its first call, and may expect another form."""
        form: Any = "a pandas object" if self.call_with == "pandas" else "an array"
        if self.call_with == "keywords":
            form = self._keywords
        elif self._has_own_form:
            form = "x in the form in which it was passed"
        return (
            f"With call_with={self.call_with!r} it is given {form}, and randomness only through a "
            "parameter named rng or seed. If it expects another form, set call_with to 'array', "
            "'pandas' or 'keywords'; otherwise mend it."
        )

    def describe_rows(self) -> str:
        """Return advice for a failing oracle that may have expected a 2-D x as a single point."""
        hint = " A 2-D x is read as rows of points; if it is one point, set one_point=True."
        return hint if self._has_unlabelled_rows else ""

    def _call_once(
        self, task: Task, call: Oracle, keywords: Iterator[Any], before_call: BeforeCall | None
    ) -> Outcome:
        """Return the outcome of a vectorized oracle's call."""
        if before_call:
            before_call([], None)
        try:
            output = call(self._present(task), **next(keywords))
            if type(output) is not np.ndarray:
                had_index = self.call_with == "pandas"
                output = in_order(output, task.points, self.names, had_index=had_index)
            return Outcome(*read_many(output, len(task.points)))
        except BaseException as error:
            return task.failed_after(outcome_of([]), error)

    def _call_each(
        self, task: Task, call: Oracle, keywords: Iterator[Any], before_call: BeforeCall | None
    ) -> Outcome:
        """Return the outcome of as many of a plain oracle's calls as fit in `TASK_SECONDS`."""
        results: list[Any] = []
        outputs = fatal = tolerated = None
        deadline = perf_counter() + TASK_SECONDS
        try:
            for point, randomness in zip(self._present(task), keywords):
                if before_call:
                    before_call(results, outputs)
                try:
                    value = call(point, **randomness)
                    # Most oracles return one finite number, which needs no further reading. The
                    # comparison sends NaN, infinity and huge values on to `_read`.
                    may_be_number = outputs is NUMBER or not outputs
                    if may_be_number and isinstance(value, _NUMBERS) and -1e38 < value < 1e38:
                        outputs = NUMBER
                    else:
                        value, outputs = _read(value, outputs, task, len(results))
                except Exception as error:
                    if not task.tolerates(error):
                        raise
                    value, tolerated = np.nan, error
                results.append(value)
                if perf_counter() > deadline:
                    break
        # Ctrl-C is caught too, so that the values so far are saved before it is raised again.
        except BaseException as error:
            fatal = error
        return outcome_of(results, outputs, fatal=fatal, tolerated=tolerated)

    def _present(self, task: Task) -> Any:
        """Return the argument of a vectorized call, or else those of the plain calls in turn."""
        x: Any = task.points[:, : len(self.names)].copy()  # The oracle may change its argument.
        if self._arguments:
            present = self._arguments.of_all if self.vectorized else self._arguments.of_each
            x = present(x, task.others)
        if self.scalar:
            x = x.ravel() if self.vectorized else x.ravel().tolist()
        if not self.takes_delta:
            return x
        delta = task.points[:, -1].copy()
        return (x, delta) if self.vectorized else zip(x, delta.tolist())

    def _random_keywords(self, task: Task, cursor: Cursor) -> Iterator[dict[str, Any]]:
        """Yield the keywords `rng` and `seed` for each call, as far as the oracle takes them.

        The same generator is yielded each time, after being set to the start of that call's stream.
        """
        takes_rng, takes_seed = "rng" in self.randomness, "seed" in self.randomness
        keywords: Any = {"rng": cursor.rng} if takes_rng else {}
        for streams, positions in _by_streams(task):
            seeds = streams.seeds(positions).tolist() if takes_seed else repeat(None)
            for state, seed in zip(streams.states(positions), seeds):
                if takes_rng:
                    cursor.move(state, streams.increment)
                if takes_seed:
                    keywords["seed"] = seed
                yield keywords

    def _call_unpacked(self, presented: Any, **keywords: Any) -> Any:
        """Call an oracle that takes keywords, `delta` or extra arguments, and return its output."""
        point, *delta = presented if self.takes_delta else (presented,)
        if self.call_with == "keywords":
            return self.oracle(*self.args, **point, **dict(zip(["delta"], delta)), **keywords)
        positional = [point, *delta, *self.args]
        # As in f(x, rng, *args), the randomness may stand before the extra arguments.
        for name, position in self.randomness.items():
            if position < len(positional):
                positional.insert(position, keywords.pop(name))
        return self.oracle(*positional, **keywords)


def _by_streams(task: Task) -> Iterable[tuple[Streams, Array]]:
    """Return the streams and the positions of each stretch of calls that belongs to one row."""
    if not isinstance(task.streams, list):
        return [(task.streams, task.positions)]
    stretches = groupby(zip(task.streams, task.positions), key=lambda call: call[0])
    return ((streams, np.array([at for _, at in calls])) for streams, calls in stretches)


def _read(value: Any, outputs: Outputs | None, task: Task, call: int) -> tuple[Any, Any]:
    """Return the values of a task's plain call number `call`, and the layout of the outputs.

    `outputs` is the layout so far, or None until a call has succeeded. Later values are put in the
    order of that first layout. NaN or inf raises `NotFinite`, unless the task tolerates failures or
    the point has a missing value.
    """
    values, given = read_one(value)
    if not np.isfinite(values).all():
        if not (task.tolerant or task.has_gap(slice(call, call + 1)).any()):
            raise NotFinite(value)
        if given is NUMBER:  # A bare NaN reports a failure, whatever the usual shape.
            return np.nan, outputs
    outputs = outputs or given
    values = outputs.align(values, given)
    return values[0] if given is NUMBER else values, outputs


def randomness_parameters(oracle: Any, call_with: str) -> dict[str, int]:
    """Return which of rng and seed the oracle names, each with its position among the parameters.

    A keyword-only parameter has a position beyond all others. The first parameter receives the
    point, so it does not count unless the point is passed as keywords.
    """
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # It evaluates annotations, and so fails on an unknown name.
        from annotationlib import Format

        options = {"annotation_format": Format.FORWARDREF}
    try:
        parameters = inspect.signature(oracle, **options).parameters.values()
    except (TypeError, ValueError):  # A built-in may have no signature.
        return {}
    return {
        parameter.name: sys.maxsize if parameter.kind is parameter.KEYWORD_ONLY else position
        for position, parameter in enumerate(parameters)
        if parameter.name in ("rng", "seed") and (position or call_with == "keywords")
    }
