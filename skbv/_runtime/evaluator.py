"""Filling requests with values from the oracle."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from skbv._calls.oracle import TASK_SECONDS, Caller, Crash, NotFinite, Outcome, Task
from skbv._calls.shared_noise import BETWEEN_ROWS, RowWatch
from skbv._calls.workers import Workers
from skbv._core.outputs import VECTORIZED_CONTRACT, Outputs
from skbv._runtime.jobs import Job, check_failure_rate
from skbv._runtime.plan import BasePlan
from skbv._store.requests import Request
from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import OracleError, OracleOutputError, SharedNoiseWarning

Offsets = Array | slice  # a slice is several times faster, and will do for a whole call
Listener = Callable[[Job, Request, Offsets, float], None]

_FREE_TO_MOVE = (
    " Each input must be free to move alone: if they are tied, as shares that sum to 1 are, have "
    "the oracle rescale them, or work one out from the others."
)


class Evaluator:
    """Splits requests into tasks, runs them, and applies the failure policy.

    `listener` hears of every arrival: the request, its newly known offsets, and the seconds spent.
    """

    def __init__(
        self, plan: BasePlan, caller: Caller, workers: Workers, listener: Listener
    ) -> None:
        self.outputs: Outputs | None = None
        self._plan, self._caller, self._workers, self._listener = plan, caller, workers, listener
        self._task_size = 1
        self._row_watch = RowWatch() if caller.vectorized else None
        self._n_counted = self._n_void = 0
        self._fatal: BaseException | None = None
        self._tolerated: BaseException | None = None

    def evaluate(self, jobs: list[Job]) -> None:
        # A task that runs out of time leaves evaluations for another pass.
        while missing := sum(request.n_missing for job in jobs for request in job.requests):
            self._one_pass(jobs, missing)
            if self._fatal:
                raise self._fatal

    def advance(self, job: Job) -> None:
        try:
            job.advance(self.outputs.width if self.outputs else 1)
        except OracleError as error:
            raise self._with_cause(error) from self._tolerated

    def _one_pass(self, jobs: list[Job], missing: int) -> None:
        in_flight: dict[int, tuple[Job, Request, Offsets]] = {}

        def tasks() -> Iterator[tuple[int, Task]]:
            tickets = itertools.count()
            for job, request in [(one, request) for one in jobs for request in one.requests]:
                for offsets, positions in self._split(request, missing):
                    if self._fatal:  # hand out no more, but collect what is under way
                        return
                    in_flight[ticket := next(tickets)] = job, request, offsets
                    points = request.asked[offsets]
                    yield ticket, Task(points, job.streams, positions, self._tolerates(request))

        for ticket, outcome in self._workers.run(tasks()):
            try:
                self._accept(*in_flight.pop(ticket), outcome)
            except OracleError as error:
                self._fatal = self._fatal or error

    def _tolerates(self, request: Request) -> bool:
        return self._plan.skip_failures or request.exploratory

    def _split(self, request: Request, missing: int) -> Iterator[tuple[Offsets, Array]]:
        if self._caller.vectorized:
            for call, position in request.calls():
                if not request.known[call].all():
                    yield call, np.array([position])
            return
        n_workers = self._workers.count
        fair_share = missing if n_workers == 1 else missing // (4 * n_workers)
        offsets = request.missing()
        while len(offsets):
            size = max(1, min(self._task_size, fair_share))
            yield offsets[:size], request.stream_positions(offsets[:size])
            offsets = offsets[size:]

    def _accept(self, job: Job, request: Request, offsets: Offsets, outcome: Outcome) -> None:
        values, fatal = outcome.values, outcome.fatal
        if outcome.outputs:
            if self.outputs is None:
                self._plan.check_outputs(outcome.outputs)
            self.outputs = self.outputs or outcome.outputs
            values = self.outputs.align(values, outcome.outputs)
        self._tolerated = outcome.tolerated or self._tolerated
        finite, stopped_at = np.isfinite(values), np.empty(0, int)
        are_finite = bool(finite.all())
        is_usable = are_finite or self._tolerates(request)
        if not is_usable or len(values) < len(known := request.known[offsets]) or known.any():
            offsets, stopped_at = np.split(request.listed(offsets), [len(values)])
            keep = ~request.known[offsets]  # a partly known call was repeated whole
            if not is_usable:
                whole = finite.all(axis=1)
                fatal, stopped_at = NotFinite(values[~whole][0].squeeze()), offsets[~whole][:1]
                keep &= whole
            offsets, values = offsets[keep], values[keep]

        if not len(values):  # they may have been lost with their worker
            self._task_size = 1
        else:
            pace = TASK_SECONDS / 2 * len(values) / max(outcome.seconds, 1e-9)
            self._task_size = int(min(pace, 16 * max(self._task_size, len(values))))
            request.fill(offsets, values, are_finite=are_finite)
            self._listener(job, request, offsets, outcome.seconds)
            if self._row_watch and self._row_watch.sees_shared_noise(
                request.asked[offsets], values
            ):
                warn(BETWEEN_ROWS, SharedNoiseWarning)
        if fatal and not isinstance(fatal, Exception):
            self._fatal = fatal
        elif fatal:
            raise self._explain(fatal, request.asked[stopped_at])
        elif self._plan.skip_failures and not request.exploratory:
            self._stop_if_hopeless(finite)

    def _stop_if_hopeless(self, finite: Array) -> None:
        """Spare the rest of a long round when nothing at all has worked."""
        if self._n_void < self._n_counted:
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
        if self._caller.vectorized and self.outputs is None:
            remedy += f" {VECTORIZED_CONTRACT}"
        event = str(cause) if isinstance(cause, Crash) else f"raised {cause!r}"
        error = OracleError(f"The oracle {event} at {where}. {remedy}")
        error.__cause__ = cause
        return error
