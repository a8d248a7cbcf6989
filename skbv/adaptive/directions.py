"""The geometry of the finite differences at one point: where a run evaluates, for any step.

A *direction* is a path through x along which one entry of the gradient or Hessian is an ordinary
derivative at 0. So one model of a function of a single variable serves for all entries. `Setting`
holds the fixed facts of the problem. `Directions` gives each direction's limits, and turns a step
into the points of a *run*, the few evaluations that give one difference quotient.

The axes of the p inputs come first. A Hessian adds a *mixed* direction for each of the m pairs of
inputs, whose runs evaluate the four corners of a rectangle. The step along such a direction is the
*radius* r, the geometric mean of the rectangle's half-sides. With + and - for the upper and the
lower value of each input, and H for the mixed derivative,

    (f(++) - f(+-) - f(-+) + f(--)) / 8 = H r² / 2 + terms of higher order.

So H is a second derivative in r, like any other. Each pair has a *usual* rectangle, which is chosen
from the steps that suit its two axes, and other radii scale that up or down.

A `Direct` oracle returns an estimate whose bias is of the order ``delta ** q1``. It has one
direction, with the variable ``s = delta ** q1``. The limit of the estimate as delta goes to 0 is
then the slope at 0 of ``s * oracle(delta)``.

The *side* of a run is 0 if it is central, 1 if it lies above x and -1 if it lies below.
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
    # This says whether all outputs have a say in the steps. Otherwise only a few of many do.
    steers_by_all_outputs: bool = False

    @property
    def p(self) -> int:
        return len(self.domain.x)

    @cached_property
    def max_step(self) -> Array:
        """Each input's widest step."""
        return self.domain.reach_for(self.degree)

    @property
    def is_direct(self) -> bool:
        return isinstance(self.strategy, Direct)

    @property
    def degree(self) -> int:
        """The degree of the derivative along each direction: 1 or 2."""
        return 1 if self.is_direct else self.strategy.derivative

    @property
    def step_power(self) -> float:
        """The power that takes a step to the direction's variable: q1 if `Direct`, else 1."""
        return self.strategy.q1 if self.is_direct else 1.0

    @cached_property
    def pairs(self) -> Array:
        """The ``(m, 2)`` indices of the two inputs of each mixed direction."""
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
        """The direction of each entry of the result. A Hessian's are in `np.triu_indices` order."""
        return self.numbers[np.triu_indices(self.p)] if len(self.pairs) else np.arange(self.p)

    @cached_property
    def run_sizes(self) -> Array:
        """The evaluations in one run along each direction."""
        along_axis = 1 if self.is_direct else self.degree + 1
        return np.repeat([along_axis, CORNERS], [self.p, len(self.pairs)])

    @cached_property
    def population(self) -> Population:
        """The prior for the length over which the function bends along each input.

        The user's `x_scale` is a hint for it. Where there is none, a step that was found at other
        points serves as the hint.
        """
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
    """The geometry of the p axes and the m mixed directions. Properties have an entry for each."""

    setting: Setting
    # These are (m, 2). They hold the step of each input in a pair's usual rectangle, which is NaN
    # until that has been chosen, and the side to which the input moves.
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
        """A guess at the length over which the function bends, before any run along a direction.

        For an axis it comes from the input's hint or magnitude. For a mixed direction it is three
        times the radius of the usual rectangle.
        """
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
        """The ``(directions, 2)`` distances to the bounds below and above.

        A mixed direction respects the bounds through `max_step`, so its room is infinite, except
        that a one-sided rectangle has none below.
        """
        domain, is_shifted = self.setting.domain, self.rectangle_sides.any(axis=1, keepdims=True)
        mixed = np.where(is_shifted, [0, np.inf], np.inf)
        return np.vstack([np.column_stack([domain.x - domain.low, domain.high - domain.x]), mixed])

    @cached_property
    def side(self) -> Array:
        """The preferred side of each direction. A mixed one has 1 if either input is one-sided."""
        setting = self.setting
        return np.append([setting.strategy.side] * setting.p, self.rectangle_sides.any(axis=1))

    @cached_property
    def max_step(self) -> Array:
        """The widest step. A rectangle may grow until either of its inputs meets a limit."""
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
        """The narrowest step that the user's `min_step` allows.

        It is doubled for a second derivative along an input with a bound, since a one-sided second
        difference also evaluates at half its step.
        """
        setting, least = self.setting, self.setting.domain.least_step
        is_halved = np.isfinite(self.room[: setting.p]).any(axis=1) & (setting.degree == 2)
        growth = (least[setting.pairs] / self._usual) ** (1 / np.maximum(self._powers, 1))
        mixed = self._radius * (growth * (self._powers > 0)).max(axis=1)
        return np.append((least * (1 + is_halved)) ** setting.step_power, mixed)

    @cached_property
    def integer_stencils(self) -> tuple[Array, Array]:
        """The step and the side of the quotient that is reported for an integer direction.

        An integer input has no derivative, so the estimand is its narrowest difference quotient.
        That is on the strategy's side if there is room, and otherwise on the side with more room.
        """
        (below, above), side, degree = self.room.T, self.side, self.setting.degree
        roomier, room = np.where(above >= below, 1, -1), np.where(side > 0, above, below)
        has_room = np.where(side, room >= degree, np.minimum(below, above) >= 1)
        side = np.where(has_room, side, roomier)
        return np.where(self.is_mixed, self.max_step, np.where(side, degree, 1)), side

    @cached_property
    def integer_offsets(self) -> Array:
        """The ``(directions, 2)`` offsets of `integer_stencils`, with 0 for real directions."""
        if not self.is_integer.any():
            return np.zeros(self.room.shape)
        offsets = self.offsets(np.arange(len(self.room)), *self.integer_stencils)
        return offsets * self.is_integer[:, None]

    def prior(self, axes: LengthPrior) -> LengthPrior:
        """Extend the axes' prior for the length scale to the mixed directions."""
        mixed = self.setting.population.for_pairs(self.size[self.setting.p :])
        return LengthPrior(axes.octaves, np.vstack([axes.mass, mixed]))

    def offsets(self, directions: Array, steps: Array, sides: Array) -> Array:
        """Return the ``(..., 2)`` offsets along the directions, for these steps and sides.

        For a step h they are ``(h, -h)`` if it is central. Above x they are ``(h, 0)``, where 0 is
        x itself, or ``(h, h / 2)`` for a second derivative along an axis. Below x the signs are
        reversed.
        """
        is_halved = (self.setting.degree == 2) & ~self.is_mixed[directions]
        first = np.where(sides, sides * steps, steps)
        return np.stack([first, np.where(sides, is_halved * first / 2, -first)], axis=-1)

    def points(self, directions: Array, steps: Array, sides: Array) -> Array:
        """Return the points of one run for each step, as ``(runs, evaluations, p)``.

        The `directions` must be all axes or all mixed, since the two kinds of run differ in size.
        """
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
        """The ``(m, 2)`` steps of the inputs in each pair's usual rectangle.

        They are 1 for an integer input, and for a pair that has no rectangle yet.
        """
        is_integer = self.setting.domain.is_whole[self.setting.pairs]
        return np.where(is_integer | np.isnan(self.rectangles), 1, self.rectangles)

    @cached_property
    def _radius(self) -> Array:
        """The radius of each pair's usual rectangle. A one-sided step spans a whole side."""
        return np.sqrt(self._usual / (1 + np.abs(self.rectangle_sides))).prod(axis=1)

    @cached_property
    def _powers(self) -> Array:
        """The ``(m, 2)`` powers of the radius to which the two inputs' steps are proportional.

        They are 1 for two real inputs. An integer input's step stays at 1, so its power is 0, and
        that of a real input beside it is 2.
        """
        is_real = ~self.setting.domain.is_whole[self.setting.pairs]
        return is_real * 2 / np.maximum(is_real.sum(axis=1, keepdims=True), 1)
