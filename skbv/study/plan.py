"""What the loop needs to know of an estimate or a minimization, and what it gives back."""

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

Header = dict[str, Any]  # This is a plan as plain JSON. docs/format.md lists its keys.


@stored("result budget n_evaluations n_failed n_skipped")
@dataclass(frozen=True)
class Conclusion:
    """One row's result, and what it cost."""

    result: Any  # It is None if the row has a missing value, and the oracle passes its NaN on.
    budget: int  # Under a larger one, the procedure is asked for more rounds.
    n_evaluations: int
    n_failed: int
    n_skipped: int  # These are the failures that were not at exploratory steps.


@stored("result budget n_evaluations n_failed n_skipped rows")
@dataclass(frozen=True)
class BlockConclusion(Conclusion):
    """The stacked result of the rows that a block has settled, and what they cost together."""

    rows: Array


class EarlierRuns(NamedTuple):
    """Runs that were made elsewhere. They count against no budget."""

    points: Array  # (n, inputs)
    values: Array  # (n, outputs)
    outputs: Outputs
    n_failed: int = 0  # So many more failed, and were left out.


class Block(NamedTuple):
    """Rows of x, in rising order, whose first rounds one procedure makes together."""

    rows: Array
    design: BlockProcedure[Any]


class BasePlan(ABC):
    """Everything that determines which points are evaluated, for one or more rows of x."""

    kind: ClassVar[str]  # A file finds the class again by this name.
    result_type: ClassVar[type]  # Its procedures infer a dataclass of this type.
    # A resumed run may change these settings.
    may_change: ClassVar[tuple[str, ...]] = ("budget", "on_failure", "max_rounds")
    # A vectorized call is sized for one of about so many rounds.
    typical_rounds: ClassVar[int] = 1

    x: Array  # (rows, inputs)
    others: pd.DataFrame | None  # These are each row's passthrough columns, if there are any.
    budget: int  # for each row
    seed: int
    crn: bool
    skip_failures: bool
    least_call: int = 0  # A vectorized call may hold so many points, however small the budget.
    earlier_runs: EarlierRuns | None = None  # A file keeps them, and `header` need not.
    # This is False if a result depends on code that a file cannot hold, and must be inferred anew.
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
        """Return the plan with which this call goes on from a file that has this header."""

    @abstractmethod
    def caller(self, args: tuple[Any, ...] = ()) -> Caller:
        """Return the oracle, ready to be called with these extra arguments."""

    @abstractmethod
    def procedure(self, row: int) -> Procedure[Any, Any]:
        """Return the procedure of a row that goes alone."""

    @abstractmethod
    def blocks(self) -> Sequence[Block]:
        """Return the rows whose first rounds are made together. Any others go one by one."""

    @abstractmethod
    def embedding(self, row: int | Array) -> Embedding | None:
        """Return the embedding of a row or of a block's rows, or None if points pass unchanged."""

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
        """Raise ValueError if so many rows are too many to go one by one."""

    @abstractmethod
    def finish(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> Any:
        """Return what the user gets, and warn. The rows outside blocks come in their order."""

    def read_runs(self, table: Any, **keywords: Any) -> EarlierRuns:
        """Return the runs in a table that is given to `Study.add`."""
        raise TypeError("This kind of study cannot use runs that it did not ask for.")
