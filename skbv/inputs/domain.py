"""A point, and where its inputs may move."""

from dataclasses import dataclass, field

import numpy as np

from skbv._typing import Array
from skbv.inputs.start import Start


@dataclass(frozen=True)
class Domain:
    """One point, reduced to the p inputs that are free to move. Arrays have shape ``(p,)``."""

    x: Array
    low: Array
    high: Array
    names: list[str]
    crn: bool
    x_scale: Array | None = None  # NaN where the user gave no hint
    integrality: Array | None = None  # True for the inputs that are whole numbers
    min_step: Array | None = None
    start: Start = field(default_factory=Start)

    @property
    def least_step(self) -> Array:
        return np.zeros(len(self.x)) if self.min_step is None else self.min_step

    @property
    def is_whole(self) -> Array:
        return np.zeros(len(self.x), bool) if self.integrality is None else self.integrality

    def room(self, sides: Array) -> Array:
        """How far each input can move to its side; for side 0, both ways."""
        up, down = self.high - self.x, self.x - self.low
        return np.minimum(np.where(sides < 0, np.inf, up), np.where(sides > 0, np.inf, down))

    def open_sides(self, preferred: int) -> Array:
        """The preferred side, except for inputs that stand on a bound in its way."""
        sides = np.full(len(self.x), preferred)
        return np.where(self.room(sides) > 0, sides, np.where(self.x < self.high, 1, -1))
