"""Holding the gradient estimates at the m points, or *rows*, of a table without an object for each.

An `Inference` holds the slopes and errors at one point. A table may have millions of rows, so rows
that were estimated together, a *block*, share one *stacked* `Inference`. Each of its arrays, and of
its curves' arrays, has an extra leading axis for the block's rows. Code that counts axes from the
end serves stacked inferences and single ones alike.

A stacked inference keeps no list of warnings in `doubts`. Each row's warnings are instead the texts
in ``diagnostics["warning"]``.

`RowAnswers` presents the blocks and any single rows as one sequence, which `Estimate` reads.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.results.inference import Inference


@dataclass(frozen=True, eq=False)
class RowAnswers(Sequence[Inference]):
    """A sequence with the inference of each row, of which most may lie in stacked blocks."""

    # Each block has the positions of its rows in the table, and its stacked inference.
    blocks: Sequence[tuple[Array, Inference]]
    alone: Mapping[int, Inference]  # the inference of each row that is in no block, by position

    @classmethod
    def of(cls, answers: Sequence[Inference]) -> RowAnswers:
        """Return any sequence of inferences as one of these."""
        return answers if isinstance(answers, RowAnswers) else cls([], dict(enumerate(answers)))

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, row: Any) -> Any:
        row = range(len(self))[row]
        if row in self.alone:
            return self.alone[row]
        block, place = self._places[row]
        _, stacked = self.blocks[block]
        return row_of(stacked, place)

    @cached_property
    def _places(self) -> Array:
        """An ``(m, 2)`` array with the block of each row that is in one, and its place there."""
        places = np.zeros((len(self.alone) + sum(len(rows) for rows, _ in self.blocks), 2), int)
        for block, (rows, _) in enumerate(self.blocks):
            places[rows, 0], places[rows, 1] = block, np.arange(len(rows))
        return places

    @property
    def parts(self) -> list[tuple[Any, Inference]]:
        """Each stacked inference with its rows, and each single one with its row."""
        return [*self.blocks, *self.alone.items()]

    def map(self, change: Callable[[Any, Inference], Inference]) -> RowAnswers:
        """Return a copy in which each of the `parts` is replaced by ``change(rows, inference)``."""
        blocks = [(rows, change(rows, stacked)) for rows, stacked in self.blocks]
        return RowAnswers(blocks, {row: change(row, one) for row, one in self.alone.items()})

    def gather(self, field: str | Callable[[Inference], Array | None]) -> Any:
        """Return an attribute of the inferences, or a function of them, with a leading row axis.

        It is NaN for the rows whose inference gives None, and it is None if they all do.
        """
        get = attrgetter(field) if isinstance(field, str) else field
        whole = None
        for rows, part in self.parts:
            if (values := get(part)) is None:
                continue
            if whole is None:
                dtype = object if values.dtype.kind in "OU" else float
                whole = np.full((len(self), *values.shape[np.ndim(rows) :]), np.nan, dtype)
            whole[rows] = values
        return whole


def map_arrays(change: Callable[[Array], Array], value: Any) -> Any:
    """Return a copy of an inference, or of a part of one, with `change` applied to every array."""
    if isinstance(value, np.ndarray):
        return change(value)
    if isinstance(value, list):
        return [map_arrays(change, item) for item in value]
    if isinstance(value, Mapping):
        return {key: map_arrays(change, item) for key, item in value.items()}
    if is_dataclass(type(value)):
        return replace(value, **map_arrays(change, vars(value)))
    return value


def row_of(stacked: Inference, place: int) -> Inference:
    """Return the single inference of the row at position `place` within a block."""
    one: Inference = map_arrays(lambda array: array[place], stacked)
    return replace(one, doubts=doubts_at(stacked, place))


def doubts_at(stacked: Inference, place: int) -> list[str]:
    """Return the distinct warnings of one row of a block."""
    return [text for text in dict.fromkeys(stacked.warnings[place].flat) if text]


def doubted_rows(stacked: Inference) -> Array:
    """Return the places in a block of the rows that have a warning."""
    return np.flatnonzero(stacked.has_warning.any(axis=(1, 2)))
