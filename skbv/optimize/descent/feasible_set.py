"""The constraints that can be computed without simulation, and the projection of points on them.

The optimizer uses `FeasibleSet` to test points, to make the end of a step feasible, and to keep
sampled points out of places where the simulator must not run.

Each *row* is one scalar constraint on the p inputs, ``excess(x) <= 0`` or ``excess(x) = 0``. A
point is moved onto the set by Newton's method, where each iteration takes the shortest move that
meets the linearized rows. That is Lawson and Hanson's least-distance problem (Solving Least Squares
Problems, ch. 23). A move is written ``M z``, where M is the matrix of the ellipsoid that the
optimizer samples, and its length is that of z. A *box* is a `Domain`, which holds a point x and the
bounds on the inputs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize import settings
from skbv.optimize.differences import linearize
from skbv.optimize.surrogate.ellipsoid import Ellipsoid
from skbv.optimize.surrogate.matrices import dense, independent, lengths


@dataclass(frozen=True)
class FeasibleSet:
    """The points that meet some scalar constraints. Each array has an entry for each row."""

    excess: Callable[[Array], Array]  # from (n, inputs) to (n, rows); NaN where it is undefined
    is_equality: Array
    is_hard: Array  # The simulator must not be run beyond these rows.
    # An equality counts as met within this tolerance. A projected point aims this far inside an
    # inequality.
    tolerance: Array

    @classmethod
    def everywhere(cls) -> FeasibleSet:
        """Return the set that has no rows."""
        no_rows = np.empty(0, bool)
        return cls(lambda x: x[:, :0], no_rows, no_rows, np.empty(0))

    def __len__(self) -> int:
        return len(self.is_hard)

    def violations(self, points: Array) -> Array:
        """Return how far each point breaks each row, ``(n, rows)``. It is 0 where one is met."""
        excess = self.excess(points)
        sizes = np.where(self.is_equality, np.abs(excess) - self.tolerance, excess)
        return np.nan_to_num(sizes, nan=np.inf).clip(0)

    def allows(self, points: Array, rows: Array | slice = slice(None)) -> Array:
        """Return a mask of the ``(n, p)`` points that meet these rows."""
        return self.violations(points)[:, rows].sum(axis=1) == 0

    def linearize(self, x: Array, box: Domain, widths: Array) -> tuple[Array, Array]:
        """Return the excess at x and its ``(rows, p)`` Jacobian, from differences within the box.

        `widths` gives the scale of each input, which sets the step of its difference.
        """
        steps = settings.DIFFERENCE_STEP * (widths + settings.DIFFERENCE_STEP * np.abs(x))
        return linearize(self.excess, x, steps, box.low, box.high)

    def curvature(self, multipliers: Array, x: Array, box: Domain, ellipsoid: Ellipsoid) -> Array:
        """Return the Hessian of ``multipliers @ excess`` at x, with respect to z."""
        widths, matrix = ellipsoid.widths, dense(ellipsoid.matrix)

        def slopes(points: Array) -> Array:
            """Return the ``(n, p)`` gradients at the points."""
            return np.array([multipliers @ self.linearize(one, box, widths)[1] for one in points])

        clearance = np.minimum(widths, settings.DIFFERENCE_STEP**0.5 * (widths + np.abs(x))) / 2
        # The point is kept clear of the bounds, where a one-sided difference would pass for
        # curvature.
        _, hessian = linearize(
            slopes, x.clip(box.low + clearance, box.high - clearance), clearance / 2
        )
        return ellipsoid.in_own_form(matrix.T @ (hessian + hessian.T) @ matrix / 2)

    def projected(self, x: Array, box: Domain, ellipsoid: Ellipsoid) -> Array | None:
        """Return a feasible point near x, or None if none is found. Integer inputs do not move."""
        held = holding(box, box.is_whole, x)
        basis = ellipsoid.section(held.low < held.high)
        for _ in range(settings.MOST_ITERATIONS):
            if self.allows(x[None]).all():
                return x
            excess, jacobian = self.linearize(x, box, ellipsoid.widths)
            # An equality that follows from the others would contradict them by its rounding.
            equal = independent(jacobian @ basis * self.is_equality[:, None])
            kept = equal | ~self.is_equality
            # An equality becomes two inequalities, which hold its excess between 0 and half its
            # tolerance.
            rows = np.vstack([jacobian[kept], -jacobian[equal]])
            target = self.tolerance * np.where(equal, 0.5, -1)
            room = np.append((target - excess)[kept], excess[equal])
            if (moved := _least_move(x, rows, room, held, ellipsoid)) is None:
                break
            x = moved
        return None

    def pulled_in(
        self, points: Array, box: Domain, ellipsoid: Ellipsoid, rng: np.random.Generator
    ) -> Array:
        """Return the ``(..., p)`` points, with any that break a row in `is_hard` moved just inside.

        The points lie around the centre ``box.x``, which is feasible, and at which the rows are
        linearized. Rounding or curvature may leave a point outside, so there are several attempts.
        Every second attempt leaves the integers alone, and every fourth moves towards the centre. A
        point that is still outside after the last attempt is replaced by the centre.
        """
        x, is_integer, hard = box.x, box.is_whole, self.is_hard
        distinct, copies = np.unique(points.reshape(-1, len(x)), axis=0, return_inverse=True)
        outside = np.flatnonzero(~self.allows(distinct, hard))
        jacobian = self.linearize(x, box, ellipsoid.widths)[1][hard]
        for attempt in range(settings.MOST_ITERATIONS):
            if not len(outside):
                break
            for i, excess in zip(outside, self.excess(distinct[outside])[:, hard]):
                # A random overshoot keeps the points from piling up, or from rounding back.
                overshoot = excess.clip(0) * rng.random() * (attempt + 1) / 4
                room, point = -excess - overshoot - self.tolerance[hard], distinct[i]
                held = holding(box, is_integer & (attempt % 2 > 0), point)
                moved = _least_move(point, jacobian, room, held, ellipsoid)
                if moved is None or attempt % 4 == 3:  # The centre, at least, is feasible.
                    moved = x + (point - x) * rng.uniform(0.5, 1)
                distinct[i] = np.where(is_integer, moved.round(), moved)
            outside = outside[~self.allows(distinct[outside], hard)]
        distinct[outside] = x
        return distinct[copies.ravel()].reshape(points.shape)


def holding(box: Domain, inputs: Array, x: Array) -> Domain:
    """Return the box with the marked inputs fixed as they are in x."""
    low, high = np.where(inputs, x, [box.low, box.high])
    return replace(box, low=low, high=high)


def with_bounds(
    rows: Array, room: Array, x: Array, box: Domain, basis: Array
) -> tuple[Array, Array]:
    """Return the system ``rows @ y <= room``, extended to keep ``x + basis @ y`` in the box.

    The result is the new `rows` and `room`. All the rows are scaled to length 1, and those that
    limit nothing are left out.
    """
    rows, room = np.vstack([rows, basis, -basis]), np.concatenate([room, box.high - x, x - box.low])
    norms = lengths(rows)
    kept = (norms > 0) & (room != np.inf)
    return rows[kept] / norms[kept, None], room[kept] / norms[kept]


def _least_move(
    x: Array, rows: Array, room: Array, box: Domain, ellipsoid: Ellipsoid
) -> Array | None:
    """Return the end of the shortest move from x, within the box, with ``rows @ move <= room``.

    The result is None if x meets the rows already, or if they contradict each other. The problem is
    solved through its dual, which is non-negative least squares with one unknown for each row. The
    move is then proportional to the residual of that fit.
    """
    basis = ellipsoid.section(box.low < box.high)
    rows, room = with_bounds(rows @ basis, room, x, box, basis)
    if not (size := -room.min(initial=0)) > 0:
        return None
    matrix = -np.vstack([rows.T, room / size]) / np.hypot(1, room / size)
    target = np.eye(len(matrix))[-1]
    residual = matrix @ optimize.lsq_linear(matrix, target, (0, np.inf), "bvls").x - target
    if residual[-1] > -(settings.DIFFERENCE_STEP**2):  # The rows contradict each other.
        return None
    return (x - size * basis @ residual[:-1] / residual[-1]).clip(box.low, box.high)
