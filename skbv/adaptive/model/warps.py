"""Power laws in the distance to an input's bounds, as models of a function near a bound.

Rates, prices and shares tend to act through their logarithm, their log-odds or a power. Such a
function has a singularity, or *pole*, at the bound, and a polynomial fits it poorly. So `kernels`
also tries these laws in place of the derivative's Taylor term. Let t be the offset from x, with
poles at the distances a below x and c above it, and let ``B(v) = ((1 + v) ** power - 1) / power``
be Box and Cox's transform. The law with slope 1 at x is

    (B(t / a) - B(-t / c)) / (1 / a + 1 / c).

For a second derivative, with ``R(v) = (B(v) - v) / (power - 1)``, the law with curvature 1 is

    (R(t / a) + R(-t / c)) / (1 / a² + 1 / c²).

No function follows a law exactly, so `kernels` multiplies it by a slowly varying random factor.
That factor is a function of the first law at power 0, which is a logarithmic coordinate. Arrays
have a first axis of b *slices*, each of which is one output along one direction.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.shapes import EACH, IS_LAW
from skbv.adaptive.settings import DIRECT, EVIDENCE, PRIOR


def may_warp(contrasts: Contrasts) -> Array:
    """Return whether each slice has a bound near enough for a power law to be tried."""
    is_near = contrasts.room.min(axis=1) < PRIOR.warp_range * contrasts.distance[:, -1]
    return is_near & ~contrasts.is_integer


def poles(contrasts: Contrasts) -> Array:
    """Return the ``(b, 2)`` distances of the poles below and above x.

    A pole is at its bound, unless x itself is practically on that bound. The simulator works there,
    so the pole is moved further out. A side without a bound gets a distant but finite pole.
    """
    room, distance = contrasts.room, contrasts.distance
    is_apart = room > PRIOR.on_bound * distance[:, :1]
    moved = np.where(is_apart, room, PRIOR.moved_pole * distance[:, -1:])
    return np.minimum(moved, distance[:, -1:] / PRIOR.on_bound**2)


def power_laws(contrasts: Contrasts, points: Array) -> tuple[Array, Array]:
    """Return the ``(b, laws, m)`` laws at ``(b, m)`` offsets, and the logarithmic coordinate.

    The coordinate is ``(b, 1, m)``. There is a law for each exponent in `shapes.SHAPES`.
    """
    rates, powers = 1 / poles(contrasts)[..., None, None], EACH.power[IS_LAW, None]
    # A run on a bound, or beyond a moved pole, must stay finite.
    shares = np.maximum(points[:, None, None] * rates * [[[1]], [[-1]]], PRIOR.on_bound - 1)
    ends = special.boxcox1p(shares, powers)
    laws = coordinates = (ends[:, 0] - ends[:, 1]) / rates.sum(axis=1)
    if contrasts.degree == 2:
        laws = ((ends - shares) / (powers - 1)).sum(axis=1) / (rates**2).sum(axis=1)
    return laws, coordinates[:, :1]


def with_pole_behind(contrasts: Contrasts) -> Contrasts:
    """Give a `Direct` oracle a pole below ``delta = 0``, if its bias is seen to rival its value.

    Such an oracle returns an estimate whose bias is of a stated order in a parameter delta, such as
    a kernel's bandwidth or a time step. Where delta is too large for that order to hold, the
    estimate follows some other power of delta, as a function does near a bound. The pole's distance
    is a share of the first step at which the bias is large. It is returned as the contrasts' `room`
    below x, which is infinite if there is no such step.
    """
    terms = np.where(contrasts.is_present, contrasts.terms, np.nan)[..., 0]
    quotients = contrasts.mean[..., 0] / terms
    margins = EVIDENCE.significant * contrasts.stderr[..., 0] / terms
    low, high = quotients - margins, quotients + margins
    # The bias is at least the gap between a quotient's interval and that of any narrower step.
    bias = np.fmax(np.fmax.accumulate(low, axis=1) - high, low - np.fmin.accumulate(high, axis=1))
    size = np.fmax.reduce(np.fmax(np.abs(quotients) - margins, bias), axis=1, keepdims=True)
    is_large = bias > DIRECT.large_bias * size.clip(0)
    is_large &= _departs_from_line(contrasts.distance, quotients, margins)[:, None]
    onset = np.where(is_large, contrasts.distance, np.inf).min(axis=1, keepdims=True)
    return replace(contrasts, room=onset * [DIRECT.pole, np.inf])


def _departs_from_line(steps: Array, quotients: Array, margins: Array) -> Array:
    """Return whether some quotient lies beyond its margin from the weighted least-squares line.

    The arguments are ``(b, s)``, with NaN for a missing step. While the line fits, the bias law
    holds, however large the bias is.
    """
    weights = np.nan_to_num((np.fmin.reduce(margins, axis=1, keepdims=True) / margins) ** 2)
    weights /= weights.sum(axis=1, keepdims=True) + 1e-300

    def mean(values: Array) -> Array:
        return np.nansum(weights * values, axis=1, keepdims=True)

    steps, quotients = steps - mean(steps), quotients - mean(quotients)
    slope = mean(steps * quotients) / (mean(steps**2) + 1e-300)
    return np.any(np.abs(quotients - slope * steps) > margins, axis=1)
