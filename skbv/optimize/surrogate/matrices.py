"""Linear algebra for the optimizer, whose matrices have a row and a column for each of p inputs.

With many inputs, a ``(p, p)`` matrix would take too long to work with. The optimizer then uses only
diagonal matrices, and stores each as its ``(p,)`` diagonal. The first six functions take a matrix
in either form, so that their callers need not ask which it is.
"""

from typing import Any

import numpy as np
from scipy import linalg

from skbv._typing import Array
from skbv.optimize import settings


def times(rows: Array, matrix: Array) -> Array:
    """Return ``rows @ matrix``."""
    return rows @ matrix if matrix.ndim == 2 else rows * matrix


def dense(matrix: Array) -> Array:
    """Return the matrix as a ``(p, p)`` array."""
    return matrix if matrix.ndim == 2 else np.diag(matrix)


def spectrum(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's ``(p,)`` eigenvalues, and the matrix of its eigenvectors.

    For a matrix that is stored as its diagonal, the second result is the diagonal of the identity.
    """
    return np.linalg.eigh(matrix) if matrix.ndim == 2 else (matrix, np.ones_like(matrix))


def from_spectrum(values: Array, directions: Array) -> Array:
    """Return ``V diag(values) V'``, where the columns of V are the directions."""
    return times(directions * values, directions.T)


def diagonal(matrix: Array) -> Array:
    """Return the matrix's ``(p,)`` diagonal."""
    return matrix.diagonal() if matrix.ndim == 2 else matrix


def quadratic_forms(matrix: Array, columns: Array) -> Array:
    """Return ``c' matrix c`` for each of the p columns c of `columns`.

    If the matrix is stored as its diagonal, the columns are taken to be those of the identity.
    """
    return np.sum(columns * (matrix @ columns), axis=0) if matrix.ndim == 2 else matrix


def independent(rows: Array) -> Array:
    """Return a mask that picks a largest linearly independent set of the ``(n, p)`` rows.

    The rows come from finite differences, so those that are nearly dependent count as dependent.
    """
    chosen = np.zeros(len(rows), bool)
    if rows.any():
        _, r, order = linalg.qr(rows.T / lengths(rows).clip(1e-300), mode="economic", pivoting=True)
        chosen[order[: len(r)]] = np.abs(r.diagonal()) > settings.RANK_TOLERANCE
    return chosen


def null_space(rows: Array) -> Array:
    """Return orthonormal columns that span all that is orthogonal to the ``(n, p)`` rows."""
    rows = rows[independent(rows)]
    return np.linalg.svd(rows / lengths(rows)[:, None]).Vh[len(rows) :].T


def lengths(rows: Array) -> Any:
    """Return the Euclidean norm along the last axis. No choice of units makes it overflow."""
    return np.hypot.reduce(rows, axis=-1, initial=0)


def rms(rows: Array) -> Any:
    """Return the root mean square along the last axis."""
    return np.sqrt(np.einsum("...k,...k", rows, rows) / rows.shape[-1])
