"""Where one coordinate may be probed: steps on a geometric ladder, and each step's stencil."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array

RATIO = math.sqrt(2)
_TOWARDS_BOUND = 0.9  # of the distance to it: the bound itself is often a pole
_FIRST_STEP = 0.1  # of |x|
_FURTHEST = 1e5  # of the natural scale, when nothing else limits the step
_LEAST_ULPS = 256


class Probe(NamedTuple):
    """A kind of run: a rung of the ladder, and a side (0 for both)."""

    rung: int
    side: int


@dataclass(frozen=True)
class Stencil:
    """A run's evaluations, and the combinations of them whose noise is treated as independent."""

    offsets: Array  # (e,), in steps
    channels: Array  # (e, e)
    quotient: Array  # (e,), in channels, for a step of 1


@cache
def stencil(side: int, derivative: int, crn: bool, direct: bool) -> Stencil:
    if direct:
        return Stencil(np.ones(1), np.ones((1, 1)), np.ones(1))
    # Under common random numbers the differences come first, and the noisy level last.
    offsets: list[float]
    paired: list[list[float]]
    quotient: list[float]
    if derivative == 1 and side == 0:
        offsets, quotient, paired = [1, -1], [0.5, -0.5], [[0.5, -0.5], [0.5, 0.5]]
    elif derivative == 1:
        offsets, quotient, paired = [side, 0], [side, -side], [[1, -1], [0, 1]]
    elif side == 0:
        offsets, quotient, paired = [1, -1, 0], [1, 1, -2], [[0.5, -0.5, 0], [1, 1, -2], [0, 0, 1]]
    else:
        offsets, quotient = [side, side / 2, 0], [4, -8, 4]
        paired = [[1, 0, -1], [4, -8, 4], [0, 0, 1]]
    channels = np.array(paired, dtype=float) if crn else np.eye(len(offsets))
    return Stencil(np.array(offsets, dtype=float), channels, np.linalg.solve(channels.T, quotient))


class Ladder:
    """The steps of one coordinate, narrowed by its bounds and by where the oracle has failed."""

    def __init__(self, x: float, below: float, above: float, side: int, max_step: float) -> None:
        width = below + above
        self.natural_scale = min(
            max(abs(x), 1.0) * (1 if math.isinf(width) else 10), width / 2, max_step
        )
        furthest = min(max_step, _FURTHEST * self.natural_scale)
        room = {0: min(below, above), 1: above, -1: below}
        widest = {s: min(_TOWARDS_BOUND * distance, furthest) for s, distance in room.items()}
        least = max(_LEAST_ULPS * float(np.spacing(abs(x))), 1e-60 * self.natural_scale)
        roomier = 1 if above >= below else -1
        self.sides = [side, -side] if side else [0, roomier, -roomier]
        self.sides = [s for s in self.sides if widest[s] >= min(least, widest[roomier])]

        # Rung 0 is the widest step allowed on the preferred side, so that none of it is wasted.
        self._unit = widest[self.sides[0]]
        if self._unit == _FURTHEST * self.natural_scale:
            self._unit = abs(x) or self.natural_scale
        self._tops = {s: self.rung_below(widest[s]) for s in self.sides}
        self.bottom = min(self.rung_below(least) + 1, max(self._tops.values()))
        first = _FIRST_STEP * min(abs(x) or self.natural_scale, width)
        self.first = max(self.bottom, min(self.rung_below(first), max(self._tops.values()) - 2))
        self._proven = dict.fromkeys((0, 1, -1), -math.inf)
        self._failures: list[tuple[Probe, bool]] = []
        self._flaky = False
        self.ceiling = math.inf
        self._limits: dict[int, float] = dict(self._tops)

    def step(self, rung: Any) -> Any:
        """The step at a rung, or at each of an array of them."""
        return self._unit * RATIO**rung

    def rung_below(self, step: float) -> int:
        return math.floor(math.log(step / self._unit, RATIO) + 1e-13)

    @property
    def top(self) -> int:
        return int(max(min(max(self._limits.values()), self.ceiling), self.bottom - 1))

    def probe(self, rung: int) -> Probe | None:
        """The run to make at this rung: on the preferred side, or else where there is room."""
        sides = (s for s in self.sides if self.allows(Probe(rung, s)))
        return next((Probe(rung, side) for side in sides), None)

    def widest(self, side: int) -> float:
        return self.step(min(self._limits[side], self.ceiling))

    def allows(self, probe: Probe) -> bool:
        return self.bottom <= probe.rung <= min(self._limits[probe.side], self.ceiling)

    def is_exploratory(self, probe: Probe) -> bool:
        return probe.rung > self._proven[probe.side]

    @property
    def preferred_top(self) -> int | None:
        """The last rung on the preferred side, if that side works and another has more room."""
        side = self.sides[0]
        has_choice = self._proven[side] > -math.inf and self._limits[side] < max(
            self._limits.values()
        )
        return int(self._limits[side]) if has_choice else None

    def cap(self, rung: int) -> None:
        self._tops = {side: min(top, rung) for side, top in self._tops.items()}
        self._update_limits()

    def note(self, probe: Probe, failed: Array, *, exploratory: bool) -> None:
        """Learn from which of the ``(runs, evaluations)`` of a probe failed."""
        if not failed.any() or not exploratory:
            self.note_success(probe)
            if failed.any():
                self.note_flaky()
            return
        sides = [probe.side]
        if probe.side:
            sides.append(0)
        elif failed[:, 0].any() != failed[:, 1].any():
            sides.append(1 if failed[:, 0].any() else -1)
        always = len(failed) > 2 and bool(failed.all(axis=0).any())
        self._failures += [(Probe(probe.rung, side), always) for side in sides]
        self._update_limits()

    def note_success(self, probe: Probe) -> None:
        for side in (probe.side,) if probe.side else (0, 1, -1):
            self._proven[side] = max(self._proven[side], probe.rung)

    def note_flaky(self) -> None:
        """The oracle fails at safe steps too, so now and then failing says nothing of a step."""
        self._flaky = True
        self._update_limits()

    def _update_limits(self) -> None:
        for side, top in self._tops.items():
            rungs = {
                probe.rung
                for probe, always in self._failures
                if probe.side == side and (always or not self._flaky)
            }
            self._limits[side] = min([top, *(rung - 1 for rung in rungs)])
            if rungs and math.isinf(self._proven[side]):
                # Never yet a success: back off ever faster, and give up if another side works.
                works_elsewhere = max(self._proven.values()) > -math.inf and len(rungs) > 1
                self._limits[side] -= math.inf if works_elsewhere else 3 * len(rungs) ** 2
