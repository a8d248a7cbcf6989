"""The lines along which a noise-free function is differentiated, and the points on those lines.

The method of this package, the *ladder*, extrapolates difference quotients from a geometric
sequence of steps. It handles m points at once, which are the *rows* of x. A *direction* is a line
through one row, along one input or, for a mixed entry of a Hessian, along two. `Directions` holds
those of all rows in one flat list, with the limits on their steps.

The ladder's algorithms are generators of the type `Work`, which yield the points that they need and
are sent the values. So each algorithm reads in order, although its evaluations take several rounds.

Shapes are written with m rows, p inputs, k outputs, n directions, r steps and e evaluations.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import LADDER, LENGTH
from skbv.inputs.domain import Domain
from skbv.stats.limits import EPS, SINGLE_EPS, TOWARDS_BOUND
from skbv.strategies import Strategy


class Moves(NamedTuple):
    """A list of e points, each a row of x with one input moved, or two for a mixed entry."""

    row: Array  # (e,), the index of each point's row, in rising order
    inputs: Array  # (1 or 2, e), the inputs that are moved
    offsets: Array  # (1 or 2, e), what is added to those inputs

    def take(self, which: Array | slice) -> Moves:
        return Moves(*(part[..., which] for part in self))

    def points(self, x: Array) -> Array:
        """Return the ``(e, p)`` points, given the ``(m, p)`` rows."""
        points = x.take(self.row, axis=0)
        starts = np.arange(0, points.size, x.shape[1])
        for inputs, offsets in zip(self.inputs, self.offsets):
            points.ravel()[starts + inputs] += offsets
        return points


Result = TypeVar("Result")
# A part of the ladder's work. It yields the moves that it needs and is sent their (e, k) values.
Work: TypeAlias = Generator[Moves, Array, Result]


class Directions(NamedTuple):
    """The n lines ``x[row] + t * vector``, with the values of the k outputs at t = 0.

    Distances are in units of t, and arrays are ``(n,)`` unless a comment says otherwise.
    """

    row: Array
    inputs: Array  # (1 or 2, n), the inputs that move
    vector: Array  # (1 or 2, n), how far they move for each unit of t
    origin: Array  # the input's value, whose last digit limits the steps; 0 if two inputs move
    size: Array  # a guess at the distance over which the function bends
    least: Array  # the narrowest step allowed
    above: Array  # the widest step allowed upwards
    below: Array  # the widest step allowed downwards
    at_x: Array  # (k, n), the value at x
    magnitude: Array  # (k, n), the size of the numbers whose rounding error is in every value

    @classmethod
    def along_axes(cls, domain: Domain, strategy: Strategy, at_x: Array) -> Directions:
        """Return a direction for each input of each row in ``domain.x``, except missing values.

        `at_x` holds the ``(k, m)`` values at the rows.
        """
        x, side, is_integer = domain.x, strategy.side, domain.is_whole
        # The reach is the furthest that an input may move. It is cut by one unit in the last place,
        # so that rounding cannot take a point past it.
        reach = domain.reach_for(strategy.derivative)
        reach = reach - np.spacing(np.abs(x) + reach) * ~is_integer
        share = np.where(is_integer, 1, TOWARDS_BOUND)
        above = np.minimum(share * (domain.high - x), reach)
        below = np.minimum(share * (x - domain.low), reach)
        # The size is the user's `x_scale`, or else the spread of the input's column, or else
        # abs(x), or 1 if x is 0.
        size = np.where(np.abs(x) > LENGTH.negligible, np.abs(x), 1)
        for hint in (domain.start.spread, domain.x_scale):
            size = size if hint is None else np.where(hint > 0, hint, size)
        size = np.clip(size, LADDER.least_size * reach, reach)
        least = np.maximum(LADDER.least_ulps * np.spacing(np.abs(x)), LADDER.deepest * size)
        # A one-sided difference also evaluates at half its step, and that must respect `min_step`.
        least = np.maximum(least, 2 * domain.least_step)
        # A one-sided strategy turns round only where a bound leaves it no room.
        ahead, behind = (above, below) if side > 0 else (below, above)
        if side:
            is_open = ahead >= np.where(is_integer, 1, np.minimum(LADDER.near * size, behind))
            behind *= ~is_open
            ahead *= is_open
        row, inputs = np.nonzero(~np.isnan(x))
        x, size, least, above, below = (
            part[row, inputs] for part in (x, size, least, above, below)
        )
        at_x, vector = at_x[:, row], np.ones((1, len(row)))
        return cls(row, inputs[None], vector, x, size, least, above, below, at_x, np.abs(at_x))

    def diagonals(self, pairs: Array, lengths: Array, slopes: Array) -> Directions:
        """Return the directions that move two inputs at once, for the mixed entries of a Hessian.

        `pairs` holds ``(2, n)`` indices into these axes. At t = 1 each input has moved by its entry
        of `lengths`, towards the side on which it has more room. `slopes` holds the outputs' slopes
        along the axes, which say how much the rounding of the inputs moves the values.
        """
        is_up, first, length = self.above[pairs] >= self.below[pairs], pairs[0], lengths[pairs]
        rooms = np.sort([self.below[pairs], self.above[pairs]], axis=0)
        below, above = (rooms / length).min(axis=1)
        moved = np.abs(self.origin * slopes)[:, pairs].sum(axis=1)
        return Directions(
            row=self.row[first],
            inputs=self.inputs[0, pairs],
            vector=np.where(is_up, length, -length),
            origin=np.zeros(len(first)),
            size=np.ones(len(first)),
            least=(self.least[pairs] / length).max(axis=0),
            above=above,
            below=below,
            at_x=self.at_x[:, first],
            magnitude=self.magnitude[:, first] + moved,
        )

    def take(self, which: Array) -> Directions:
        return Directions(*(part[..., which] for part in self))

    @property
    def widest(self) -> Array:
        return np.maximum(self.above, self.below)

    def stencils(self, steps: Array) -> Array:
        """Return the ``(r, 2, n)`` offsets at which to evaluate, for ``(r, n)`` steps.

        For a step h they are ``(h, -h)`` if both fit, and otherwise ``(h, h / 2)`` on the side with
        more room. They are rounded as adding them to x would round them, so that quotients divide
        by the true distance.
        """
        is_central = steps <= np.minimum(self.above, self.below)
        first = np.where(is_central | (self.above >= self.below), steps, -steps)
        offsets = np.stack([first, np.where(is_central, -steps, first / 2)], axis=1)
        return (self.origin + offsets) - self.origin

    def moves(self, direction: Array, offsets: Array) -> Moves:
        """Return the points at these offsets along these directions."""
        return Moves(
            self.row[direction], self.inputs[:, direction], self.vector[:, direction] * offsets
        )

    def rises(self, offsets: Array) -> Work[Array]:
        """Evaluate ``f(x + t) - f(x)`` at ``(..., n)`` offsets t, and return ``(..., k, n)``.

        An offset of NaN is skipped, and gives NaN.
        """
        by_direction = offsets.reshape(-1, offsets.shape[-1]).T
        is_wanted = ~np.isnan(by_direction)
        direction = np.arange(len(by_direction)).repeat(is_wanted.sum(axis=1))
        found = yield self.moves(direction, by_direction[is_wanted])
        values = np.full((len(self.at_x), by_direction.size), np.nan)
        values[:, is_wanted.ravel()] = found.T
        by_offset = values.reshape(len(values), *by_direction.shape).transpose(2, 0, 1)
        rises = np.subtract(by_offset, self.at_x, order="C")
        return rises.reshape(*offsets.shape[:-1], *self.at_x.shape)


def is_single_precision(values: Array) -> Array:
    """Return whether each value could have come from a float32 model.

    Integers do not qualify, since they are taken to be counts.
    """
    with np.errstate(over="ignore"):
        return (values.astype(np.float32) == values) & (values % 1 != 0)


def differ(values: Array, others: Array, magnitude: Array) -> Array:
    """Return where two arrays differ by more than the rounding of numbers of this `magnitude`.

    Exact equality would be too strict. The last digits of a matrix product depend on a point's
    place in the batch, and that must not be taken for noise.
    """
    is_single = is_single_precision(values) & is_single_precision(others)
    slack = np.where(is_single, LADDER.single_precision * SINGLE_EPS, LADDER.rounding * EPS)
    return np.abs(values - others) > slack * magnitude
