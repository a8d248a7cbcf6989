"""The main loop of an estimate or a minimization in which skbv calls the user's oracle itself.

`Run` takes a *plan*, which describes the call (see `skbv.study.plan`), and returns the result that
the user gets. The plan's x has a *row* for each point at which a result is wanted. A *job* does the
work for one row, or for a *block* of rows together, in rounds of evaluations. A block *settles* the
rows for which it gives a final result, and each of its other rows then gets a job of its own.

Each pass of the loop takes on as many jobs as keep the workers busy and fit in memory, evaluates
the current round of each, and has each propose its next round. With a checkpoint, the jobs resume
from that file and the values are saved in it. If the loop is interrupted, or is ended by the
oracle, the checkpoint or a lack of memory, the exception carries every value so far, as a `Study`
in its attribute ``study``.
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

# At least this many rows for each worker may be in progress at once, so that even small rounds keep
# every worker busy.
_ROWS_PER_WORKER = 8
# These are the errors that carry a `Study`.
_WITH_STUDY = OracleError, CheckpointError, KeyboardInterrupt, SystemExit, MemoryError


@dataclass(frozen=True)
class RunOptions:
    """The options for how the values are obtained and saved. None of them changes a result."""

    n_jobs: int | None = None
    timeout: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | str = "auto"
    seed_is_given: bool = True  # If the user gave no seed, the checkpoint's seed is used.
    # A pilot is a preliminary estimate at a few rows, from which the steps for all rows are chosen.
    # It has its own tables in the checkpoint.
    is_pilot: bool = False
    # These name the checks that the oracle has passed, among those that cost repeated evaluations.
    # A fitted estimator keeps one set for all its calls, so that it does not repeat them.
    checked: set[str] = field(default_factory=set)


class Run:
    """One call of `estimate` or `minimize`, with its workers, checkpoint and progress bar.

    Without a checkpoint it keeps the values, for the `Study` that an error carries. It does not
    keep their points, which take more memory, and which the plan can propose again.
    """

    _file: checkpoint.Checkpoint | None = None
    _company: CompanyCheck | None = None
    _bar: Any = None
    _spill: Any = None  # This temporary file takes the values that outgrow memory.

    def __init__(self, plan: BasePlan, caller: Caller, options: RunOptions) -> None:
        self.plan, self._caller, self._options = plan, caller, options
        self.jobs: list[RowJob] = []  # These are the jobs for single rows, finished or not.
        self._settled: list[Conclusion] = []  # These are the results of the finished blocks.
        self._active: list[Job] = []
        self._blocks: dict[int, Array] = {}
        self._kept: Kept = {}
        # These count the bytes in `_kept`, and the times that it was moved to the temporary file.
        self._n_bytes = self._n_spills = 0
        self._n_spare = 0  # Finished rows have left this many evaluations of their budgets unspent.
        # These count the rows of finished blocks, and those of them that were not settled.
        self._n_tried = self._n_unsettled = 0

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
        """Run, and yield after each round of the jobs for single rows. Close it to stop early."""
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
            # The release that wrote the file may have had other rules for which columns move and
            # how, so the caller is made again from the plan that continues the file.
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
        """Take every job to its end, and yield after each pass that advanced a single row's job."""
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
        """Return a job's rough need for memory, as a share of what all active jobs may take.

        The need is counted in floats, and the whole is `ROUND_FLOATS`. A single row counts a
        quarter of the coordinates of all the points in its budget, and not those of one round. A
        block counts four times the coordinates of its largest round, for each output.
        """
        share = self.plan.x.shape[1] / ROUND_FLOATS
        if not isinstance(job, BlockJob):
            return share * self.plan.budget / 4
        # The next block cannot be sized before the number of outputs is known. Until then, a block
        # counts as filling the memory.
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
            # Only so many rows can have jobs of their own. Their final number is extrapolated from
            # the blocks so far, so that the error comes before the budget is spent.
            self._n_tried += len(job.rows)
            self._n_unsettled += len(job.rows) - n_settled
            self.plan.check_rows_alone(len(self.plan.x) * self._n_unsettled // self._n_tried)
        if conclusion:
            self._n_spare += n_settled * self.plan.budget - conclusion.n_evaluations
            if self._file:
                self._file.results[job.key] = conclusion

    def _check_company(self) -> None:
        """Check that the points of a vectorized call do not affect each other, if in doubt."""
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
        # Values that were read from the checkpoint took no time, so they are left out of the bar
        # and of its estimate of the time left.
        n_restored = self._file.n_values if self._file else 0
        total = max(n_made, self.plan.budget * len(self.plan.x) - self._n_spare - n_restored)
        if self._bar is None:
            bar = progress.progress_bar(wanted, total, initial=n_made)
            self._bar = self._stack.enter_context(bar)
        self._bar.total = total
        self._bar.update(n_made - self._bar.n)

    def _keep_values(self) -> None:
        """Keep the values of the active jobs' current rounds, unless a checkpoint does."""
        for job in () if self._file else self._active:
            for request in job.requests:
                which = request.worth_keeping() if request.n_missing else slice(None)
                self._kept[job.key, request.start] = which, request.values[which], job.n_charged
                self._n_bytes += request.values.nbytes

    def _spill_if_due(self) -> None:
        """Move the kept values to a temporary file, if they take too much memory.

        They are dropped from memory only after the write, so an interruption loses none.
        """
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
        """Return a `Study` of the kept values, including those in the temporary file."""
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
