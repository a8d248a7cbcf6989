"""Converting between the points that a method proposes and the points that the oracle gets.

A method of estimation or minimization (a *procedure*) sees only the *free* inputs, which are those
that are neither fixed nor missing. The oracle, which is the user's simulator, needs every input. An
*embedding* converts both ways for `skbv.study.jobs`: `whole` completes the proposed points with the
other inputs from x, the user's point, and `free_part` takes those off again.

Arrays of points have the shape ``(runs, evaluations, inputs)``, where a run is the evaluations that
give one difference quotient.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.inputs.per_input import Box

# NumPy clips slowly along a short last axis. With at most this many inputs, each is first compared
# with its bounds, and the points are clipped only if one lies outside.
_FEW_COLUMNS = 4


@dataclass(frozen=True)
class InsideBox:
    """The embedding that puts back fixed and missing inputs, rounds integers, and clips to bounds.

    `x` is one point of shape ``(inputs,)``, or the ``(rows, inputs)`` points of a *block* that are
    treated together. In a block, an input that only some rows lack counts as free. `box` has the
    bounds, and `integrality` is the mask of the inputs that are integers.
    """

    x: Array
    box: Box
    integrality: Array

    @cached_property
    def _free(self) -> Array:
        return self.box.free if self.x.ndim == 2 else self.box.free & ~np.isnan(self.x)

    def whole(self, points: Array, places: Array | None = None) -> Array:
        """Return the points with all the oracle's inputs, given their free inputs alone.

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
    """The embedding for the strategy `Direct`, whose oracle takes x and a step size, delta.

    The procedure moves delta alone, and a whole point is the unchanged `x` followed by delta.
    """

    x: Array

    def whole(self, points: Array, places: Array | None = None) -> Array:
        x = self.x if places is None else self.x[places, None]
        return np.dstack([np.broadcast_to(x, (*points.shape[:2], x.shape[-1])), points])

    def free_part(self, points: Array) -> Array:
        return points[..., -1:]


Embedding = InsideBox | Beside
