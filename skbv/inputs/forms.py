"""One point that is no vector: an array of any shape, or a dict of arrays and numbers."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.inputs.labels import hashable


@dataclass(frozen=True)
class Form:
    """The inputs are the parts' entries, one part after the other and each in C order."""

    shapes: tuple[tuple[int, ...], ...]
    keys: tuple[Any, ...] | None = None  # None for a lone array

    @classmethod
    def of(cls, x: Any) -> Form:
        if isinstance(x, Mapping):
            return cls(tuple(np.shape(part) for part in x.values()), tuple(x))
        return cls((np.shape(x),))

    @classmethod
    def from_json(cls, stored: list[Any] | None) -> Form | None:
        return None if stored is None else cls(*map(hashable, stored))

    def to_json(self) -> list[Any]:
        return [self.shapes, self.keys]

    @property
    def labels(self) -> pd.Index:
        """Such as ``w[0, 1]``."""
        names = [
            f"{key}{list(place)}" if shape else key
            for key, shape, _ in self._parts()
            for place in np.ndindex(shape)
        ]
        return pd.Index(names, tupleize_cols=False)

    def flatten(self, x: Any) -> Array:
        parts = [x] if self.keys is None else [x[key] for key in self.keys]
        return np.concatenate([np.ravel(part) for part in parts])

    def restore(self, flat: Array) -> Any:
        """The last axis in this form. Any others lead each part."""
        parts = {
            key: flat[..., entries].reshape(flat.shape[:-1] + shape)[()]
            for key, shape, entries in self._parts()
        }
        return parts["x"] if self.keys is None else parts

    def by_input(self, setting: Any) -> Any:
        """A setting given in this form, with an entry for each input. Others stay as they are."""
        if self.keys is None:
            fits = not isinstance(setting, Mapping) and _shape(setting) == self.shapes[0]
            return np.ravel(setting) if fits else setting
        if not isinstance(setting, Mapping):
            return setting
        spread, labels = dict[Any, Any](), self.labels
        for key, shape, entries in self._parts():
            if key in setting and _shape(setting[key]) in ((), shape):
                spread |= dict(zip(labels[entries], np.broadcast_to(setting[key], shape).flat))
            elif key in setting:
                raise ValueError(
                    f"{key!r} has shape {shape}, and a setting for it is {setting[key]!r}. Give "
                    "one value, or an array of that shape."
                )
        return spread | {key: value for key, value in setting.items() if key not in self.keys}

    def _parts(self) -> Iterator[tuple[Any, tuple[int, ...], slice]]:
        start = 0
        for key, shape in zip(self.keys or ["x"], self.shapes):
            yield key, shape, slice(start, start := start + math.prod(shape))

    def __str__(self) -> str:
        if self.keys is None:
            return f"shape {self.shapes[0]}"
        return f"the shapes {dict(zip(self.keys, self.shapes))}"


def _shape(setting: Any) -> tuple[int, ...]:
    """Also of a ragged one."""
    return np.array(setting, dtype=object).shape
