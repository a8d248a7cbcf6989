"""The one loop: driving a plan's jobs with the oracle, from the start or from a checkpoint."""

from __future__ import annotations

import os
import pickle
import tempfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import ROUND_FLOATS
from skbv.evaluation.oracle import Caller, caller_is_enough
from skbv.evaluation.workers import open_workers
from skbv.exceptions import CheckpointError, OracleError
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study import checkpoint, progress
from skbv.study.blocks import BlockJob, jobs_of
from skbv.study.company import CompanyCheck
from skbv.study.evaluator import MOST_ROWS_OUT, Evaluator, Piece
from skbv.study.jobs import Job
from skbv.study.ledger import Kept
from skbv.study.log import Log
from skbv.study.plan import BasePlan, BlockConclusion
from skbv.study.study import Study

_ROWS_PER_WORKER = 8  # that advance side by side, so that small rounds still fill every worker
_WITH_STUDY = OracleError, CheckpointError, KeyboardInterrupt, SystemExit, MemoryError


@dataclass(frozen=True)
class RunOptions:
    """How values are got and kept. None of it changes a result."""

    n_jobs: int | None = None
    timeout: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | str = "auto"
    seed_is_given: bool = True  # if not, a checkpoint's own seed is taken
    is_pilot: bool = False  # it then has the pilot's part of the checkpoint
    # The checks by replay that this oracle has passed. A fitted estimator keeps one set.
    checked: set[str] = field(default_factory=set)


