"""The likelihood of the contrasts beyond a window, where no shape is claimed.

The step model claims a shape for the function only within a *window*, the steps out to some
distance. Its data are *contrasts*, which are measured differences of values, two for each step.
Windows can be compared only if each accounts for all the data. So the contrasts y outside one get
the heuristic density

    p(y) = p_vague(y) + dies_away * p_constant(y).

Under the first, each contrast extrapolates the one before with an error e of any size, whose
density is ``vague_density / |e|``. Under the second, the function is constant on each side.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.settings import EVIDENCE, PRIOR


def log_beyond(contrasts: Contrasts) -> Array:
    """Return the ``(b, s)`` log density outside the window that ends at each step."""
    # A tie earns no more than a small share of the least change that has been seen by then.
    seen = np.maximum.accumulate(contrasts.clear_change.clip(0), axis=1)
    first = seen[np.arange(len(seen)), (seen > 0).argmax(axis=1), None]
    # On a staircase, ties are to be expected.
    stair = first * np.isfinite(contrasts.plateau)[:, None]
    slack = (stair + PRIOR.best_extrapolation * np.maximum(seen, first))[..., None]
    vague, constant = _if_vague(contrasts, slack), _if_constant(contrasts, slack)
    beyond = np.zeros(seen.shape)
    beyond[:, :-1] = np.logaddexp(vague, np.log(PRIOR.dies_away) + constant)
    return beyond


def or_another_shape(beyond: Array, log_likelihood: Array, log_fit: Array, priors: Array) -> Array:
    """Return `beyond`, allowing that the contrasts outside a window follow the leading hypothesis.

    Their density is then the leader's, conditional on the contrasts within. As a heuristic, the
    leader stands for all hypotheses. The other arguments are ``(b, h, s)`` logarithms.
    """
    (b, s), rows = beyond.shape, np.arange(len(beyond))
    best, end = np.divmod((log_fit + beyond[:, None] + priors).reshape(b, -1).argmax(axis=1), s)
    within = log_likelihood[rows, best]
    leading = (within + beyond)[rows, end] + priors[rows, best, end] + np.log(PRIOR.another_shape)
    either = np.logaddexp(beyond, leading[:, None] - within)
    # A window of one step predicts nothing, so nothing could count against it.
    return np.where((np.arange(s) > 0) & (np.arange(s) < end[:, None]), either, beyond)


def _if_vague(contrasts: Contrasts, slack: Array) -> Array:
    """Return the log density if each contrast follows the last as a constant, line or parabola."""
    mean, error, present = contrasts.mean, contrasts.stderr + slack, contrasts.is_present
    last, last_error = mean[:, :-1], (error * present)[:, :-1]
    stretch = (contrasts.distance[:, 1:] / contrasts.distance[:, :-1])[..., None]
    stretch = stretch ** np.arange(3)[:, None, None, None]
    misses = np.abs(mean[:, 1:] - stretch * last) + error[:, 1:] + stretch * last_error
    logs = np.log((PRIOR.vague_density / misses).sum(axis=0)) * present[:, 1:]
    return logs.sum(axis=2)[:, ::-1].cumsum(axis=1)[:, ::-1]


def _if_constant(contrasts: Contrasts, slack: Array) -> Array:
    """Return the log density if the function is constant on each side.

    The furthest contrast of each kind may have any size. Going inwards, each of the others is
    normal about the precision-weighted mean of those further out.
    """
    parts = contrasts.mean, contrasts.noise + slack**2, contrasts.is_present
    mean, variance, present = (part[:, ::-1] for part in parts)
    precision = (present / variance).cumsum(axis=1) + 1e-200
    outer_mean = (present * mean / variance).cumsum(axis=1) / precision
    spread = variance[:, 1:] + 1 / precision[:, :-1]
    logs = np.log(PRIOR.vague_density / (np.abs(mean) + np.sqrt(variance)))
    squares = (mean[:, 1:] - outer_mean[:, :-1]) ** 2 / spread * present[:, 1:]
    normal = -(squares + np.log(2 * np.pi * spread)) / 2
    logs[:, 1:] = np.where(present.cumsum(axis=1)[:, 1:] > 1, normal, logs[:, 1:])
    # If the nearest step has changed by that constant too, nothing died away: it is a jump at x.
    is_jump = contrasts.has_changed[:, :1] & (squares[:, -1:].max(axis=2) < EVIDENCE.significant**2)
    return np.where(is_jump, -np.inf, (logs * present).sum(axis=2).cumsum(axis=1)[:, -2::-1])
