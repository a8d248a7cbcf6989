"""The answers at many rows, with no Python object for each.

A *stacked* `Inference` is that of a block of m rows. Each of its arrays, and of its curves' arrays,
has a leading axis of rows. Its `doubts` are empty: a row's are the texts in its ``warning`` column.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.results.inference import Inference, with_fixed


class RowAnswers(Sequence[Inference]):
    """Stacked inferences with their rows, and an inference for each of the other rows."""

    def __init__(
        self, blocks: Sequence[tuple[Array, Inference]], alone: Mapping[int, Inference]
    ) -> None:
        self._blocks, self._alone = blocks, alone
        self._size = len(alone) + sum(len(rows) for rows, _ in blocks)

    @classmethod
    def of(cls, answers: Sequence[Inference]) -> RowAnswers:
        return answers if isinstance(answers, RowAnswers) else cls([], dict(enumerate(answers)))

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, row: Any) -> Any:
        row = range(self._size)[row]
        if row in self._alone:
            return self._alone[row]
        block, place = self._places[row]
        return row_of(self._blocks[block][1], place)

    @cached_property
    def _places(self) -> Array:
        places = np.zeros((self._size, 2), int)
        for block, (rows, _) in enumerate(self._blocks):
            places[rows, 0], places[rows, 1] = block, np.arange(len(rows))
        return places

    @property
    def parts(self) -> list[Inference]:
        """Each block's stacked inference, and each other row's own."""
        return [*(stacked for _, stacked in self._blocks), *self._alone.values()]

    def map(self, change: Callable[[Inference], Inference]) -> RowAnswers:
        """`change` must take either kind of part."""
        blocks = [(rows, change(stacked)) for rows, stacked in self._blocks]
        return RowAnswers(blocks, {row: change(one) for row, one in self._alone.items()})

    def map_at(self, change: Callable[[Inference, Array], Inference], x: Array) -> RowAnswers:
        """Like `map`, with each part's own rows of `x`."""
        blocks = [(rows, change(stacked, x[rows])) for rows, stacked in self._blocks]
        return RowAnswers(blocks, {row: change(one, x[row]) for row, one in self._alone.items()})

    def gather(self, get: Callable[[Inference], Array | None]) -> Any:
        """An array from each part, by row. It is NaN where a part has none, or None if all do."""
        places: list[Any] = [*(rows for rows, _ in self._blocks), *self._alone]
        found = [(at, got) for at, got in zip(places, map(get, self.parts)) if got is not None]
        if not found:
            return None
        shape = self._size, *found[0][1].shape[np.ndim(found[0][0]) :]
        is_text = any(got.dtype.kind in "OU" for _, got in found)
        whole = np.empty(shape, object if is_text else float)
        if len(found) < len(places):
            whole[:] = np.nan
        for at, got in found:
            whole[at] = got
        return whole

    def covariance(self) -> Array:
        return self.gather(lambda part: as_outputs(part).covariance.reshape(*part.value.shape, -1))


def as_outputs(answer: Inference) -> Inference:
    """With any rows passing for further outputs, in its slopes, levels and their errors."""
    n_axes = answer.value.ndim - 1
    names = ["value", "stderr", "bias", "total_stderr", "correlation"]
    arrays = {
        name: getattr(answer, name) for name in [*names, "level", "level_stderr", "level_doubt"]
    }
    return replace(answer, **map_arrays(lambda a: a.reshape(-1, *a.shape[n_axes:]), arrays))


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


def with_fixed_inputs(inference: Inference, free: Array, *, symmetric: bool) -> Inference:
    """`with_fixed`, for an inference that may be stacked."""
    if free.all():
        return inference
    # `with_fixed` counts these two's axes from the front, so any rows wait further back.
    is_stacked = inference.value.ndim == 3
    away = {"correlation": 2, "output_correlation": 1} if is_stacked else {}

    def moved(of: Inference, back: bool) -> Inference:
        arrays: Any = {name: getattr(of, name) for name in away}
        for name, axis in away.items():
            if arrays[name] is not None:
                arrays[name] = np.moveaxis(arrays[name], *((0, axis) if back else (axis, 0)))
        return replace(of, **arrays)

    whole = moved(with_fixed(moved(inference, True), free, symmetric=symmetric), False)
    if "warning" not in whole.diagnostics:
        return whole
    said = whole.diagnostics["warning"]
    return replace(
        whole, diagnostics={**whole.diagnostics, "warning": np.where(said.astype(bool), said, "")}
    )


def blanked(inference: Inference, missing: Array, *, symmetric: bool) -> Inference:
    """With NaN for the inputs that are `missing`. It may be stacked."""
    if not missing.any():
        return inference
    entries = (
        np.logical_or.outer(missing, missing)[np.triu_indices(len(missing))]
        if symmetric
        else missing
    )
    names = ("value", "stderr", "bias", "total_stderr")
    blank: Any = {name: np.where(entries, np.nan, getattr(inference, name)) for name in names}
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
