"""The constraints that are known exactly, and the nearest points that meet them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize.surrogate.ellipsoid import Ellipsoid, dense
from skbv.optimize.surrogate.figures import DIFFERENCE_STEP

MOST_ITERATIONS = 50  # of any search that runs no simulation


@dataclass(frozen=True)
class Region:
    """An inequality holds where its excess is at most 0, and an equality where it is 0."""

    excess: Callable[[Array], Array]  # from (n, inputs) to (n, rows); NaN where it is undefined
    is_equality: Array
    is_hard: Array  # the simulator must not be run beyond it
    tolerance: Array  # of an equality. A point that is moved ends this far inside an inequality

    @classmethod
    def everywhere(cls) -> Region:
        return cls(
            lambda x: np.empty((len(x), 0)), np.empty(0, bool), np.empty(0, bool), np.empty(0)
        )

    def __len__(self) -> int:
        return len(self.is_hard)

    def violations(self, excess: Array) -> Array:
        sizes = np.where(self.is_equality, np.abs(excess) - self.tolerance, excess)
        return np.nan_to_num(sizes, nan=np.inf).clip(0)

    def allows(self, points: Array, rows: Array | slice = slice(None)) -> Array:
        return self.violations(self.excess(points))[:, rows].sum(axis=1) == 0

    def jacobian(self, x: Array, domain: Domain, widths: Array) -> Array:
        """``(rows, inputs)``, by differences within the bounds."""
        steps = np.diag(DIFFERENCE_STEP * (widths + DIFFERENCE_STEP * np.abs(x)))
        up, down = (x + steps).clip(max=domain.high), (x - steps).clip(domain.low)
        slopes = (self.excess(up) - self.excess(down)).T / (up - down).diagonal()
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    def curvature(self, prices: Array, x: Array, domain: Domain, ellipsoid: Ellipsoid) -> Array:
        """The Hessian in z of the priced excess."""
        widths, matrix = ellipsoid.widths, dense(ellipsoid.matrix)
        steps = np.minimum(widths, DIFFERENCE_STEP**0.5 * (widths + np.abs(x)))
        # From a point clear of the bounds, where a one-sided slope would pass for a bend.
        x = x.clip(domain.low + steps / 2, domain.high - steps / 2)
        moves = np.diag(steps / 4)
        slopes = [
            prices @ (self.jacobian(x + m, domain, widths) - self.jacobian(x - m, domain, widths))
            for m in moves
        ]
        half = matrix.T @ (np.array(slopes) / steps[:, None]) @ matrix
        return ellipsoid.curvature(half + half.T)

    def projected(self, x: Array, box: Domain, ellipsoid: Ellipsoid) -> Array | None:
        """A feasible point near x, by Newton's method. Whole numbers stay as they are."""
        held = holding(box, box.is_whole, x)
        for _ in range(MOST_ITERATIONS):
            excess = self.excess(x[None])[0]
            if not self.violations(excess).any():
                return x
            jacobian, equal = self.jacobian(x, box, ellipsoid.widths), self.is_equality
            rows = np.vstack([jacobian, -jacobian[equal]])
            room = np.append(self.tolerance * np.where(equal, 0.5, -1) - excess, excess[equal])
            if (moved := _least_move(x, rows, room, held, ellipsoid)) is None:
                break
            x = moved
        return None

    def pulled_in(
        self, points: Array, domain: Domain, ellipsoid: Ellipsoid, rng: np.random.Generator
    ) -> Array:
        """Points around the domain's own, each moved to just inside the hard inequalities."""
        x, whole, hard = domain.x, domain.is_whole, self.is_hard
        distinct, copies = np.unique(points.reshape(-1, len(x)), axis=0, return_inverse=True)
        outside = np.flatnonzero(~self.allows(distinct, hard))
        jacobian = self.jacobian(x, domain, ellipsoid.widths)[hard] if len(outside) else np.empty(0)
        for attempt in range(MOST_ITERATIONS):
            if not len(outside):
                break
            for i, excess in zip(outside, self.excess(distinct[outside])[:, hard]):
                # A random overshoot keeps the points from piling up, or from rounding back.
                overshoot = excess.clip(0) * rng.random() * (attempt + 1) / 4
                box = holding(domain, whole & (attempt % 2 > 0), distinct[i])
                room = -excess - overshoot - self.tolerance[hard]
                moved = _least_move(distinct[i], jacobian, room, box, ellipsoid)
                if moved is None or attempt % 4 == 3:
                    moved = x + (distinct[i] - x) * rng.uniform(0.5, 1)
                distinct[i] = np.where(whole, np.round(moved), moved)
            outside = outside[~self.allows(distinct[outside], hard)]
        distinct[outside] = x
        return distinct[copies.ravel()].reshape(points.shape)


def holding(box: Domain, inputs: Array, x: Array) -> Domain:
    """With these inputs fixed as they are in x."""
    return replace(box, low=np.where(inputs, x, box.low), high=np.where(inputs, x, box.high))


def with_bounds(
    rows: Array, room: Array, x: Array, box: Domain, basis: Array
) -> tuple[Array, Array]:
    """``rows @ y <= room`` with the box added, for a move of ``basis @ y``. Rows get length 1."""
    rows, room = np.vstack([rows, basis, -basis]), np.concatenate([room, box.high - x, x - box.low])
    norms = np.hypot.reduce(rows, axis=1, initial=0)
    kept = (norms > 0) & (room != np.inf)
    return rows[kept] / norms[kept, None], room[kept] / norms[kept]


def _least_move(
    x: Array, rows: Array, room: Array, box: Domain, ellipsoid: Ellipsoid
) -> Array | None:
    """Where the shortest move with ``rows @ move <= room`` ends (Lawson and Hanson's LDP)."""
    basis = ellipsoid.section(box.low < box.high)
    rows, room = with_bounds(rows @ basis, room, x, box, basis)
    if not (size := -room.min(initial=0)) > 0:
        return None
    matrix = -np.vstack([rows.T, room / size]) / np.hypot(1, room / size)
    target = np.eye(len(matrix))[-1]
    residual = matrix @ optimize.lsq_linear(matrix, target, (0, np.inf), method="bvls").x - target
    if residual[-1] > -(DIFFERENCE_STEP**2):  # the rows contradict each other
        return None
    return (x - size * basis @ residual[:-1] / residual[-1]).clip(box.low, box.high)
