"""The fit of each hypothesis to the readings out to each probe, from one factorization.

Readings are in order of distance, so the leading rows of the Cholesky factor ([RW]_, Algorithm 2.1)
are the factor for a *window*: the readings out to some probe. The target is a regression
coefficient ([RW]_, section 2.7). The scale of the whole covariance has an inverse gamma prior,
which allows for noise that is only estimated, and makes the likelihood Student's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._models.limits import JITTER
from skbv._models.lines.readings import SIGNIFICANT, Readings
from skbv._typing import Array

# The scale's degrees of freedom: without noise, and at the most, since each variance has its error.
EXACT_DOF, MOST_DOF = 2.0, 40.0
# The target is the process's own derivative, and perhaps a trend. The prior of none; and, as a
# density times size, that of a trend of any size at all.
_NO_TREND, _ANY_TREND = 0.75, 0.02
_VAGUE = 0.02  # density times size, for an error that could be of any size over five decades
_BEST_EXTRAPOLATION = 0.01


class Fits(NamedTuple):
    """``(b, h, s)`` arrays."""

    log_likelihood: Array  # of the readings in the window
    mean: Array  # of the target
    variance: Array
    scale: Array  # of the covariance


def bordered(readings: Readings, *sizes: int) -> Array:
    """Room for covariances, with a border for `fit_windows`: the terms, and then the links."""
    b, s = readings.count.shape
    return np.zeros((b, *sizes, 2 * s + 3, 2 * s + 3))


def fit_windows(readings: Readings, matrices: Array, own_variance: Array) -> Fits:
    """`matrices` are `bordered`, hold the noise too, and are overwritten."""
    n = matrices.shape[-1] - 3
    matrices[:, :, -1, :n] = readings.mean.reshape(len(matrices), 1, n)
    # NumPy has no stacked triangular solver, but the rows of a border come out solved.
    np.einsum("bhii->bhi", matrices)[..., n:] = 1e300
    factor = cholesky(matrices)
    terms, links, values = np.moveaxis(factor[:, :, n:, :n], 2, 0).copy()
    precision = np.cumsum(terms * terms, axis=2) + 1e-200
    mean = np.cumsum(terms * values, axis=2) / precision
    # Summing the errors of one-step predictions cancels nothing, as the usual formula would.
    errors = np.zeros_like(values)
    errors[..., 1:] = values[..., 1:] - terms[..., 1:] * mean[..., :-1]
    errors[..., 1:] **= 2
    errors[..., 1:] *= precision[..., :-1] / precision[..., 1:]
    pivots = np.einsum("bhii->bhi", factor)[..., :n]
    parts = np.stack([errors, links * values, links * terms, links * links])
    misfit, with_values, with_terms, explained = np.cumsum(parts[..., ::2] + parts[..., 1::2], 3)
    mean, variance = mean[..., 1::2], 1 / precision[..., 1::2]

    prior_dof = np.where(readings.is_exact, EXACT_DOF, np.minimum(readings.dof, MOST_DOF))
    prior_dof = prior_dof[:, None, None]
    n_errors = np.maximum(np.cumsum(readings.is_present.sum(axis=2), axis=1) - 1, 0)[:, None]
    dof = prior_dof + n_errors
    scale = (prior_dof + misfit) / dof
    constant = special.gammaln(dof / 2) - special.gammaln(prior_dof / 2)
    constant += (prior_dof * np.log(prior_dof / dof) - n_errors * np.log(np.pi * dof)) / 2
    log_likelihood = constant - dof / 2 * np.log(scale)
    log_likelihood -= np.cumsum(np.log(pivots[..., ::2] * pivots[..., 1::2]), axis=2)

    # So far the trend's prior is flat. Its posterior, and its covariance with the target:
    own, exposure = own_variance[..., None], 1 + with_terms
    trend, with_target = exposure * mean - with_values, exposure * variance
    spread = exposure * with_target + np.maximum(own - explained, JITTER * own)
    some = _ANY_TREND / (np.abs(trend) + np.sqrt((spread + 2 * own) * scale))
    none = _NO_TREND * np.exp(np.maximum(-(trend**2) / (2 * scale * spread), -300))
    none /= np.sqrt(2 * math.pi * scale * spread)
    share, gain = none / (some + none), with_target / spread
    left = np.maximum(variance - share * gain * with_target, 1e-6 * variance) * scale
    left += share * (1 - share) * (gain * trend) ** 2
    log_likelihood += np.log((some + none) * np.sqrt(variance) + 1e-300)
    return Fits(log_likelihood, mean - share * gain * trend, left, scale)


def log_beyond(readings: Readings) -> Array:
    """``(b, s + 1)``: the likelihood of the readings from each probe on, with no shape claimed.

    Each keeps to the line from x through the last, or stays level, with an error of any size.
    """
    mean, error, distance = readings.mean, readings.stderr, readings.distance[..., None]
    # A tie earns no more than a small share of the least change that has been seen by then.
    seen = np.maximum.accumulate((np.abs(mean) - SIGNIFICANT * error).max(axis=2).clip(0), axis=1)
    first = seen[np.arange(len(seen)), (seen > 0).argmax(axis=1), None]
    error = error + _BEST_EXTRAPOLATION * np.maximum(seen, first)[..., None]
    last, last_error, stretch = np.zeros((3, *mean.shape))
    last[:, 1:], last_error[:, 1:] = mean[:, :-1], (error * readings.is_present)[:, :-1]
    stretch[:, 1:] = (distance[:, 1:] / distance[:, :-1]) ** readings.degree
    density = _VAGUE / (np.abs(mean - stretch * last) + error + stretch * last_error)
    density += _VAGUE / (np.abs(mean - last) + error + last_error)
    logs = np.zeros((len(mean), mean.shape[1] + 1))
    logs[:, -2::-1] = np.cumsum((np.log(density) * readings.is_present).sum(axis=2)[:, ::-1], 1)
    return logs


def cholesky(matrices: Array) -> Array:
    diagonal = np.einsum("bhii->bhi", matrices)
    for jitter in JITTER * 100.0 ** np.arange(7):
        diagonal *= 1 + jitter
        try:
            return np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("A covariance of the step model is not positive definite.")
