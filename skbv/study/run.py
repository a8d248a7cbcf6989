"""The loop that fills a plan's jobs from the oracle, from the start or from a checkpoint.

Each pass admits as many jobs as fill the workers and fit in memory, evaluates the rounds that they
have out, and advances them. An error that ends the loop carries a `Study` of every value so far.
"""

from __future__ import annotations

import os
import pickle
import tempfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from skbv._typing import Array
from skbv.evaluation.evaluations import ROUND_FLOATS
from skbv.evaluation.oracle import Caller, caller_is_enough
from skbv.evaluation.workers import open_workers
from skbv.exceptions import CheckpointError, OracleError
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study import checkpoint, progress
from skbv.study.blocks import BlockJob, jobs_of
from skbv.study.company import CompanyCheck
from skbv.study.evaluator import MOST_ROWS_OUT, Evaluator
from skbv.study.jobs import Job, RowJob
from skbv.study.log import Log
from skbv.study.plan import BasePlan, Conclusion
from skbv.study.study import Study
from skbv.study.study_log import Kept

_ROWS_PER_WORKER = 8  # So many advance side by side, so that small rounds fill every worker.
_WITH_STUDY = OracleError, CheckpointError, KeyboardInterrupt, SystemExit, MemoryError


@dataclass(frozen=True)
class RunOptions:
    """How values are got and kept. None of it changes a result."""

    n_jobs: int | None = None
    timeout: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | str = "auto"
    seed_is_given: bool = True  # If it is not, a checkpoint's own seed is taken.
    is_pilot: bool = False  # A pilot has its own part of the checkpoint.
    # These are the checks by replay that the oracle has passed. A fitted estimator keeps one set.
    checked: set[str] = field(default_factory=set)


