"""The steps that the lines may take: geometric ladders, cut off by bounds and by failures."""

from __future__ import annotations

import copy

import numpy as np

from skbv._typing import Array
from skbv.adaptive.lines import Lines
from skbv.adaptive.record import Record
from skbv.adaptive.settings import SEARCH
from skbv.exceptions import OracleError
from skbv.stats.limits import LEAST_ULPS, TOWARDS_BOUND

RATIO = 1.41  # of two rungs. No power of it is whole, so a periodic function cannot hide
_DEEPEST = 1e-30  # of a line's size, where no last digit sets a limit
_WELL_BEYOND = 4.0  # times the room: a one-sided step must be this much wider to make up for it
_BACK_OFF = 30.0  # after failures, while no step has worked yet
_HOPELESS = 1e-6  # of a line's size: an oracle that fails at this step allows no step
_FAILURES_IF_FLAKY = 3
_SIDES = np.array([0, 1, -1])  # so that a side indexes its own column


class Ladders:
    """Arrays have an entry for each line, and perhaps a column for each side."""

    def __init__(self, lines: Lines) -> None:
        """Before any run."""
        self._lines, is_whole = lines, lines.is_whole
        room = _by_side(lines.room) * np.where(is_whole, 1, TOWARDS_BOUND)[:, None]
        room = np.minimum(room, lines.max_step[:, None])
        room[lines.is_mixed] *= lines.side[lines.is_mixed, None] == _SIDES
        least = np.maximum(4 * LEAST_ULPS * np.spacing(lines.origin), _DEEPEST * lines.size)
        least = np.maximum(least, lines.min_step * (1 + 1e-9))
        if is_whole.any():
            least = np.where(is_whole, lines.whole_probes[0], least)
            is_free = ~is_whole | lines.is_mixed
            room[:, 1:] *= (room[:, 1:] >= lines.setting.degree) | is_free[:, None]
        self.least = np.minimum(least, room.max(axis=1))
        second = np.where(lines.side, -lines.side, np.where(room[:, 1] >= room[:, -1], 1, -1))
        self._preference = np.array([lines.side, second, -second])
        self._room, self.proven = room * (room >= self.least[:, None]), 0 * room
        self._limit_to(self._room)
        self.safe = self.limits  # for runs that must not fail
        self._floor = self.least
        self._hold_back(self.widest / SEARCH.direct_descent**lines.setting.step_power)

    def after(self, record: Record) -> Ladders:
        """Once a run has failed, a step is safe only if it is no wider than one that has worked."""
        ladders = copy.copy(self)
        ladders.proven = _by_side(record.proven)
        if len(tried := record.by_line[0]):
            ladders._hold_back(np.abs(record.probes[tried[:1], 1]))
        if record.failures:
            ladders._limit_to(ladders._after_failures(record))
            failed = [failure.line for failure in record.failures if not record.is_flaky]
            ladders.least = np.maximum(np.minimum(ladders.least, ladders.widest), self._floor)
            ladders.safe = ladders.limits.copy()
            ladders.safe[failed] = np.minimum(ladders.limits, ladders.proven)[failed]
        return ladders

    def _hold_back(self, narrowest: Array) -> None:
        """A smaller ``delta`` usually costs a `Direct` oracle more, so it goes down slowly."""
        if (setting := self._lines.setting).is_direct:
            self.least = np.maximum(
                self._floor, narrowest / SEARCH.direct_descent**setting.step_power
            )

    def _limit_to(self, limits: Array) -> None:
        self.limits, self.widest, lines = limits, limits.max(axis=1), np.arange(len(limits))
        self.preferred_side = self._side(lines, self.least)
        # The widest step on the preferred side is a rung, so that none of the room is wasted.
        anchor = self._room[lines, self.preferred_side]
        self._unit = np.where(anchor > 0, anchor, self._lines.size)

    def check_can_move(self) -> None:
        for line in np.flatnonzero(self.widest < self.least)[:1].tolist():
            raise OracleError(
                f"Too many failures: the oracle works at x, but failed at every step tried for "
                f"{self._lines.setting.name(line)}. Each input must be free to move alone, while "
                "the others stay put. If inputs are tied, as shares that add up to 1 are, "
                "normalize them inside the oracle. Mark whole numbers with integrality=, or fix an "
                "input by equal bounds."
            )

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
        """Whether each step is wider than any at which the oracle has worked."""
        return steps > self.proven[lines, sides] * (1 + 1e-6)

    def _side(self, lines: Array, steps: Array) -> Array:
        sides = self._preference[:, lines]
        fits = steps <= self.limits[lines, sides[:2]] * (1 + 1e-9)
        return np.where(fits[0], sides[0], np.where(fits[1], sides[1], sides[2]))

    def _after_failures(self, record: Record) -> Array:
        limits = self._room.copy()
        tallies: dict[tuple[int, int, float], Array] = {}
        for line, side, step, *counts in record.failures:
            tallies[line, side, step] = tallies.get((line, side, step), 0) + np.array(counts)
        for (line, side, step), (n_runs, n_failed) in tallies.items():
            least, size, proven = self._floor[line], self._lines.size[line], self.proven[line, side]
            is_last_resort = self._lines.is_whole[line] and step < 2 * least
            is_sure = _FAILURES_IF_FLAKY <= n_runs == n_failed
            if (record.is_flaky or is_last_resort) and not is_sure:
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
    return np.minimum(below_and_above[:, [0, 1, 0]], below_and_above[:, [1, 1, 0]])
