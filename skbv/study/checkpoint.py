"""A run's file: checking that it is this run's, and adding each value to it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv._warn import warn
from skbv.evaluation.oracle import Caller, Task
from skbv.evaluation.replay import PROOF, PROOF_WITH_SEEDS, Replay, has_changed
from skbv.exceptions import CheckpointError, SkbvWarning
from skbv.study.evaluator import Evaluator, Piece
from skbv.study.jobs import Entry, Request, in_rounds
from skbv.study.ledger import Ledger
from skbv.study.outages import without_outage
from skbv.study.plan import BasePlan
from skbv.study.store.file import File
from skbv.study.store.header import Header, difference, header_of_call, read_runs

MEMORY_BYTES = 2**26  # what a run holds beyond this goes to a file
_UNSAVED_SECONDS = 0.5  # of the oracle's work
_REPLAYED_REQUESTS = 8  # the first ones of a file, from which evaluations are replayed


class Checkpoint(File):
    """Call `continued` and `begin`, which write nothing if they refuse; then `set_out` each round.

    `results` takes conclusions until they are saved.
    """

    def __init__(self, path: str | os.PathLike[str], *, is_pilot: bool) -> None:
        # Format 3 kept a pilot in a second file.
        if is_pilot and Path(second := f"{os.fspath(path)}.pilot").expanduser().exists():
            path, is_pilot = second, False
        super().__init__(path, is_pilot=is_pilot)
        self._unsaved: dict[Request, None] = {}  # as a set that keeps its order
        self._unwritten: list[tuple[Request, Entry]] = []
        self._seconds, self._n_bytes, self._has_crashed = 0.0, 0, False

    def continued(self, plan: BasePlan, caller: Caller, *, seed_is_given: bool) -> BasePlan:
        """The plan with which this call goes on, unless the file is another run's."""
        if stored := self.header:
            plan = plan.continuing(stored)
            plan.seed = plan.seed if seed_is_given else int(stored["seed"])
        self._plan, self._ours = plan, header_of_call(plan, caller, is_pilot=self.is_pilot)
        if stored and "runs" in stored:
            # The call may leave them out, or name only those that the run began with.
            if (self._ours.get("runs") or stored["runs"])[0] == stored["runs"][0]:
                self._ours["runs"], plan.earlier_runs = stored["runs"], read_runs(stored)
        elif stored and plan.earlier_runs:
            raise self.error("belongs to another run: it began without runs=. Use another path.")
        if stored and (problem := difference(stored, self._ours, plan.may_change)):
            raise self.error(problem)
        self.read(type(plan))
        if stored and plan.budget < self.n_proposed:
            raise self.error(
                f"has already spent or set out {self.n_proposed:,} evaluations of its budget "
                f"{stored['settings']['budget']}, which is more than budget={plan.budget}. "
                "A budget can only grow: raise it, or see what the file holds with "
                "Study.load(path).result(partial=True)."
            )
        if stored and "args" not in stored and self._ours["args"]:
            warn(
                f"{self.path} is from a release that did not store the oracle's extra "
                "arguments. If they were others then, this result is wrong: use a new file.",
                SkbvWarning,
            )
        return plan

    def begin(self, evaluator: Evaluator) -> None:
        """Refuse an oracle that was edited so that it gives other values, or write the header."""
        self._evaluator, stored = evaluator, self.header or {}
        if outputs := self.outputs:
            self._plan.check_outputs(outputs)
            evaluator.outputs = outputs
        proof = PROOF_WITH_SEEDS if evaluator.caller.randomness else PROOF
        is_edited = stored.get("oracle") not in (None, self._ours["oracle"])
        if is_edited and has_changed(self._replays(), proof):
            raise self.error(
                "was made with another oracle: the oracle has changed, and now gives other values "
                "at points that are stored. Undo the edit, or use another path."
            )
        self._ours = stored | self._ours
        if self._has_crashed:  # nothing was proved, so the next call checks again
            self._ours["oracle"] = stored["oracle"]
        self.save()

    def rounds(self, key: int) -> Iterator[list[Request]]:
        def read() -> Iterator[list[Request]]:
            return in_rounds(self.requests(key))

        # A block that has a result may still have left rows unfinished.
        return read() if key >= 0 and key in self.finished else without_outage(read, self.finished)

    def set_out(self, requests: list[Request]) -> None:
        self._unsaved |= dict.fromkeys(requests)
        self._n_bytes += sum(request.asked.nbytes + request.values.nbytes for request in requests)

    def save_if_due(self, seconds: float) -> None:
        """Hear that the oracle has worked for so many more seconds."""
        self._seconds += seconds
        if self._seconds >= _UNSAVED_SECONDS or self._n_bytes > MEMORY_BYTES:
            self.save()

    def save(self) -> None:
        self._enter_filled()
        new = [request for request in self._unsaved if not request.is_logged]
        outputs = self._evaluator.outputs
        self.write(self._ours, outputs, new, self._unwritten, self.results, self._plan.streams)
        for request in new:
            request.is_logged = True
        self._unsaved = {request: None for request in self._unsaved if request.n_missing}
        self._unwritten, self.results, self._seconds, self._n_bytes = [], {}, 0.0, 0

    def rescue(self) -> Ledger | Callable[[], Ledger]:
        """All that the file has and all that it could not take. A large file is read on demand."""
        self._enter_filled()
        kind = type(self._plan)
        if not self._unwritten and self.path.stat().st_size > MEMORY_BYTES:
            return partial(Ledger.load, self.path, {kind.kind: kind})
        self.read(kind)
        ledger = Ledger.of_file(self, kind)
        ledger.outputs = self._evaluator.outputs
        for request in self._unsaved:
            earlier = [one for one in ledger.requests(request.key) if one.start < request.start]
            ledger.by_key[request.key] = earlier
            ledger.add(request)
            request.keep_entries(len(request.entries))
        return ledger

    def _enter_filled(self) -> None:
        in_calls = self._evaluator.caller.vectorized
        for request in self._unsaved:
            self._unwritten += [(request, one) for one in request.enter_filled(in_calls=in_calls)]

    def _replays(self) -> Iterator[Replay]:
        """Calls that have values, those furthest from x first, since an edit may leave x alone."""
        evaluator, x, calls = self._evaluator, self._plan.x, []
        every = (request for key in self.keys for request in self.requests(key))
        for request in islice(every, _REPLAYED_REQUESTS):
            place = int(np.argmax(request.sizes > 0))
            moves = np.nansum(abs(request.asked[:, : x.shape[1]] - x[request.rows[place]]), axis=1)
            own: list[tuple[Any, int | None]] = list(request.calls(place))
            if not evaluator.caller.vectorized:
                own = [(slice(i, i + 1), None) for i in np.flatnonzero(request.known)[: 4 * PROOF]]
            for call, position in own:
                if request.known[call].all() and np.isfinite(request.values[call]).any():
                    calls.append((moves[call].max(), request, call, position))
        for _, request, call, position in sorted(calls, key=lambda one: -one[0])[: 2 * PROOF]:
            values = request.values[call]
            task = evaluator.task([Piece(request, call, len(values))], position)
            yield partial(self._replay, task), values

    def _replay(self, task: Task) -> Array | None:
        values = self._evaluator.replay(task)
        self._has_crashed = values is None
        return values


def stored_header(path: Any) -> Header | None:
    """That of the run in a checkpoint, if one has begun. The run itself reports any trouble."""
    with suppress(ValueError, OSError), File(path, read_only=True) as file:
        return file.header
    return None


def stored_notes(plan: BasePlan, path: Any) -> list[Mapping[str, Any]]:
    """Those of the first row in a checkpoint, if it is this plan's."""
    if (stored := stored_header(path)) is None:
        return []
    ours = plan.header() | {"seed": stored["seed"], "args": stored.get("args")}
    ours["runs"] = stored.get("runs", [])
    if difference(stored, ours, plan.may_change):
        return []
    with suppress(CheckpointError), File(path, read_only=True) as file:
        file.read(type(plan))
        if file.n_proposed <= plan.budget:
            return [request.batch.note for key in (-1, 0) for request in file.requests(key)]
    return []
