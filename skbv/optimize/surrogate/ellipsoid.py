"""The ellipsoid in which the optimizer samples, and the standardized coordinates that it defines.

A *move* is the difference between a point and the ellipsoid's centre, in the p inputs. It is
written ``M z``, where M is a ``(p, p)`` matrix and a typical z has entries of size 1. Local models
are fitted in z, which frees them from the inputs' units. So::

    radius(move) = sqrt(mean(z**2))        gradient in z = M' (gradient in the inputs)

The *width* of an input is its root mean square move, which is the length of its row of M.

With many inputs the ellipsoid does not rotate, which means that its axes stay along the inputs. M,
and every Hessian or covariance that goes with it, is then stored as its ``(p,)`` diagonal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.optimize.surrogate.matrices import dense, from_spectrum, lengths, rms, times


@dataclass(frozen=True)
class Ellipsoid:
    """The matrix M. Its inverse is updated with it, since M may be too ill-conditioned to invert.

    Moves, values of z and gradients lie along the last axis of their arrays.
    """

    matrix: Array
    inverse: Array
    pinned: Array  # (p,), marks the integer inputs that can shrink no further while others can

    @classmethod
    def along_axes(cls, widths: Array, *, may_rotate: bool) -> Ellipsoid:
        """Return the ellipsoid with ``M = diag(widths)``."""
        form: Any = np.diag if may_rotate else np.asarray
        return cls(form(widths), form(1 / widths), pinned=np.zeros_like(widths, bool))

    @property
    def may_rotate(self) -> bool:
        """Whether M is a full matrix, and not a diagonal."""
        return self.matrix.ndim == 2

    @cached_property
    def widths(self) -> Array:
        """The root mean square move of each input, ``(p,)``."""
        return lengths(self.matrix) if self.may_rotate else self.matrix

    def to_moves(self, z: Array) -> Array:
        """Return ``M z``."""
        return times(z, self.matrix.T)

    def to_z(self, moves: Array) -> Array:
        """Return ``M^-1 move``."""
        return times(moves, self.inverse.T)

    def radius(self, moves: Array) -> Any:
        """Return the radius of each move, which is 1 for a typical one."""
        return rms(self.to_z(moves))

    def gradient_in_inputs(self, gradient: Array) -> Array:
        """Convert a gradient with respect to z into one with respect to the inputs."""
        return times(gradient, self.inverse)

    def gradient_in_z(self, gradient: Array) -> Array:
        """Convert a gradient with respect to the inputs into one with respect to z."""
        return times(gradient, self.matrix)

    def separable_hessian(self, curvatures: Array) -> Array:
        """Return the Hessian in z of ``sum(curvatures * (move / widths)**2) / 2``."""
        return from_spectrum(curvatures, self.matrix.T / self.widths)

    def in_own_form(self, matrix: Array) -> Array:
        """Return a ``(p, p)`` matrix as it is, or its diagonal if the ellipsoid does not rotate."""
        return matrix if self.may_rotate else matrix.diagonal()

    def scaled(self, factors: Array | float) -> Ellipsoid:
        """Return the ellipsoid with the moves of each input multiplied by its factor."""
        return replace(self, matrix=(self.matrix.T * factors).T, inverse=self.inverse / factors)

    def stretched(self, factors: Array, directions: Array) -> Ellipsoid:
        """Return the ellipsoid stretched by each factor along the matching direction in z.

        The ``(p, p)`` `directions` are orthonormal columns. Without rotation they are the axes.
        """
        if not self.may_rotate:
            return self.scaled(factors)
        matrix = self.matrix @ (directions * factors) @ directions.T
        inverse = (directions / factors) @ directions.T @ self.inverse
        return replace(self, matrix=matrix, inverse=inverse)

    def flattened(self, direction: Array, factor: float) -> Ellipsoid:
        """Return the ellipsoid scaled along one direction in z.

        If it cannot rotate, each axis is scaled according to its share in that direction.
        """
        along = direction / lengths(direction)
        if not self.may_rotate:
            return self.scaled(factor ** (along**2))
        matrix = self.matrix + (factor - 1) * np.outer(self.matrix @ along, along)
        inverse = self.inverse + (1 / factor - 1) * np.outer(along, along @ self.inverse)
        return replace(self, matrix=matrix, inverse=inverse)

    def no_wider_than(self, widths: Array) -> Ellipsoid:
        """Return the ellipsoid with at most these widths.

        It is flattened against one input's limit at a time. Unlike rescaling that input, this keeps
        the long axis of the ellipsoid along a narrow valley of the objective.
        """
        if not self.may_rotate:
            return self.scaled(np.minimum(widths / self.widths, 1))
        ellipsoid = self
        for i in np.flatnonzero(self.widths > widths):
            factor = min(widths[i] / ellipsoid.widths[i], 1)
            ellipsoid = ellipsoid.flattened(ellipsoid.matrix[i], factor)
        return ellipsoid

    def section(self, inputs: Array) -> Array:
        """Return a ``(p, n)`` basis for the moves that change only the n marked inputs.

        Its columns are moves of the inputs, whose values of z are orthonormal.
        """
        basis = np.zeros((len(inputs), inputs.sum()))
        basis[inputs] = np.linalg.inv(np.linalg.qr(dense(self.inverse)[:, inputs], mode="r"))
        return basis

    def with_axes(self, inputs: Array, widths: Array | float) -> Ellipsoid:
        """Return the ellipsoid in which each marked input is an axis, with the given width."""
        if not (self.may_rotate and inputs.any()):
            return self.scaled(np.where(inputs, widths / self.widths, 1))
        matrix = widths * np.eye(len(inputs))
        matrix[:, ~inputs] = self.section(~inputs)
        return replace(self, matrix=matrix, inverse=np.linalg.inv(matrix))
