"""`Study`: an estimate or a minimization for which the user runs the simulator.

The user asks for a table of points, evaluates them anywhere, and tells the values. This module is
the public interface. The points and values are held in the study's *log* (`skbv.study.study_log`),
which also has the method propose its next points, and `skbv.study.telling` reads and checks the
tables that the user tells. The log's *plan* holds x and the settings, and its *jobs* do the work
for one row of x each, or for a *block* of rows together.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from skbv._checks import check_budget, check_count, check_flag
from skbv._typing import Array
from skbv.evaluation.oracle import Caller
from skbv.exceptions import CheckpointError
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study.jobs import RowJob
from skbv.study.plan import BasePlan
from skbv.study.protocol import TooFewEvaluations
from skbv.study.store import fingerprints
from skbv.study.store.header import header_of_call, read_points, with_budget, with_runs
from skbv.study.study_log import Kept, Lines, StudyLog
from skbv.study.telling.seeds import SeedIndex
from skbv.study.telling.tell import check_labels, tell


class Study:
    """Ask for points, run them anywhere, and tell their values.

    Get one from an estimator's ``study()``, from `minimize_study`, from `Study.load`, or from
    ``OracleError.study``. Points come in rounds: those of the next round appear once
    this one's are all told.

    Examples
    --------
    >>> import skbv
    >>> study = skbv.AdaptiveFD(None, budget=200).study({"a": 3.0})
    >>> while not study.done:
    ...     table = study.ask()
    ...     study.tell(table["a"] ** 2)
    >>> round(float(study.result()), 6)
    6.0
    """

    def __init__(self, log: StudyLog | Callable[[], StudyLog]) -> None:
        self._source, self._seed_index = log, SeedIndex()

    @classmethod
    def _new(cls, plan: BasePlan) -> Study:
        """Return a study of this plan that has no evaluations yet."""
        study = cls(StudyLog(with_runs(plan.header(), plan.earlier_runs), type(plan)))
        check_labels(study._inputs())
        return study

    @classmethod
    def _rescued(
        cls,
        plan: BasePlan,
        caller: Caller,
        outputs: Outputs | None,
        kept: Kept,
        blocks: Mapping[int, Array] | None = None,
        *,
        is_pilot: bool = False,
    ) -> Study:
        """Return the study for an error to carry, when the oracle was run with no checkpoint.

        `kept` has the values that had arrived, and `blocks` has the rows of each block that had
        begun, by its key.
        """

        def build() -> StudyLog:
            header = with_runs(plan.header(), plan.earlier_runs)
            with suppress(CheckpointError):  # The oracle's extra arguments may be unreadable.
                header = header_of_call(plan, caller, is_pilot=is_pilot)
            log = StudyLog(header | {"oracle": oracle}, type(plan), outputs)
            for key, rows in (blocks or {}).items():
                log.register(key, rows)
            log.restore(plan, kept, in_calls=caller.vectorized)
            return log

        # The checksum is taken now, before the user can mend the oracle.
        oracle = fingerprints.of_oracle(caller.oracle)
        return cls(build)

    @property
    def _log(self) -> StudyLog:
        """The log. After an error it is built only on first use, since building it is slow."""
        if not isinstance(self._source, StudyLog):
            self._source = self._source()
        return self._source

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Study:
        """Open a saved study or a checkpoint. Telling it values does not change the file.

        Parameters
        ----------
        path : path
            A file from this release or any earlier one.

        Returns
        -------
        Study
        """
        from skbv.loading import PLANS  # That module says why it is imported so late.

        return cls(StudyLog.load(path, PLANS))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the values, the points that are out, and any result.

        Parameters
        ----------
        path : path
            A new file, or this study's own, which is added to. Any other file is refused.
        """
        self._log.save(path)

    @property
    def done(self) -> bool:
        """Whether `result` is ready."""
        return all(job.done for job in self._log.jobs.values())

    @property
    def budget(self) -> int:
        """The most evaluations for each point. `extend` raises it."""
        return self._log.header["settings"]["budget"]

    def extend(self, budget: float) -> None:
        """Raise the budget. Every value is kept, and so are the ids of the points that are out.

        Parameters
        ----------
        budget : int
            The new total for each point, with what is already spent.

        Examples
        --------
        >>> import skbv
        >>> study = skbv.RecursiveFD(None, d=0.1, budget=20).study({"a": 3.0})
        >>> study.tell(study.ask()["a"] ** 2)
        >>> study.extend(50)
        >>> len(study.ask())
        30
        """
        budget = check_budget(budget)
        spent = max((int(one.ends.max()) for one in self._log.all_requests()), default=0)
        if budget < spent:
            raise ValueError(
                f"budget={budget} is less than the {spent:,} evaluations that are already spent or "
                "set out. extend takes the new total, not the increase; to stop here, call "
                "result(partial=True)."
            )
        self._log.change(with_budget(self._log.header, budget))

    def ask(self, n: int | None = None) -> pd.DataFrame:
        """The pending evaluations. One stays pending until it is told, however often it is asked.

        Parameters
        ----------
        n : int, optional
            The most to return.

        Returns
        -------
        DataFrame
            By ``id``: a column for each input, and ``seed``. Seed the simulator with ``seed``;
            under ``crn=True``, rows that must share randomness share it. The rows are shuffled,
            so that machines that take turns do not split the plus from the minus points.
        """
        ids = self._log.asking_order(None if n is None else check_count("n", n, least=0))
        return self._points(self._log.look_up(ids))

    def tell(
        self,
        values: Any,
        *,
        columns: Any | None = None,
        id_column: Any | None = None,
        replace: bool = False,
        on_failure: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> None:
        """Record values, in any order and in parts: all of them, or on an error none.

        Rows are known by their ``id``, or else by the ``seed`` and point that `ask` gave. Points
        that come back rounded are taken as those really run.

        Parameters
        ----------
        values : path, open file, Series, DataFrame or dict by id
            A file may be an Excel workbook, or text with commas, semicolons, tabs or spaces. A
            blank or NaN value reports a failed evaluation.
        columns : label or list of labels, optional
            The column that holds the values, or a list for several outputs. By default: the
            outputs told before, or else the column ``value``, or else every numeric column that
            `ask` did not give.
        id_column : label, optional
            The column that holds the ids, if it is not named ``id``.
        replace : bool, default=False
            Correct values that were told before. A saved study keeps the old ones too.
        on_failure : {"raise", "skip"}, optional
            Whether to refuse these failures or to leave their runs out. By default, as the study
            was made.
        decimal : {".", ","}, optional
            The decimal mark, for a table in which ``6.123`` could also be 6123.
        encoding : str, optional
            That of a text file, such as ``"cp1250"``. By default it is detected.
        sheet : str, optional
            The sheet of a workbook, if several hold tables.

        Raises
        ------
        ValueError
            If a row cannot be read, cannot be placed, or contradicts an earlier one. It names the
            row, or the file's line.

        Examples
        --------
        >>> import io
        >>> import skbv
        >>> study = skbv.BaselineFD(None, d=0.5, budget=2).study({"a": 3.0})
        >>> study.tell(io.StringIO("id;value\\n1;6,25\\n0;21,25"))
        >>> study.tell({0: 12.25}, replace=True)
        >>> float(study.result())
        6.0
        """
        options = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
        tell(
            self._log,
            self._seed_index,
            self._inputs(),
            values,
            columns=columns,
            id_column=id_column,
            replace=replace,
            on_failure=on_failure,
            **options,
        )

    def add(self, table: Any, **keywords: Any) -> None:
        """Use runs that the study did not ask for. They are saved with it, outside its budget.

        Points that are out stay out, and later rounds take the runs into account.

        Parameters
        ----------
        table : path, open file or DataFrame
            A column for each input, by label, and the outputs. It is read as `tell` reads one.
            Rows that failed are left out and counted.
        **keywords
            `columns`, `decimal`, `encoding` and `sheet`, as in `tell`.
        """
        log = self._log
        runs = log.plan.read_runs(table, **keywords)
        log.change(with_runs(log.header, runs), reopens=True)

    def result(self, *, partial: bool = False) -> Any:
        """The result, once the study is `done`.

        Parameters
        ----------
        partial : bool, default=False
            Do not wait: use what has been told so far, with the wider interval that it supports.

        Returns
        -------
        Estimate or OptimizeResult

        Raises
        ------
        RuntimeError
            If there is no result yet. It says how many more evaluations are needed.
        """
        log, conclusions, n_more = self._log, [], 0
        if not (check_flag("partial", partial) or self.done):
            raise RuntimeError(
                f"The study is not done: {len(log.pending_ids())} evaluations are pending. Call "
                "ask() and tell() until done is True, or result(partial=True) for one so far."
            )
        # An unfinished block has no result, but each of its rows may have one from its own values
        # so far.
        jobs, settled = [], []
        for job in log.jobs.values():
            if isinstance(job, RowJob):
                jobs.append(job)
            elif not job.done:
                jobs += job.successors(log.width)
            elif job.conclusion:
                settled.append(job.conclusion)
        for job in sorted(jobs, key=lambda job: job.key):
            try:
                conclusions.append(job.so_far(log.width))
            except TooFewEvaluations as lack:
                n_more += max(1, lack.n_more)
        if n_more:
            n_rows = len(log.plan.x)
            rows = f" at {len(jobs) - len(conclusions)} of the {n_rows} points" * (n_rows > 1)
            raise RuntimeError(
                f"The {log.n_told:,} evaluations told so far are too few for a result{rows}: it "
                f"needs about {n_more:,} more. Tell those that ask() gives first."
            )
        return log.plan.finish(conclusions + settled, log.outputs or NUMBER)

    def evaluations(self) -> pd.DataFrame:
        """Every evaluation told so far.

        Returns
        -------
        DataFrame
            By ``id``: its point, ``seed``, and value or outputs. An output that is named like one
            of the other columns gets ``" (output)"`` added.
        """
        log = self._log
        lines = log.look_up(log.given_ids(), as_received=True)
        points, columns = self._points(lines), (log.outputs or NUMBER).columns
        labels = [f"{name} (output)" if name in points else name for name in columns]
        labels = pd.Index(labels, tupleize_cols=False)
        values = pd.DataFrame(lines.values, points.index, labels)
        return pd.concat([points, values], axis=1).loc[lines.told]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_source": self._log}

    def __repr__(self) -> str:
        log = self._log
        return f"<Study for {log.header['estimator']}: {log.n_told:,} evaluations told>"

    def _inputs(self) -> list[Any]:
        """Return the names of a point's columns."""
        header = self._log.header
        names = read_points(header | {"x": header["x"][:1], "index": None}).names
        return [*names, *["delta"] * self._log.is_direct]

    def _points(self, lines: Lines) -> pd.DataFrame:
        """Return the table of `ask` for these evaluations."""
        names = self._inputs()
        check_labels(names)
        table = pd.DataFrame(lines.points, index=pd.Index(lines.ids, name="id"), columns=names)
        for i in np.flatnonzero(self._log.header["settings"].get("integrality") or []):
            column = table.iloc[:, i]
            table.isetitem(i, column.astype("Int64" if column.hasnans else "int64"))
        return table.assign(seed=lines.seeds)
