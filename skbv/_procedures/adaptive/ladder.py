"""The steps that the lines may take: geometric ladders, cut off by bounds and by failures."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from skbv._models.limits import LEAST_ULPS, TOWARDS_BOUND
from skbv._procedures.adaptive.lines import Lines
from skbv._procedures.adaptive.record import Record
from skbv._procedures.adaptive.table import whole_probes
from skbv._typing import Array
from skbv.exceptions import OracleError

RATIO = 1.41  # of two rungs. No power of it is whole, so a periodic function cannot hide
_DEEPEST = 1e-30  # of a line's size, where no last digit sets a limit
# In natural scales. Further out, a straight function has little to give and a simulator may hang.
FURTHEST_IF_SLOPED, _FURTHEST_IF_FLAT = 30.0, 1e5
_WELL_BEYOND = 4.0  # times the room: a one-sided step must be this much wider to make up for it
_BACK_OFF = 30.0  # after failures, while no step has worked yet
_HOPELESS = 1e-6  # of a line's size: an oracle that fails at this step allows no step
_FAILURES_IF_FLAKY = 3
_SIDES = np.array([0, 1, -1])  # so that a side indexes its own column


class Ladders:
    """Arrays have an entry for each line, and perhaps a column for each side."""

    def __init__(self, lines: Lines, record: Record) -> None:
        self._lines, self._record = lines, record
        self.natural_scale = np.maximum(np.maximum(lines.origin, lines.size), 1.0)
        furthest = _FURTHEST_IF_FLAT * self.natural_scale
        room = _by_side(lines.room) * np.where(lines.is_whole, 1, TOWARDS_BOUND)[:, None]
        room = np.minimum(room, np.minimum(lines.max_step, furthest)[:, None])
        room[lines.is_mixed] *= lines.side[lines.is_mixed, None] == _SIDES
        least = np.maximum(4 * LEAST_ULPS * np.spacing(lines.origin), _DEEPEST * lines.size)
        least = np.maximum(least, lines.min_step * (1 + 1e-9))
        if lines.is_whole.any():
            least = np.where(lines.is_whole, whole_probes(lines, np.arange(len(least)))[0], least)
            room[:, 1:] *= (
                (room[:, 1:] >= lines.setting.degree)
                | ~lines.is_whole[:, None]
                | lines.is_mixed[:, None]
            )
        self.least = np.minimum(least, room.max(axis=1))
        roomier = np.where(room[:, 1] >= room[:, -1], 1, -1)
        second = np.where(lines.side, -lines.side, roomier)
        self._preference = np.array([lines.side, second, -second])
        self.proven = _by_side(record.proven)
        self.limits = self._after_failures(room * (room >= self.least[:, None]))
        self.widest = self.limits.max(axis=1)
        everywhere = np.arange(len(least))
        self.preferred_side = self._side(everywhere, self.least)
        # The widest step on the preferred side is a rung, so that none of the room is wasted.
        anchor = room[everywhere, self.preferred_side]
        self._unit = np.where((anchor < furthest) & (anchor > 0), anchor, 0.93 * lines.size)

    def check_can_move(self) -> None:
        for line in np.flatnonzero(self.widest < self.least)[:1].tolist():
            raise OracleError(
                f"Too many failures: the oracle works at x, but failed at every step tried for "
                f"{self._lines.setting.name(line)}. Each input must be free to move alone, while "
                "the others stay put. If inputs are tied, as shares that add up to 1 are, "
                "normalize them inside the oracle. Mark whole numbers with integrality=, or fix an "
                "input by equal bounds."
            )

    @cached_property
    def safe(self) -> Array:
        """For runs that must not fail: once one has, no wider than a step that has worked."""
        safe, failed = self.limits.copy(), [failure.line for failure in self._record.failures]
        if not self._record.is_flaky:
            safe[failed] = np.minimum(safe, self.proven)[failed]
        return safe

    def rung(self, lines: Array, steps: Array) -> Array:
        return np.log(steps / self._unit[lines]) / np.log(RATIO)

    def at_rung(self, lines: Array, rungs: Array) -> Array:
        return self._unit[lines] * RATIO**rungs

    def nearest(self, lines: Array, steps: Array) -> tuple[Array, Array]:
        """The probe at the nearest rung. Only well beyond a near bound is it one-sided."""
        widest = self.limits[lines, self.preferred_side[lines]]
        steps = np.where(steps < _WELL_BEYOND * widest, np.minimum(steps, widest), steps)
        return self.probes(lines, self.at_rung(lines, self.rung(lines, steps).round()))

    def probes(self, lines: Array, steps: Array) -> tuple[Array, Array]:
        """The nearest steps that x can take without rounding, on the preferred side if it can."""
        own = self._lines
        steps = np.minimum(np.maximum(steps, self.least[lines]), self.widest[lines])
        sides = self._side(lines, steps)
        steps, origin = np.minimum(steps, self.limits[lines, sides]), own.origin[lines]
        exact = (origin + steps) - origin
        exact = np.where(exact <= steps, exact, exact - np.spacing(origin + steps))
        if own.is_whole.any():
            multiple = np.where(sides, own.setting.degree, 1)
            whole = np.maximum(steps + 1e-9, multiple) // multiple * multiple
            exact = np.where(own.is_whole[lines], whole, exact)
        return np.where(own.is_mixed[lines], steps, exact), sides

    def is_exploratory(self, lines: Array, steps: Array, sides: Array) -> Array:
        """Far out, an oracle that has worked once may still overflow on its next draw."""
        is_far = steps > FURTHEST_IF_SLOPED * self.natural_scale[lines]
        return is_far | (steps > self.proven[lines, sides] * (1 + 1e-6))

    def _side(self, lines: Array, steps: Array) -> Array:
        first, second, third = self._preference[:, lines]
        fits = [steps <= self.limits[lines, side] * (1 + 1e-9) for side in (first, second)]
        return np.where(fits[0], first, np.where(fits[1], second, third))

    def _after_failures(self, limits: Array) -> Array:
        tallies: dict[tuple[int, int, float], Array] = {}
        for line, side, step, *counts in self._record.failures:
            tallies[line, side, step] = tallies.get((line, side, step), 0) + np.array(counts)
        for (line, side, step), (n_runs, n_failed) in tallies.items():
            least, size, proven = self.least[line], self._lines.size[line], self.proven[line, side]
            is_last_resort = self._lines.is_whole[line] and step < 2 * least
            if (
                self._record.is_flaky or is_last_resort
            ) and not _FAILURES_IF_FLAKY <= n_runs == n_failed:
                continue
            works_elsewhere = self.proven[line].any() and step < size / _BACK_OFF**2
            limit = max(step / _BACK_OFF, least)
            if proven:
                limit = max(min(step / RATIO, np.sqrt(step) * np.sqrt(proven)), least)
            elif works_elsewhere or step < max(_HOPELESS * size, 2 * least):
                limit = 0.0
            limits[line, side] = min(limits[line, side], limit)
        return limits


def _by_side(below_and_above: Array) -> Array:
    return np.column_stack([below_and_above.min(axis=1), below_and_above[:, ::-1]])
