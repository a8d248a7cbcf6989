"""Turn simulator evaluations into the observations (*rows*) of the optimizer's local regression.

An evaluation has p inputs and k outputs. With independent noise, a row is the value at one point.
Under common random numbers, a *run* of evaluations shares one seed. It has the value a at the
centre of the sampled region, and the values b and c at each pair of opposite points around it.
These give three kinds of row::

    VALUE = a        ODD = (b - c) / 2        EVEN = (b + c) / 2 - a

The noise that the run shares cancels in ODD, which shows the slope, and in EVEN, which shows the
curvature. The regression takes the same contrasts of its columns, so the rows are also valid for
runs whose points are laid out otherwise. Repeats of a row are stored together.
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

    The repeats of a row are dealt in turn into a few groups, the *cells*, of which only the means
    and counts are kept. Memory then does not grow with the repeats, and the scatter between the
    cells still shows the noise.
    """

    points: Array  # (rows, 1, p), or (rows, 3, p) for the points of a, b and c
    kinds: Array  # (rows,), each VALUE, ODD or EVEN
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
            # The first point of a run serves as a. Consecutive points form the pairs, which start
            # after it if the run's length is odd. Each line of the table holds a row's kind, and
            # the positions of its a, b and c in the run.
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
        """Return the distance from x to each row's furthest point, ``(rows,)``.

        The distance is on the scale of the ellipsoid, in which a typical sampled point is at 1.
        """
        return ellipsoid.radius(self.points - x).max(axis=1)

    def combine(self, at_points: Array) -> Array:
        """Return each row's contrast of n quantities, such as the columns of the regression.

        `at_points` holds the quantities at `points`, ``(rows, 1 or 3, n)``. The result is
        ``(rows, n)``.
        """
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
