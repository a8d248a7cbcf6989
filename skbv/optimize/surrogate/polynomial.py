"""The terms of a local polynomial: a quadratic, and the few higher terms that would bias it.

With z the move in the ellipsoid's coordinates, u the move in widths and ``r2 = mean(z**2)``::

    CONSTANT  1                    LINEAR   z[i]               RADIAL    r2
    QUARTIC   r2 * (r2 - 1)        SQUARES  u[i]**2 - r2       PRODUCTS  z[i] * z[j]
    SKEW      z[i] * r2            CUBES    u[i]**3

The terms of a group share a prior variance. The ellipsoid is shaped to make the function round, so
SQUARES and PRODUCTS hold only what it has yet to learn. With this QUARTIC, RADIAL is the rise to
radius 1, which is better known than the curvature at the tip. Of all cubic terms only SKEW biases a
gradient from a round design; CUBES say which input is to blame.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.surrogate.ellipsoid import Ellipsoid, rms

CONSTANT, LINEAR, RADIAL, QUARTIC, SQUARES, SKEW, CUBES, PRODUCTS = range(8)


@dataclass(frozen=True)
class Polynomial:
    """Given `secants`, its only products are those with the move along each of them.

    The slopes at a step's two ends show those products, as in a quasi-Newton method.
    """

    ellipsoid: Ellipsoid
    secants: Array | None = None  # orthonormal rows, in z

    @classmethod
    def suited_to(cls, ellipsoid: Ellipsoid, n_rows: int, steps: Array) -> Polynomial:
        """The richest that the rows support. `steps` lead to the earlier centres, newest first."""
        p = len(ellipsoid.matrix)
        has_rows = p <= settings.MOST_FOR_PRODUCTS and n_rows >= n_terms(ellipsoid)
        if p <= settings.ALWAYS_ALL_PRODUCTS or has_rows or not ellipsoid.may_rotate:
            return cls(ellipsoid)
        return cls(ellipsoid, np.linalg.qr(ellipsoid.units(steps[: settings.N_SECANTS]).T)[0].T)

    @cached_property
    def groups(self) -> Array:
        """The group of each term."""
        parts = self._parts(self.ellipsoid.widths)
        return np.repeat(list(parts), [len(part) for part in parts.values()])

    def terms(self, moves: Array) -> Array:
        """``(..., terms)`` for ``(..., p)`` moves from the centre."""
        return np.concatenate([*self._parts(moves).values()], axis=-1)

    def _parts(self, moves: Array) -> dict[int, Array]:
        z = self.ellipsoid.units(moves)
        u = moves / self.ellipsoid.widths if self.ellipsoid.may_rotate else z
        p, r2 = z.shape[-1], rms(z)[..., None] ** 2
        parts = {
            CONSTANT: np.ones_like(r2),
            LINEAR: z,
            RADIAL: r2,
            QUARTIC: r2 * (r2 - 1),
            SQUARES: u * u - r2,
        }
        if p <= settings.MOST_FOR_CUBICS:
            parts[SKEW] = z * r2
        if 1 < p <= settings.MOST_FOR_CUBICS:
            parts[CUBES] = u * u * u
        if self.secants is not None:
            parts[PRODUCTS] = np.tile(z, len(self.secants)) * (z @ self.secants.T).repeat(p, -1)
        elif self.ellipsoid.may_rotate:
            crossed = [z[..., i, None] * z[..., i + 1 :] for i in range(p - 1)]
            parts[PRODUCTS] = np.concatenate([(z * z - r2) / np.sqrt(2), *crossed], axis=-1)
        return parts

    def hessian(self, coefficients: Array) -> Array:
        """That of the terms of second order, with respect to z."""
        p = len(self.ellipsoid.matrix)
        (radial,), squares, products = (
            coefficients[self.groups == group] for group in (RADIAL, SQUARES, PRODUCTS)
        )
        round_part = 2 * (radial - squares.sum()) / p
        hessian = self.ellipsoid.axis_curvature(2 * squares)
        if not self.ellipsoid.may_rotate:
            return hessian + round_part
        if self.secants is None:
            half = np.diag((products[:p] - products[:p].mean()) / np.sqrt(2))
            half[np.triu_indices(p, 1)] = products[p:]
        else:
            half = products.reshape(-1, p).T @ self.secants
        return hessian + half + half.T + round_part * np.eye(p)


def n_terms(ellipsoid: Ellipsoid) -> int:
    """The most that a polynomial on this ellipsoid has."""
    p = len(ellipsoid.matrix)
    products = p * (p + 1) // 2 if p <= settings.MOST_FOR_PRODUCTS else settings.N_SECANTS * p
    cubics = 2 * p * (p <= settings.MOST_FOR_CUBICS)
    return 3 + 2 * p + cubics + products * ellipsoid.may_rotate
