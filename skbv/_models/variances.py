"""Noise variances at several steps, each borrowing strength from its neighbours."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from skbv._typing import Array

PRIOR_DOF = 24.0  # what the neighbours' verdict is worth, in degrees of freedom
REACH = 0.7  # in log step
OUTLIER = 10.0  # times the typical variance: the most that one sample adds to a pool
_SCEPTICISM = 10.0


def fit_power(log_steps: Array, squares: Array, dof: Array, powers: Sequence[float]) -> Array:
    """For each column, the likeliest of the laws ``variance = constant * step ** power``."""
    logs = log_steps - log_steps.max()
    candidates = np.asarray(powers, dtype=float)
    scaled = np.exp(np.minimum(-np.outer(candidates, logs), 300)) @ squares
    deviance = dof.sum(axis=0) * np.log(scaled + 1e-300) + np.outer(candidates, logs @ dof)
    # Jumps make variances heavy-tailed, so a faster fall with the step must be clearly better.
    deviance += _SCEPTICISM * (candidates[:, None] - candidates[0])
    return np.where(squares.any(axis=0), candidates[deviance.argmin(axis=0)], candidates[0])


def typical_variance(sample: Array, dof: Array, *, unbiased: bool = True) -> Array:
    """The geometric mean of the rows that varied. Unless `unbiased`, thin ones pull it down."""
    weights, half = dof * (sample > 0), dof.clip(1) / 2
    logs = np.log(sample + 1e-300) + unbiased * (np.log(half) - special.digamma(half))
    return np.exp((weights * logs).sum(axis=0) / weights.sum(axis=0).clip(1)) * weights.any(axis=0)


def closeness_of(log_steps: Array) -> Array:
    return np.exp(-np.abs(log_steps[:, None] - log_steps) / REACH)


def smooth_variances(
    log_steps: Array,
    squares: Array,
    dof: Array,
    closeness: Array | None = None,
    pooled_dof: float = 0.0,
    *,
    unbiased: bool = True,
) -> Array:
    """Variances ``(b, c)`` from sums of squares at b steps, for c independent columns.

    A thin sample's variance is unreliable, and for a 0/1 output often 0. It is shrunk towards its
    neighbours', but not towards one that has exploded, nor below what its own data prove.
    Where most samples are thin, give `pooled_dof`: among the neighbours, all the steps together
    then count for that at least. `unbiased` is that of `typical_variance`, which sets the ceiling.
    """
    sample = squares / np.maximum(dof, 1)
    ceiling = OUTLIER * np.maximum(sample, typical_variance(sample, dof, unbiased=unbiased))
    if closeness is None:
        closeness = closeness_of(log_steps)
    votes = (closeness[:, :, None] + np.maximum(0.01, pooled_dof / dof.sum(axis=0).clip(1))) * dof
    neighbours = (votes * np.minimum(sample, ceiling[:, None])).sum(axis=1)
    neighbours /= votes.sum(axis=1).clip(1e-300)
    shrunk = (squares + PRIOR_DOF * neighbours) / (dof + PRIOR_DOF)
    return np.maximum(shrunk, least_variances(squares, dof))


def least_variances(squares: Array, dof: Array) -> Array:
    """About the lower 1% confidence limit of each sample's own variance."""
    return squares / np.maximum(dof, 1) / (1 + 1.7 / np.sqrt(np.maximum(dof, 1))) ** 2
