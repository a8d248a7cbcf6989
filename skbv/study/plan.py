"""What the loop needs to know of an estimate or a minimization."""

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
from skbv.inputs.points import Points
from skbv.study.embedding import Embedding
from skbv.study.protocol import BlockProcedure, Procedure

Header = dict[str, Any]


@stored("result budget n_evaluations n_failed n_skipped")
@dataclass(frozen=True)
class Conclusion:
    """One row's result, and what it cost."""

    result: Any  # None if the row lacks a value, and the oracle passes its NaN on
    budget: int  # for a larger one, the procedure is asked again
    n_evaluations: int
    n_failed: int
    n_skipped: int  # failures other than at exploratory steps


@stored("result budget n_evaluations n_failed n_skipped rows")
@dataclass(frozen=True)
class BlockConclusion(Conclusion):
    """The stacked result of several rows, and what they cost together."""

    rows: Array


class EarlierRuns(NamedTuple):
    """Runs that were made elsewhere. They count against no budget."""

    points: Array  # (n, inputs)
    values: Array  # (n, outputs)
    outputs: Outputs
    n_failed: int = 0  # those that were left out


class Block(NamedTuple):
    """Rows that share a design, in rising order."""

    rows: Array
    design: BlockProcedure[Any]


class BasePlan(ABC):
    """Everything that determines which points are evaluated, for one or more rows of x.

    A subclass names its `kind`, under which a file finds it again.
    """

    kind: ClassVar[str]
    result_type: ClassVar[type]  # the dataclass that its procedures infer
    # The settings that a resumed run may change.
    may_change: ClassVar[tuple[str, ...]] = ("budget", "on_failure", "max_rounds")
    # A vectorized call is sized for one of about so many rounds.
    typical_rounds: ClassVar[int] = 1

    points: Points
    x: Array  # (rows, inputs)
    budget: int
    seed: int
    crn: bool
    skip_failures: bool
    least_call: int = 0  # the points that a vectorized call may hold, however small the budget
    earlier_runs: EarlierRuns | None = None  # a file keeps them, and `header` need not
    # False if a result depends on code that a file cannot hold, and so must be inferred anew.
    keeps_results: bool = True

    @classmethod
    @abstractmethod
    def from_header(cls, header: Header) -> Self: ...

    @abstractmethod
    def header(self) -> Header: ...

    @abstractmethod
    def caller(self, args: tuple[Any, ...] = ()) -> Caller: ...

    @abstractmethod
    def procedure(self, row: int) -> Procedure[Any, Any]: ...

    @abstractmethod
    def embedding(self, row: int | Array) -> Embedding | None:
        """Of one row, or of the rows of a block. It is None if points pass as they are."""

    @abstractmethod
    def finish(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> Any:
        """What the user gets, with any warnings. Rows outside blocks come in their order."""

    def blocks(self) -> Sequence[Block]:
        """Rows whose first rounds are made and read together. Any others go one by one."""
        return ()

    def stream_keys(self, rows: int | Array) -> Array:
        """The floats that tell each row's randomness from another's."""
        return self.x[rows]

    def has_gap(self, row: int) -> bool:
        """Whether the row lacks a value, in an input or in a passthrough column."""
        return False

    def streams(self, row: int) -> Streams:
        return Streams(self.seed, self.stream_keys(row))

    @property
    def others(self) -> pd.DataFrame | None:
        """Each row's columns that are no inputs, if the oracle needs any."""
        return None

    def check_outputs(self, outputs: Outputs) -> None:  # noqa: B027
        """Raise `OracleOutputError` if they are of no use."""

    def read_runs(self, table: Any, **keywords: Any) -> EarlierRuns:
        """Those of a table, for `Study.add`."""
        raise TypeError("This kind of study cannot use runs that it did not ask for.")

    def check_rows_alone(self, n_rows: int) -> None:  # noqa: B027
        """Raise ValueError if so many rows are too many to go one by one."""

    def continuing(self, header: Header) -> Self:
        """The plan with which this call goes on from a file."""
        return self
