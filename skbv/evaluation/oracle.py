"""Calling the user's function in the form that it expects."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from skbv._checks import check_choice, check_flag
from skbv._typing import Array, Oracle
from skbv.evaluation.arguments import Arguments
from skbv.evaluation.streams import Streams
from skbv.exceptions import OracleOutputError
from skbv.inputs.outputs import NUMBER, Outputs, in_order, read_many, read_one
from skbv.inputs.points import Points

# A task hands back what it has after this long, so that a crash loses little.
TASK_SECONDS = 0.4
_NUMBERS = (float, int, np.floating, np.integer, np.bool_)

BeforeCall = Callable[[list[Any], Outputs | None], None]  # hears of the task's results so far


@dataclass(frozen=True)
class Task:
    """Some evaluations: one call of a vectorized oracle, or several of a plain one."""

    points: Array
    streams: Streams | list[Streams]  # a list has those of each call, for calls at several rows
    positions: Array  # of each call's random stream
    tolerant: bool  # go on after a failure
    others: pd.DataFrame | None = None  # the columns that ride along, for each point

    def has_gap(self, lines: slice) -> Array:
        """NaN at a point that lacks a value is no error: most formulas pass it on."""
        in_others = self.others is not None and self.others.iloc[lines].isna().any(axis=1)
        return np.asarray(np.isnan(self.points[lines]).any(axis=1) | in_others)

    def cut_short(self, results: list[Any], outputs: Outputs | None, crash: Crash) -> Outcome:
        """The outcome if the call after these results never returned."""
        if not self.tolerant:
            return Outcome(_stacked(results, outputs), outputs, fatal=crash)
        lost = [np.nan] * (len(self.points) // len(self.positions))
        return Outcome(_stacked([*results, *lost], outputs), outputs, tolerated=crash)


@dataclass
class Outcome:
    """The values of a task's first points, with NaN for failures that were tolerated."""

    values: Array
    outputs: Outputs | None  # None until a call has returned
    fatal: BaseException | None = None  # what stopped the task at the next point
    tolerated: BaseException | None = None
    seconds: float = 0.0
    spent_states: set[bytes] = field(default_factory=set)  # of the oracle's own generators

    @classmethod
    def nothing(cls) -> Outcome:
        return cls(np.empty((0, 1)), None)


class Crash(RuntimeError):
    """A call never returned. The message completes "The oracle ..."."""


class NotFinite(ArithmeticError):
    """The oracle returned NaN or inf."""


