"""Strategies that move one input at a time.

Each divides by the distance between its points as stored, so rounding in ``x + step`` cancels.
"""

import itertools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skbv._typing import Array
from skbv.strategies._base import Strategy


@dataclass(frozen=True)
class Central(Strategy):
    """``(f(x + h) - f(x - h)) / 2h`` for each input: 2p evaluations a run."""

    def run_size(self, p: int) -> int:
        return 2 * p

    def points(self, x: Array, steps: Array, sides: Array, rng: np.random.Generator) -> Array:
        moves = [steps * (sides >= 0), -steps * (sides <= 0)] if sides.any() else [steps, -steps]
        return along_axes(x, moves, centre=False)

    def quotients(
        self, x: Array, steps: Array, sides: Array, points: Array, values: Array
    ) -> Array:
        (upper, at_upper), (lower, at_lower) = (_moved(points, values, block) for block in (0, 1))
        return np.subtract(at_upper, at_lower, order="F") / np.subtract(upper, lower, order="F")


@dataclass(frozen=True)
class Forward(Strategy):
    """``(f(x + h) - f(x)) / h`` for each input: p + 1 evaluations a run."""

    q1 = 1
    side: ClassVar[int] = 1

    def run_size(self, p: int) -> int:
        return p + 1

    def points(self, x: Array, steps: Array, sides: Array, rng: np.random.Generator) -> Array:
        return along_axes(x, [steps * sides], centre=True)

    def quotients(
        self, x: Array, steps: Array, sides: Array, points: Array, values: Array
    ) -> Array:
        return secants(points, values, 0)[1]


@dataclass(frozen=True)
class Backward(Forward):
    """``(f(x) - f(x - h)) / h`` for each input: p + 1 evaluations a run."""

    side: ClassVar[int] = -1


@dataclass(frozen=True)
class Second(Strategy):
    """``(f(x + h) - 2 f(x) + f(x - h)) / h²``, the Hessian's diagonal: 2p + 1 evaluations a run."""

    q2 = 2
    derivative: ClassVar[int] = 2

    def run_size(self, p: int) -> int:
        return 2 * p + 1

    def points(self, x: Array, steps: Array, sides: Array, rng: np.random.Generator) -> Array:
        first, second = np.where(sides, sides, 1), np.where(sides, sides / 2, -1)
        return along_axes(x, [steps * first, steps * second], centre=True)

    def quotients(
        self, x: Array, steps: Array, sides: Array, points: Array, values: Array
    ) -> Array:
        (a, slope_a), (b, slope_b) = (secants(points, values, block) for block in (0, 1))
        return 2 * (slope_a - slope_b) / (a - b)


@dataclass(frozen=True)
class Hessian(Second):
    """Every second derivative, as a symmetric ``(p, p)`` matrix: 2p² + 1 evaluations a run.

    The diagonal is that of `Second`. A mixed derivative comes from the four corners ``(±h, ±k)``.
    `quotients` has the p (p + 1) / 2 entries of ``np.triu_indices(p)`` on its last axis.
    """

    def run_size(self, p: int) -> int:
        return 2 * p * p + 1

    def first_order(self, sides: Array) -> Array:
        # A one-sided input biases its mixed derivatives with every other.
        return np.full(len(sides), sides.any())

    def points(self, x: Array, steps: Array, sides: Array, rng: np.random.Generator) -> Array:
        first, second = np.triu_indices(len(x), 1)
        pairs, ends = np.arange(len(first)), (steps * (sides >= 0), -steps * (sides <= 0))
        corners = np.tile(x, (len(steps), 4, len(pairs), 1))
        for corner, (one, other) in enumerate(itertools.product(ends, repeat=2)):
            corners[:, corner, pairs, first] += one[:, first]
            corners[:, corner, pairs, second] += other[:, second]
        corners = corners.reshape(len(steps), -1, len(x))
        return np.concatenate([super().points(x, steps, sides, rng), corners], axis=1)

    def quotients(
        self, x: Array, steps: Array, sides: Array, points: Array, values: Array
    ) -> Array:
        (n, _, k), p = values.shape, len(x)
        first, second = np.triu_indices(p, 1)
        pairs, axes = np.arange(len(first)), 2 * p + 1
        corners = points[:, axes:].reshape(n, 4, len(pairs), p)
        widths = [corners[:, 0, pairs, i] - corners[:, 3, pairs, i] for i in (first, second)]
        at = values[:, axes:].reshape(n, 4, len(pairs), k).transpose(1, 0, 3, 2)
        entries, on_diagonal = np.empty((n, k, p + len(pairs))), np.equal(*np.triu_indices(p))
        entries[..., ~on_diagonal] = ((at[0] - at[1]) - (at[2] - at[3])) / np.prod(widths, 0)[
            :, None
        ]
        entries[..., on_diagonal] = super().quotients(
            x, steps, sides, points[:, :axes], values[:, :axes]
        )
        return entries


def along_axes(x: Array, moves: list[Array], *, centre: bool) -> Array:
    """A block of p points for each ``(n, p)`` move, then perhaps ``x`` itself."""
    n, p = moves[0].shape
    size = len(moves) * p + centre
    points = np.tile(x, size)[None].repeat(n, axis=0)
    for block, move in enumerate(moves):
        diagonal = points[:, block * p * p : (block + 1) * p * p : p + 1]
        np.add(diagonal, move, out=diagonal, order="F" if n > p else "C")
    return points.reshape(n, size, p)


def _moved(points: Array, values: Array, block: int) -> tuple[Array, Array]:
    """Where one block put each input, ``(n, 1, p)``, and the values there, ``(n, k, p)``."""
    p = points.shape[2]
    rows = slice(block * p, (block + 1) * p)
    return points[:, rows].diagonal(axis1=1, axis2=2)[:, None], values[:, rows].swapaxes(1, 2)


def secants(points: Array, values: Array, block: int) -> tuple[Array, Array]:
    """From the last point, which is ``x`` as it was run."""
    position, value = _moved(points, values, block)
    distance = position - points[:, -1:]
    return distance, (value - values[:, -1, :, None]) / distance
