"""Quantiles of weighted values.

The quantile at a level is the least value at which the cumulative weight reaches that share of the
total. Nothing is interpolated, and the weights need not sum to 1.
"""

import numpy as np

from skbv._typing import Array


def even_levels(n: int) -> Array:
    """Return the middles of n equal parts of (0, 1), for a systematic sample."""
    return (np.arange(n) + 0.5) / n


def quantiles(values: Array, weights: Array, levels: Array | list[float]) -> Array:
    """Return the quantiles of ``(m,)`` weighted values at these levels."""
    return values[quantile_columns(values[None], weights[None], np.asarray(levels))[0]]


def quantile_columns(values: Array, weights: Array, levels: Array) -> Array:
    """Return the positions of the quantiles in each of b rows of m weighted values.

    `values` and `weights` are ``(b, m)``. The result holds ``(b, len(levels))`` column indices.
    """
    order, rows = values.argsort(axis=1, kind="stable"), np.arange(len(values))[:, None]
    below = weights[rows, order].cumsum(axis=1)
    return order[rows, (below[:, None] < levels[:, None] * below[:, None, -1:]).sum(axis=2)]
