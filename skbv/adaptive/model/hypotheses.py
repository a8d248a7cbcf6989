"""The hypotheses that are tried for each slice, placed where its contrasts make them likely."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.irregularities import SIZE_DENSITY, kinks, roughness
from skbv.adaptive.model.kernels import Hypotheses, Kernels
from skbv.adaptive.model.lengths import LengthPrior
from skbv.adaptive.model.shapes import EACH, IS_LAW, LEVELLING, POLYNOMIAL, WAVE
from skbv.adaptive.model.warps import may_warp, poles
from skbv.stats.quantiles import even_levels

# Lengths, in octaves from a focus. Those far off need only be able to draw the focus to them, and
# move out by these shares of the way to the widest step.
_OCTAVES = np.array([-5.5, -4.2, -3, -2, -1, 0, 1, 2, 3.3, 5, 7.5, 14])
_SPREADING = np.array([0, 0, 0, 0, 0, 0, 0, 0, 0.3, 0.8, 1, 1])
_SHORT = np.array([0.15, 0.5, 0.85])  # and the shortest move to these quantiles of the prior there
NEAR_FOCUS = 2
# A power law's one length, in octaves from the distance to its pole. With more it is too sure of
# functions that only resemble one, such as those that saturate.
_FROM_POLE = 0.4
_BESIDE_KINKS = 1, 7.5  # between them, these stand for all lengths that are not short
# Amplitudes run from a share of the size that the bend suggests to a multiple of the whole rise.
_AMPLITUDES = np.array([0.2, 4])
# Nobody asks for the slope of a function that the noise would hide at any step. So it is at least
# this share of one run's noise, and so many standard errors of all the runs together.
_FAINTEST, _VISIBLE = 0.3, 4.0


class Grid(NamedTuple):
    hypotheses: Hypotheses
    low: Array  # (b, h), the range of octaves that the length stands for
    high: Array
    log_prior: Array  # (b, h), of all but the length
    covariance: Array  # (b, h, n, n), with the noise
    terms: Array


class _Layout(NamedTuple):
    """Hypotheses that differ only in amplitude or irregularity share a *pair*: shape and length."""

    shapes: Array  # for each pair
    cells: Array  # likewise: an index among the lengths
    pair: Array  # for each hypothesis, as are the rest
    irregularity: Array  # 0 for none, then the kinks, and then the kinds of roughness
    first: Array  # the cells that its length stands for
    last: Array
    level: Array  # its place in the range of amplitudes
    share: Array  # of the prior for those cells and that irregularity


@cache
def _layout(with_laws: bool, n_kinks: int, n_rough: int) -> _Layout:
    pairs: dict[tuple[int, int], float] = {}
    for cell, octave in enumerate(_OCTAVES):
        is_tried = ~IS_LAW
        if abs(octave) > NEAR_FOCUS:  # there a shape has levelled off, or else is a polynomial
            is_tried = is_tried & (EACH.trend == 0) & (octave < _BESIDE_KINKS[-1])
            is_tried[POLYNOMIAL] = octave > 0
        priors = EACH.prior / (EACH.prior @ is_tried)
        pairs |= {(shape, cell): priors[shape] for shape in np.flatnonzero(is_tried).tolist()}
    for shape in np.flatnonzero(IS_LAW & with_laws).tolist():
        pairs[shape, len(_OCTAVES)] = EACH.prior[shape]

    rows = []
    for pair, ((shape, cell), prior) in enumerate(pairs.items()):
        rows += [(pair, 0, cell, cell, level, prior / 2) for level in even_levels(2)]
        if shape in (POLYNOMIAL, WAVE, LEVELLING) and _OCTAVES[cell] >= -NEAR_FOCUS:
            rows += [(pair, 1 + n_kinks + k, cell, cell, 0.5, 1) for k in range(n_rough)]
    cells = _OCTAVES.searchsorted(_BESIDE_KINKS)
    for cell, last in zip(cells, [*cells[1:] - 2, len(_OCTAVES) - 1]):
        pair = list(pairs).index((WAVE if _OCTAVES[cell] <= NEAR_FOCUS else POLYNOMIAL, cell))
        rows += [(pair, 1 + k, cell - 1, last, 0.5, 1) for k in range(n_kinks)]
    return _Layout(*map(np.array, [*zip(*pairs), *zip(*rows)]))


def grid_around(contrasts: Contrasts, prior: LengthPrior, focus: Array) -> Grid:
    """For slices whose lengths are thought to be near ``2 ** focus``, a whole power."""
    is_warpable, kernels = may_warp(contrasts), Kernels(contrasts)
    parts = np.zeros((6, len(focus), 1)), kinks(contrasts), roughness(contrasts)
    *irregularities, priors = np.concatenate(parts, axis=2)
    priors[:, 0] = 1
    layout = _layout(bool(is_warpable.any()), parts[1].shape[2], parts[2].shape[2])
    lengths, low, high = _lengths(contrasts, prior, focus[:, None])
    shapes, lengths = layout.shapes[layout.pair], lengths[:, layout.cells]
    smooth, terms = kernels.smooth(layout.shapes, lengths)

    least, most, weakest = _amplitudes(contrasts, layout.shapes, lengths, terms)[..., layout.pair]
    span = np.log(most / least)
    amplitude = least * np.exp(span * layout.level)
    priors = priors[:, layout.irregularity] * layout.share
    priors *= SIZE_DENSITY * np.where(layout.irregularity, 1, span)
    priors *= (is_warpable[:, None] | ~IS_LAW[shapes]) / (1 + (weakest / amplitude) ** 2)

    common = contrasts.noise_matrix[:, None] + kernels.nuisance()
    others = kernels.irregular(*irregularities) + common
    covariance = smooth.take(layout.pair, axis=1)
    covariance *= amplitude[..., None, None] ** 2
    covariance += others.take(layout.irregularity, axis=1)
    fields = (part[:, layout.irregularity] for part in irregularities)
    return Grid(
        Hypotheses(shapes + 0 * span, lengths[:, layout.pair], amplitude, *fields),
        low[:, layout.first],
        high[:, layout.last],
        np.log(priors + 1e-300),
        covariance,
        terms[:, layout.pair],
    )


def _lengths(contrasts: Contrasts, prior: LengthPrior, focus: Array) -> tuple[Array, Array, Array]:
    """``(b, cells)``, and the octaves between which each lies. A law allows any long length."""
    gap = np.maximum(np.log2(contrasts.distance[:, -1:]) - focus - NEAR_FOCUS, 0)
    pole, n = np.log2(poles(contrasts).min(axis=1, keepdims=True)), len(_OCTAVES)
    octaves = focus + _OCTAVES + _SPREADING * gap
    short = prior.quantiles(_SHORT * prior.between(focus - np.inf, focus - NEAR_FOCUS))
    short = np.maximum(
        short, np.log2(contrasts.distance[:, :1]) - NEAR_FOCUS
    )  # the rest look alike
    octaves[:, : len(_SHORT)] = np.minimum(octaves[:, : len(_SHORT)], short)
    high = np.full((len(focus), n + 1), np.inf)
    low = -high
    low[:, 1:n] = high[:, : n - 1] = np.ceil((octaves[:, 1:] + octaves[:, :-1]) / 2)
    low[:, n:] = np.floor(pole) - 1
    return 2.0 ** np.concatenate([octaves, pole + _FROM_POLE], axis=1), low, high


def _amplitudes(contrasts: Contrasts, shapes: Array, lengths: Array, terms: Array) -> Array:
    """``(3, b, pairs)``: the least and the most to try, and the faintest to show."""
    (bend, rise), weakest = _sizes(contrasts, lengths), _weakest(contrasts) + 0 * lengths
    least, most = np.minimum(bend, rise), np.maximum(np.maximum(bend, rise), 2 * weakest)
    if (is_law := IS_LAW[shapes]).any():
        # A law goes on growing beyond its length, so far steps bound its size, and may show it.
        growth = np.abs(terms[..., ::2]) / lengths[..., None] ** contrasts.degree + 1e-100
        sizes = np.where(contrasts.is_present[..., 0], contrasts.most, np.inf)[:, None]
        least = np.where(is_law, np.minimum(least, (sizes / growth).min(axis=2)), least)
        weakest /= np.where(is_law, growth.max(axis=2).clip(1), 1)
    # A law's amplitude is that of its drift, which is only a part of what is seen.
    ends = _AMPLITUDES[:, None, None] * [least, most] / np.where(is_law, EACH.trend[shapes], 1)
    return np.array([*ends, weakest])


def _sizes(contrasts: Contrasts, lengths: Array) -> tuple[Array, Array]:
    """The bend and the rise within each of ``(b, h)`` lengths, or carried on to it."""
    present, rows = contrasts.is_present, np.arange(len(lengths))[:, None]
    error, (first, terms) = contrasts.stderr, (contrasts.mean[..., 0], contrasts.terms[..., 0])
    # A wide contrast must not be able to fit itself, so none counts for more than an earlier.
    weights = terms / np.maximum.accumulate(error[..., 0] ** 2 * present[..., 0] + 1e-200, 1)
    fitted = (weights * first).cumsum(axis=1) / ((weights * terms).cumsum(axis=1) + 1e-200)
    bends = (contrasts.mean - fitted[..., None] * contrasts.terms) * [3, 2]
    seen = np.maximum(np.abs([bends, contrasts.mean]) - error, 0).max(axis=3)
    sizes = np.maximum.accumulate(seen, axis=2)
    sizes += np.minimum.accumulate(np.where(present, error, 1e60).min(axis=2), axis=1)
    # Near steps may be too noisy to show a size that far ones rule out.
    sizes = np.minimum(sizes, sizes[1, :, -1:] * [[[3]], [[1]]])
    last = np.maximum((contrasts.distance[:, None] <= 1.5 * lengths[..., None]).sum(axis=2) - 1, 0)
    beyond = np.maximum(lengths / contrasts.distance[rows, last], 1)
    bend, rise = sizes[:, rows, last] * beyond**contrasts.degree
    return bend * beyond, rise


def _weakest(contrasts: Contrasts) -> Array:
    """The least amplitude that is plausible."""
    share = np.maximum(_FAINTEST**2, _VISIBLE**2 / (2 * contrasts.count.sum(axis=1) + 4))
    noise = np.maximum(2 * contrasts.run_variance.min(axis=1), contrasts.deviation**2)
    return np.sqrt(share * np.where(contrasts.is_exact, contrasts.floor[:, 0], noise))[:, None]
