"""Calling the user's function in the form that it expects."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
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
_NUMBERS = (float, int, np.floating, np.integer, np.bool_)
_spare_cursors: list[Cursor] = []  # A task borrows one, so threads and nested calls share none.

# It is called before each call of the oracle, with the task's values so far and their layout.
BeforeCall = Callable[[list[Any], Outputs | None], None]


@dataclass
class Task:
    """Some evaluations: one call of a vectorized oracle, or several of a plain one."""

    points: Array  # (evaluations, inputs)
    streams: Streams | list[Streams]  # A list has those of each call, for calls at several rows.
    positions: Array  # (calls,): each call's position in its streams
    tolerant: bool  # A failure gives NaN, and the task goes on.
    others: pd.DataFrame | None = None  # the passthrough columns, with a line for each point

    def has_gap(self, lines: slice) -> Array:
        """Which points have a missing value. NaN is no error there: most formulas pass it on."""
        in_others = self.others is not None and self.others.iloc[lines].isna().any(axis=1)
        return np.asarray(np.isnan(self.points[lines]).any(axis=1) | in_others)

    def single(self, call: int) -> Task:
        """One call of a plain oracle."""
        own = slice(call, call + 1)
        streams = self.streams[own] if isinstance(self.streams, list) else self.streams
        others = None if self.others is None else self.others.iloc[own]
        return Task(self.points[own], streams, self.positions[own], self.tolerant, others)

    def cut_short(self, results: list[Any], outputs: Outputs | None, error: Any) -> Outcome:
        """The outcome if the call after these results failed."""
        if not _can_skip(error, self):
            return Outcome(_stacked(results, outputs), outputs, fatal=error)
        lost = [np.nan] * (len(self.points) // len(self.positions))
        return Outcome(_stacked([*results, *lost], outputs), outputs, tolerated=error)


@dataclass
class Outcome:
    """The values of a task's first points, with NaN for failures that were tolerated."""

    values: Array  # (evaluations, outputs)
    outputs: Outputs | None  # None until a call has returned
    fatal: BaseException | None = None  # what stopped the task at the next point
    tolerated: BaseException | None = None
    seconds: float = 0.0


class Crash(RuntimeError):
    """A call never returned. The message completes "The oracle ..."."""


class NotFinite(ArithmeticError):
    """The oracle returned NaN or inf."""


def check_n_jobs(n_jobs: int | None) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None, a number of workers, or -1 for all cores; got n_jobs={n_jobs!r}."
        )
    return n_jobs


def caller_is_enough(n_jobs: int | None, timeout: float | None) -> bool:
    """Whether neither the settings nor an enclosing `joblib.parallel_config` ask for workers."""
    with parallel_config() as config:  # This changes nothing, and gives what is in force.
        is_chosen = hasattr(config["backend"], "effective_n_jobs")
    n_jobs = check_n_jobs(n_jobs) or config["n_jobs"]
    return timeout is None and not is_chosen and (n_jobs == 1 or not isinstance(n_jobs, Integral))


