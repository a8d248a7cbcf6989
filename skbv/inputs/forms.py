"""Flattening a point that is an array of any shape, or nested dicts of arrays, and restoring it.

A user may differentiate by a matrix, or by parameters such as ``{"layer": {"w": W, "b": b}}``. skbv
computes with a flat vector of all p entries, which are the *inputs*. The point's `Form` records its
keys and shapes, so that the oracle's arguments and the gradient can be given the same structure.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.inputs.labels import hashable

Path = tuple[Any, ...]  # the keys that lead to a leaf; empty for a lone array


def leaves(tree: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Yield the path and the value of everything in nested dicts that is not itself a dict."""
    if isinstance(tree, Mapping):
        for key, branch in tree.items():
            yield from leaves(branch, (*path, key))
    else:
        yield path, tree


@dataclass(frozen=True)
class Form:
    """The structure of a point: the path of keys to each of its arrays, and that array's shape.

    The arrays are called *leaves*. The p inputs are the leaves' entries, one leaf after the other
    and each in C order. `of`, `flatten` and `restore` take a microsecond or two for each leaf, so a
    loop may call them at every step. Two forms are equal if they have the same paths and shapes, in
    the same order.
    """

    shapes: tuple[tuple[int, ...], ...]
    paths: tuple[Path, ...] = ((),)
    # These are the paths of the leaves that were given as booleans.
    booleans: frozenset[Path] = field(default=frozenset(), compare=False)

    @classmethod
    def of(cls, x: Any) -> Form:
        """Return the form of a point."""
        arrays = {path: np.asarray(leaf) for path, leaf in leaves(x)}
        booleans = frozenset(path for path, array in arrays.items() if array.dtype == bool)
        return cls(tuple(array.shape for array in arrays.values()), tuple(arrays), booleans)

    @classmethod
    def from_json(cls, stored: list[Any] | None) -> Form | None:
        """Return the form that `to_json` has stored, or None if there was none."""
        if stored is None:
            return None
        shapes, keys, *nested = hashable(stored)
        return cls(shapes, *nested) if nested or keys is None else cls(shapes, tuple(zip(keys)))

    def to_json(self) -> list[Any]:
        """Return the shapes and the keys, and then the paths if any dict nests."""
        is_nested = max(map(len, self.paths)) > 1
        return [self.shapes, self.keys, self.paths] if is_nested else [self.shapes, self.keys]

    @cached_property
    def keys(self) -> tuple[Any, ...] | None:
        """The keys of the outermost dict, or None for a lone array."""
        return tuple(dict.fromkeys(path[0] for path in self.paths)) if self.paths[0] else None

    @cached_property
    def parts(self) -> list[tuple[Path, tuple[int, ...], slice]]:
        """Each leaf's path, its shape, and its place among the inputs."""
        ends = pairwise(accumulate(map(math.prod, self.shapes), initial=0))
        return list(zip(self.paths, self.shapes, (slice(*pair) for pair in ends)))

    @cached_property
    def labels(self) -> pd.Index:
        """A label for each input, such as ``layer.w[0, 1]``."""
        names = [
            f"{name_of(path)}{list(place)}" if shape else name_of(path)
            for path, shape, _ in self.parts
            for place in np.ndindex(shape)
        ]
        return pd.Index(names, tupleize_cols=False)

    def flatten(self, x: Any) -> Array:
        """Return the ``(p,)`` entries of a point of this form, whatever the order of its keys."""
        return np.concatenate([reduce(getitem, path, x) for path in self.paths], axis=None)

    def restore(self, flat: Array, whole: Array | None = None) -> Any:
        """Return ``(..., p)`` values in this form. The leading axes come first in each leaf.

        `whole` is a ``(p,)`` mask of the integer inputs. It is passed only when the result is an
        argument for the oracle. A leaf whose entries are all marked then holds integers, or
        booleans if the user gave it as booleans.
        """
        root: dict[Any, Any] = {}
        for path, shape, entries in self.parts:
            leaf = flat[..., entries].reshape(flat.shape[:-1] + shape)
            if whole is not None and whole[entries].all():
                leaf = leaf.astype(bool if path in self.booleans else np.int64)
            # The result is built under the key None, so that a lone array needs no special case.
            branch, key = root, None
            for step in path:
                branch, key = branch.setdefault(key, {}), step
            branch[key] = leaf[()]
        return root[None]

    def __str__(self) -> str:
        if not self.keys:
            return f"shape {self.shapes[0]}"
        return f"the shapes {dict(zip(map(name_of, self.paths), self.shapes))}"


def name_of(path: Path) -> Any:
    """Return a leaf's key, or its keys joined by dots, or ``x`` for a lone array."""
    return path[0] if len(path) == 1 else ".".join(map(str, path or "x"))
