"""The steps that the directions may take: geometric ladders, cut off by bounds and by failures."""

from __future__ import annotations

import copy

import numpy as np

from skbv._typing import Array
from skbv.adaptive.directions import Directions
from skbv.adaptive.record import Record
from skbv.adaptive.settings import GRID, SEARCH
from skbv.exceptions import OracleError
from skbv.stats.limits import LEAST_ULPS, TOWARDS_BOUND

_SIDES = np.array([0, 1, -1])  # so that a side indexes its own column


class StepGrid:
    """Arrays have an entry for each direction, and perhaps a column for each side."""

    def __init__(self, directions: Directions) -> None:
        """Before any run."""
        self._directions, is_integer = directions, directions.is_integer
        room = _by_side(directions.room) * np.where(is_integer, 1, TOWARDS_BOUND)[:, None]
        room = np.minimum(room, directions.max_step[:, None])
        room[directions.is_mixed] *= directions.side[directions.is_mixed, None] == _SIDES
        least = np.maximum(
            4 * LEAST_ULPS * np.spacing(directions.origin), GRID.deepest * directions.size
        )
        least = np.maximum(least, directions.min_step * (1 + 1e-9))
        if is_integer.any():
            least = np.where(is_integer, directions.integer_stencils[0], least)
            is_free = ~is_integer | directions.is_mixed
            room[:, 1:] *= (room[:, 1:] >= directions.setting.degree) | is_free[:, None]
        self.least = np.minimum(least, room.max(axis=1))
        second = np.where(
            directions.side, -directions.side, np.where(room[:, 1] >= room[:, -1], 1, -1)
        )
        self._preference = np.array([directions.side, second, -second])
        self._room, self.proven = room * (room >= self.least[:, None]), 0 * room
        self._limit_to(self._room)
        self.safe = self.limits  # for runs that must not fail
        self._floor = self.least
        self._hold_back(self.widest / SEARCH.direct_descent**directions.setting.step_power)

    def after(self, record: Record) -> StepGrid:
        """Once a run has failed, a step is safe only if it is no wider than one that has worked."""
        grid = copy.copy(self)
        grid.proven = _by_side(record.proven)
        if len(tried := record.by_direction[0]):
            grid._hold_back(np.abs(record.stencils[tried[:1], 1]))
        if record.failures:
            grid._limit_to(grid._after_failures(record))
            failed = [failure.direction for failure in record.failures if not record.is_flaky]
            grid.least = np.maximum(np.minimum(grid.least, grid.widest), self._floor)
            grid.safe = grid.limits.copy()
            grid.safe[failed] = np.minimum(grid.limits, grid.proven)[failed]
        return grid

    def _hold_back(self, narrowest: Array) -> None:
        """A smaller ``delta`` usually costs a `Direct` oracle more, so it goes down slowly."""
        if (setting := self._directions.setting).is_direct:
            self.least = np.maximum(
                self._floor, narrowest / SEARCH.direct_descent**setting.step_power
            )

    def _limit_to(self, limits: Array) -> None:
        self.limits, self.widest, directions = limits, limits.max(axis=1), np.arange(len(limits))
        self.preferred_side = self._side(directions, self.least)
        # The widest step on the preferred side is a rung, so that none of the room is wasted.
        anchor = self._room[directions, self.preferred_side]
        self._unit = np.where(anchor > 0, anchor, self._directions.size)

    def check_can_move(self) -> None:
        for direction in np.flatnonzero(self.widest < self.least)[:1].tolist():
            raise OracleError(
                f"Too many failures: the oracle works at x, but failed at every step tried for "
                f"{self._directions.setting.name(direction)}. Each input must be free to move "
                "alone, while "
                "the others stay put. If inputs are tied, as shares that add up to 1 are, "
                "normalize them inside the oracle. Mark whole numbers with integrality=, or fix an "
                "input by equal bounds."
            )

    def index(self, directions: Array, steps: Array) -> Array:
        return np.log(steps / self._unit[directions]) / np.log(GRID.ratio)

    def at_index(self, directions: Array, indices: Array) -> Array:
        return self._unit[directions] * GRID.ratio**indices

    def nearest(self, directions: Array, steps: Array) -> tuple[Array, Array]:
        """The step at the nearest rung. Only well beyond a near bound is it one-sided."""
        widest = self.limits[directions, self.preferred_side[directions]]
        steps = np.where(steps < GRID.well_beyond * widest, np.minimum(steps, widest), steps)
        return self.admissible(
            directions, self.at_index(directions, self.index(directions, steps).round())
        )

    def admissible(self, directions: Array, steps: Array) -> tuple[Array, Array]:
        """The nearest steps that x can take without rounding, on the preferred side if it can."""
        own = self._directions
        steps = np.minimum(np.maximum(steps, self.least[directions]), self.widest[directions])
        sides = self._side(directions, steps)
        steps, origin = np.minimum(steps, self.limits[directions, sides]), own.origin[directions]
        exact = (origin + steps) - origin
        exact = np.where(exact <= steps, exact, exact - np.spacing(origin + steps))
        if own.is_integer.any():
            multiple = np.where(sides, own.setting.degree, 1)
            integer = np.maximum(steps + 1e-9, multiple) // multiple * multiple
            exact = np.where(own.is_integer[directions], integer, exact)
        return np.where(own.is_mixed[directions], steps, exact), sides

    def is_exploratory(self, directions: Array, steps: Array, sides: Array) -> Array:
        """Whether each step is wider than any at which the oracle has worked."""
        return steps > self.proven[directions, sides] * (1 + 1e-6)

    def _side(self, directions: Array, steps: Array) -> Array:
        sides = self._preference[:, directions]
        fits = steps <= self.limits[directions, sides[:2]] * (1 + 1e-9)
        return np.where(fits[0], sides[0], np.where(fits[1], sides[1], sides[2]))

    def _after_failures(self, record: Record) -> Array:
        limits = self._room.copy()
        tallies: dict[tuple[int, int, float], Array] = {}
        for direction, side, step, *counts in record.failures:
            tallies[direction, side, step] = tallies.get((direction, side, step), 0) + np.array(
                counts
            )
        for (direction, side, step), (n_runs, n_failed) in tallies.items():
            least, size, proven = (
                self._floor[direction],
                self._directions.size[direction],
                self.proven[direction, side],
            )
            is_last_resort = self._directions.is_integer[direction] and step < 2 * least
            is_sure = GRID.failures_if_flaky <= n_runs == n_failed
            if (record.is_flaky or is_last_resort) and not is_sure:
                continue
            works_elsewhere = self.proven[direction].any() and step < size / GRID.back_off**2
            limit = max(step / GRID.back_off, least)
            if proven:
                limit = max(min(step / GRID.ratio, np.sqrt(step) * np.sqrt(proven)), least)
            elif works_elsewhere or step < max(GRID.hopeless * size, 2 * least):
                limit = 0.0
            limits[direction, side] = min(limits[direction, side], limit)
        return limits


def _by_side(below_and_above: Array) -> Array:
    return np.minimum(below_and_above[:, [0, 1, 0]], below_and_above[:, [1, 1, 0]])
