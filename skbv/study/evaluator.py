"""Filling requests with values from the oracle."""

from collections.abc import Callable, Iterator

import numpy as np

from skbv._typing import Array
from skbv._warn import warn
from skbv.evaluation.oracle import Caller, Crash, NotFinite, Outcome, Task
from skbv.evaluation.shared_noise import BETWEEN_ROWS, RowWatch
from skbv.evaluation.workers import Workers
from skbv.exceptions import OracleError, OracleOutputError, SharedNoiseWarning
from skbv.inputs.outputs import VECTORIZED_CONTRACT, Outputs
from skbv.study.jobs import Job, check_failure_rate
from skbv.study.plan import BasePlan
from skbv.study.store.requests import Request
from skbv.study.tasks import Offsets, Packed, Packer, Piece, rows_of

Listener = Callable[[list[tuple[Request, Offsets]], float], None]

_FREE_TO_MOVE = (
    " Each input must be free to move alone: if they are tied, as shares that sum to 1 are, have "
    "the oracle rescale them, or work one out from the others."
)


class Evaluator:
    """Runs the tasks of requests, and applies the failure policy.

    `listener` hears of every task: its requests, their newly known offsets, and the seconds spent.
    """

    def __init__(
        self, plan: BasePlan, caller: Caller, workers: Workers, packer: Packer, listener: Listener
    ) -> None:
        self.outputs: Outputs | None = None
        self._plan, self._caller, self._workers, self._listener = plan, caller, workers, listener
        self._packer = packer
        self._row_watch = RowWatch() if caller.vectorized else None
        self._n_counted = self._n_void = 0
        self._fatal: BaseException | None = None
        self._tolerated: BaseException | None = None

    def evaluate(self, requests: list[Request]) -> None:
        # A task that runs out of time leaves evaluations for another pass.
        while any(request.n_missing for request in requests):
            self._one_pass(requests)
            if self._fatal:
                raise self._fatal

    def advance(self, job: Job) -> None:
        try:
            job.advance(self.outputs.width if self.outputs else 1)
        except OracleError as error:
            raise self._with_cause(error) from self._tolerated

    def _one_pass(self, requests: list[Request]) -> None:
        in_flight: dict[int, Packed] = {}

        def tasks() -> Iterator[tuple[int, Task]]:
            for ticket, packed in enumerate(self._packer.pack(requests, self._workers.count)):
                if self._fatal:  # hand out no more, but collect what is under way
                    return
                in_flight[ticket] = packed
                yield ticket, packed.task

        for ticket, outcome in self._workers.run(tasks()):
            try:
                self._accept(in_flight.pop(ticket), outcome)
            except OracleError as error:
                self._fatal = self._fatal or error

    def _accept(self, packed: Packed, outcome: Outcome) -> None:
        task, values, fatal = packed.task, outcome.values, outcome.fatal
        self._tolerated = outcome.tolerated or self._tolerated
        if packed.is_shared:
            self._packer.returned(packed, raised=outcome.tolerated is not None)
            if outcome.tolerated is not None:
                return
        if outcome.outputs:
            if self.outputs is None:
                self._plan.check_outputs(outcome.outputs)
            self.outputs = self.outputs or outcome.outputs
            values = self.outputs.align(values, outcome.outputs)
        finite, stopped_at = np.isfinite(values), task.points[len(values) :]
        are_finite, usable = bool(finite.all()), None
        excused = np.zeros(1, bool) if are_finite else task.has_gap(slice(len(values)))
        if not (are_finite or task.tolerant or (finite.all(axis=1) | excused).all()):
            usable = np.asarray(finite.all(axis=1) | excused)
            first = int(np.argmin(usable))
            fatal, stopped_at = NotFinite(values[first].squeeze()), task.points[first : first + 1]
        self._packer.paced(len(values), outcome.seconds)
        self._fill(packed.pieces, values, usable, are_finite, outcome.seconds)
        self._watch_rows(packed, values)
        if fatal and not isinstance(fatal, Exception):
            self._fatal = fatal
        elif fatal:
            raise self._explain(fatal, stopped_at)
        elif self._plan.skip_failures:
            flags = [not piece.request.exploratory for piece in packed.pieces]
            counted = np.repeat(flags, [piece.size for piece in packed.pieces])
            self._stop_if_hopeless(finite[counted[: len(values)] & ~excused])

    def _fill(
        self,
        pieces: list[Piece],
        values: Array,
        usable: Array | None,
        are_finite: bool,
        seconds: float,
    ) -> None:
        """All are filled before any is heard of, since the listener may fail to save them."""
        filled, stop = [], 0
        for request, offsets, size in pieces:
            own = slice(stop, stop := stop + size)
            part, known = values[own], request.known[offsets]
            if usable is not None or len(part) < size or known.any():
                keep = ~known[: len(part)]  # a partly known call was repeated whole
                keep &= True if usable is None else usable[own]
                offsets, part = request.listed(offsets)[: len(part)][keep], part[keep]
            if len(part):
                request.fill(offsets, part, are_finite=are_finite)
                filled.append((request, offsets))
        self._listener(filled, seconds)

    def _watch_rows(self, packed: Packed, values: Array) -> None:
        if not (self._row_watch and len(values)):
            return
        points = packed.task.points
        if packed.task.others is not None:  # rows with equal inputs may differ in other columns
            points = np.column_stack([points, rows_of(packed.pieces)])
        if self._row_watch.sees_shared_noise(points, values):
            warn(BETWEEN_ROWS, SharedNoiseWarning)

    def _stop_if_hopeless(self, finite: Array) -> None:
        """Spare the rest of a long round when nothing at all has worked."""
        if self._n_void < self._n_counted or not len(finite):
            return
        self._n_counted += len(finite)
        self._n_void += int((~finite.any(axis=1)).sum())
        if self._n_void == self._n_counted:
            least = 4 * self._plan.call_size if self._caller.vectorized else 50
            try:
                check_failure_rate(self._n_void, self._n_counted, least=least)
            except OracleError as error:
                raise self._with_cause(error) from self._tolerated

    def _with_cause(self, error: OracleError) -> OracleError:
        if self._tolerated is not None and self.outputs is None:
            error.args = (f"{error} The last failure was {self._tolerated!r}.{self._tie_hint()}",)
        return error

    def _tie_hint(self) -> str:
        return _FREE_TO_MOVE if self._plan.x.shape[1] > 1 else ""

    def _explain(self, cause: BaseException, points: Array) -> OracleError:
        where = self._caller.describe(points[0])
        if self._caller.vectorized and len(points) > 1:
            where += f" (the first of {len(points)} points in one call)"
        if isinstance(cause, OracleOutputError):
            return OracleOutputError(f"{cause} It was called at {where}.")
        remedy = "Mend it, set bounds that keep it where it works, or set on_failure='skip'."
        if isinstance(cause, NotFinite):
            return OracleError(
                f"The oracle returned NaN or inf ({cause.args[0]}) at {where}. {remedy}"
            )
        if self.outputs is None and isinstance(cause, TypeError | LookupError | AttributeError):
            remedy = self._caller.describe_call()
        elif self.outputs is None and isinstance(cause, ValueError | AssertionError):
            remedy += self._tie_hint()
        if self.outputs is None:
            remedy += self._caller.describe_rows()
        if self._caller.vectorized and self.outputs is None:
            remedy += f" {VECTORIZED_CONTRACT}"
        event = str(cause) if isinstance(cause, Crash) else f"raised {cause!r}"
        error = OracleError(f"The oracle {event} at {where}. {remedy}")
        error.__cause__ = cause
        return error
