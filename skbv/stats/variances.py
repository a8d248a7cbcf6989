"""Estimates of the noise variance at several steps, each borrowing strength from its neighbours.

A finite difference is often repeated only a few times at each step, which is too few for a
variance. So a sample with the sum of squares S on d degrees of freedom gets a scaled inverse
chi-squared prior about m, a weighted mean of the sample variances nearby. Its posterior scale is
``(S + PRIOR_DOF m) / (d + PRIOR_DOF)``.

The arguments `squares` and `dof` hold S and d as ``(rows, steps)`` arrays. Each row is a separate
problem, such as one output along one input.
"""

import numpy as np
from scipy import special

from skbv._typing import Array

PRIOR_DOF = 24.0  # The neighbours' variance counts for this many degrees of freedom.
# Noise that was measured elsewhere, or by other kinds of run, counts for this many.
FOREIGN_DOF = 6.0
REACH = 0.7  # A neighbour's weight falls by a factor e over this distance in log step.
OUTLIER = 10.0  # One sample adds at most this multiple of the typical variance to a pool.
# Noise that comes from jumps has a low power of the step and heavy tails, so a sample can easily
# miss it. A higher power must therefore lower the deviance by this much for each unit.
_JUMP_ODDS = 10.0


def likeliest_power(log_steps: Array, squares: Array, dof: Array, powers: Array) -> Array:
    """Return, for each row, the best of the `powers` in the model ``variance ~ step ** power``.

    It minimizes the normal deviance, with the constant of proportionality profiled out, plus a
    penalty on high powers. A row that has never varied gets the first power.
    """
    logs = (log_steps - log_steps.max(axis=-1, keepdims=True))[..., None, :]
    scaled = np.exp(np.minimum(-powers[:, None] * logs, 300)) @ squares[..., None]
    deviance = dof.sum(axis=1, keepdims=True) * np.log(scaled[..., 0] + 1e-300)
    deviance += powers * ((logs @ dof[..., None])[..., 0] + _JUMP_ODDS)
    return powers[deviance.argmin(axis=1) * squares.any(axis=1)]


def typical_variance(sample: Array, dof: Array, *, unbiased: bool = True) -> Array:
    """Return the ``(rows, 1)`` geometric mean of the nonzero sample variances, weighted by `dof`.

    The log of a sample variance is too low on average. With `unbiased`, that is corrected as for
    normal noise. A row with no nonzero variance gets 0.
    """
    weights, half = dof * (sample > 0), np.maximum(dof, 1) / 2
    logs = np.log(sample + 1e-300) + unbiased * (np.log(half) - special.digamma(half))
    total = weights.sum(axis=1, keepdims=True)
    return np.exp((weights * logs).sum(axis=1, keepdims=True) / np.maximum(total, 1)) * (total > 0)


def shrunk_variances(closeness: Array, squares: Array, dof: Array, *, unbiased: bool) -> Array:
    """Return the ``(rows, steps)`` variances by the module's formula.

    A small sample's own variance is unreliable, and for a 0/1 output it is often 0. In the prior
    for sample i, sample j has the weight ``closeness[..., i, j]`` times its degrees of freedom. Its
    variance counts for at most `OUTLIER` times that of sample i or the `typical_variance`,
    whichever is more. `unbiased` is passed on to that function.
    """
    sample, weights = squares / np.maximum(dof, 1e-9), closeness * dof[:, None]
    ceiling = OUTLIER * np.maximum(sample, typical_variance(sample, dof, unbiased=unbiased))
    neighbours = (weights * np.minimum(sample[:, None], ceiling[..., None])).sum(axis=2)
    return (squares + PRIOR_DOF * neighbours / (weights.sum(axis=2) + 1e-300)) / (dof + PRIOR_DOF)


def least_variances(squares: Array, dof: Array) -> Array:
    """Return about the lower 1% confidence limit of each sample's own variance."""
    # The 99% quantile of chi-squared on d degrees of freedom is about (sqrt(d) + 1.7)².
    return squares / (np.sqrt(np.maximum(dof, 1)) + 1.7) ** 2