class Run:
    """One call of `estimate` or `minimize`, with its workers, checkpoint and progress bar.

    Without a checkpoint it keeps the values alone, for the `Study` that an error carries. Their
    points take more room, and the plan can propose them again.
    """

    def __init__(self, plan: BasePlan, caller: Caller, options: RunOptions) -> None:
        self.plan, self._caller, self._options = plan, caller, options
        self.jobs: list[Job] = []  # of the rows that go one by one
        self._settled: list[BlockConclusion] = []
        self._active: list[Job | BlockJob] = []
        self._log: Log | None = None
        self._file: checkpoint.Checkpoint | None = None
        self._company: CompanyCheck | None = None
        self._kept: Kept = {}
        self._spill: Any = None  # a temporary file, for values that outgrow memory
        self._bar: Any = None
        self._n_bytes = self._n_spills = self._n_made = self._n_spare = 0
        self._n_tried = self._n_unsettled = 0  # rows, in blocks

    @property
    def outputs(self) -> Outputs:
        return self._evaluator.outputs or NUMBER

    def result(self) -> Any:
        for _ in self.rounds():
            pass
        result = self.so_far()
        # A run is in a cycle with its evaluator, and may outlive the result.
        self._settled, self._kept = [], {}
        return result

    def so_far(self) -> Any:
        """The result from whatever has arrived, or else raise `TooFewEvaluations`."""
        alone = [
            job.so_far(self.outputs.width) for job in sorted(self.jobs, key=lambda job: job.key)
        ]
        return self.plan.finish([*alone, *self._settled], self.outputs)

    def rounds(self) -> Generator[None, None, None]:
        """Pauses after each round of rows that go alone. Close it to stop early."""
        with ExitStack() as self._stack:
            self._open()
            try:
                yield from self._drive()
                if self._file:
                    self._file.save()
            except BaseException as error:
                self._rescue(error)
                raise

    def _open(self) -> None:
        options, caller, self._started = self._options, self._caller, perf_counter()
        how = options.n_jobs, options.timeout
        workers: Any = caller
        if not caller_is_enough(*how):
            workers = open_workers(caller, *how, self._stack, options.checked)
        if options.checkpoint is not None:
            file = checkpoint.Checkpoint(options.checkpoint, is_pilot=options.is_pilot)
            self._log = self._file = self._stack.enter_context(file)
            points = self.plan.points
            self.plan = file.continued(self.plan, caller, seed_is_given=options.seed_is_given)
            if self.plan.points is not points:  # The file's release moved some columns otherwise.
                self._caller = caller = self.plan.caller(caller.args)
                is_serial = caller_is_enough(*how)
                workers = (
                    caller
                    if is_serial
                    else open_workers(caller, *how, self._stack, options.checked)
                )
        self._evaluator = Evaluator(
            self.plan, caller, workers, self._arrived, has_timeout=options.timeout is not None
        )
        self._n_workers = workers.count
        if self._file:
            self._file.begin(self._evaluator)
        if caller.vectorized and not caller.randomness and "company" not in options.checked:
            self._company = CompanyCheck(self._evaluator)
        self._show_progress()

    def _drive(self) -> Generator[None, None, None]:
        plan = self.plan
        if self._log or plan.blocks():
            self._log = self._log or Log()
            waiting = [jobs_of(plan, self._log, lambda: self.outputs.width)]
        else:
            waiting = [(Job(plan, row, self.outputs.width) for row in range(len(plan.x)))]
        while self._admit(waiting):
            requests = [request for job in self._active for request in job.requests]
            if self._file:
                self._file.set_out(requests)
            self._evaluator.evaluate(requests)
            del requests  # so that a round's points are freed before the next are made
            self._check_company()
            has_rows = any(isinstance(job, Job) for job in self._active)
            for job in self._active:
                self._keep_values(job)
                job.advance(self.outputs.width)
                if job.done:
                    self._finish(job, waiting)
            self._active = [job for job in self._active if not job.done]
            if has_rows:
                yield
        self._check_company()
        self._show_progress()

    def _admit(self, waiting: list[Iterator[Job | BlockJob]]) -> bool:
        """Let jobs advance side by side, as far as that fills calls and workers and fits memory.

        `waiting` is a stack, so that the rows that a block leaves go before the next block.
        """
        most = max(MOST_ROWS_OUT, _ROWS_PER_WORKER * self._n_workers)
        most = most if self._n_workers > 1 or self._evaluator.shares_calls else 1
        load = sum(map(self._load, self._active))
        while waiting and len(self._active) < most and load < 1:
            if (job := next(waiting[-1], None)) is None:
                waiting.pop()
                continue
            self.jobs += [job] if isinstance(job, Job) else []
            if job.done:
                self._finish(job, waiting)
            else:
                self._active.append(job)
                load += self._load(job)
        return bool(self._active)

    def _load(self, job: Job | BlockJob) -> float:
        """Its share of the memory. A row's `n_floats` are for all its rounds, not for one."""
        if isinstance(job, Job):
            return job.n_floats / (4 * ROUND_FLOATS)
        # The next block cannot be cut before the number of outputs is known.
        return (
            4 * job.n_floats * self.outputs.width / ROUND_FLOATS if self._evaluator.outputs else 1
        )

    def _finish(self, job: Job | BlockJob, waiting: list[Iterator[Job | BlockJob]]) -> None:
        waiting.append(iter(job.successors(self.outputs.width)))
        n_rows = 1
        if isinstance(job, BlockJob):
            n_rows = len(job.conclusion.rows) if job.conclusion else 0
            self._settled += [job.conclusion] if job.conclusion else []
            # Too many rows that go alone are refused as soon as the blocks so far foretell them.
            self._n_tried += len(job.rows)
            self._n_unsettled += len(job.rows) - n_rows
            self.plan.check_rows_alone(len(self.plan.x) * self._n_unsettled // self._n_tried)
        if job.conclusion:
            self._n_spare += n_rows * self.plan.budget - job.conclusion.n_evaluations
            if self._file:
                self._file.results[job.key] = job.conclusion

    def _check_company(self) -> None:
        if self._company:
            self._company.check(self._n_spare, [j for j in self._active if isinstance(j, Job)])
            if self._company.is_done:
                self._company = None
                self._options.checked.add("company")

    def _arrived(self, pieces: list[Piece], values: Array, n_new: int, seconds: float) -> None:
        self._n_made += n_new
        if self._file:
            self._file.save_if_due(seconds)
        if self._company:
            self._company.watch(pieces, values)
        self._show_progress()

    def _show_progress(self) -> None:
        """Under "auto" the bar is only made once the work has proved long."""
        wanted, seconds = self._options.progress, perf_counter() - self._started
        if wanted is False or (wanted == "auto" and seconds < progress.QUIET_SECONDS):
            return
        # Restored work took no time, so it must not count towards the time left.
        total = self.plan.budget * len(self.plan.x) - self._n_spare
        total = max(self._n_made, total - (self._file.n_values if self._file else 0))
        if self._bar is None:
            bar = progress.progress_bar(wanted, total, initial=self._n_made)
            self._bar = self._stack.enter_context(bar)
        self._bar.total = total
        self._bar.update(self._n_made - self._bar.n)

    def _keep_values(self, job: Job | BlockJob) -> None:
        for request in () if self._file else job.requests:
            which = np.flatnonzero(request.sure()) if request.n_missing else slice(None)
            self._kept[job.key, request.start] = which, request.values[which], job.n_charged
            self._n_bytes += request.values.nbytes
        if self._n_bytes > checkpoint.MEMORY_BYTES:
            self._spill = self._spill or self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            pickle.dump(self._kept, self._spill, pickle.HIGHEST_PROTOCOL)
            self._kept, self._n_bytes, self._n_spills = {}, 0, self._n_spills + 1

    def _rescue(self, error: BaseException) -> None:
        """Save what can be saved, and hand everything over with the error."""
        if isinstance(error, OracleError):
            self._evaluator.add_cause(error)
        if self._file and not isinstance(error, CheckpointError):
            with suppress(CheckpointError):  # the first error is the one to report
                self._file.save()
        if not isinstance(error, _WITH_STUDY):
            return
        if self._file:
            with suppress(CheckpointError):
                vars(error)["study"] = Study(self._file.rescue())
            return
        for job in self._active:
            self._keep_values(job)
        if self._spill:
            self._spill.seek(0)
        for _ in range(self._n_spills):
            self._kept = pickle.load(self._spill) | self._kept
        vars(error)["study"] = Study._rescued(
            self.plan,
            self._caller,
            self._evaluator.outputs,
            self._kept,
            self._log.blocks if self._log else {},
            is_pilot=self._options.is_pilot,
        )
