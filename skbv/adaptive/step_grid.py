"""The steps that each direction may take: a geometric grid, cut off by bounds and by failures.

The grid is ``anchor * ratio ** index``, so that later rounds return to the same steps and their
runs can be pooled. A *side* is 0 for a central stencil, 1 for one above x and -1 for one below.
Arrays by side have their columns in that order, so that a side is its own index.
"""

from __future__ import annotations

import copy
from collections import Counter

import numpy as np

from skbv._typing import Array
from skbv.adaptive.directions import Directions
from skbv.adaptive.evidence.record import FAR, Record
from skbv.adaptive.settings import DIRECT, GRID
from skbv.exceptions import OracleError
from skbv.stats.limits import LEAST_ULPS, TOWARDS_BOUND

_SIDES = np.array([0, 1, -1])


class StepGrid:
    """The limits on each direction's steps.

    Attributes
    ----------
    least, widest, preferred_side : (directions,) arrays
    limits : (directions, 3) array
        The widest step that may be tried on each side, or 0.
    proven : (directions, 3) array
        The widest step at which the oracle has worked.
    safe : (directions, 3) array
        The widest step for runs that must not fail.
    """

    def __init__(self, directions: Directions) -> None:
        """Build the grid as it is before any run."""
        self._directions, is_integer = directions, directions.is_integer
        room = _by_side(directions.room) * np.where(is_integer, 1, TOWARDS_BOUND)[:, None]
        room = np.minimum(room, directions.max_step[:, None])
        # A mixed direction keeps the side on which its rectangle began.
        room[directions.is_mixed] *= directions.side[directions.is_mixed, None] == _SIDES
        above_rounding = 4 * LEAST_ULPS * np.spacing(directions.origin)
        least = np.maximum(above_rounding, GRID.deepest * directions.size)
        least = np.maximum(least, directions.min_step * (1 + 1e-9))
        if is_integer.any():
            least = np.where(is_integer, directions.integer_stencils[0], least)
            # An integer's one-sided second difference needs two units of room.
            is_free = ~is_integer | directions.is_mixed
            room[:, 1:] *= (room[:, 1:] >= directions.setting.degree) | is_free[:, None]
        self.least = self._floor = np.minimum(least, room.max(axis=1))
        # The strategy's own side comes first. After a central stencil comes the roomier side.
        roomier = np.where(room[:, 1] >= room[:, -1], 1, -1)
        second = np.where(directions.side, -directions.side, roomier)
        self._preference = np.array([directions.side, second, -second])
        self._room, self.proven = room * (room >= self.least[:, None]), np.zeros_like(room)
        self._limit_to(self._room)
        self.safe = self.limits
        self._hold_back(self.widest / DIRECT.descent**directions.setting.step_power)

    def after(self, record: Record) -> StepGrid:
        """Return the grid with what these runs have shown.

        Once a run has failed, a step is safe only if it is no wider than one that has worked.
        """
        grid = copy.copy(self)
        grid.proven = _by_side(record.proven)
        if len(tried := record.by_direction.order):
            grid._hold_back(np.abs(record.stencils[tried[:1], FAR]))
        if record.failures:
            grid._limit_to(grid._after_failures(record))
            failed = [failure.direction for failure in record.failures if not record.is_flaky]
            grid.least = np.maximum(np.minimum(grid.least, grid.widest), self._floor)
            grid.safe = grid.limits.copy()
            grid.safe[failed] = np.minimum(grid.limits, grid.proven)[failed]
        return grid

    def _hold_back(self, narrowest: Array) -> None:
        """Keep a `Direct` oracle near its `narrowest` step, since less usually costs more."""
        if (setting := self._directions.setting).is_direct:
            self.least = np.maximum(self._floor, narrowest / DIRECT.descent**setting.step_power)

    def _limit_to(self, limits: Array) -> None:
        """Set `limits`, and all that follows from them."""
        self.limits, self.widest, directions = limits, limits.max(axis=1), np.arange(len(limits))
        self.preferred_side = self._side(directions, self.least)
        # The grid includes the widest step on the preferred side, so that no room is wasted.
        anchor = self._room[directions, self.preferred_side]
        self._unit = np.where(anchor > 0, anchor, self._directions.size)

    def check_can_move(self) -> None:
        """Raise `OracleError` if failures have left some direction without a step."""
        if (is_stuck := self.widest < self.least).any():
            direction = int(is_stuck.argmax())
            raise OracleError(
                "Too many failures: the oracle works at x, but failed at every step tried for "
                f"{self._directions.setting.name(direction)}. Each input must be free to move "
                "alone, while the others stay put. If inputs are tied, as shares that add up to 1 "
                "are, normalize them inside the oracle. Mark whole numbers with integrality=, or "
                "fix an input by equal bounds."
            )

    def index(self, directions: Array, steps: Array) -> Array:
        """Return the position of each step on its direction's grid, without rounding."""
        return np.log(steps / self._unit[directions]) / np.log(GRID.ratio)

    def at_index(self, directions: Array, indices: Array) -> Array:
        """Return the steps at these positions. This is the inverse of `index`."""
        return self._unit[directions] * GRID.ratio**indices

    def nearest(self, directions: Array, steps: Array) -> tuple[Array, Array]:
        """Return the nearest steps of the grid, and their sides.

        A step becomes one-sided only if it is well beyond a near bound.
        """
        widest = self.limits[directions, self.preferred_side[directions]]
        steps = np.where(steps < GRID.well_beyond * widest, np.minimum(steps, widest), steps)
        indices = self.index(directions, steps).round()
        return self.admissible(directions, self.at_index(directions, indices))

    def admissible(self, directions: Array, steps: Array) -> tuple[Array, Array]:
        """Return the nearest steps that are within the limits, and their sides.

        Adding such a step to x causes no rounding, so quotients divide by the true distance.
        """
        own = self._directions
        steps = np.clip(steps, self.least[directions], self.widest[directions])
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
        """Return the most preferred side on which each step fits."""
        sides = self._preference[:, directions]
        fits = steps <= self.limits[directions, sides[:2]] * (1 + 1e-9)
        return np.where(fits[0], sides[0], np.where(fits[1], sides[1], sides[2]))

    def _after_failures(self, record: Record) -> Array:
        """Return the limits, with each cut below the steps that have failed.

        A limit falls to the geometric mean of the failed step and the widest that has worked. If
        none has worked it falls much further, and in the end to 0.
        """
        limits = self._room.copy()
        n_runs, n_failed = Counter[tuple](), Counter[tuple]()
        for failure in record.failures:
            stencil = failure.direction, failure.side, failure.step
            n_runs[stencil] += failure.n_runs
            n_failed[stencil] += failure.n_failed
        for stencil, n in n_runs.items():
            direction, side, step = stencil
            least, size = self._floor[direction], self._directions.size[direction]
            proven = self.proven[direction, side]
            # One failure is not enough if it may be chance, or if no narrower step exists.
            is_last_resort = self._directions.is_integer[direction] and step < 2 * least
            is_sure = GRID.failures_if_flaky <= n == n_failed[stencil]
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
    """Turn distances below and above x into columns by side. A central step has the lesser."""
    return np.minimum(below_and_above[:, [0, 1, 0]], below_and_above[:, [1, 1, 0]])
