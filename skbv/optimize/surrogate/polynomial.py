"""The columns of the optimizer's local regression: a quadratic and a few higher terms.

The terms are functions of the *move* of the p inputs from the centre of the sampled ellipsoid. The
move is ``M z``, where M is the ellipsoid's matrix and a typical z has entries of size 1. Let u be
the move of each input over its *width*, which is its root mean square move, and let
``r2 = mean(z**2)`` be the squared *radius*. The terms come in groups, each of which shares one
prior variance::

    CONSTANT  1                    LINEAR   z[i]               RADIAL    r2
    QUARTIC   r2 * (r2 - 1)        SQUARES  u[i]**2 - r2       PRODUCTS  z[i] * z[j]
    SKEW      z[i] * r2            CUBES    u[i]**3

For ``i = j``, the product is replaced by ``(z[i]**2 - r2) / sqrt(2)``. With very many inputs the
PRODUCTS are left out, and with still more the SKEW and CUBES too.

The higher terms are those that would bias the quadratic if they were left out.

The ellipsoid is shaped to make the function's contours round in z, so SQUARES and PRODUCTS hold
only the curvature that it has yet to adapt to. QUARTIC vanishes at radius 1. That makes the
coefficient of RADIAL the mean rise from the centre to radius 1, which is better known than the
curvature at the centre. Of all cubic terms, only SKEW biases a gradient that comes from a
spherically symmetric design. CUBES show which input causes that bias.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.surrogate.ellipsoid import Ellipsoid
from skbv.optimize.surrogate.matrices import rms

CONSTANT, LINEAR, RADIAL, QUARTIC, SQUARES, SKEW, CUBES, PRODUCTS = range(8)


@dataclass(frozen=True)
class Polynomial:
    """The columns of the regression, as functions of the move from the centre.

    There may be too few observations for all the PRODUCTS. The group then has only the products of
    each z[i] with the components of z along a few of the optimizer's past steps, the `secants`. The
    gradients at the two ends of a step determine those products, as in a quasi-Newton method.
    """

    ellipsoid: Ellipsoid
    secants: Array | None = None  # (n, p), orthonormal rows in z

    @classmethod
    def suited_to(cls, ellipsoid: Ellipsoid, n_rows: int, steps: Array) -> Polynomial:
        """Return the richest polynomial that `n_rows` observations support.

        The ``(n, p)`` `steps` lead from the centre to the earlier centres, the newest first.
        """
        p = len(ellipsoid.matrix)
        has_rows = p <= settings.MOST_FOR_PRODUCTS and n_rows >= n_terms(ellipsoid)
        if p <= settings.ALWAYS_ALL_PRODUCTS or has_rows or not ellipsoid.may_rotate:
            return cls(ellipsoid)
        return cls(ellipsoid, np.linalg.qr(ellipsoid.to_z(steps[: settings.N_SECANTS]).T).Q.T)

    @cached_property
    def groups(self) -> Array:
        """The group of each term, ``(terms,)``."""
        parts = self._terms_by_group(self.ellipsoid.widths)
        return np.repeat(list(parts), [len(part) for part in parts.values()])

    def terms(self, moves: Array) -> Array:
        """Return the ``(..., terms)`` values of the terms at ``(..., p)`` moves from the centre."""
        return np.concatenate([*self._terms_by_group(moves).values()], axis=-1)

    def _terms_by_group(self, moves: Array) -> dict[int, Array]:
        """Return the ``(..., terms)`` values of each group that the polynomial has."""
        z = self.ellipsoid.to_z(moves)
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
        if 1 < p <= settings.MOST_FOR_CUBICS:  # With one input, the cube is the SKEW term.
            parts[CUBES] = u * u * u
        if self.secants is not None:
            parts[PRODUCTS] = np.tile(z, len(self.secants)) * (z @ self.secants.T).repeat(p, -1)
        elif self.ellipsoid.may_rotate:
            # The squares of z come first, scaled so that the group's prior favours no direction.
            crossed = [z[..., i, None] * z[..., i + 1 :] for i in range(p - 1)]
            parts[PRODUCTS] = np.concatenate([(z * z - r2) / np.sqrt(2), *crossed], axis=-1)
        return parts

    def hessian(self, coefficients: Array) -> Array:
        """Return the Hessian in z of the second-order terms, for ``(terms,)`` coefficients."""
        p = len(self.ellipsoid.matrix)
        (radial,), squares, products = (
            coefficients[self.groups == group] for group in (RADIAL, SQUARES, PRODUCTS)
        )
        round_part = 2 * (radial - squares.sum()) / p
        hessian = self.ellipsoid.separable_hessian(2 * squares)
        if not self.ellipsoid.may_rotate:
            return hessian + round_part
        # The PRODUCTS, times their coefficients, add up to the quadratic form ``z' half z``.
        if self.secants is None:
            half = np.diag((products[:p] - products[:p].mean()) / np.sqrt(2))
            half[np.triu_indices(p, 1)] = products[p:]
        else:
            half = products.reshape(-1, p).T @ self.secants
        return hessian + half + half.T + round_part * np.eye(p)


def n_terms(ellipsoid: Ellipsoid) -> int:
    """Return the most terms that a polynomial on this ellipsoid can have."""
    p = len(ellipsoid.matrix)
    products = p * (p + 1) // 2 if p <= settings.MOST_FOR_PRODUCTS else settings.N_SECANTS * p
    cubics = 2 * p * (p <= settings.MOST_FOR_CUBICS)
    return 3 + 2 * p + cubics + products * ellipsoid.may_rotate
