"""Directions through x. Each entry of the result is a derivative at 0 along one of them.

The p axes come first. A Hessian adds a *mixed* direction for each pair of inputs, whose runs take
the four corners of a rectangle. With r the geometric mean of its half-sides,

    (f(++) - f(+-) - f(-+) + f(--)) / 8 = H r² / 2 + terms of higher order,

where H is the mixed derivative. So this is a second derivative in r, like any other. For a `Direct`
oracle, with ``s = delta ** q1``, the target is the slope at 0 of ``s * oracle(delta)``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.lengths import LengthPrior, Population
from skbv.adaptive.settings import GRID
from skbv.inputs.domain import Domain
from skbv.strategies import Direct, Hessian, Strategy

CORNERS = 4  # the evaluations in a mixed direction's run


@dataclass(frozen=True)
class Setting:
    """The problem at one point, which stays fixed while the runs arrive."""

    domain: Domain
    strategy: Strategy
    steers_by_all_outputs: bool = False  # Otherwise only a few of many outputs choose the steps.

    @property
    def p(self) -> int:
        return len(self.domain.x)

    @cached_property
    def max_step(self) -> Array:
        """Each input's widest step. An integer's one-sided second difference spans two units."""
        return np.maximum(self.domain.reach, self.degree * self.domain.is_whole)

    @property
    def is_direct(self) -> bool:
        return isinstance(self.strategy, Direct)

    @property
    def degree(self) -> int:
        """The degree of the derivative along each direction: 1 or 2."""
        return 1 if self.is_direct else self.strategy.derivative

    @property
    def step_power(self) -> float:
        """A direction's variable is the user's step to this power."""
        return self.strategy.q1 if self.is_direct else 1.0

    @cached_property
    def pairs(self) -> Array:
        """The ``(m, 2)`` inputs of the mixed directions."""
        return np.transpose(np.triu_indices(self.p * isinstance(self.strategy, Hessian), 1))

    @property
    def n_directions(self) -> int:
        return self.p + len(self.pairs)

    @cached_property
    def numbers(self) -> Array:
        """The direction of each Hessian entry on or above the diagonal, ``(p, p)``."""
        numbers = np.diag(np.arange(self.p))
        numbers[tuple(self.pairs.T)] = np.arange(self.p, self.n_directions)
        return numbers

    @cached_property
    def entries(self) -> Array:
        """The direction of each entry of the result."""
        return self.numbers[np.triu_indices(self.p)] if len(self.pairs) else np.arange(self.p)

    @cached_property
    def run_sizes(self) -> Array:
        """The evaluations in one run along each direction."""
        along_axis = 1 if self.is_direct else self.degree + 1
        return np.repeat([along_axis, CORNERS], [self.p, len(self.pairs)])

    @cached_property
    def population(self) -> Population:
        """The prior for the inputs' lengths. A pilot's steps are hints where the user gave none."""
        domain = self.domain
        hints = np.full(self.p, np.nan) if domain.x_scale is None else domain.x_scale
        if domain.start.steps is not None:
            hints = np.where(np.isnan(hints), domain.start.steps, hints)
        return Population(domain.x, domain.low, domain.high, hints)

    def name(self, direction: int) -> str:
        inputs = [direction] if direction < self.p else self.pairs[direction - self.p]
        return " and ".join(self.domain.names[i] for i in inputs)


@dataclass(frozen=True)
class Directions:
    """The geometry of the axes and of the m mixed directions, with an entry for each."""

    setting: Setting
    # These are (m, 2): each pair's usual steps, which are NaN until it has begun, and their sides.
    rectangles: Array
    rectangle_sides: Array

    @classmethod
    def start(cls, setting: Setting) -> Directions:
        return cls(setting, np.full(setting.pairs.shape, np.nan), np.zeros_like(setting.pairs))

    @cached_property
    def is_mixed(self) -> Array:
        return np.arange(self.setting.n_directions) >= self.setting.p

    @cached_property
    def has_begun(self) -> Array:
        """Whether each direction may have runs. A mixed one must first have its rectangle."""
        return np.append(np.ones(self.setting.p, bool), ~np.isnan(self.rectangles[:, 0]))

    @cached_property
    def is_integer(self) -> Array:
        integer = self.setting.domain.is_whole
        return np.append(integer, integer[self.setting.pairs].all(axis=1))

    @cached_property
    def size(self) -> Array:
        """A natural length for each direction."""
        return np.append(2.0 ** self.setting.population.references[:, 0], 3 * self._radius)

    @cached_property
    def step_unit(self) -> Array:
        """The power of two nearest to `size`, in which the model measures steps."""
        return 2.0 ** np.log2(self.size).round()

    @cached_property
    def origin(self) -> Array:
        """The magnitude of x along each direction, whose last digit limits the steps."""
        x = np.abs(self.setting.domain.x)
        return np.append(x, self._radius * (x[self.setting.pairs] / self._usual).max(axis=1))

    @cached_property
    def room(self) -> Array:
        """The ``(directions, 2)`` distances to the bounds below and above."""
        domain, is_shifted = self.setting.domain, self.rectangle_sides.any(axis=1, keepdims=True)
        mixed = np.where(is_shifted, [0, np.inf], np.inf)
        return np.vstack([np.column_stack([domain.x - domain.low, domain.high - domain.x]), mixed])

    @cached_property
    def side(self) -> Array:
        """The preferred side of each direction, with 0 for both."""
        setting = self.setting
        return np.append([setting.strategy.side] * setting.p, self.rectangle_sides.any(axis=1))

    @cached_property
    def max_step(self) -> Array:
        """The widest step. A rectangle grows until either input meets its limit."""
        setting, sides, pairs = self.setting, self.rectangle_sides, self.setting.pairs
        below, above = np.moveaxis(self.room[pairs], 2, 0)
        room = np.minimum(np.where(sides > 0, np.inf, below), np.where(sides < 0, np.inf, above))
        room = np.minimum(GRID.jointly_towards_bound * room, setting.max_step[pairs]) / self._usual
        growth = np.minimum(room, GRID.furthest_mixed) ** (1 / np.maximum(self._powers, 1))
        growth = np.where(self._powers > 0, growth, np.inf).min(axis=1)
        mixed = self._radius * np.where(np.isinf(growth), 1, growth)
        return np.append(setting.max_step**setting.step_power, mixed)

    @cached_property
    def min_step(self) -> Array:
        """The narrowest step. It is doubled where a one-sided stencil may take half a step."""
        setting, least = self.setting, self.setting.domain.least_step
        is_halved = np.isfinite(self.room[: setting.p]).any(axis=1) & (setting.degree == 2)
        growth = (least[setting.pairs] / self._usual) ** (1 / np.maximum(self._powers, 1))
        mixed = self._radius * (growth * (self._powers > 0)).max(axis=1)
        return np.append((least * (1 + is_halved)) ** setting.step_power, mixed)

    @cached_property
    def integer_stencils(self) -> tuple[Array, Array]:
        """The step and the side of the quotient that is an integer direction's target."""
        (below, above), side, degree = self.room.T, self.side, self.setting.degree
        roomier, room = np.where(above >= below, 1, -1), np.where(side > 0, above, below)
        has_room = np.where(side, room >= degree, np.minimum(below, above) >= 1)
        side = np.where(has_room, side, roomier)
        return np.where(self.is_mixed, self.max_step, np.where(side, degree, 1)), side

    @cached_property
    def integer_offsets(self) -> Array:
        """The ``(directions, 2)`` offsets of that quotient, with 0 for the other directions."""
        if not self.is_integer.any():
            return np.zeros(self.room.shape)
        offsets = self.offsets(np.arange(len(self.room)), *self.integer_stencils)
        return offsets * self.is_integer[:, None]

    def prior(self, axes: LengthPrior) -> LengthPrior:
        """Extend the axes' prior for the length to the mixed directions."""
        mixed = self.setting.population.for_pairs(self.size[self.setting.p :])
        return LengthPrior(axes.octaves, np.vstack([axes.mass, mixed]))

    def offsets(self, directions: Array, steps: Array, sides: Array) -> Array:
        """Return each stencil's ``(..., 2)`` offsets. The second may be 0, which is x itself."""
        is_halved = (self.setting.degree == 2) & ~self.is_mixed[directions]
        first = np.where(sides, sides * steps, steps)
        return np.stack([first, np.where(sides, is_halved * first / 2, -first)], axis=-1)

    def points(self, directions: Array, steps: Array, sides: Array) -> Array:
        """Return a run for each stencil, ``(stencils, evaluations, p)``. All or none are mixed."""
        setting, rows = self.setting, np.arange(len(directions))
        if setting.is_direct:
            return steps[:, None, None] ** (1 / setting.step_power)
        runs = np.tile(setting.domain.x, (len(directions), setting.run_sizes[directions[0]], 1))
        if not self.is_mixed[directions[0]]:
            runs[rows, :2, directions] += self.offsets(directions, steps, sides)
            return runs
        # A rectangle grows from its usual shape, and its corners are in the order ++, +-, -+, --.
        own = directions - setting.p
        steps = self._usual[own] * (steps / self._radius[own])[:, None] ** self._powers[own]
        sides = self.rectangle_sides[own]
        ends = np.stack([np.where(sides, sides * steps, steps), np.where(sides, 0, -steps)], axis=2)
        runs[rows, :, setting.pairs[own, 0]] += ends[:, 0, [0, 0, 1, 1]]
        runs[rows, :, setting.pairs[own, 1]] += ends[:, 1, [0, 1, 0, 1]]
        return runs

    @cached_property
    def _usual(self) -> Array:
        """The ``(m, 2)`` half-sides of each pair's usual rectangle, with 1 where there is none."""
        is_integer = self.setting.domain.is_whole[self.setting.pairs]
        return np.where(is_integer | np.isnan(self.rectangles), 1, self.rectangles)

    @cached_property
    def _radius(self) -> Array:
        """The r of each pair's usual rectangle."""
        return np.sqrt(self._usual / (1 + np.abs(self.rectangle_sides))).prod(axis=1)

    @cached_property
    def _powers(self) -> Array:
        """The power of r by which each side grows. An integer input's side stays at 1."""
        is_real = ~self.setting.domain.is_whole[self.setting.pairs]
        return is_real * 2 / np.maximum(is_real.sum(axis=1, keepdims=True), 1)
