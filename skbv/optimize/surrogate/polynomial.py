"""The terms of a local polynomial: a quadratic, and the few higher ones that would bias it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.optimize.surrogate.ellipsoid import Ellipsoid

# The terms of a group share a prior variance. The ellipsoid is shaped to make the function a round
# bowl, so SQUARES (of single inputs) and PRODUCTS hold only what it has yet to learn. Of all the
# cubics, only the part in SKEW biases a gradient taken from a round design; CUBES are of single
# inputs, and say which of them is to blame.
CONSTANT, LINEAR, BOWL, QUARTIC, SQUARES, SKEW, CUBES, PRODUCTS = range(8)

# With more inputs, all products cost too much time; and more still, too few rows fit in memory to
# determine the cubics.
_FEW_INPUTS, _MOST_FOR_PRODUCTS, _MOST_FOR_CUBICS = 20, 40, 200
_SECANTS = 3  # steps along which the curvature is learned, where not all products are


@dataclass(frozen=True)
class Polynomial:
    """If the ellipsoid may turn it has all products, or only those with the z in `secants`.

    The slopes at a step's two ends show those, as in a quasi-Newton method.
    """

    ellipsoid: Ellipsoid
    secants: Array | None = None  # orthonormal rows

    @classmethod
    def suited_to(cls, ellipsoid: Ellipsoid, n_rows: int, steps: Array) -> Polynomial:
        """`steps` lead to the earlier centres, newest first."""
        p = len(ellipsoid.matrix)
        has_rows = p <= _MOST_FOR_PRODUCTS and n_rows >= n_terms(p, ellipsoid.may_turn)
        if p <= _FEW_INPUTS or has_rows or not ellipsoid.may_turn:
            return cls(ellipsoid)
        return cls(ellipsoid, np.linalg.qr(ellipsoid.units(steps[:_SECANTS]).T)[0].T)

    @cached_property
    def groups(self) -> Array:
        parts = self._parts(np.zeros(len(self.ellipsoid.matrix)))
        return np.repeat(list(parts), [len(part) for part in parts.values()])

    def terms(self, moves: Array) -> Array:
        """``(..., terms)`` for ``(..., p)`` moves from the centre."""
        return np.concatenate(list(self._parts(moves).values()), axis=-1)

    def _parts(self, moves: Array) -> dict[int, Array]:
        z, u = self.ellipsoid.units(moves), moves / self.ellipsoid.widths
        p, square = z.shape[-1], np.mean(z * z, axis=-1, keepdims=True)
        parts = {CONSTANT: np.ones_like(square), LINEAR: z, BOWL: square}
        # With this QUARTIC, BOWL is the rise to radius 1, which is better known than the tip's.
        parts |= {QUARTIC: square * (square - 1), SQUARES: u * u - square}
        if p <= _MOST_FOR_CUBICS:
            parts[SKEW] = z * square
        if 1 < p <= _MOST_FOR_CUBICS:
            parts[CUBES] = u * u * u
        if self.secants is not None:
            parts[PRODUCTS] = np.tile(z, len(self.secants)) * (z @ self.secants.T).repeat(p, -1)
        elif self.ellipsoid.may_turn:
            crossed = [z[..., i, None] * z[..., i + 1 :] for i in range(p - 1)]
            parts[PRODUCTS] = np.concatenate([(z * z - square) / np.sqrt(2), *crossed], axis=-1)
        return parts

    def hessian(self, coefficients: Array) -> Array:
        """With respect to z."""
        p, groups = len(self.ellipsoid.matrix), self.groups
        squares = coefficients[groups == SQUARES]
        bowl = (coefficients[groups == BOWL][0] - squares.sum()) / p
        hessian = self.ellipsoid.axis_curvature(2 * squares)
        if not self.ellipsoid.may_turn:
            return hessian + 2 * bowl
        products, half = coefficients[groups == PRODUCTS], np.zeros((p, p))
        if self.secants is not None:
            half = products.reshape(-1, p).T @ self.secants
        else:
            half[np.triu_indices(p, 1)] = products[p:]
            np.fill_diagonal(half, (products[:p] - products[:p].mean()) / np.sqrt(2))
        return hessian + half + half.T + 2 * bowl * np.eye(p)


def n_terms(p: int, may_turn: bool) -> int:
    """The most that a polynomial in p inputs has."""
    products = p * (p + 1) // 2 if p <= _MOST_FOR_PRODUCTS else _SECANTS * p
    cubics = 2 * p * (p <= _MOST_FOR_CUBICS)
    return 3 + 2 * p + cubics + products * may_turn
