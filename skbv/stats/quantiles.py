"""Quantiles of weighted values."""

import numpy as np

from skbv._typing import Array


def even_levels(n: int) -> Array:
    """Return the middles of n equal parts of (0, 1), for a systematic sample."""
    return (np.arange(n) + 0.5) / n


def quantiles(values: Array, weights: Array, levels: Array | list[float]) -> Array:
    return values[quantile_columns(values[None], weights[None], np.asarray(levels))[0]]


def quantile_columns(values: Array, weights: Array, levels: Array) -> Array:
    """Return the ``(b, levels)`` columns of the quantiles of each row of ``(b, m)`` values."""
    order, rows = values.argsort(axis=1, kind="stable"), np.arange(len(values))[:, None]
    below = weights[rows, order].cumsum(axis=1)
    return order[rows, (below[:, None] < levels[:, None] * below[:, None, -1:]).sum(axis=2)]
