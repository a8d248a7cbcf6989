"""A point, and how far its inputs may move."""

from dataclasses import dataclass, field

import numpy as np

from skbv._schema import stored
from skbv._typing import Array
from skbv.inputs.start import Start

# A step reaches this share of max(|x|, 1) by default, so an input of 1 or more keeps its sign.
NEAR = 0.9
# It may also reach so many times `x_scale` or `min_step`, which leaves room for wider checks.
SCALES = 4.0


@stored("x low high names crn x_scale integrality min_step max_step")
@dataclass(frozen=True)
class Domain:
    """One point, reduced to the p inputs that are free to move. Arrays have shape ``(p,)``.

    For a block of rows, `x` may be ``(m, p)``.
    """

    x: Array
    low: Array
    high: Array
    names: list[str]
    crn: bool  # The evaluations of a run share their random numbers.
    x_scale: Array | None = None  # NaN where the user gave no hint
    integrality: Array | None = None  # True for the inputs that are whole numbers
    min_step: Array | None = None
    start: Start = field(default_factory=Start)
    max_step: Array | None = None  # infinite where the user set no limit

    @property
    def reach(self) -> Array:
        """How far chosen steps may move each input. They stay near x unless the user allows more.

        Bounds on both sides allow all that lies between them, and a table's column its spread.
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
        """Return the `preferred` side for each input, or the open one if a bound is in the way."""
        sides = np.full(self.low.size, preferred)
        return np.where(self.room(sides) > 0, sides, np.where(self.x < self.high, 1, -1))
