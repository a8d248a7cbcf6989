"""Evaluations as the rows of a regression, with the repeats of a row kept together.

With independent noise, a row is the value at one point. Under common random numbers, a run
evaluates the centre (a) and opposite points (b, c) with one seed, and gives three kinds of row::

    VALUE = a        ODD = (b - c) / 2        EVEN = (b + c) / 2 - a

The noise that the run shares cancels in the last two, which show the slope and the curvature.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.surrogate.ellipsoid import Ellipsoid

VALUE, ODD, EVEN = range(3)
_COEFFICIENTS = np.array([[1, 0, 0], [0, 0.5, -0.5], [-1, 0.5, 0.5]])  # of a, b and c in each kind


@dataclass(frozen=True)
class Contrasts:
    """A table of rows, which is indexed as an array is.

    The repeats of a row are dealt into a few cells. Memory then does not grow with the repeats, and
    the scatter between the cells still shows the noise.
    """

    points: Array  # (rows, 1 or 3, p)
    kinds: Array  # (rows,)
    values: Array  # (rows, cells, k), the mean of each cell
    counts: Array  # (rows, cells), the number of repeats in each cell, which may be 0

    @classmethod
    def of_runs(cls, points: Array, values: Array, *, paired: bool) -> Contrasts:
        """Return the rows for ``(runs, evaluations, p)`` points and their k values each.

        The evaluations of a run are `paired` if they share a seed. A row that a NaN enters is left
        out.
        """
        (n_runs, length, p), k = points.shape, values.shape[2]
        if paired:
            # Neighbours in a run are opposite points, and the first point of the run is the centre.
            # Each line of the table holds a row's kind, and the positions of its a, b and c.
            pairs = range(length % 2, length - 1, 2)
            odd = [(ODD, i, i, i + 1) for i in pairs]
            even = [(EVEN, 0, i, i + 1) for i in pairs if i]
            table = np.array([(VALUE, 0, 0, 0), *odd, *even])
            kinds, members = np.tile(table[:, 0], n_runs), table[:, 1:]
            points = points[:, members].reshape(-1, 3, p)
            values = np.sum(values[:, members].reshape(-1, 3, k) * _COEFFICIENTS[kinds, :, None], 1)
        else:
            points, values = points.reshape(-1, 1, p), values.reshape(-1, k)
            kinds = np.full(len(values), VALUE)
        known = ~np.isnan(values).any(axis=1)
        return _gather_repeats(points[known], kinds[known], values[known])

    @classmethod
    def joined(cls, *parts: Contrasts) -> Contrasts:
        """Return the rows of all the parts, in order."""
        # Until some run has worked, a part without rows may have any number of outputs.
        fields = [vars(part).values() for part in parts if len(part)]
        return cls(*map(np.concatenate, zip(*fields))) if fields else parts[0]

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, rows: Array | slice) -> Contrasts:
        return Contrasts(*(field[rows] for field in vars(self).values()))

    @property
    def paired(self) -> bool:
        """Whether the rows are contrasts within runs that share a seed."""
        return self.points.shape[1] > 1

    def radii(self, x: Array, ellipsoid: Ellipsoid) -> Array:
        """Return the radius of each row's furthest point from x, ``(rows,)``."""
        return ellipsoid.radius(self.points - x).max(axis=1)

    def combine(self, at_points: Array) -> Array:
        """Return the ``(rows, n)`` contrasts of n quantities that are given at each of `points`."""
        if not self.paired:
            return at_points[:, 0]
        return np.einsum("ij,ijk->ik", _COEFFICIENTS[self.kinds], at_points)


def _gather_repeats(points: Array, kinds: Array, values: Array) -> Contrasts:
    """Return one row for each distinct kind and set of points, in the order of first appearance."""
    numbers: dict[tuple[int, bytes], int] = {}
    keys = zip(kinds.tolist(), map(np.ndarray.tobytes, points))
    rows = np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)
    order = np.argsort(rows, kind="stable")
    in_order, k = rows[order], values.shape[1]
    starts = np.searchsorted(in_order, range(len(numbers)))
    # The repeats of a row go to its cells in turn. Among many outputs, two cells show the noise.
    n_cells = settings.N_CELLS if k <= settings.N_CELLS else 2
    cells = in_order * n_cells + (np.arange(len(rows)) - starts[in_order]) % n_cells
    first, size = order[starts], len(numbers) * n_cells
    counts = np.bincount(cells, minlength=size).reshape(-1, n_cells)
    # The sums are taken about the first repeat, so that equal values have exactly their own mean.
    members = sparse.csr_array((np.ones_like(rows), (cells, order)), shape=(size, len(rows)))
    sums = (members @ (values - values[first[rows]])).reshape(-1, n_cells, k)
    means = values[first, None] + sums / counts.clip(1)[..., None]
    return Contrasts(points[first], kinds[first], means, counts)
