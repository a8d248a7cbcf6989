"""What the loop needs to know of an estimate or a minimization."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import pandas as pd

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch
from skbv.evaluation.streams import Streams
from skbv.exceptions import CheckpointError
from skbv.inputs.outputs import Outputs
from skbv.study.embedding import Embedding
from skbv.study.protocol import BlockDesign, BlockProcedure, Procedure
from skbv.study.store.header import Header
from skbv.study.store.journal import Journal
from skbv.study.store.requests import call_size


@dataclass(frozen=True)
class Conclusion:
    """One row's result, and what it cost."""

    result: Any  # None if the row lacks a value, and the oracle passes its NaN on
    budget: int  # for a larger one, the procedure is asked again
    n_evaluations: int
    n_failed: int
    n_skipped: int  # failures other than at exploratory steps


@dataclass(frozen=True)
class BlockConclusion(Conclusion):
    """The stacked result of several rows, and what they cost together."""

    rows: Array


class Block(NamedTuple):
    """Rows that share a design, in rising order."""

    rows: Array
    design: BlockProcedure[Any] | BlockDesign


class BasePlan(ABC):
    """Everything that determines which points are evaluated, for one or more rows of x.

    A subclass names its `kind`, under which a file finds it again.
    """

    kind: ClassVar[str]
    result_type: ClassVar[type]  # the dataclass that its procedures infer
    # The settings that a resumed run may change.
    may_change: ClassVar[tuple[str, ...]] = ("budget", "on_failure", "max_rounds")
    _kinds: ClassVar[dict[str, type[BasePlan]]] = {}

    x: Array  # (rows, inputs)
    budget: int
    seed: int
    crn: bool
    skip_failures: bool

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            cls._kinds[cls.kind] = cls

    @staticmethod
    def read(header: Header) -> BasePlan:
        if header["kind"] not in BasePlan._kinds:
            raise CheckpointError(
                f"This study is of the unknown kind {header['kind']!r}. Upgrade skbv."
            )
        return BasePlan._kinds[header["kind"]].from_header(header)

    @classmethod
    @abstractmethod
    def from_header(cls, header: Header) -> Self: ...

    @abstractmethod
    def header(self) -> Header: ...

    @abstractmethod
    def procedure(self, row: int) -> Procedure[Any, Any]: ...

    @abstractmethod
    def embedding(self, row: int | Array) -> Embedding:
        """Of one row, or of the rows of a block."""

    @abstractmethod
    def finish(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> Any:
        """What the user gets, with any warnings. Rows outside blocks come in their order."""

    def blocks(self) -> Iterable[Block]:
        """Rows whose first round is made and read together. Any others go one by one."""
        return ()

    def stream_keys(self, rows: int | Array) -> Array:
        """The floats that tell each row's randomness from another's."""
        return self.x[rows]

    def has_gap(self, row: int) -> bool:
        """Whether the row lacks a value, in an input or in a column that rides along."""
        return False

    def streams(self, row: int) -> Streams:
        return Streams(self.seed, self.stream_keys(row))

    @property
    def others(self) -> pd.DataFrame | None:
        """Each row's columns that are no inputs, if the oracle needs any."""
        return None

    def check_outputs(self, outputs: Outputs) -> None:  # noqa: B027
        """Raise `OracleOutputError` if they are of no use."""

    def continuing(self, header: Header) -> Self:
        """The plan with which this call goes on from a file."""
        return self

    @property
    def call_size(self) -> int:
        """The points in one call of a vectorized oracle."""
        return call_size(self.budget, self.x.shape[1])

    def released_runs(
        self, row: int, points: Array, values: Array
    ) -> tuple[int, Iterator[Batch]] | None:
        """Where a format 1 row's weighted runs start, and all their batches, with notes.

        `points`, with the free inputs, and `values` go by position. What the file lacks is NaN.
        """
        return None

    def released_stop(self, result: Any) -> bool:
        """Whether the release of format 1 would have stopped early at this result."""
        return False


def open_journal(path: str | os.PathLike[str], *, read_only: bool = False) -> Journal:
    return Journal(path, BasePlan.read, read_only=read_only)
