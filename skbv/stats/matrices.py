"""Stacks of square matrices."""

import numpy as np

from skbv._typing import Array


def diagonals(matrices: Array) -> Array:
    """Return the diagonals of ``(..., n, n)`` matrices, as a view that can be written to."""
    return np.einsum("...ii->...i", matrices)
