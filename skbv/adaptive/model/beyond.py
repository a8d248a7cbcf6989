"""The likelihood of the contrasts beyond a window, where no shape is claimed."""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.contrasts import SIGNIFICANT, Contrasts

_VAGUE = 0.04  # density times size, for an error that could be of any size over a few decades
_BEST_EXTRAPOLATION = 0.01
# The probability that the function is constant on each side out there. Without it, the many far
# steps at
# which a bump has died away would outvote the few that saw it.
_DIES_AWAY = 0.02
_ANOTHER_SHAPE = 0.18  # the weight of a change of shape there, as where a wiggle rides on a trend


def log_beyond(contrasts: Contrasts) -> Array:
    """``(b, s)``, for the window that ends at each step."""
    # A tie earns no more than a small share of the least change that has been seen by then.
    seen = np.maximum.accumulate(contrasts.least.max(axis=2).clip(0), axis=1)
    first = seen[np.arange(len(seen)), (seen > 0).argmax(axis=1), None]
    stair = first * np.isfinite(contrasts.plateau)[:, None]  # on stairs, ties are to be expected
    slack = (stair + _BEST_EXTRAPOLATION * np.maximum(seen, first))[..., None]
    vague, constant = _if_vague(contrasts, slack), _if_constant(contrasts, slack)
    beyond = np.zeros(seen.shape)
    beyond[:, :-1] = np.logaddexp(vague, np.log(_DIES_AWAY) + constant)
    return beyond


def or_another_shape(beyond: Array, log_likelihood: Array, log_fit: Array, priors: Array) -> Array:
    """`beyond`, if the contrasts there may also follow the leading hypothesis, given those within.

    The other arguments are ``(b, h, s)`` logarithms. A heuristic: the leader stands for them all.
    """
    (b, s), rows = beyond.shape, np.arange(len(beyond))
    best, end = np.divmod((log_fit + beyond[:, None] + priors).reshape(b, -1).argmax(axis=1), s)
    within = log_likelihood[rows, best]
    leading = (within + beyond)[rows, end] + priors[rows, best, end] + np.log(_ANOTHER_SHAPE)
    either = np.logaddexp(beyond, leading[:, None] - within)
    # A window of one step predicts nothing, so nothing could count against it.
    return np.where((np.arange(s) > 0) & (np.arange(s) < end[:, None]), either, beyond)


def _if_vague(contrasts: Contrasts, slack: Array) -> Array:
    """Each follows the last as a constant, a direction or a parabola would, with any size of
    error."""
    mean, error, present = contrasts.mean, contrasts.stderr + slack, contrasts.is_present
    last, last_error = mean[:, :-1], (error * present)[:, :-1]
    stretch = (contrasts.distance[:, 1:] / contrasts.distance[:, :-1])[..., None]
    stretch = stretch ** np.arange(3)[:, None, None, None]
    misses = np.abs(mean[:, 1:] - stretch * last) + error[:, 1:] + stretch * last_error
    logs = np.log((_VAGUE / misses).sum(axis=0)) * present[:, 1:]
    return logs.sum(axis=2)[:, ::-1].cumsum(axis=1)[:, ::-1]


def _if_constant(contrasts: Contrasts, slack: Array) -> Array:
    """The furthest contrast of each kind is of any size, and the rest go as the mean further
    out."""
    parts = contrasts.mean, contrasts.noise + slack**2, contrasts.is_present
    mean, variance, present = (part[:, ::-1] for part in parts)
    precision = (present / variance).cumsum(axis=1) + 1e-200
    level = (present * mean / variance).cumsum(axis=1) / precision
    spread = variance[:, 1:] + 1 / precision[:, :-1]
    logs = np.log(_VAGUE / (np.abs(mean) + np.sqrt(variance)))
    squares = (mean[:, 1:] - level[:, :-1]) ** 2 / spread * present[:, 1:]
    normal = -(squares + np.log(2 * np.pi * spread)) / 2
    logs[:, 1:] = np.where(present.cumsum(axis=1)[:, 1:] > 1, normal, logs[:, 1:])
    # If the nearest step has changed by that constant too, nothing died away: it is a jump at x.
    is_jump = contrasts.has_changed[:, :1] & (squares[:, -1:].max(axis=2) < SIGNIFICANT**2)
    return np.where(is_jump, -np.inf, (logs * present).sum(axis=2).cumsum(axis=1)[:, -2::-1])
