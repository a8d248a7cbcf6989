"""Evaluations as the rows of a regression, with the repeats of a row kept together.

With independent noise, a row is one value. Under common random numbers, a run evaluates the centre
(a) and opposite points (b, c) with one seed, and each such triple gives three kinds of row::

    LEVEL = a        ODD = (b - c) / 2        EVEN = (b + c) / 2 - a

The noise that the run shares cancels in the last two, which show the slope and the curvature.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skbv._typing import Array
from skbv.optimize import settings

LEVEL, ODD, EVEN = range(3)
_COEFFICIENTS = np.array([[1, 0, 0], [0, 0.5, -0.5], [-1, 0.5, 0.5]])


@dataclass(frozen=True)
class Contrasts:
    """The rows. A row's repeats are dealt into a few cells, whose scatter shows the noise."""

    points: Array  # (rows, 1 or 3, inputs)
    kinds: Array  # (rows,)
    values: Array  # (rows, cells, outputs): the mean of each cell
    counts: Array  # (rows, cells): the repeats in each cell, which may be none

    @classmethod
    def of_runs(cls, points: Array, values: Array, *, paired: bool) -> Contrasts:
        """Both arrays start ``(runs, evaluations)``. A row that a NaN enters is left out."""
        (n_runs, length, p), k = points.shape, values.shape[2]
        if paired:
            # Neighbours form pairs, which are set against the first point of their run.
            firsts = range(length % 2, length - 1, 2)
            table = np.array(
                [
                    (LEVEL, 0, 0, 0),
                    *((ODD, i, i, i + 1) for i in firsts),
                    *((EVEN, 0, i, i + 1) for i in firsts if i),
                ]
            )
            kinds, members = np.tile(table[:, 0], n_runs), table[:, 1:]
            points = points[:, members].reshape(-1, 3, p)
            values = np.sum(values[:, members].reshape(-1, 3, k) * _COEFFICIENTS[kinds, :, None], 1)
        else:
            points, values = points.reshape(-1, 1, p), values.reshape(-1, k)
            kinds = np.full(len(values), LEVEL)
        known = ~np.isnan(values).any(axis=1)
        return _gathered(points[known], kinds[known], values[known])

    @classmethod
    def joined(cls, parts: list[Contrasts]) -> Contrasts:
        # Until some run has worked, a part without rows may have any number of outputs.
        parts = [*filter(len, parts)] or parts[:1]
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, rows: Array | slice) -> Contrasts:
        return Contrasts(*(field[rows] for field in vars(self).values()))

    @property
    def paired(self) -> bool:
        return self.points.shape[1] > 1

    def combine(self, at_points: Array) -> Array:
        """Each row's contrast of ``(rows, 1 or 3, k)`` quantities, such as a polynomial's terms."""
        if not self.paired:
            return at_points[:, 0]
        return np.einsum("ij,ijk->ik", _COEFFICIENTS[self.kinds], at_points)


def _gathered(points: Array, kinds: Array, values: Array) -> Contrasts:
    """One row for each distinct design, with its repeats dealt into the cells in turn."""
    numbers: dict[tuple[int, bytes], int] = {}
    keys = zip(kinds.tolist(), map(np.ndarray.tobytes, points))
    rows = np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)
    order = np.argsort(rows, kind="stable")
    in_order, k = rows[order], values.shape[1]
    starts = np.searchsorted(in_order, range(len(numbers)))
    # Among many outputs, two cells are enough to show the noise.
    n_cells = settings.N_CELLS if k <= settings.N_CELLS else 2
    cells = in_order * n_cells + (np.arange(len(rows)) - starts[in_order]) % n_cells
    first, size = order[starts], len(numbers) * n_cells
    counts = np.bincount(cells, minlength=size).reshape(-1, n_cells)
    # The sums are taken about the first repeat, so that equal values have exactly their own mean.
    members = sparse.csr_array((np.ones_like(rows), (cells, order)), shape=(size, len(rows)))
    sums = (members @ (values - values[first[rows]])).reshape(-1, n_cells, k)
    means = values[first, None] + sums / counts.clip(1)[..., None]
    return Contrasts(points[first], kinds[first], means, counts)
