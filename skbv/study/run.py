"""Driving a plan with the oracle: in this process or on workers, from the start or resumed."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from skbv._warn import warn
from skbv.evaluation.evaluations import ROUND_FLOATS
from skbv.evaluation.oracle import Caller
from skbv.evaluation.workers import open_workers
from skbv.exceptions import CheckpointError, OracleError, SkbvWarning
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study.blocks import BlockJob, bounded_blocks
from skbv.study.evaluator import Evaluator
from skbv.study.jobs import Job
from skbv.study.plan import BasePlan, BlockConclusion, open_journal
from skbv.study.progress import progress_bar
from skbv.study.recorder import FileRecorder, MemoryRecorder
from skbv.study.store.blocks import parts
from skbv.study.store.header import Header, difference, fingerprint
from skbv.study.store.journal import Journal, News
from skbv.study.store.requests import Request
from skbv.study.study import Study
from skbv.study.tasks import MOST_ROWS_OUT, Offsets, Packer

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
        self.jobs: list[Job] = []  # of the rows that go one by one
        self._settled: list[BlockConclusion] = []

    @property
    def outputs(self) -> Outputs:
        return self._evaluator.outputs or NUMBER

    def result(self) -> Any:
        for _ in self.rounds():
            pass
        result = self.so_far()
        self._settled = []  # a run is in a cycle with its evaluator, and may outlive the result
        return result

    def so_far(self) -> Any:
        """The result from whatever has arrived, or else raise `TooFewEvaluations`."""
        jobs = sorted(self.jobs, key=lambda job: job.row)
        alone = [job.so_far(self.outputs.width) for job in jobs]
        return self.plan.finish([*alone, *self._settled], self.outputs)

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
        self._recorder: FileRecorder | MemoryRecorder
        if options.checkpoint is None:
            self._open_evaluator()
            self._recorder = MemoryRecorder(stack, self.plan, self._header_for_rescue, vectorized)
            return
        journal = stack.enter_context(open_journal(options.checkpoint))
        header = self._continued(journal, journal.header) if journal.header else self._header()
        journal.write(header, None, News())
        self._open_evaluator()  # only now is the seed known
        self._evaluator.outputs = journal.outputs
        self._recorder = FileRecorder(journal, self.plan, header, vectorized)

    def _open_evaluator(self) -> None:
        plan, caller = self.plan, self._caller
        self._packer = Packer(plan, caller, has_timeout=self._options.timeout is not None)
        self._evaluator = Evaluator(plan, caller, self._workers, self._packer, self._arrived)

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
        is_alone = np.ones(len(self.plan.x), bool)
        out: list[BlockJob] = []
        n_floats = 0
        cut = bounded_blocks(self.plan, lambda: self.outputs.width, self._recorder.block_size)
        for i, block in enumerate(cut):
            if self._recorder.begin_block(job := BlockJob(self.plan, block), self.outputs.width):
                is_alone[block.rows] = False
                self._bar.total -= self.plan.budget * len(block.rows)
                out.append(job)
                width = max(self.plan.x.shape[1], self.outputs.width)
                n_floats += len(block.rows) * block.design.size * width
            # Small blocks go together, so that they too share calls.
            if not i or n_floats > ROUND_FLOATS // 4:
                yield from self._drive_blocks(out)
                out, n_floats = [], 0
        yield from self._drive_blocks(out)
        yield from self._drive_rows(map(self._begin, np.flatnonzero(is_alone).tolist()))

    def _drive_blocks(self, out: list[BlockJob]) -> Generator[None, None, None]:
        while active := [(job, job.request) for job in out if job.request]:
            for _, request in active:
                self._recorder.proposed_block(request)
                self._bar.total += request.n_missing
            self._evaluator.evaluate([request for _, request in active])
            for job, request in active:
                self._recorder.absorbed([request])
                job.advance(self.outputs.width)
        unsettled = []
        for job in out:
            settled, places = job.conclude(self._recorder.apart(job.rows))
            self._settled += settled
            unsettled += [(job, place) for place in places]
        vectorized = self._caller.vectorized
        yield from self._drive_rows(
            self._begin(int(job.rows[place]), parts(job.rounds, place, vectorized=vectorized))
            for job, place in unsettled
        )

    def _drive_rows(self, waiting: Iterator[Job]) -> Generator[None, None, None]:
        plan, workers = self.plan, self._workers.count
        # Rows advance side by side, so that small rounds still fill every call and every worker.
        window = max(MOST_ROWS_OUT, _ROWS_PER_WORKER * workers)
        window = window if workers > 1 or self._packer.shares_calls else 1
        window = min(window, max(1, 4 * ROUND_FLOATS // (plan.budget * plan.x.shape[1])))
        waiting, active = (job for job in waiting if not job.done), list[Job]()
        while active := [*active, *islice(waiting, window - len(active))]:
            for job in active:
                self._recorder.proposed(job)
            self._evaluator.evaluate([request for job in active for request in job.requests])
            for job in active:
                requests = job.requests
                self._evaluator.advance(job)
                self._recorder.absorbed(requests, job.conclusion)
                self._bar.total -= job.done * (plan.budget - job.n_absorbed)
            active = [job for job in active if not job.done]
            del requests
            yield

    def _begin(self, row: int, first: list[Request] | None = None) -> Job:
        self.jobs.append(job := Job(self.plan, row))
        self._recorder.begin(job, self.outputs.width, first)
        # Restored work took no time, so it must not count towards the time left.
        restored = job.n_absorbed + sum(r.size - r.n_missing for r in job.requests)
        self._bar.total -= self.plan.budget if job.done else restored
        self._bar.total += 0 if first is None else self.plan.budget  # its block took that off
        return job

    def _arrived(self, filled: list[tuple[Request, Offsets]], seconds: float) -> None:
        self._recorder.arrived(filled, seconds)
        self._recorder.save(self._evaluator.outputs, if_due=True)
        self._bar.update(sum(len(request.known[offsets]) for request, offsets in filled))

    def _rescue(self, error: BaseException) -> None:
        """Save what can be saved, and hand everything over with the error."""
        with suppress(CheckpointError):  # the first error is the one to report
            if not isinstance(error, CheckpointError):
                self._recorder.save(self._evaluator.outputs)
        with suppress(CheckpointError):
            if isinstance(
                error, OracleError | CheckpointError | KeyboardInterrupt | SystemExit | MemoryError
            ):
                vars(error)["study"] = Study(self._recorder.rescue(self._evaluator.outputs))