class Caller:
    """The oracle, with everything needed to call it in any process."""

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
        self._arguments = Arguments(points, self.call_with, integrality)
        self._is_formed, self._has_rows = (
            points.form is not None,
            points.many and points.index is None,
        )
        self.randomness = randomness_parameters(oracle, call_with)
        if check_flag("crn", crn) and not self.randomness:
            raise ValueError(
                "crn=True needs control of the oracle's randomness, but it has no parameter named "
                "rng or seed. Add one and draw all its random numbers from it, or set crn=False."
            )
        if call_with == "keywords":
            reserved = {*self.randomness, *(["delta"] if takes_delta else [])}
            if not all(isinstance(n, str) and n not in reserved for n in self._arguments.keywords):
                raise ValueError(
                    "call_with='keywords' needs x as a dict, Series or DataFrame whose labels are "
                    "strings other than rng, seed and delta; got the labels "
                    f"{self._arguments.keywords}."
                )

    def __call__(
        self, task: Task, before_call: BeforeCall | None = None, *, in_worker: bool = False
    ) -> Outcome:
        start, (call, keys) = perf_counter(), self._bind(task)
        run = self._call_once if self.vectorized else self._call_each
        outcome = run(task, _failing_on_exit(call) if in_worker else call, keys, before_call)
        outcome.seconds = perf_counter() - start
        return outcome

    def describe(self, point: Array) -> str:
        names = [*self.names, "delta"] if self.takes_delta else self.names
        return ", ".join(f"{name}={value!r}" for name, value in zip(names, point.tolist()))

    def describe_call(self) -> str:
        """For an oracle that fails on its first call, and may expect another form."""
        keywords = f"{self._arguments.keywords}"
        forms = {"array": "an array", "pandas": "a pandas object", "keywords": keywords}
        form = forms[self.call_with]
        if self.call_with != "keywords" and (self.scalar or self._is_formed):
            form = "x alone" if self.scalar else "x in the form in which it was passed"
        return (
            f"With call_with={self.call_with!r} it is given {form}, and randomness only through a "
            "parameter named rng or seed. If it expects another form, set call_with to 'array', "
            "'pandas' or 'keywords'; otherwise mend it."
        )

    def describe_rows(self) -> str:
        """For the same oracle, if it may have expected the whole of a 2-D x."""
        hint = " A 2-D x is read as rows of points; if it is one point, set one_point=True."
        return hint if self._has_rows else ""

    def _call_once(
        self, task: Task, call: Oracle, keys: Iterable[Any], before_call: BeforeCall | None
    ) -> Outcome:
        m = len(task.points)
        if before_call:
            before_call([], None)
        try:
            output = call(self._present(task), *keys)
            output = in_order(output, task.points, self.names, had_index=self.call_with == "pandas")
            values, outputs = read_many(output, m)
        except BaseException as error:
            if _can_skip(error, task):
                return Outcome(np.full((m, 1), np.nan), None, tolerated=error)
            return Outcome(np.empty((0, 1)), None, fatal=error)
        return Outcome(values, outputs)

    def _call_each(
        self, task: Task, call: Oracle, keys: Iterable[Any], before_call: BeforeCall | None
    ) -> Outcome:
        outcome = Outcome.nothing()
        results: list[Any] = []
        deadline = perf_counter() + TASK_SECONDS
        plain_numbers = False
        try:
            for point, key in zip(self._present_each(task), keys):
                if before_call:
                    before_call(results, outcome.outputs)
                try:
                    value = call(point, key)
                    # Most oracles return a float: keep that path free of function calls.
                    if not (plain_numbers and isinstance(value, _NUMBERS) and -1e38 < value < 1e38):
                        value = _read(value, outcome, task, len(results))
                        plain_numbers = outcome.outputs is NUMBER
                except Exception as error:
                    if not _can_skip(error, task):
                        raise
                    value, outcome.tolerated = np.nan, error
                results.append(value)
                if perf_counter() > deadline:
                    break
        except BaseException as error:  # Ctrl-C too: the caller saves the results, then raises it
            outcome.fatal = error
        outcome.values = _stacked(results, outcome.outputs)
        return outcome

    def _present(self, task: Task) -> Any:
        """The argument of a vectorized call."""
        points = task.points.copy()
        form = self._arguments.of_all(points[:, : len(self.names)], task.others)
        return (form, points[:, -1]) if self.takes_delta else form

    def _present_each(self, task: Task) -> Iterable[Any]:
        """The argument of each plain call."""
        points = task.points.copy()
        forms = self._arguments.of_each(points[:, : len(self.names)], task.others)
        return zip(forms, points[:, -1].tolist()) if self.takes_delta else forms

    def _bind(self, task: Task) -> tuple[Callable[[Any, Any], Any], Iterable[Any]]:
        """A function of a presented point and a random key, and the key for each call."""
        oracle = self._of_one_argument()
        if not self.randomness:
            return lambda point, _: oracle(point), range(len(task.positions))
        if not isinstance(task.streams, list):
            return self._bind_streams(oracle, task.streams, task.positions)

        def bound_keys(of_each_call: list[Streams]) -> Iterator[tuple[Oracle, Any]]:
            stop = 0
            for streams, same in groupby(of_each_call):
                start, stop = stop, stop + len(list(same))
                call, keys = self._bind_streams(oracle, streams, task.positions[start:stop])
                yield from ((call, key) for key in keys)

        return lambda point, bound: bound[0](point, bound[1]), bound_keys(task.streams)

    def _bind_streams(
        self, oracle: Oracle, streams: Streams, positions: Array
    ) -> tuple[Callable[[Any, Any], Any], Iterable[Any]]:
        seeds = streams.seeds(positions).tolist() if "seed" in self.randomness else []
        if "rng" not in self.randomness:
            return lambda point, seed: oracle(point, seed=seed), seeds
        states = streams.states(positions)
        rng, move = streams.generator()

        def with_rng(point: Any, state: int) -> Any:
            move(state)
            return oracle(point, rng=rng)

        def with_both(point: Any, key: tuple[int, int]) -> Any:
            move(key[0])
            return oracle(point, rng=rng, seed=key[1])

        return (with_both, zip(states, seeds)) if seeds else (with_rng, states)

    def _of_one_argument(self) -> Oracle:
        by_keyword = self.call_with == "keywords"
        if not (by_keyword or self.takes_delta or self.args):
            return self.oracle

        def spread(presented: Any, **keywords: Any) -> Any:
            point, *delta = presented if self.takes_delta else (presented,)
            if by_keyword:
                return self.oracle(*self.args, **point, **dict(zip(["delta"], delta)), **keywords)
            positional = [point, *delta, *self.args]
            # As in f(x, rng, *args), the randomness may stand before the extra arguments.
            for name, position in self.randomness.items():
                if position is not None and position < len(positional):
                    positional.insert(position, keywords.pop(name))
            return self.oracle(*positional, **keywords)

        return spread


def _stacked(results: list[Any], outputs: Outputs | None) -> Array:
    width = (outputs or NUMBER).width
    if outputs not in (None, NUMBER):
        results = [np.broadcast_to(value, width) for value in results]
    return np.array(results, dtype=float).reshape(-1, width)


def _failing_on_exit(call: Oracle) -> Oracle:
    """In the user's own process, `sys.exit` ends the program. In a worker it ends one call."""

    def guarded(*args: Any) -> Any:
        try:
            return call(*args)
        except SystemExit as stop:
            raise Crash(f"called sys.exit({stop.code!r})") from stop

    return guarded


def _read(value: Any, outcome: Outcome, task: Task, call: int) -> Any:
    values, outputs = read_one(value)
    if not np.isfinite(values).all():
        if not (task.tolerant or task.has_gap(slice(call, call + 1))[0]):
            raise NotFinite(value)
        if outputs is NUMBER:
            return np.nan  # a bare NaN reports a failure whatever the usual shape
    outcome.outputs = outcome.outputs or outputs
    values = outcome.outputs.align(values, outputs)
    return values[0] if outputs is NUMBER else values


def _can_skip(error: BaseException, task: Task) -> bool:
    is_failure = isinstance(error, Exception) and not isinstance(error, OracleOutputError)
    return task.tolerant and is_failure


def randomness_parameters(oracle: Any, call_with: str) -> dict[str, int | None]:
    """Which of rng and seed the oracle names, and at what position (None if keyword-only)."""
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # which evaluates annotations, and so fails on an unknown name
        from annotationlib import Format

        options["annotation_format"] = Format.FORWARDREF
    try:
        parameters = list(inspect.signature(oracle, **options).parameters.values())
    except (TypeError, ValueError):  # built-ins may have no signature
        return {}
    skip_first = call_with != "keywords"
    return {
        parameter.name: None if parameter.kind is parameter.KEYWORD_ONLY else position
        for position, parameter in enumerate(parameters)
        if parameter.name in ("rng", "seed") and not (skip_first and position == 0)
    }
