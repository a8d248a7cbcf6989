"""The steps that a finite difference may take: a geometric grid, cut off by bounds and failures.

The search for a good step proposes any positive number, and `StepGrid` turns that into a step that
can be run. It does so for each *direction*, which is an input's axis or, for a mixed entry of a
Hessian, a pair of inputs. A step must be well above the last digit of x, within the bounds and the
user's limits, and narrower than steps at which the oracle has failed.

The grid is ``anchor * GRID.ratio ** index``, for integer indices, so that later rounds return to
the same steps and their runs can be pooled. The anchor is the widest step that the limits allowed
on the preferred side before any failure.

A *stencil* is the set of points of one difference. Its *side* is 0 if it is central, 1 if it lies
above x and -1 if it lies below. Arrays by side have their three columns in that order, so that a
side is its own index.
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
    least, widest : (directions,) arrays
        The narrowest and the widest step that may be tried, on any side.
    preferred_side : (directions,) array
        The side that is used wherever a step fits on it.
    limits : (directions, 3) array
        The widest step that may be tried on each side, or 0 if none may.
    proven : (directions, 3) array
        The widest step at which the oracle has worked on each side.
    safe : (directions, 3) array
        The widest step for runs that must not fail, such as the main runs of ``d="auto"``.
    """

    def __init__(self, directions: Directions) -> None:
        """Build the grid as it is before any run."""
        self._directions, is_integer = directions, directions.is_integer
        room = _by_side(directions.room) * np.where(is_integer, 1, TOWARDS_BOUND)[:, None]
        room = np.minimum(room, directions.max_step[:, None])
        # A mixed direction keeps to the side of its first runs.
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
        """Return the grid with the limits that the runs in `record` have shown.

        Once a run along a direction has failed, a step there is safe only if it is no wider than
        one that has worked. That rule is dropped for an oracle that also fails at random.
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
        """Let a `Direct` oracle's ``delta`` fall by at most `DIRECT.descent` below `narrowest`.

        Such an oracle takes the step as its accuracy parameter, and a smaller one usually costs
        more. Other oracles are not affected.
        """
        if (setting := self._directions.setting).is_direct:
            self.least = np.maximum(self._floor, narrowest / DIRECT.descent**setting.step_power)

    def _limit_to(self, limits: Array) -> None:
        """Set `limits`, and from them the widest steps, the preferred sides and the anchors."""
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
        """Return the allowed steps of the grid that are nearest to `steps`, and their sides.

        A step that does not fit on the preferred side is cut to fit, unless it is at least
        `GRID.well_beyond` times too wide. Only then does it change sides, since a one-sided
        difference has more bias than a central one.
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
        # An integer input takes integer steps. Its one-sided second difference also evaluates at
        # half the step, so that step must be even.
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
        """Return the limits on each side, lowered to below the steps that have failed.

        A limit falls to the geometric mean of the failed step and the widest that has worked on
        that side, and by at least one place on the grid. If none has worked there, the failed step
        is divided by `GRID.back_off`. The side is closed, with a limit of 0, once even a tiny step
        fails.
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
            # A step must have failed in several runs, and worked in none, if the oracle also fails
            # at random, or if the input is an integer and has no narrower step.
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
    """Turn ``(directions, 2)`` distances below and above x into three columns by side.

    The central column gets the lesser of the two distances.
    """
    return np.minimum(below_and_above[:, [0, 1, 0]], below_and_above[:, [1, 1, 0]])
