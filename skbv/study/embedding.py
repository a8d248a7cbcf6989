"""Procedures see only the inputs that are free to move, and the oracle sees them all."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.inputs.per_input import Box

# NumPy clips slowly along a short last axis, so up to so many columns are first checked one by one.
_FEW_COLUMNS = 4


@dataclass(frozen=True)
class InsideBox:
    """The embedding that puts back fixed and missing inputs, and keeps to bounds and integers.

    `x` is one row, or the ``(rows, inputs)`` of a block. In a block, an input that only some rows
    lack counts as free.
    """

    x: Array
    box: Box
    integrality: Array

    @cached_property
    def _free(self) -> Array:
        return self.box.free if self.x.ndim == 2 else self.box.free & ~np.isnan(self.x)

    def whole(self, points: Array, places: Array | None = None) -> Array:
        """Return ``(runs, evaluations, free)`` points with all the inputs that the oracle gets.

        In a block, `places` has the index in `x` of each run's row.
        """
        if not self._free.all():
            moved, points = points, np.empty((*points.shape[:2], len(self._free)))
            points[:] = self.x if places is None else self.x[places, None]
            points[..., self._free] = moved
        if self.integrality.any():
            points = np.where(self.integrality, np.rint(points), points)
        # Rounding may overshoot a bound by its last digit.
        low, high = self.box.low, self.box.high
        columns = zip(np.moveaxis(points, -1, 0), low, high)
        if len(low) > _FEW_COLUMNS or any((c < a).any() or (c > b).any() for c, a, b in columns):
            return points.clip(low, high)
        return points

    def free_part(self, points: Array) -> Array:
        """Return the points with only the inputs that are free."""
        return points if self._free.all() else points.compress(self._free, axis=-1)


@dataclass(frozen=True)
class Beside:
    """The embedding for `Direct`: a point is ``x`` and then the procedure's one input, delta."""

    x: Array

    def whole(self, points: Array, places: Array | None = None) -> Array:
        x = self.x if places is None else self.x[places, None]
        return np.dstack([np.broadcast_to(x, (*points.shape[:2], x.shape[-1])), points])

    def free_part(self, points: Array) -> Array:
        return points[..., -1:]


Embedding = InsideBox | Beside