class Run:
    """One call of `estimate` or `minimize`, with its workers, checkpoint and progress bar.

    Without a checkpoint it keeps the values alone, for the `Study` that an error carries. Their
    points take more room, and the plan can propose them again.
    """

    _file: checkpoint.Checkpoint | None = None
    _company: CompanyCheck | None = None
    _bar: Any = None
    _spill: Any = None  # This temporary file takes the values that outgrow memory.

    def __init__(self, plan: BasePlan, caller: Caller, options: RunOptions) -> None:
        self.plan, self._caller, self._options = plan, caller, options
        self.jobs: list[RowJob] = []  # These are the rows that go one by one.
        self._settled: list[Conclusion] = []  # These are of the blocks.
        self._active: list[Job] = []
        self._blocks: dict[int, Array] = {}
        self._kept: Kept = {}
        self._n_bytes = self._n_spills = 0  # These count the kept values.
        self._n_spare = 0  # Finished rows have left so much of their budgets.
        self._n_tried = self._n_unsettled = 0  # These count the rows of finished blocks.

    @property
    def outputs(self) -> Outputs:
        """The layout of the oracle's outputs, which is one number until a call has returned."""
        return self._evaluator.outputs or NUMBER

    def result(self) -> Any:
        """Run to the end, and return what the user gets."""
        for _ in self.rounds():
            pass
        return self.so_far()

    def so_far(self) -> Any:
        """Return the result from whatever has arrived, or else raise `TooFewEvaluations`."""
        jobs = sorted(self.jobs, key=lambda job: job.key)
        conclusions = [job.so_far(self.outputs.width) for job in jobs]
        return self.plan.finish(conclusions + self._settled, self.outputs)

    def rounds(self) -> Generator[None, None, None]:
        """Run, and pause after each round of rows that go alone. Close it to stop early."""
        with ExitStack() as self._stack:
            self._open()
            try:
                yield from self._drive()
            except BaseException as error:
                self._rescue(error)
                raise

    def _open(self) -> None:
        """Open the checkpoint and the workers. Nothing is evaluated if either refuses."""
        options, self._started = self._options, perf_counter()
        is_serial = caller_is_enough(options.n_jobs, options.timeout)
        if options.checkpoint is not None:
            self._file = checkpoint.Checkpoint(
                options.checkpoint, len(self.plan.x), self._stack, is_pilot=options.is_pilot
            )
            self.plan = self._file.continued(
                self.plan, self._caller, seed_is_given=options.seed_is_given
            )
            # The file's release may have moved some columns otherwise.
            self._caller = self.plan.caller(self._caller.args)
        caller: Any = self._caller
        self._workers = caller
        if not is_serial:
            how = options.n_jobs, options.timeout
            self._workers = open_workers(caller, *how, self._stack, options.checked)
        self._evaluator = Evaluator(
            self.plan, caller, self._workers, has_timeout=options.timeout is not None
        )
        if self._file:
            self._file.begin(self._evaluator)
        if caller.vectorized and not caller.randomness and "company" not in options.checked:
            self._company = CompanyCheck(self._evaluator)
        self._show_progress()

    def _drive(self) -> Iterator[None]:
        """Take every job to its end, and yield after each pass that advanced a row's own."""
        plan, n_rows = self.plan, len(self.plan.x)
        jobs: Iterator[Job] = (RowJob(plan, row, self.outputs.width) for row in range(n_rows))
        if self._file or plan.blocks():
            jobs = jobs_of(plan, self._file or Log(n_rows), lambda: self.outputs.width)
        # This is a stack, so that the rows that a block leaves go before the next block.
        self._waiting = [jobs]
        while self._admit():
            self._evaluate()
            self._check_company()
            has_rows = any(isinstance(job, RowJob) for job in self._active)
            self._keep_values()
            self._spill_if_due()
            for job in self._active:
                job.advance(self.outputs.width)
                if job.done:
                    self._finish(job)
            self._active = [job for job in self._active if not job.done]
            if has_rows:
                yield
        self._check_company()
        self._show_progress()
        if self._file:
            self._file.save()

    def _admit(self) -> bool:
        """Take on waiting jobs, as far as that fills calls and workers and fits in memory.

        Return whether any job has work to do.
        """
        most = 1
        if self._workers.count > 1 or self._evaluator.shares_calls:
            most = max(MOST_ROWS_OUT, _ROWS_PER_WORKER * self._workers.count)
        load = sum(map(self._load, self._active))
        while self._waiting and len(self._active) < most and load < 1:
            if (job := next(self._waiting[-1], None)) is None:
                self._waiting.pop()
                continue
            if isinstance(job, RowJob):
                self.jobs.append(job)
            else:
                self._blocks[job.key] = job.rows
            if job.done:
                self._finish(job)
            else:
                self._active.append(job)
                load += self._load(job)
        return bool(self._active)

    def _load(self, job: Job) -> float:
        """Return a job's share of the memory. A row's is for all its rounds, and not for one."""
        share = self.plan.x.shape[1] / ROUND_FLOATS
        if not isinstance(job, BlockJob):
            return share * self.plan.budget / 4
        # The next block cannot be cut before the number of outputs is known.
        return share * 4 * job.round_size * self.outputs.width if self._evaluator.outputs else 1

    def _evaluate(self) -> None:
        """Fill in the round that each active job has out."""
        requests = [request for job in self._active for request in job.requests]
        if self._file:
            self._file.set_out(requests)
        for packed, outcome in self._evaluator.evaluate(requests):
            if self._file:
                self._file.save_if_due(outcome.seconds)
            if self._company:
                self._company.watch(packed, outcome.values)
            self._show_progress()

    def _finish(self, job: Job) -> None:
        """Keep a finished job's conclusion, and queue any rows that it leaves."""
        conclusion, n_settled = job.conclusion, 1
        if isinstance(job, BlockJob):
            self._waiting.append(job.successors(self.outputs.width))
            n_settled = len(job.settled_rows)
            self._settled += [conclusion] if conclusion else []
            # Too many rows that go alone are refused as soon as the blocks so far foretell them.
            self._n_tried += len(job.rows)
            self._n_unsettled += len(job.rows) - n_settled
            self.plan.check_rows_alone(len(self.plan.x) * self._n_unsettled // self._n_tried)
        if conclusion:
            self._n_spare += n_settled * self.plan.budget - conclusion.n_evaluations
            if self._file:
                self._file.results[job.key] = conclusion

    def _check_company(self) -> None:
        """Check that a vectorized oracle's points are independent, until it has passed."""
        rows = [job for job in self._active if isinstance(job, RowJob)]
        if self._company and self._company.check(self._n_spare, rows):
            self._company = None
            self._options.checked.add("company")

    def _show_progress(self) -> None:
        """Update the bar. Under "auto" it is only made once the work has proved long."""
        wanted, n_made = self._options.progress, self._evaluator.n_made
        is_early = perf_counter() - self._started < progress.QUIET_SECONDS
        if wanted is False or (wanted == "auto" and is_early):
            return
        # Restored work took no time, so it must not count towards the time left.
        n_restored = self._file.n_values if self._file else 0
        total = max(n_made, self.plan.budget * len(self.plan.x) - self._n_spare - n_restored)
        if self._bar is None:
            bar = progress.progress_bar(wanted, total, initial=n_made)
            self._bar = self._stack.enter_context(bar)
        self._bar.total = total
        self._bar.update(n_made - self._bar.n)

    def _keep_values(self) -> None:
        """Keep the values of the rounds that are out, unless a checkpoint does."""
        for job in () if self._file else self._active:
            for request in job.requests:
                which = request.worth_keeping() if request.n_missing else slice(None)
                self._kept[job.key, request.start] = which, request.values[which], job.n_charged
                self._n_bytes += request.values.nbytes

    def _spill_if_due(self) -> None:
        """Move the kept values to a temporary file. If that is cut off, they are still kept."""
        if self._n_bytes > checkpoint.MEMORY_BYTES:
            self._spill = self._spill or self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            pickle.dump(self._kept, self._spill, pickle.HIGHEST_PROTOCOL)
            self._kept, self._n_bytes, self._n_spills = {}, 0, self._n_spills + 1

    def _rescue(self, error: BaseException) -> None:
        """Save what can be saved, and hand every value over with the error."""
        if isinstance(error, OracleError):
            self._evaluator.add_cause(error)
        if self._file and not isinstance(error, CheckpointError):
            with suppress(CheckpointError):  # The first error is the one to report.
                self._file.save()
        if isinstance(error, _WITH_STUDY):
            with suppress(CheckpointError):
                vars(error)["study"] = Study(self._file.rescue()) if self._file else self._study()

    def _study(self) -> Study:
        """Return the study of the kept values."""
        self._keep_values()
        if self._spill:
            self._spill.seek(0)
        for _ in range(self._n_spills):
            self._kept = pickle.load(self._spill) | self._kept
        return Study._rescued(
            self.plan,
            self._caller,
            self._evaluator.outputs,
            self._kept,
            self._blocks,
            is_pilot=self._options.is_pilot,
        )