class Caller:
    """The oracle, with everything needed to call it in any process.

    It also stands for the workers of a serial run: see `skbv.evaluation.workers`.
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
        self._is_formed = points.form is not None
        self._has_rows = points.many and points.index is None
        is_plain = call_with == "array" and not self._is_formed and points.table is None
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

    def run(self, tasks: Iterable[tuple[int, Task]]) -> Iterator[tuple[int, Outcome]]:
        return ((ticket, self(task)) for ticket, task in tasks)

    def __call__(
        self, task: Task, before_call: BeforeCall | None = None, *, in_worker: bool = False
    ) -> Outcome:
        start = perf_counter()
        is_direct = not (self.call_with == "keywords" or self.takes_delta or self.args)
        call = self.oracle if is_direct else self._spread
        try:
            cursor = _spare_cursors.pop()
        except IndexError:
            cursor = Cursor()
        keywords = self._random_keywords(task, cursor) if self.randomness else repeat({})
        run = self._call_once if self.vectorized else self._call_each
        outcome = run(task, _failing_on_exit(call) if in_worker else call, keywords, before_call)
        _spare_cursors.append(cursor)
        outcome.seconds = perf_counter() - start
        return outcome

    def describe(self, point: Array) -> str:
        names = [*self.names, "delta"] if self.takes_delta else self.names
        return ", ".join(f"{name}={value!r}" for name, value in zip(names, point.tolist()))

    def describe_call(self) -> str:
        """Advice for an oracle that fails on its first call, and may expect another form."""
        forms = {"array": "an array", "pandas": "a pandas object", "keywords": self._keywords}
        form = forms[self.call_with]
        if self.call_with != "keywords" and (self.scalar or self._is_formed):
            form = "x alone" if self.scalar else "x in the form in which it was passed"
        return (
            f"With call_with={self.call_with!r} it is given {form}, and randomness only through a "
            "parameter named rng or seed. If it expects another form, set call_with to 'array', "
            "'pandas' or 'keywords'; otherwise mend it."
        )

    def describe_rows(self) -> str:
        """Advice for the same oracle, if it may have expected the whole of a 2-D x."""
        hint = " A 2-D x is read as rows of points; if it is one point, set one_point=True."
        return hint if self._has_rows else ""

    def _call_once(
        self, task: Task, call: Oracle, keywords: Iterator[Any], before_call: BeforeCall | None
    ) -> Outcome:
        if before_call:
            before_call([], None)
        try:
            output = call(self._present(task), **next(keywords))
            if type(output) is not np.ndarray:
                had_index = self.call_with == "pandas"
                output = in_order(output, task.points, self.names, had_index=had_index)
            return Outcome(*read_many(output, len(task.points)))
        except BaseException as error:
            return task.cut_short([], None, error)

    def _call_each(
        self, task: Task, call: Oracle, keywords: Iterator[Any], before_call: BeforeCall | None
    ) -> Outcome:
        results: list[Any] = []
        outputs = fatal = tolerated = None
        deadline = perf_counter() + TASK_SECONDS
        try:
            for point, randomness in zip(self._present(task), keywords):
                if before_call:
                    before_call(results, outputs)
                try:
                    value = call(point, **randomness)
                    # Most oracles return a finite float, which needs no further reading.
                    is_number = outputs is NUMBER and isinstance(value, _NUMBERS)
                    if not (is_number and -1e38 < value < 1e38):
                        value, outputs = _read(value, outputs, task, len(results))
                except Exception as error:
                    if not _can_skip(error, task):
                        raise
                    value, tolerated = np.nan, error
                results.append(value)
                if perf_counter() > deadline:
                    break
        except BaseException as error:  # After Ctrl-C too, the run saves the results and raises it.
            fatal = error
        return Outcome(_stacked(results, outputs), outputs, fatal, tolerated)

    def _present(self, task: Task) -> Any:
        """The argument of a vectorized call, or else those of the plain calls in turn."""
        x: Any = task.points[:, : len(self.names)].copy()  # The oracle may change its argument.
        if self._arguments:
            present = self._arguments.of_all if self.vectorized else self._arguments.of_each
            x = present(x, task.others)
        elif self.scalar:
            x = x[:, 0] if self.vectorized else x[:, 0].tolist()
        if not self.takes_delta:
            return x
        delta = task.points[:, -1].copy()
        return (x, delta) if self.vectorized else zip(x, delta.tolist())

    def _random_keywords(self, task: Task, cursor: Cursor) -> Iterator[dict[str, Any]]:
        """Each call's `rng` and `seed`. The generator moves when the next are asked for."""
        takes_rng, takes_seed = "rng" in self.randomness, "seed" in self.randomness
        keywords: dict[str, Any] = {"rng": cursor.rng} if takes_rng else {}
        for streams, positions in _by_streams(task):
            seeds = streams.seeds(positions).tolist() if takes_seed else repeat(None)
            for state, seed in zip(streams.states(positions), seeds):
                if takes_rng:
                    cursor.move(state, streams.increment)
                if takes_seed:
                    keywords["seed"] = seed
                yield keywords

    def _spread(self, presented: Any, **keywords: Any) -> Any:
        """Call an oracle that takes keywords, `delta` or extra arguments."""
        point, *delta = presented if self.takes_delta else (presented,)
        if self.call_with == "keywords":
            return self.oracle(*self.args, **point, **dict(zip(["delta"], delta)), **keywords)
        positional = [point, *delta, *self.args]
        # As in f(x, rng, *args), the randomness may stand before the extra arguments.
        for name, position in self.randomness.items():
            if position is not None and position < len(positional):
                positional.insert(position, keywords.pop(name))
        return self.oracle(*positional, **keywords)


def _by_streams(task: Task) -> Iterable[tuple[Streams, Array]]:
    """The task's calls, in stretches that belong to one row."""
    if not isinstance(task.streams, list):
        return [(task.streams, task.positions)]
    stretches = groupby(zip(task.streams, task.positions), key=lambda call: call[0])
    return ((streams, np.array([at for _, at in calls])) for streams, calls in stretches)


def _stacked(results: list[Any], outputs: Outputs | None) -> Array:
    width = (outputs or NUMBER).width
    if outputs not in (None, NUMBER):
        results = [np.broadcast_to(value, width) for value in results]
    return np.array(results, dtype=float).reshape(-1, width)


def _failing_on_exit(call: Oracle) -> Oracle:
    """In the user's own process, `sys.exit` ends the program. In a worker it ends one call."""

    def guarded(point: Any, **keywords: Any) -> Any:
        try:
            return call(point, **keywords)
        except SystemExit as stop:
            raise Crash(f"called sys.exit({stop.code!r})") from stop

    return guarded


def _read(value: Any, outputs: Outputs | None, task: Task, call: int) -> tuple[Any, Outputs | None]:
    """One call's values in the layout `outputs`, which the first success settles."""
    if outputs is None and isinstance(value, float) and -1e38 < value < 1e38:
        return value, NUMBER
    values, given = read_one(value)
    if not np.isfinite(values).all():
        if not (task.tolerant or task.has_gap(slice(call, call + 1))[0]):
            raise NotFinite(value)
        if given is NUMBER:  # A bare NaN reports a failure, whatever the usual shape.
            return np.nan, outputs
    outputs = outputs or given
    values = outputs.align(values, given)
    return values[0] if given is NUMBER else values, outputs


def _can_skip(error: BaseException, task: Task) -> bool:
    is_failure = isinstance(error, Exception) and not isinstance(error, OracleOutputError)
    return task.tolerant and is_failure


def randomness_parameters(oracle: Any, call_with: str) -> dict[str, int | None]:
    """Which of rng and seed the oracle names, and at what position (None if keyword-only)."""
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # It evaluates annotations, and so fails on an unknown name.
        from annotationlib import Format

        options["annotation_format"] = Format.FORWARDREF
    try:
        parameters = inspect.signature(oracle, **options).parameters.values()
    except (TypeError, ValueError):  # A built-in may have no signature.
        return {}
    return {
        parameter.name: None if parameter.kind is parameter.KEYWORD_ONLY else position
        for position, parameter in enumerate(parameters)
        if parameter.name in ("rng", "seed") and (position or call_with == "keywords")
    }
