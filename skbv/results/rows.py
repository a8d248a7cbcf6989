"""The answers at many rows, with no Python object for each.

A *stacked* `Inference` is that of a block of m rows. Each of its arrays, and of its curves' arrays,
has a leading axis of rows. Its `doubts` are empty: a row's are the texts in its ``warning`` column.
Code that counts axes from the end serves stacked answers and single ones alike.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.results.inference import Inference

_SLOPES = ("value", "stderr", "bias", "total_stderr")  # the fields in the units of a slope


@dataclass(frozen=True, eq=False)
class RowAnswers(Sequence[Inference]):
    """Stacked inferences with their rows, and an inference for each of the other rows."""

    blocks: Sequence[tuple[Array, Inference]]
    alone: Mapping[int, Inference]

    @classmethod
    def of(cls, answers: Sequence[Inference]) -> RowAnswers:
        return answers if isinstance(answers, RowAnswers) else cls([], dict(enumerate(answers)))

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, row: Any) -> Any:
        row = range(len(self))[row]
        if row in self.alone:
            return self.alone[row]
        block, place = self._places[row]
        return row_of(self.blocks[block][1], place)

    @cached_property
    def _places(self) -> Array:
        """``(m, 2)``: the block of each row that is in one, and its place there."""
        places = np.zeros((len(self.alone) + sum(len(rows) for rows, _ in self.blocks), 2), int)
        for block, (rows, _) in enumerate(self.blocks):
            places[rows, 0], places[rows, 1] = block, np.arange(len(rows))
        return places

    @property
    def parts(self) -> list[tuple[Any, Inference]]:
        """Each block with its rows, and each other answer with its row."""
        return [*self.blocks, *self.alone.items()]

    def map(self, change: Callable[[Any, Inference], Inference]) -> RowAnswers:
        """`change` takes each of the `parts`."""
        blocks = [(rows, change(rows, stacked)) for rows, stacked in self.blocks]
        return RowAnswers(blocks, {row: change(row, one) for row, one in self.alone.items()})

    def gather(self, get: Callable[[Inference], Array | None]) -> Any:
        """An array from each part, by row. It is NaN where a part has none, or None if all do."""
        found = [(rows, got) for rows, part in self.parts if (got := get(part)) is not None]
        if not found:
            return None
        rows, first = found[0]
        dtype = object if first.dtype.kind in "OU" else float
        whole = np.full((len(self), *first.shape[np.ndim(rows) :]), np.nan, dtype)
        for rows, got in found:
            whole[rows] = got
        return whole


def map_arrays(change: Callable[[Array], Array], value: Any) -> Any:
    """An inference, with every array in it changed."""
    if isinstance(value, np.ndarray):
        return change(value)
    if isinstance(value, list):
        return [map_arrays(change, item) for item in value]
    if isinstance(value, Mapping):
        return {key: map_arrays(change, item) for key, item in value.items()}
    if is_dataclass(value) and not isinstance(value, type):
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
        return replace(value, **map_arrays(change, parts))
    return value


def row_of(stacked: Inference, place: int) -> Inference:
    one: Inference = map_arrays(lambda array: array[place], stacked)
    return replace(one, doubts=doubts_at(stacked, place))


def doubts_at(stacked: Inference, place: int) -> list[str]:
    """The distinct warnings of one row."""
    texts = stacked.diagnostics["warning"][place].flat if "warning" in stacked.diagnostics else ()
    return [text for text in dict.fromkeys(texts) if text]


def doubted_rows(stacked: Inference) -> Array:
    """The places of the rows that have a warning."""
    texts = stacked.diagnostics.get("warning")
    if texts is None:
        return np.empty(0, int)
    # The same text for every row is one broadcast object, and is looked at once.
    distinct = texts[:1] if texts.strides[0] == 0 else texts
    return np.flatnonzero(np.broadcast_to(distinct.astype(bool).any(axis=(1, 2)), len(texts)))


def with_fixed_inputs(inference: Inference, free: Array, *, symmetric: bool = False) -> Inference:
    """For all inputs, with exact zeros for those that are not `free`. It may be stacked."""
    if free.all():
        return inference
    entries = _entries(free, symmetric)

    def spread(values: Any, fill: float = 0.0, axis: int = -1, where: Array = entries) -> Any:
        if values is None:
            return None
        values = np.moveaxis(values, axis, -1)
        blank = {"b": False, "O": "", "U": ""}.get(values.dtype.kind, fill)
        full = np.full(
            (*values.shape[:-1], len(where)), blank, float if blank is fill else values.dtype
        )
        full[..., where] = values
        return np.moveaxis(full, -1, axis)

    curves = iter(inference.curves)
    return replace(
        inference,
        **{name: spread(getattr(inference, name)) for name in (*_SLOPES, "bias_doubt")},
        dof=spread(inference.dof, np.inf),
        step=spread(inference.step, where=free),
        curves=[next(curves) if is_free else None for is_free in entries],
        correlation=spread(spread(inference.correlation), axis=-2),
        d=spread(inference.d, 1.0, where=free),  # any valid d, so that it can be passed again
        risk_ratio=spread(inference.risk_ratio, np.nan),
        diagnostics={name: spread(part, np.nan) for name, part in inference.diagnostics.items()},
        output_correlation=spread(inference.output_correlation, axis=-3),
        runs=inference.runs and replace(inference.runs, entries=np.flatnonzero(entries)),
    )


def blanked(inference: Inference, missing: Array, *, symmetric: bool) -> Inference:
    """With NaN for the inputs that are `missing`. It may be stacked."""
    if not missing.any():
        return inference
    known = _entries(~missing, symmetric)
    blank: Any = {name: np.where(known, getattr(inference, name), np.nan) for name in _SLOPES}
    return replace(inference, step=np.where(missing, np.nan, inference.step), **blank)


def unknown(n_outputs: int, n_inputs: int, *, symmetric: bool) -> Inference:
    """For a row at which the oracle has no value."""
    n_entries = n_inputs * (n_inputs + 1) // 2 if symmetric else n_inputs
    nan, level = np.full((n_outputs, n_entries), np.nan), np.full(n_outputs, np.nan)
    step = np.full(n_inputs, np.nan)
    return Inference(nan, nan, nan, nan, nan, step, level, level, [None] * n_entries)


def group_rows(table: Array) -> list[Array]:
    """The positions of each distinct row, in order of first appearance."""
    if (table == table[0]).all():
        return [np.arange(len(table))]
    frame = pd.DataFrame(table)
    codes = frame.groupby(list(frame.columns), sort=False, dropna=False).ngroup().to_numpy()
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _entries(inputs: Array, symmetric: bool) -> Array:
    """The entries of a gradient, or of a Hessian's triangle, that involve only these inputs."""
    return np.outer(inputs, inputs)[np.triu_indices(len(inputs))] if symmetric else inputs
