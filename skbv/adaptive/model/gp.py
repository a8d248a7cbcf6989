"""The posterior of a derivative, and the marginal likelihood, under each Gaussian process.

The derivative is called the *target*. The data are *contrasts*, which are measured differences of
the function's values, two for each step. A *hypothesis* is one Gaussian process for the function,
and a *window* is the steps out to some distance. This module fits every hypothesis in every window,
and `posterior` averages the results.

Let y be the n contrasts, K their covariance under a hypothesis, noise included, and a the *terms*
that a target of 1 adds to them. Then

    y | target, scale ~ Normal(target * a, scale * K),    scale ~ prior_dof / chi²(prior_dof).

The random scale allows for noise that is only estimated, and makes the likelihood Student's. Its
`prior_dof` are those of the noise variance, within limits. With a flat prior for the target, this
is generalized least squares ([RW]_, section 2.7):

    precision = a' K⁻¹ a,    mean = a' K⁻¹ y / precision,    misfit = r' K⁻¹ r,  r = y - mean * a.

The target's actual prior, which is Student's about 0, is then applied approximately.

Contrasts are in order of distance, so the leading rows of K's Cholesky factor ([RW]_, Algorithm
2.1) are the factor for a window. Cumulative sums then give all the windows at once. Arrays have
axes of b slices (outputs along directions), h hypotheses, and s windows or n = 2 s contrasts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.settings import POSTERIOR, SEARCH
from skbv.stats.limits import JITTER
from skbv.stats.matrices import diagonals


class Fits(NamedTuple):
    """The result for each hypothesis and window, as ``(b, h, s)`` arrays."""

    log_likelihood: Array  # of the contrasts in the window
    mean: Array  # the target's posterior mean
    variance: Array  # the target's posterior variance
    scale: Array  # the posterior estimate of the factor on K
    is_refuted: Array  # Some contrast in the window is far from what the narrower ones predicted.


def fit_windows(
    contrasts: Contrasts, covariance: Array, terms: Array, prior: Array, prior_tail: Array
) -> Fits:
    """Fit ``(b, h, n, n)`` covariances, which include the noise, with their ``(b, h, n)`` terms.

    The target's prior is Student's, with the ``(b, h)`` squared scale `prior` and `prior_tail`
    degrees of freedom.
    """
    b, h, n = terms.shape
    # NumPy has no stacked triangular solver. But if K = L L' is bordered with the rows a and y, the
    # same rows of its factor are L⁻¹ a and L⁻¹ y.
    bordered = np.zeros((b, h, n + 2, n + 2))
    bordered[:, :, :n, :n], bordered[:, :, n, :n] = covariance, terms
    bordered[:, :, -1, :n] = contrasts.mean.reshape(b, 1, n)
    bordered[:, :, n, n] = bordered[:, :, -1, -1] = 1e300
    factor = _cholesky(bordered)
    terms, values = factor[:, :, n, :n], factor[:, :, -1, :n]
    precision = (terms * terms).cumsum(axis=2) + 1e-200
    mean = (terms * values).cumsum(axis=2) / precision
    # The misfit is summed from one-step prediction errors, since the usual formula loses digits. A
    # window ends at every second contrast.
    errors = (values[..., 1:] - terms[..., 1:] * mean[..., :-1]) ** 2
    misfit = (errors * precision[..., :-1] / precision[..., 1:]).cumsum(axis=2)[..., ::2]
    mean, precision = mean[..., 1::2], precision[..., 1::2]

    prior_dof = np.minimum(contrasts.dof, POSTERIOR.most_dof)
    prior_dof = np.where(contrasts.is_exact, POSTERIOR.exact_dof, prior_dof)[:, None, None]
    n_errors = np.maximum(contrasts.is_present.sum(axis=2).cumsum(axis=1) - 1, 0)[:, None]
    dof = prior_dof + n_errors
    scale = (prior_dof + misfit) / dof
    # These are the parts of the multivariate t density that do not depend on the misfit.
    constant = special.gammaln(dof / 2) - special.gammaln(prior_dof / 2)
    constant += (prior_dof * np.log(prior_dof / dof) - n_errors * np.log(np.pi * dof)) / 2
    pivots = factor.diagonal(axis1=2, axis2=3)
    log_determinant = np.log(pivots[..., :n:2] * pivots[..., 1:n:2]).cumsum(axis=2)

    # So far the target's prior is flat. Student's is approximated by a normal whose variance grows
    # with the estimate, so that a clear signal is not shrunk.
    variance, prior, square = scale / precision, scale * prior[..., None], mean * mean
    spread, tail = prior + variance, prior_tail[..., None]
    constant = constant - special.betaln(tail / 2, 0.5)
    log_likelihood = constant - log_determinant - dof / 2 * np.log(scale)
    log_likelihood -= np.log(tail * spread * precision) / 2
    log_likelihood -= (tail + 1) / 2 * np.log1p(square / (tail * spread))
    prior = np.maximum(prior, square / tail - variance)
    shrinkage = prior / (prior + variance)
    is_refuted = _is_refuted(contrasts, misfit, scale, dof)
    return Fits(log_likelihood, shrinkage * mean, shrinkage * variance, scale, is_refuted)


def _is_refuted(contrasts: Contrasts, misfit: Array, scale: Array, dof: Array) -> Array:
    """Mark the ``(b, h, s)`` windows in which some step is far from what narrower ones predict."""
    # The misfit that a step's two contrasts add, over twice the scale from the narrower steps, has
    # the F distribution.
    most = 2 * special.fdtri(2, dof[..., :-1], 1 - SEARCH.refuted)
    # Steps that have shown only noise predict nothing, so a miss beyond them is taken as an outlier
    # and refutes nothing.
    has_shown = (contrasts.has_changed.cumsum(axis=1) > 0) | contrasts.is_exact[:, None]
    # If the function moves in small jumps, its second differences are mostly exactly 0. They would
    # predict the next step far too confidently, so they refute nothing either.
    has_shown &= ~(contrasts.is_staircase[:, None] & (contrasts.degree == 2))
    is_miss = (np.diff(misfit) > most * scale[..., :-1]) & has_shown[:, None, :-1]
    is_refuted = np.zeros(scale.shape, bool)
    is_refuted[..., 1:] = np.logical_or.accumulate(is_miss, axis=2)
    return is_refuted


def _cholesky(matrices: Array) -> Array:
    """Factor ``(b, h, n, n)`` matrices, inflating their diagonals in place as needed."""
    diagonal = diagonals(matrices)
    for attempt in range(7):
        diagonal *= 1 + JITTER * 100**attempt
        try:
            return np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("A covariance of the step model is not positive definite.")
