"""The size and shape of the region in which a function is sampled."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skbv._typing import Array


@dataclass(frozen=True)
class Ellipsoid:
    """A move is ``matrix @ z``, and a typical z has components of size 1.

    The matrix, and any curvature that goes with it, is ``(p, p)``, or only its diagonal ``(p,)``.
    """

    matrix: Array
    inverse: Array
    pinned: Array  # the whole-number inputs that can shrink no further while others can

    @classmethod
    def along_axes(cls, widths: Array, *, may_turn: bool) -> Ellipsoid:
        matrices = (np.diag(widths), np.diag(1 / widths)) if may_turn else (widths, 1 / widths)
        return cls(*matrices, pinned=np.zeros(len(widths), bool))

    @property
    def may_turn(self) -> bool:
        return self.matrix.ndim == 2

    @property
    def widths(self) -> Array:
        """The root mean square move of each input."""
        return np.hypot.reduce(self.matrix, axis=1, initial=0) if self.may_turn else self.matrix

    def moves(self, z: Array) -> Array:
        return z @ self.matrix.T if self.may_turn else z * self.matrix

    def units(self, moves: Array) -> Array:
        return moves @ self.inverse.T if self.may_turn else moves * self.inverse

    def radius(self, moves: Array) -> Array:
        """1 for a typical move."""
        return np.sqrt(np.mean(self.units(moves) ** 2, axis=-1))

    def slopes(self, gradient: Array) -> Array:
        """A gradient with respect to z, as one with respect to the inputs."""
        return gradient @ self.inverse if self.may_turn else gradient * self.inverse

    def gradient(self, slopes: Array) -> Array:
        """The inverse of `slopes`."""
        return slopes @ self.matrix if self.may_turn else slopes * self.matrix

    def axis_curvature(self, curvatures: Array) -> Array:
        """The Hessian in z of a function with these curvatures per squared width of each input."""
        if not self.may_turn:
            return curvatures
        rows = self.matrix / self.widths[:, None]
        return rows.T @ (curvatures[:, None] * rows)

    def curvature(self, matrix: Array) -> Array:
        """A ``(p, p)`` matrix in the form that goes with this ellipsoid."""
        return matrix if self.may_turn else matrix.diagonal()

    def scaled(self, factor: float) -> Ellipsoid:
        return replace(self, matrix=self.matrix * factor, inverse=self.inverse / factor)

    def stretched(self, factors: Array, directions: Array | None = None) -> Ellipsoid:
        """Stretched along orthonormal directions in z, or else along the inputs' axes."""
        if directions is None:
            return replace(self, matrix=(self.matrix.T * factors).T, inverse=self.inverse / factors)
        matrix = self.matrix @ (directions * factors) @ directions.T
        inverse = (directions / factors) @ directions.T @ self.inverse
        return replace(self, matrix=matrix, inverse=inverse)

    def within(self, widths: Array) -> Ellipsoid:
        """No wider than this. Each input is pinched in turn, which keeps a valley's direction."""
        if not self.may_turn:
            return self.stretched(np.minimum(widths / self.widths, 1))
        ellipsoid = self
        for i in np.flatnonzero(self.widths > widths):
            row = ellipsoid.matrix[i]
            ellipsoid = ellipsoid.pinched(row, min(widths[i] / np.hypot.reduce(row, initial=0), 1))
        return ellipsoid

    def pinched(self, direction: Array, factor: float) -> Ellipsoid:
        """Scaled along one direction in z; or if it may not turn, by each axis's share in it."""
        along = direction / np.hypot.reduce(direction, initial=0)
        if not self.may_turn:
            return self.stretched(factor ** (along**2))
        matrix = self.matrix + (factor - 1) * np.outer(self.matrix @ along, along)
        inverse = self.inverse + (1 / factor - 1) * np.outer(along, along @ self.inverse)
        return replace(self, matrix=matrix, inverse=inverse)

    def section(self, inputs: Array) -> Array:
        """Columns that span the moves of the chosen inputs alone, and are orthonormal in z."""
        basis = np.zeros((len(inputs), inputs.sum()))
        if inputs.any():
            basis[inputs] = np.linalg.inv(np.linalg.qr(dense(self.inverse)[:, inputs], mode="r"))
        return basis

    def with_axes(self, inputs: Array, widths: Array) -> Ellipsoid:
        """The chosen inputs take these widths, and move independently of all others."""
        if not (self.may_turn and inputs.any()):
            return self.stretched(np.where(inputs, widths / self.widths, 1))
        matrix, inverse, others = np.diag(widths), np.diag(1 / widths), np.ix_(~inputs, ~inputs)
        if not inputs.all():
            # The section through the centre, along which the chosen inputs stand still.
            inverse[others] = np.linalg.qr(self.inverse[:, ~inputs], mode="r")
            matrix[others] = np.linalg.inv(inverse[others])
        return replace(self, matrix=matrix, inverse=inverse)


def dense(curvature: Array) -> Array:
    return np.diag(curvature) if curvature.ndim == 1 else curvature


def spectrum(curvature: Array) -> tuple[Array, Array | None]:
    """Eigenvalues and eigenvectors. A diagonal's are the axes, which None stands for."""
    return (curvature, None) if curvature.ndim == 1 else np.linalg.eigh(curvature)


def from_spectrum(values: Array, directions: Array | None) -> Array:
    return values if directions is None else (directions * values) @ directions.T
