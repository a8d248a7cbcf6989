"""Saving the evaluations of an estimate or a minimization as they arrive, and resuming from them.

`skbv.study.run` opens a `Checkpoint` when the user passes ``checkpoint=path``. If the file exists,
this module checks that it belongs to the same call, and that the oracle (the user's simulator)
still gives the same values. It then supplies the stored rounds, and adds new points, values and
results to the file. `skbv.study.store.file` does the reading and writing.

Here a *run* is the whole of one estimate or minimization. Its *plan* holds x, the settings and the
seed, and the file's *header* is that plan as JSON. A *job* does the work for one row of x, and then
its key is that row, or for a block of rows, and then its key is negative. A *request* is a batch of
points with the values that have arrived, and a *conclusion* is a job's result.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv._warn import warn
from skbv.evaluation.oracle import Caller, Task
from skbv.evaluation.replay import PROOF, PROOF_WITH_SEEDS, Replay, has_changed
from skbv.exceptions import SkbvWarning
from skbv.study.evaluator import Evaluator, Piece, rows_of
from skbv.study.jobs import Entry, Request
from skbv.study.outages import without_outage
from skbv.study.plan import BasePlan, Conclusion, Header
from skbv.study.store import fingerprints
from skbv.study.store.database import Database
from skbv.study.store.file import File
from skbv.study.store.header import header_of_call, read_runs
from skbv.study.study_log import StudyLog

MEMORY_BYTES = 2**26  # Points and values are written to a file once they take this much memory.
_UNSAVED_SECONDS = 0.5  # The file is written after this many seconds of the oracle's work.
# An oracle whose code has changed is tested by repeating stored calls. These are chosen from this
# many of the file's first requests, and from this many calls in each.
_REPLAYED_REQUESTS, _CALLS_PER_REQUEST = 8, 4 * PROOF


class Checkpoint(File):
    """The file of a run that is under way. It stays open until `stack` closes.

    The caller first calls `continued` and `begin`, which write nothing if they refuse the file. It
    then passes each round to `set_out`. It puts conclusions in `results`, and they are saved with
    the next values. `is_pilot` selects the tables of the *pilot*, a preliminary run that chooses
    the steps.
    """

    def __init__(self, path: Any, n_rows: int, stack: ExitStack, *, is_pilot: bool) -> None:
        # Format 3 kept a pilot in a second file.
        if is_pilot and Path(second := f"{os.fspath(path)}.pilot").expanduser().exists():
            path, is_pilot = second, False
        super().__init__(stack.enter_context(Database(path)), n_rows, is_pilot=is_pilot)
        self.results: dict[int, Conclusion] = {}
        # For each request that has more to save, this is the mask of the values that the file
        # already has.
        self._is_saved: dict[Request, Array] = {}
        self._seconds, self._n_bytes = 0.0, 0  # of the work since the last save
        self._has_crashed = self._has_run = False

    def continued(self, plan: BasePlan, caller: Caller, *, seed_is_given: bool) -> BasePlan:
        """Return the plan with which this call resumes, or raise if the file is another run's.

        Unless the user gave a seed, the plan takes the file's seed.
        """
        if stored := self.header:
            plan = plan.continuing(stored)
            plan.seed = plan.seed if seed_is_given else int(stored["seed"])
        self._plan, self._ours = plan, header_of_call(plan, caller, is_pilot=self.is_pilot)
        if stored:
            self._check_against(stored)
        return plan

    def _check_against(self, stored: Header) -> None:
        """Read the file, and refuse it if this call cannot be its run's continuation."""
        plan, ours, runs = self._plan, self._ours, stored.get("runs", [])
        if "runs" in ours and not runs:
            raise self.error("belongs to another run: it began without runs=. Use another path.")
        # The header's "runs" are tables of evaluations that were made outside skbv, to which
        # `Study.add` may have added. The call may leave them all out, or pass only the first table.
        if runs and (ours.get("runs") or runs)[0] == runs[0]:
            ours["runs"], plan.earlier_runs = runs, read_runs(stored)
        self.read_own(ours, plan)
        if plan.budget < self.n_proposed:
            raise self.error(
                f"has already spent or set out {self.n_proposed:,} evaluations of its budget "
                f"{stored['settings']['budget']}, which is more than budget={plan.budget}. "
                "A budget can only grow: raise it, or see what the file holds with "
                "Study.load(path).result(partial=True)."
            )
        if "args" not in stored and ours["args"]:
            warn(
                f"{self.db.path} is from a release that did not store the oracle's extra "
                "arguments. If they were others then, this result is wrong: use a new file.",
                SkbvWarning,
            )

    def begin(self, evaluator: Evaluator) -> None:
        """Write the header, unless the oracle has been edited so that it gives other values.

        If the checksum of the oracle's code differs from the stored one, some stored calls are
        repeated, and the file is refused if `skbv.evaluation.replay` proves that their values have
        changed.
        """
        self._evaluator, stored = evaluator, self.header
        if outputs := self.outputs:
            self._plan.check_outputs(outputs)
            evaluator.outputs = outputs
        proof = PROOF_WITH_SEEDS if evaluator.caller.randomness else PROOF
        # A stored None says that the oracle changes its integers as it runs, so they are no guide.
        if stored.get("integers", True):
            self._ours["integers"] = fingerprints.of_integers(evaluator.caller.oracle)
        checksums = {name: stored[name] for name in ("oracle", "integers") if stored.get(name)}
        is_edited = "oracle" in checksums and not checksums.items() <= self._ours.items()
        if is_edited and has_changed(self._replays(), proof):
            raise self.error(
                "was made with another oracle: the oracle has changed, and now gives other values "
                "at points that are stored. Undo the edit, or use another path."
            )
        self._ours = stored | self._ours
        # The repeated call failed, which proves nothing. The old checksums stay, so that the oracle
        # is checked again next time.
        if self._has_crashed:
            self._ours |= checksums
        self.save()

    def rounds(self, key: int) -> Iterator[list[Request]]:
        """Return a job's stored rounds, without the failures that are to be tried again."""
        read = partial(super().rounds, key)
        # A finished row keeps all its failures. A block that has a result may still have unfinished
        # rows.
        return read() if key >= 0 and key in self.finished else without_outage(read, self.finished)

    def set_out(self, requests: list[Request]) -> None:
        """Register the requests of a round, so that `save` writes their points and new values."""
        for request in requests:
            self._is_saved[request] = request.known.copy()
            self._n_bytes += request.asked.nbytes + request.values.nbytes

    def save_if_due(self, seconds: float) -> None:
        """Note that the oracle has worked for `seconds` more, and save if it is time."""
        self._seconds += seconds
        if self._seconds >= _UNSAVED_SECONDS or self._n_bytes > MEMORY_BYTES:
            self.save()

    def save(self) -> None:
        """Write every point, value and conclusion that the file lacks."""
        # After the first evaluations, see whether the oracle has changed its own integers.
        if self._seconds and not self._has_run and self._ours.get("integers"):
            integers = fingerprints.of_integers(self._evaluator.caller.oracle)
            if integers != self._ours["integers"]:  # The oracle keeps a record of its calls.
                self._ours = self._ours | {"integers": None}
            self._has_run = True
        entries = {request: [self._unsaved(request)] for request in self._is_saved}
        self.write(self._ours, self._evaluator.outputs, entries, self.results, self._plan.streams)
        self._is_saved = {
            request: is_saved | request.worth_keeping()
            for request, is_saved in self._is_saved.items()
            if request.n_missing
        }
        self.results, self._seconds, self._n_bytes = {}, 0.0, 0

    def rescue(self) -> StudyLog | Callable[[], StudyLog]:
        """Return the log for the `Study` that an error carries: the file's values and any unsaved.

        If the file is large and has every value, return a function that reads the log on demand.
        """
        kind, path = type(self._plan), self.db.path
        entries = {request: self._unsaved(request) for request in self._is_saved}
        is_all_saved = not any(len(entry.offsets) for entry in entries.values())
        if is_all_saved and path.stat().st_size > MEMORY_BYTES:
            return partial(StudyLog.load, path, {kind.kind: kind})
        log = StudyLog.of_file(File(self.db, is_pilot=self.is_pilot), kind)
        log.outputs = self._evaluator.outputs
        for request, entry in entries.items():
            logged = log.add(request)
            logged.reset([*logged.entries, entry])
        return log

    def _unsaved(self, request: Request) -> Entry:
        """Return an entry, which may be empty, of the request's values that are to be saved."""
        offsets = np.flatnonzero(request.worth_keeping() & ~self._is_saved[request])
        return Entry(offsets, request.values[offsets], in_calls=self._evaluator.caller.vectorized)

    def _replays(self) -> Iterator[Replay]:
        """Yield stored calls, each as a function that repeats it and the values that it gave.

        The calls furthest from x come first, since an edit may leave the value at x unchanged.
        """
        calls = []
        for request in islice(self.all_requests(), _REPLAYED_REQUESTS):
            pieces: Any = (Piece(request, one, one) for one in np.argwhere(request.known))
            if self._evaluator.caller.vectorized:
                pieces = self._evaluator.own_calls(request)
            for piece in islice(pieces, _CALLS_PER_REQUEST):
                values = request.values[piece.where]
                if request.known[piece.where].all() and np.isfinite(values).any():
                    calls.append((piece, values))
        calls.sort(key=lambda call: -self._distance_from_x(call[0]))
        for piece, values in calls[: 2 * PROOF]:
            yield partial(self._replay, self._evaluator.task([piece])), values

    def _distance_from_x(self, piece: Piece) -> float:
        """Return the largest 1-norm of a move from x among a piece's points."""
        x = self._plan.x[rows_of([piece])]
        return np.nansum(abs(piece.request.asked[piece.where, : x.shape[1]] - x), axis=1).max()

    def _replay(self, task: Task) -> Array | None:
        """Repeat a stored call and return its values. If it fails, note that and return None."""
        values = self._evaluator.replay(task)
        self._has_crashed = values is None
        return values


def stored_header(path: Any) -> Header | None:
    """Return the header of the run in a checkpoint, or None if no run has begun in it.

    A file that cannot be read also gives None, since the run reports that when it opens the file.
    """
    with suppress(ValueError, OSError), Database(path, read_only=True) as db:
        return File(db).header or None
    return None


def stored_notes(plan: BasePlan, path: Any) -> list[Mapping[str, Any]]:
    """Return the metadata of each stored batch for the first row of x, and for that row's block.

    The list is empty if the checkpoint cannot be read, or if this plan cannot resume from it.
    """
    with suppress(ValueError, OSError), Database(path, read_only=True) as db:
        file = File(db)
        if stored := file.header:
            file.read_own(
                plan.header() | {"seed": stored["seed"], "args": stored.get("args")}, plan
            )
            if file.n_proposed <= plan.budget:
                return [request.batch.note for key in (-1, 0) for request in file.requests(key)]
    return []
