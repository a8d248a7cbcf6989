"""The likelihood of the data at steps that are too wide for a hypothesis to describe.

A derivative is estimated from *contrasts*, which are measured differences of the function's values,
two for each step. A Gaussian process is claimed to hold only within a *window*, the steps out to
some distance. `posterior` compares windows by their likelihoods, so each must account for all the
data. The contrasts y outside a window therefore get the heuristic density

    p(y) = p_vague(y) + PRIOR.dies_away * p_constant(y).

Under p_vague, each contrast is extrapolated from the step before, with an error e of any size,
whose density is ``PRIOR.vague_density / |e|``. Under p_constant, the function has levelled off to a
constant on each side of x. `or_another_shape` adds a third term.

Arrays have axes of b slices (outputs along directions), h hypotheses and s steps. Window j ends at
step j.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.settings import EVIDENCE, PRIOR


def log_beyond(contrasts: Contrasts) -> Array:
    """Return the ``(b, s)`` log density of the contrasts outside each window."""
    # A contrast that is predicted exactly would have an unbounded density. So each error gets a
    # `slack`, which is a small share of the largest change proved up to that step, or of the first
    # change if there has been none yet.
    seen = np.maximum.accumulate(contrasts.clear_change.clip(0), axis=1)
    first = seen[np.arange(len(seen)), (seen > 0).argmax(axis=1), None]
    # If the function moves in jumps, equal values are to be expected, so the whole of the first
    # change is added to the slack.
    stair = first * np.isfinite(contrasts.plateau)[:, None]
    slack = (stair + PRIOR.best_extrapolation * np.maximum(seen, first))[..., None]
    vague, constant = _if_vague(contrasts, slack), _if_constant(contrasts, slack)
    beyond = np.zeros(seen.shape)
    beyond[:, :-1] = np.logaddexp(vague, np.log(PRIOR.dies_away) + constant)
    return beyond


def or_another_shape(beyond: Array, log_likelihood: Array, log_fit: Array, priors: Array) -> Array:
    """Return `beyond`, allowing that the data outside a window follow the best hypothesis.

    The function may have one shape near x and another further out, as where a wiggle rides on a
    trend. As a heuristic, the most probable pair of a hypothesis and a window stands for all the
    outer shapes. For each narrower window, the density of the outer contrasts under that pair,
    given the inner ones, is added to `beyond`. Its weight is the pair's prior times
    `PRIOR.another_shape`.

    The other arguments are ``(b, h, s)`` logarithms: the likelihood within each window, the same
    with a penalty where the pair is ruled out, and the pair's prior.
    """
    (b, s), rows = beyond.shape, np.arange(len(beyond))
    best, end = np.divmod((log_fit + beyond[:, None] + priors).reshape(b, -1).argmax(axis=1), s)
    within = log_likelihood[rows, best]
    leading = (within + beyond)[rows, end] + priors[rows, best, end] + np.log(PRIOR.another_shape)
    either = np.logaddexp(beyond, leading[:, None] - within)
    # A window of one step predicts nothing, so nothing could count against it.
    return np.where((np.arange(s) > 0) & (np.arange(s) < end[:, None]), either, beyond)


def _if_vague(contrasts: Contrasts, slack: Array) -> Array:
    """Return the ``(b, s - 1)`` log of p_vague outside each window but the widest.

    A contrast is extrapolated from the step before in proportion to the distance to the power 0, 1
    or 2, and the three densities are added.
    """
    mean, error, present = contrasts.mean, contrasts.stderr + slack, contrasts.is_present
    last, last_error = mean[:, :-1], (error * present)[:, :-1]
    stretch = (contrasts.distance[:, 1:] / contrasts.distance[:, :-1])[..., None]
    stretch = stretch ** np.arange(3)[:, None, None, None]
    misses = np.abs(mean[:, 1:] - stretch * last) + error[:, 1:] + stretch * last_error
    logs = np.log((PRIOR.vague_density / misses).sum(axis=0)) * present[:, 1:]
    return logs.sum(axis=2)[:, ::-1].cumsum(axis=1)[:, ::-1]


def _if_constant(contrasts: Contrasts, slack: Array) -> Array:
    """Return the ``(b, s - 1)`` log of p_constant outside each window but the widest.

    The widest step's first and second contrasts may have any size. Going inwards, each later one is
    normal about the precision-weighted mean of those of its kind further out.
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
    # If the nearest step has changed by the same constant, the function has not levelled off but
    # has a jump at x, and this density does not apply.
    is_jump = contrasts.has_changed[:, :1] & (squares[:, -1:].max(axis=2) < EVIDENCE.significant**2)
    return np.where(is_jump, -np.inf, (logs * present).sum(axis=2).cumsum(axis=1)[:, -2::-1])
