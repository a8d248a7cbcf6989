"""Driving a plan with the oracle: in this process or on workers, from the start or resumed."""

from __future__ import annotations

import os
from collections.abc import Generator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

from skbv._calls.oracle import Caller
from skbv._calls.workers import open_workers
from skbv._core.evaluations import ROUND_FLOATS
from skbv._core.outputs import NUMBER, Outputs
from skbv._runtime.evaluator import Evaluator
from skbv._runtime.jobs import Job
from skbv._runtime.plan import BasePlan
from skbv._runtime.progress import progress_bar
from skbv._runtime.recorder import FileRecorder, MemoryRecorder
from skbv._runtime.study import Study
from skbv._store.header import Header, difference, fingerprint
from skbv._store.journal import Journal, News
from skbv._store.requests import Request
from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import CheckpointError, OracleError, SkbvWarning

_ROWS_PER_WORKER = 8


@dataclass(frozen=True)
class RunOptions:
    """How values are got and kept. None of it changes a result."""

    n_jobs: int | None = None
    timeout: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | str = "auto"
    seed_is_given: bool = True  # if not, a checkpoint's own seed is taken


class Run:
    """One call of `estimate` or `minimize`, with its workers, checkpoint and progress bar."""

    def __init__(self, plan: BasePlan, caller: Caller, options: RunOptions) -> None:
        self.plan, self._caller, self._options = plan, caller, options
        self.jobs: list[Job] = []

    @property
    def outputs(self) -> Outputs:
        return self._evaluator.outputs or NUMBER

    def result(self) -> Any:
        for _ in self.rounds():
            pass
        return self.so_far()

    def so_far(self) -> Any:
        """The result from whatever has arrived, or else raise `TooFewEvaluations`."""
        return self.plan.finish([job.so_far(self.outputs.width) for job in self.jobs], self.outputs)

    def rounds(self) -> Generator[None, None, None]:
        """Pauses after each round. Close it to stop early."""
        with ExitStack() as stack:
            self._open(stack)
            try:
                yield from self._drive()
                self._recorder.save(self._evaluator.outputs)
            except BaseException as error:
                self._rescue(error)
                raise

    def _open(self, stack: ExitStack) -> None:
        options, vectorized = self._options, self._caller.vectorized
        self._bar = stack.enter_context(
            progress_bar(options.progress, self.plan.budget * len(self.plan.x))
        )
        self._workers = open_workers(self._caller, options.n_jobs, options.timeout, stack)
        self._evaluator = Evaluator(self.plan, self._caller, self._workers, self._arrived)
        self._recorder: FileRecorder | MemoryRecorder
        if options.checkpoint is None:
            self._recorder = MemoryRecorder(stack, self.plan, self._header_for_rescue, vectorized)
            return
        journal = stack.enter_context(Journal(options.checkpoint))
        header = self._continued(journal, journal.header) if journal.header else self._header()
        journal.write(header, None, News())
        self._evaluator.outputs = journal.outputs
        self._recorder = FileRecorder(journal, header, vectorized)

    def _header(self) -> Header:
        try:
            return self.plan.header() | {"args": fingerprint(self._caller.args)}
        except Exception as error:
            if not self._caller.args:
                raise
            raise CheckpointError(
                f"A checkpoint must know the oracle's extra arguments again, and cannot read these "
                f"({error!r}). Bind them with functools.partial, and use a file for each set."
            ) from error

    def _header_for_rescue(self) -> Header:
        with suppress(CheckpointError):
            return self._header()
        return self.plan.header()

    def _continued(self, journal: Journal, stored: Header) -> Header:
        """The header with which this call goes on, unless the file is another run's."""
        self.plan = self.plan.continuing(stored)
        if not self._options.seed_is_given:
            self.plan.seed = int(stored["seed"])
        header = self._header()
        if problem := difference(stored, header, self.plan.may_change):
            raise journal.error(problem)
        if self.plan.budget < stored["settings"]["budget"] and (
            self.plan.budget < (spent := journal.n_proposed())
        ):
            raise journal.error(
                f"has already spent or set out {spent:,} evaluations of its budget "
                f"{stored['settings']['budget']}, which is more than budget={self.plan.budget}. "
                "A budget can only grow: raise it, or see what the file holds with "
                "Study.load(path).result(partial=True)."
            )
        if "args" not in stored and header["args"]:
            warn(
                f"{journal.path} is from a release that did not store the oracle's extra "
                "arguments. If they were others then, this result is wrong: use a new file.",
                SkbvWarning,
            )
        return stored | header

    def _drive(self) -> Generator[None, None, None]:
        plan, workers = self.plan, self._workers.count
        # Rows advance side by side, so that small rounds still fill every worker.
        fit_in_memory = max(1, 4 * ROUND_FLOATS // (plan.budget * plan.x.shape[1]))
        window = 1 if workers == 1 else min(_ROWS_PER_WORKER * workers, fit_in_memory)
        active: list[Job] = []
        while True:
            while len(active) < window and len(self.jobs) < len(plan.x):
                active += [job for job in [self._begin()] if not job.done]
            if not active:
                return
            for job in active:
                self._recorder.proposed(job)
            self._evaluator.evaluate(active)
            for job in active:
                requests = job.requests
                self._evaluator.advance(job)
                self._recorder.absorbed(job, requests)
                self._bar.total -= job.done * (plan.budget - job.n_absorbed)
            active = [job for job in active if not job.done]
            del requests
            yield

    def _begin(self) -> Job:
        self.jobs.append(job := Job(self.plan, len(self.jobs)))
        self._recorder.begin(job, self.outputs.width)
        # Restored work took no time, so it must not count towards the time left.
        restored = job.n_absorbed + sum(r.size - r.n_missing for r in job.requests)
        self._bar.total -= self.plan.budget if job.done else restored
        return job

    def _arrived(self, job: Job, request: Request, offsets: Array | slice, seconds: float) -> None:
        self._recorder.arrived(job, request, offsets, seconds)
        self._recorder.save(self._evaluator.outputs, if_due=True)
        self._bar.update(len(request.known[offsets]))

    def _rescue(self, error: BaseException) -> None:
        """Save what can be saved, and hand everything over with the error."""
        with suppress(CheckpointError):  # the first error is the one to report
            if not isinstance(error, CheckpointError):
                self._recorder.save(self._evaluator.outputs)
        with suppress(CheckpointError):
            if isinstance(error, OracleError | CheckpointError | KeyboardInterrupt):
                vars(error)["study"] = Study(self._recorder.rescue(self._evaluator.outputs))
