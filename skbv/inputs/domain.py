"""A point, and where its inputs may move."""

from dataclasses import dataclass, field

import numpy as np

from skbv._schema import stored
from skbv._typing import Array
from skbv.inputs.start import Start

NEAR = 0.9  # of ``max(abs(x), 1)``: an input of 1 or more thus keeps its sign
SCALES = 4.0  # times `x_scale` or `min_step`: room for a step of that size and for wider checks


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
    crn: bool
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
        return np.zeros(len(self.low)) if self.min_step is None else self.min_step

    @property
    def is_whole(self) -> Array:
        return np.zeros(len(self.low), bool) if self.integrality is None else self.integrality

    def room(self, sides: Array) -> Array:
        """How far each input can move to its side; for side 0, both ways."""
        up, down = self.high - self.x, self.x - self.low
        return np.minimum(np.where(sides < 0, np.inf, up), np.where(sides > 0, np.inf, down))

    def open_sides(self, preferred: int) -> Array:
        """The preferred side, except for inputs that stand on a bound in its way."""
        sides = np.full(len(self.low), preferred)
        return np.where(self.room(sides) > 0, sides, np.where(self.x < self.high, 1, -1))
