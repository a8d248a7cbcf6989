"""The grid of hyperparameters over which the posterior of a derivative is averaged.

A *slice* is one output along one direction, and its data are *contrasts*, or differences of values
at several steps. A *hypothesis* is a Gaussian process for the slice. It has a smooth shape from
`shapes`, a length scale, an amplitude, and perhaps an *irregularity*, which is a kink or fine
roughness. `grid_around` lays out the hypotheses with their priors and covariances, and `posterior`
sums over them in place of an integral.

Lengths are handled in *octaves*, ``log2(length)``. They lie at set offsets from a centre, the
*focus*, and each stands for a range of octaves, its *cell*. The shapes that are power laws (see
`warps`) have one cell of their own. Amplitudes span the sizes that the contrasts suggest. Apart
from its length, a point of the grid has the prior

    weight * PRIOR.size_density / (1 + (weakest / amplitude)²),

where `weakest` is the amplitude that the noise would hide. For a smooth hypothesis, the weight is
the shape's prior times the range of log amplitude for which the point stands. For an irregular one
it is the irregularity's prior. Symmetric shapes get more weight where the input is 0.

Arrays have axes of b slices, h hypotheses and n contrasts.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.irregularities import kinks, roughness
from skbv.adaptive.model.kernels import Hypotheses, Kernels
from skbv.adaptive.model.lengths import LengthPrior
from skbv.adaptive.model.shapes import EACH, IS_LAW, LEVELLING, POLYNOMIAL, WAVE
from skbv.adaptive.model.warps import may_warp, poles
from skbv.adaptive.settings import LENGTH, PRIOR
from skbv.stats.quantiles import even_levels


class Grid(NamedTuple):
    """The h hypotheses of each slice, with what a fit needs of them."""

    hypotheses: Hypotheses
    low: Array  # (b, h), the lower end of the octaves for which the length stands
    high: Array  # (b, h), the upper end
    log_prior: Array  # (b, h), the log prior of everything but the length
    covariance: Array  # (b, h, n, n), of the contrasts, with their noise
    terms: Array  # (b, h, n), what a derivative of 1 adds to the contrasts


class _Layout(NamedTuple):
    """The part of the grid that does not depend on the data.

    A *pair* is a shape with a length. Hypotheses that differ only in amplitude or irregularity
    share a pair, so that its covariance is computed once.
    """

    # These have an entry for each pair.
    shapes: Array  # the index of its shape
    cells: Array  # the index of its length
    # These have an entry for each hypothesis.
    pair: Array  # the index of its pair
    irregularity: Array  # 0 for none, then the kinks, and then the kinds of roughness
    first: Array  # the first of the cells for which its length stands
    last: Array  # the last of them
    position: Array  # its place in the range of log amplitudes, from 0 to 1
    share: Array  # its share of the prior for those cells and that irregularity


@cache
def _layout(with_laws: bool, n_kinks: int, n_rough: int) -> _Layout:
    """Enumerate the hypotheses. The result does not depend on the data, so it is cached."""
    pairs: dict[tuple[int, int], float] = {}
    for cell, octave in enumerate(LENGTH.octaves):
        is_tried = ~IS_LAW
        # Far from the focus, only shapes without a trend, which level off, are tried, and for long
        # lengths the polynomial. The longest lengths have the polynomial alone.
        if abs(octave) > LENGTH.near_centre:
            is_tried = is_tried & (EACH.trend == 0) & (octave < LENGTH.beside_kinks[-1])
            is_tried[POLYNOMIAL] = octave > 0
        priors = EACH.prior / (EACH.prior @ is_tried)
        pairs |= {(shape, cell): priors[shape] for shape in np.flatnonzero(is_tried).tolist()}
    for shape in np.flatnonzero(IS_LAW & with_laws).tolist():
        pairs[shape, len(LENGTH.octaves)] = EACH.prior[shape]

    # A smooth hypothesis is tried at two amplitudes, and an irregular one at the middle amplitude.
    rows = []
    for pair, ((shape, cell), prior) in enumerate(pairs.items()):
        rows += [(pair, 0, cell, cell, position, prior / 2) for position in even_levels(2)]
        if shape in (POLYNOMIAL, WAVE, LEVELLING) and LENGTH.octaves[cell] >= -LENGTH.near_centre:
            rows += [(pair, 1 + n_kinks + k, cell, cell, 0.5, 1) for k in range(n_rough)]
    # Kinks are tried beside only two lengths, each of which stands for several cells.
    cells = LENGTH.octaves.searchsorted(LENGTH.beside_kinks)
    for cell, last in zip(cells, [*cells[1:] - 2, len(LENGTH.octaves) - 1]):
        shape = WAVE if LENGTH.octaves[cell] <= LENGTH.near_centre else POLYNOMIAL
        pair = list(pairs).index((shape, cell))
        rows += [(pair, 1 + k, cell - 1, last, 0.5, 1) for k in range(n_kinks)]
    return _Layout(*map(np.array, [*zip(*pairs), *zip(*rows)]))


def grid_around(contrasts: Contrasts, prior: LengthPrior, focus: Array) -> Grid:
    """Build the grid for slices whose lengths are near ``2 ** focus``.

    `focus` holds ``(b,)`` integers, and `prior` is the prior for each slice's length.
    """
    is_warpable, kernels = may_warp(contrasts), Kernels(contrasts)
    none, kinked, rough = np.zeros((6, len(focus), 1)), kinks(contrasts), roughness(contrasts)
    *irregularities, priors = np.concatenate([none, kinked, rough], axis=2)
    priors[:, 0] = 1
    layout = _layout(bool(is_warpable.any()), kinked.shape[2], rough.shape[2])
    lengths, low, high = _lengths(contrasts, prior, focus[:, None])
    shapes, lengths = layout.shapes[layout.pair], lengths[:, layout.cells]
    smooth, terms = kernels.smooth(layout.shapes, lengths)

    least, most, weakest = _amplitudes(contrasts, layout.shapes, lengths, terms)[..., layout.pair]
    span = np.log(most / least)
    amplitude = least * np.exp(span * layout.position)
    priors = priors[:, layout.irregularity] * layout.share
    priors *= PRIOR.size_density * np.where(layout.irregularity, 1, span)
    priors *= (is_warpable[:, None] | ~IS_LAW[shapes]) / (1 + (weakest / amplitude) ** 2)
    may_be_symmetric = contrasts.is_at_zero & ~contrasts.has_no_signal
    priors[may_be_symmetric[:, None] & EACH.is_symmetric[shapes]] *= PRIOR.symmetric_at_zero

    common = contrasts.noise_matrix[:, None] + kernels.nuisance()
    others = kernels.irregular(*irregularities) + common
    covariance = smooth.take(layout.pair, axis=1)
    covariance *= amplitude[..., None, None] ** 2
    covariance += others.take(layout.irregularity, axis=1)
    fields = (part[:, layout.irregularity] for part in irregularities)
    shapes, lengths = np.broadcast_to(shapes, span.shape), lengths[:, layout.pair]
    return Grid(
        Hypotheses(shapes, lengths, amplitude, *fields),
        low[:, layout.first],
        high[:, layout.last],
        np.log(priors + 1e-300),
        covariance,
        terms[:, layout.pair],
    )


def _lengths(contrasts: Contrasts, prior: LengthPrior, focus: Array) -> tuple[Array, Array, Array]:
    """Return the ``(b, cells)`` lengths, and the lowest and highest octave for which each stands.

    The last cell is that of the power laws. It stands for every length from about half the distance
    to the law's pole upwards.
    """
    # If the widest step lies far beyond the focus, the longest lengths move out towards it.
    gap = np.maximum(np.log2(contrasts.distance[:, -1:]) - focus - LENGTH.near_centre, 0)
    pole, n = np.log2(poles(contrasts).min(axis=1, keepdims=True)), len(LENGTH.octaves)
    octaves = focus + LENGTH.octaves + LENGTH.spreading * gap
    # The shortest lengths move down to where the prior has its mass. But all that are far below
    # the narrowest step look alike.
    below = prior.between(-np.inf, focus - LENGTH.near_centre)
    short = prior.quantiles(LENGTH.short_quantiles * below)
    short = np.maximum(short, np.log2(contrasts.distance[:, :1]) - LENGTH.near_centre)
    n_short = short.shape[1]
    octaves[:, :n_short] = np.minimum(octaves[:, :n_short], short)
    high = np.full((len(focus), n + 1), np.inf)
    low = -high
    low[:, 1:n] = high[:, : n - 1] = np.ceil((octaves[:, 1:] + octaves[:, :-1]) / 2)
    low[:, n:] = np.floor(pole) - 1
    return 2.0 ** np.concatenate([octaves, pole + LENGTH.from_pole], axis=1), low, high


def _amplitudes(contrasts: Contrasts, shapes: Array, lengths: Array, terms: Array) -> Array:
    """Return the least and the largest amplitude to try, and the weakest plausible one.

    The three are stacked as ``(3, b, pairs)``, for pairs of these `shapes` and `lengths`.
    """
    bend, rise = _sizes(contrasts, lengths)
    weakest = _weakest(contrasts).repeat(lengths.shape[1], axis=1)
    least, most = np.minimum(bend, rise), np.maximum(np.maximum(bend, rise), 2 * weakest)
    if (is_law := IS_LAW[shapes]).any():
        # A power law goes on growing beyond its length. So wide steps put an upper bound on its
        # amplitude, and may show a law that is too weak to be seen within its length.
        growth = np.abs(terms[..., ::2]) / lengths[..., None] ** contrasts.degree + 1e-100
        sizes = np.where(contrasts.is_present[..., 0], contrasts.most, np.inf)[:, None]
        least = np.where(is_law, np.minimum(least, (sizes / growth).min(axis=2)), least)
        weakest /= np.where(is_law, growth.max(axis=2).clip(1), 1)
    # A power law's amplitude measures only its drift away from the pure law. The law itself is
    # `trend` times as large, so the sizes that were seen are divided by that.
    ends = PRIOR.amplitudes[:, None, None] * [least, most] / np.where(is_law, EACH.trend[shapes], 1)
    return np.array([*ends, weakest])


def _sizes(contrasts: Contrasts, lengths: Array) -> tuple[Array, Array]:
    """Estimate how far the function bends, and how far it changes in all, within each length.

    The bend is the departure from the fitted Taylor term of the derivative. `lengths` and both
    results are ``(b, pairs)``. For a length beyond the steps, the change is extrapolated as the
    distance to the power of the derivative's degree, and the bend with one power more. The
    numerical factors are heuristic.
    """
    present, rows = contrasts.is_present, np.arange(len(lengths))[:, None]
    error, (first, terms) = contrasts.stderr, (contrasts.mean[..., 0], contrasts.terms[..., 0])
    # The Taylor term is fitted to the steps up to each one by weighted least squares. A wide
    # contrast must not be able to fit itself, so each is given at least the variance of the
    # narrower ones.
    weights = terms / np.maximum.accumulate(error[..., 0] ** 2 * present[..., 0] + 1e-200, 1)
    fitted = (weights * first).cumsum(axis=1) / ((weights * terms).cumsum(axis=1) + 1e-200)
    bends = (contrasts.mean - fitted[..., None] * contrasts.terms) * [3, 2]
    # A size is the largest that has been seen so far, less its standard error, plus the least
    # standard error so far, which keeps it above 0.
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
    """Return the ``(b, 1)`` amplitude below which the noise would hide a function at any step."""
    n_evaluations = 2 * contrasts.count.sum(axis=1) + 4
    share = np.maximum(PRIOR.weakest_share**2, PRIOR.weakest_score**2 / n_evaluations)
    # This is the variance of one value. The squared amplitude is a share of it, and for a slice
    # without noise a share of the variance of rounding.
    noise = np.maximum(2 * contrasts.run_variance.min(axis=1), contrasts.deviation**2)
    return np.sqrt(share * np.where(contrasts.is_exact, contrasts.floor[:, 0], noise))[:, None]
