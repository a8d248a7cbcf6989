"""The size and shape of the region in which a function is sampled.

A move from the centre is ``M z``, where a typical z has components of size 1. So::

    radius(move) = sqrt(mean(z**2))        gradient in z = M' (gradient in the inputs)

With many inputs the ellipsoid keeps to the axes. M, and every Hessian or covariance that goes with
it, is then stored as its diagonal ``(p,)`` in place of ``(p, p)``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from skbv._typing import Array
from skbv.optimize import settings


@dataclass(frozen=True)
class Ellipsoid:
    matrix: Array
    inverse: Array
    pinned: Array  # marks the integer inputs that can shrink no further while others can

    @classmethod
    def along_axes(cls, widths: Array, *, may_rotate: bool) -> Ellipsoid:
        form: Any = np.diag if may_rotate else np.asarray
        return cls(form(widths), form(1 / widths), pinned=np.zeros_like(widths, bool))

    @property
    def may_rotate(self) -> bool:
        return self.matrix.ndim == 2

    @cached_property
    def widths(self) -> Array:
        """The root mean square move of each input."""
        return lengths(self.matrix) if self.may_rotate else self.matrix

    def moves(self, z: Array) -> Array:
        return times(z, self.matrix.T)

    def units(self, moves: Array) -> Array:
        """The z of these moves."""
        return times(moves, self.inverse.T)

    def radius(self, moves: Array) -> Any:
        return rms(self.units(moves))

    def slopes(self, gradient: Array) -> Array:
        """A gradient with respect to z, as one with respect to the inputs."""
        return times(gradient, self.inverse)

    def gradient(self, slopes: Array) -> Array:
        """The inverse of `slopes`."""
        return times(slopes, self.matrix)

    def axis_curvature(self, curvatures: Array) -> Array:
        """The Hessian in z of a function with these curvatures per squared width of each input."""
        directions = self.matrix.T / self.widths if self.may_rotate else None
        return from_spectrum(curvatures, directions)

    def curvature(self, matrix: Array) -> Array:
        """A ``(p, p)`` matrix in the form that goes with this ellipsoid."""
        return matrix if self.may_rotate else matrix.diagonal()

    def stretched(self, factors: Array | float, directions: Array | None = None) -> Ellipsoid:
        """Stretched along orthonormal directions in z, or else along the inputs' axes."""
        if directions is None:
            return replace(self, matrix=(self.matrix.T * factors).T, inverse=self.inverse / factors)
        matrix = self.matrix @ (directions * factors) @ directions.T
        inverse = (directions / factors) @ directions.T @ self.inverse
        return replace(self, matrix=matrix, inverse=inverse)

    def within(self, widths: Array) -> Ellipsoid:
        """No wider than this. Each input is pinched in turn, which keeps a valley's direction."""
        if not self.may_rotate:
            return self.stretched(np.minimum(widths / self.widths, 1))
        ellipsoid = self
        for i in np.flatnonzero(self.widths > widths):
            factor = min(widths[i] / ellipsoid.widths[i], 1)
            ellipsoid = ellipsoid.pinched(ellipsoid.matrix[i], factor)
        return ellipsoid

    def pinched(self, direction: Array, factor: float) -> Ellipsoid:
        """Scaled along one direction in z, or along each axis by its share in that direction."""
        along = direction / lengths(direction)
        if not self.may_rotate:
            return self.stretched(factor ** (along**2))
        matrix = self.matrix + (factor - 1) * np.outer(self.matrix @ along, along)
        inverse = self.inverse + (1 / factor - 1) * np.outer(along, along @ self.inverse)
        return replace(self, matrix=matrix, inverse=inverse)

    def section(self, inputs: Array) -> Array:
        """Columns that span the moves of the marked inputs alone, and are orthonormal in z."""
        basis = np.zeros((len(inputs), inputs.sum()))
        basis[inputs] = np.linalg.inv(np.linalg.qr(dense(self.inverse)[:, inputs], mode="r"))
        return basis

    def with_axes(self, inputs: Array, widths: Array | float) -> Ellipsoid:
        """The marked inputs take these widths, and move independently of all others."""
        if not (self.may_rotate and inputs.any()):
            return self.stretched(np.where(inputs, widths / self.widths, 1))
        matrix = widths * np.eye(len(inputs))
        matrix[:, ~inputs] = self.section(~inputs)
        return replace(self, matrix=matrix, inverse=np.linalg.inv(matrix))


def times(rows: Array, matrix: Array) -> Array:
    """The product with a matrix that may be stored as its diagonal."""
    return rows @ matrix if matrix.ndim == 2 else rows * matrix


def dense(matrix: Array) -> Array:
    return matrix if matrix.ndim == 2 else np.diag(matrix)


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal() if matrix.ndim == 2 else matrix


def spectrum(matrix: Array) -> tuple[Array, Array | None]:
    """Eigenvalues and eigenvectors. Those of a diagonal are the axes, for which None stands."""
    return np.linalg.eigh(matrix) if matrix.ndim == 2 else (matrix, None)


def from_spectrum(values: Array, directions: Array | None) -> Array:
    return values if directions is None else (directions * values) @ directions.T


def independent(rows: Array) -> Array:
    """Marks as many of the rows as are linearly independent, to the accuracy of differences."""
    chosen = np.zeros(len(rows), bool)
    if rows.any():
        _, r, order = linalg.qr(rows.T / lengths(rows).clip(1e-300), mode="economic", pivoting=True)
        chosen[order[: len(r)]] = np.abs(r.diagonal()) > settings.RANK_TOLERANCE
    return chosen


def null_space(rows: Array) -> Array:
    """Orthonormal columns that are orthogonal to the rows, of which there may be none."""
    rows = rows[independent(rows)]
    return np.linalg.svd(rows / lengths(rows)[:, None]).Vh[len(rows) :].T


def lengths(rows: Array) -> Any:
    """The Euclidean norm along the last axis, which no choice of units makes overflow."""
    return np.hypot.reduce(rows, axis=-1, initial=0)


def rms(rows: Array) -> Any:
    """The root mean square along the last axis."""
    return np.sqrt(np.einsum("...k,...k", rows, rows) / rows.shape[-1])
