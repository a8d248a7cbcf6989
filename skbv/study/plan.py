"""The description of one call of an estimator or an optimizer, from which its work is run.

A *plan* holds x, which has a row for each point at which a result is wanted, and the budget of
evaluations, the seed and the other settings. For each row it builds a *procedure*, which chooses
the points to evaluate and infers a result (see `skbv.study.protocol`). `skbv.study.run` and `Study`
run those procedures, and pass each result back to the plan as a `Conclusion`. The plan then
assembles what the user gets.

`BasePlan` is implemented in `skbv.base.problem` for estimates, and in `skbv.optimize` for
minimizations. A *block* is a set of rows whose first rounds of evaluations are made together, for
speed. The block *settles* the rows for which it gives a final result, and the others go on alone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import pandas as pd

from skbv._schema import stored
from skbv._typing import Array
from skbv.evaluation.oracle import Caller
from skbv.evaluation.streams import Streams
from skbv.inputs.outputs import Outputs
from skbv.study.embedding import Embedding
from skbv.study.protocol import BlockProcedure, Procedure

# A header describes a plan in plain JSON, for a file. docs/format.md lists its keys.
Header = dict[str, Any]


@stored("result budget n_evaluations n_failed n_skipped")
@dataclass(frozen=True)
class Conclusion:
    """The result for one row of x, and the evaluations that it cost."""

    # The result is None if the row has a missing value, and the oracle gave nothing but NaN for it.
    result: Any
    budget: int  # If the budget is later raised above this, the procedure is asked for more rounds.
    n_evaluations: int
    n_failed: int
    # These are the failures at points that were expected to work. The others were at exploratory
    # points, where the procedure was trying out how far an input can move.
    n_skipped: int


@stored("result budget n_evaluations n_failed n_skipped rows")
@dataclass(frozen=True)
class BlockConclusion(Conclusion):
    """The result for the `rows` of x that a block has settled, and what they cost together.

    Each array of the result has a leading axis for these rows.
    """

    rows: Array


class EarlierRuns(NamedTuple):
    """Evaluations that the user made outside skbv and passed in. They count against no budget."""

    points: Array  # (n, inputs)
    values: Array  # (n, outputs)
    outputs: Outputs
    n_failed: int = 0  # This many further evaluations failed, and were left out.


class Block(NamedTuple):
    """Rows of x, in rising order, and the procedure that makes their first rounds together."""

    rows: Array
    design: BlockProcedure[Any]


class BasePlan(ABC):
    """Everything that determines which points are evaluated, for one or more rows of x."""

    kind: ClassVar[str]  # A file stores this name, by which `Study.load` finds the class again.
    result_type: ClassVar[type]  # Its procedures infer a dataclass of this type.
    # A call that resumes from a checkpoint may differ from the first call in these settings.
    may_change: ClassVar[tuple[str, ...]] = ("budget", "on_failure", "max_rounds")
    # The budget is spent in about this many rounds. Calls of a vectorized oracle are sized for one
    # round.
    typical_rounds: ClassVar[int] = 1

    x: Array  # (rows, inputs)
    # These are the user's columns that are not inputs and reach the oracle unchanged, if any.
    others: pd.DataFrame | None
    budget: int  # This is the most evaluations for each row of x.
    seed: int
    # Under common random numbers, the evaluations of one difference quotient share their seed.
    crn: bool
    skip_failures: bool
    least_call: int = 0  # A vectorized call may hold this many points, however small the budget.
    # `header` may leave these out, since they are added to it when a file is written.
    earlier_runs: EarlierRuns | None = None
    # This is False if a result depends on code that a file cannot hold. A single row's stored
    # result is then ignored, and is inferred again from the stored values.
    keeps_results: bool = True

    @classmethod
    @abstractmethod
    def from_header(cls, header: Header) -> Self:
        """Return the plan that a file describes. It has no oracle."""

    @abstractmethod
    def header(self) -> Header:
        """Return the description of this plan that a file keeps."""

    @abstractmethod
    def continuing(self, header: Header) -> Self:
        """Return the plan with which this call resumes from a file that has this header.

        It may differ from this plan, as when the release that wrote the file had other defaults.
        """

    @abstractmethod
    def caller(self, args: tuple[Any, ...] = ()) -> Caller:
        """Return the oracle, ready to be called with these extra arguments."""

    @abstractmethod
    def procedure(self, row: int) -> Procedure[Any, Any]:
        """Return the procedure for a row that is in no block, or that its block did not settle."""

    @abstractmethod
    def blocks(self) -> Sequence[Block]:
        """Return the rows whose first rounds are made together. Any others go one by one."""

    @abstractmethod
    def embedding(self, row: int | Array) -> Embedding | None:
        """Return what adds the fixed inputs to the points proposed for a row or a block.

        Return None if the proposed points go to the oracle unchanged.
        """

    @abstractmethod
    def streams(self, row: int) -> Streams:
        """Return a row's random streams."""

    @abstractmethod
    def has_gap(self, row: int) -> bool:
        """Return whether the row has a missing value, in an input or in a passthrough column."""

    @abstractmethod
    def check_outputs(self, outputs: Outputs) -> None:
        """Raise `OracleOutputError` if the oracle's outputs are of no use to this plan."""

    @abstractmethod
    def check_rows_alone(self, n_rows: int) -> None:
        """Raise ValueError if `n_rows` rows are too many for each to have its own procedure."""

    @abstractmethod
    def finish(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> Any:
        """Return the result that the user gets, and issue its warnings.

        `conclusions` has those of single rows in the order of the rows, and also those of the
        blocks.
        """

    def read_runs(self, table: Any, **keywords: Any) -> EarlierRuns:
        """Return the runs in a table that is given to `Study.add`."""
        raise TypeError("This kind of study cannot use runs that it did not ask for.")
