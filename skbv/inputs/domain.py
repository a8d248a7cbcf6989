"""A point x at which a gradient is wanted, and the limits on the steps that may be taken from it.

A `Domain` is what an estimation method is told about its problem. It holds plain arrays without
labels, and leaves out the inputs that equal bounds hold fixed. A *step* is the distance by which a
finite difference moves one input.
"""

from dataclasses import dataclass, field

import numpy as np

from skbv._schema import stored
from skbv._typing import Array
from skbv.inputs.start import Start

# By default a step may be at most this share of max(|x|, 1), so that an input of size 1 or more
# keeps its sign.
NEAR = 0.9
# A step may also be this many times the user's `x_scale` or `min_step`, if that is more. This
# leaves room for the wider steps that check an estimate's bias.
SCALES = 4.0


@stored("x low high names crn x_scale integrality min_step max_step")
@dataclass(frozen=True)
class Domain:
    """One point, reduced to the p inputs that are free to move. Arrays have shape ``(p,)``.

    Where m points of a table are handled together, `x` may be ``(m, p)``. `low` and `high` are the
    bounds, with infinity for an open end.
    """

    x: Array
    low: Array
    high: Array
    names: list[str]
    crn: bool  # The evaluations of one difference quotient use common random numbers.
    # This is the user's hint of the length over which the oracle's mean bends, or NaN where none
    # was given.
    x_scale: Array | None = None
    integrality: Array | None = None  # True for the inputs that are whole numbers
    min_step: Array | None = None
    start: Start = field(default_factory=Start)  # what other points showed about suitable steps
    max_step: Array | None = None  # infinite where the user set no limit

    @property
    def reach(self) -> Array:
        """The largest step that skbv may choose for each input, before allowing for the bounds.

        Steps stay near x unless the user's settings or data allow more. Where `max_step` is finite,
        the reach is `max_step`. Elsewhere it is the largest of these that apply:

        - ``NEAR * max(|x|, 1)``, and 1 for an integer input;
        - the distance between the bounds, if both are finite;
        - `Start.spread`, if the point comes from a table;
        - `SCALES` times `x_scale`, and `SCALES` times `min_step`.
        """
        width = self.high - self.low
        reach = np.maximum(NEAR * np.maximum(np.abs(self.x), 1), self.is_whole)
        reach = np.where(np.isfinite(width), np.maximum(reach, width), reach)
        if self.start.spread is not None:
            reach = np.fmax(reach, self.start.spread)
        for hint in (self.x_scale, self.min_step):
            reach = reach if hint is None else np.fmax(reach, SCALES * hint)
        if self.max_step is None:
            return reach
        return np.where(np.isfinite(self.max_step), self.max_step, reach)

    def reach_for(self, derivative: int) -> Array:
        """Return `reach`, raised to the two units that an integer's second difference may span."""
        return np.maximum(self.reach, derivative * self.is_whole)

    @property
    def least_step(self) -> Array:
        """The `min_step` of each input, or 0."""
        return np.zeros(self.low.size) if self.min_step is None else self.min_step

    @property
    def is_whole(self) -> Array:
        """Whether each input is a whole number."""
        return np.zeros(self.low.size, bool) if self.integrality is None else self.integrality

    def room(self, sides: Array) -> Array:
        """Return how far each input can move up (side 1), down (side -1) or both ways (side 0)."""
        up, down = self.high - self.x, self.x - self.low
        return np.minimum(np.where(sides < 0, np.inf, up), np.where(sides > 0, np.inf, down))

    def open_sides(self, preferred: int) -> Array:
        """Return the side to which each input steps: 1 for up, -1 for down, or 0 for both.

        It is the `preferred` side, unless x lies on a bound that blocks it. The input then steps
        away from that bound.
        """
        sides = np.full(self.low.size, preferred)
        return np.where(self.room(sides) > 0, sides, np.where(self.x < self.high, 1, -1))
