"""Evaluations as the rows of a regression, with repeats of one design kept together."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from skbv._typing import Array

# A row is one value; or, where three values (a, b, c) share their noise, a by itself, half the
# difference of b and c, or their mean less a. The shared noise cancels in the last two.
LEVEL, ODD, EVEN = range(3)
_COEFFICIENTS = np.array([[1, 0, 0], [0, 0.5, -0.5], [-1, 0.5, 0.5]])

# The repeats of a row are averaged down to this many, so that its size is fixed. With more outputs
# than that, two cells show the noise as well.
_CELLS = 8


@dataclass(frozen=True)
class Contrasts:
    points: Array  # (rows, 1 or 3, inputs)
    kinds: Array  # (rows,)
    values: Array  # (rows, cells, outputs): each is the mean of some repeats
    counts: Array  # (rows, cells): of how many; 0 for an empty cell

    @classmethod
    def of_runs(cls, points: Array, values: Array, *, paired: bool) -> Contrasts:
        """Both start ``(runs, evaluations)``. Rows that a NaN enters are left out."""
        (n_runs, length, p), k = points.shape, values.shape[2]
        if paired:
            # Each two neighbours are set against the run's first point.
            pairs = [(i, i + 1) for i in range(length % 2, length - 1, 2)]
            rows = [(LEVEL, 0, 0, 0), *((ODD, 0, *pair) for pair in pairs)]
            rows += [(EVEN, 0, *pair) for pair in pairs if pair[0]]
            table = np.array(rows)
            kinds, members = np.tile(table[:, 0], n_runs), table[:, 1:]
            members[table[:, 0] == ODD, 0] = members[table[:, 0] == ODD, 1]
            points = points[:, members].reshape(-1, 3, p)
            values = np.sum(values[:, members].reshape(-1, 3, k) * _COEFFICIENTS[kinds, :, None], 1)
        else:
            points, values = points.reshape(-1, 1, p), values.reshape(-1, k)
            kinds = np.full(len(values), LEVEL)
        known = ~np.isnan(values).any(axis=1)
        return _gathered(points[known], kinds[known], values[known])

    @classmethod
    def joined(cls, parts: list[Contrasts]) -> Contrasts:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, rows: Array | slice) -> Contrasts:
        return Contrasts(self.points[rows], self.kinds[rows], self.values[rows], self.counts[rows])

    @property
    def paired(self) -> bool:
        return self.points.shape[1] > 1

    def combine(self, at_points: Array) -> Array:
        """Each row's contrast of ``(rows, 1 or 3, k)`` quantities."""
        if not self.paired:
            return at_points[:, 0]
        return np.einsum("ij,ijk->ik", _COEFFICIENTS[self.kinds], at_points)


def _gathered(points: Array, kinds: Array, values: Array) -> Contrasts:
    numbers: dict[tuple[int, bytes], int] = {}
    keys = zip(kinds.tolist(), map(np.ndarray.tobytes, points))
    rows = np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)
    order = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[order], np.arange(len(numbers)))
    k = values.shape[1]
    n_cells = _CELLS if k <= _CELLS else 2
    cells = rows[order] * n_cells + (np.arange(len(rows)) - starts[rows[order]]) % n_cells
    first, size = order[starts], len(numbers) * n_cells
    counts = np.bincount(cells, minlength=size).reshape(-1, n_cells)
    # Summed about the first repeat, so that equal values have exactly their own mean.
    members = sparse.csr_array((np.ones(len(rows)), (cells, order)), shape=(size, len(rows)))
    sums = (members @ (values - values[first[rows]])).reshape(-1, n_cells, k)
    means = values[first, None] + sums / counts.clip(1)[..., None]
    return Contrasts(points[first], kinds[first], means, counts)
