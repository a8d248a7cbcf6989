"""The hypotheses that are tried for each curve, placed where its readings make them likely."""

from __future__ import annotations

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from skbv._models.lines import gp
from skbv._models.lines.kernels import Hypotheses, Kernels
from skbv._models.lines.readings import SIGNIFICANT, Readings
from skbv._models.lines.shapes import EACH, IS_LOCAL, IS_RAMP, IS_WARPED, NODES
from skbv._models.lines.warps import may_warp
from skbv._typing import Array

# Lengths, in octaves from a focus. Those far off need only be able to draw the focus to them.
# They are spread further, where that is needed to reach well beyond all the steps.
_OCTAVES = np.array([-9, -6.5, -4.7, -3.2, -2, -1, 0, 1, 2, 3.3, 5, 7.5, 14])
NEAR_FOCUS = 2
# Amplitudes run from a share of the size that the bend suggests to a multiple of the whole rise.
_AMPLITUDES = np.log([0.15, 2.4])
_SIZE_DENSITY = 0.08  # the prior for each e-fold of an amplitude, or of any other size
# Nobody asks for the slope of a function that the noise would hide at any step. So it is at least
# this share of one run's noise, and so many standard errors of all the runs together.
_FAINTEST, _VISIBLE = 0.25, 4.0
_KINK_DENSITY = 0.015  # on each side, for each e-fold of distance
_KINK_AT_X = 2e-4
_BESIDE_KINKS = -1, 2  # octaves from the focus: the lengths of the shape to which a kink is added
# Rounding and tolerances are common in oracles that repeat exactly, and seldom show through noise.
_ROUGH_IF_EXACT, _ROUGH_IF_NOISY = 0.1, 0.005
_ROUGH_LEVELS = np.array([0.0, 0.2, 0.5, 0.8])  # among the irregularities


class Family(NamedTuple):
    """Hypotheses with their priors and fits."""

    hypotheses: Hypotheses
    low: Array  # (b, h), the range of octaves that the length stands for
    high: Array
    log_prior: Array  # (b, h), of all but the length
    fits: gp.Fits


class _Pairs(NamedTuple):
    """Of a shape and a length."""

    shapes: Array
    cells: Array  # indices into _OCTAVES
    waves: Array  # the index of each pair's, node by node, among the distinct ones
    wave_shapes: Array
    wave_nodes: Array
    wave_cells: Array
    # For each amplitude that is tried: its pair, its place in their range, and its share of that.
    owners: Array
    levels: Array
    shares: Array


@cache
def _pairs(degree: int, with_warps: bool) -> _Pairs:
    """Every shape near the focus, and the first at all lengths."""
    shapes, cells = np.indices((len(IS_RAMP), len(_OCTAVES)))
    octaves, is_far = _OCTAVES[cells], np.abs(_OCTAVES[cells]) > NEAR_FOCUS
    wanted = ~is_far | ((shapes == 0) & ((octaves > 0) | np.isin(cells, [0, 2])))
    # Warping may make a function straight, and it shortens the steps that go far from a bound.
    is_warped = (np.abs(octaves) < NEAR_FOCUS) | np.isin(cells, [3, 9, 11])
    wanted = np.where(IS_WARPED[shapes], with_warps & is_warped, wanted)
    # One that levels off may do so within most steps, and a ramp may be far sharper than they show.
    wanted |= EACH.levels_off[shapes] & ((cells == 0) | ~EACH.is_symmetric[shapes] & (cells < 11))
    wanted &= ~IS_LOCAL[shapes] | ((cells > 3 - 2 * IS_RAMP[shapes]) & (octaves < NEAR_FOCUS))
    shapes, cells, own = shapes[wanted], cells[wanted], (is_far * (1 + cells))[wanted]

    bases = (EACH.coordinate + 3 * EACH.levels_off)[shapes] + 4 * own
    keys = bases[:, None] + 1j * (NODES - _OCTAVES[cells, None])
    _, first, waves = np.unique(keys, return_index=True, return_inverse=True)
    pairs, nodes = np.divmod(first, len(NODES))
    # The amplitude matters most to the shapes with the most terms, and to a curvature.
    counts = np.where((EACH.levels_off if degree == 1 else IS_LOCAL)[shapes], 1, 3 - (own > 0))
    owners, ranks = np.nonzero(np.arange(counts.max()) < counts[:, None])
    distinct = shapes[pairs], 2.0 ** NODES[nodes], cells[pairs]
    shares = 1 / counts[owners]
    return _Pairs(shapes, cells, waves.ravel(), *distinct, owners, (ranks + 0.5) * shares, shares)


class Grids:
    """For curves whose lengths are thought to be near ``2 ** focus``, a whole power."""

    def __init__(self, readings: Readings, focus: Array) -> None:
        self._readings, self._focus, self._kernels = readings, focus[:, None], Kernels(readings)
        self._rows, self._may_warp = np.arange(len(focus))[:, None], may_warp(readings)
        self._pairs = pairs = _pairs(readings.degree, bool(self._may_warp.any()))
        ends = (np.log2(readings.distance[:, [0, -1]]) - self._focus) * [-1, 1] + [3, 4]
        stretch = np.maximum((ends - NEAR_FOCUS) / (np.abs(_OCTAVES[[0, -2]]) - NEAR_FOCUS), 1)
        near = _OCTAVES.clip(-NEAR_FOCUS, NEAR_FOCUS)
        octaves = self._focus + near + (_OCTAVES - near) * stretch[:, 1 * (_OCTAVES > 0)]
        self._lengths, self._edges = 2.0**octaves, np.full((len(focus), len(_OCTAVES) + 1), 1e3)
        self._edges[:, 0] *= -1
        self._edges[:, 1:-1] = np.ceil((octaves[:, 1:] + octaves[:, :-1]) / 2)
        frequencies = pairs.wave_nodes / self._lengths[:, pairs.wave_cells]
        waves = self._kernels.waves(pairs.wave_shapes, frequencies).take(pairs.waves, axis=2)
        self._smooth = self._kernels.smooth(pairs.shapes, self._lengths[:, pairs.cells], waves)

    def smooth(self) -> Family:
        """Shapes by lengths by amplitudes, and then those with a kink."""
        shapes, cells, *_, owners, levels, shares = self._pairs
        priors = EACH.prior[shapes] * (self._may_warp[:, None] | ~IS_WARPED[shapes]) + 1e-100
        # A logistic step would be too sure of a curvature.
        priors[:, (IS_LOCAL & ~IS_RAMP)[shapes] & (self._readings.degree == 2)] = 1e-100
        priors *= _SIZE_DENSITY / (priors @ (cells[:, None] == cells))
        bend, rise = np.log(self._sizes)[:, :, cells[owners]]
        is_local = IS_LOCAL[shapes[owners]]  # its one bend is its whole rise
        low = np.where(is_local, rise + np.log(2), np.minimum(bend, rise)) + _AMPLITUDES[0]
        span = np.where(is_local, rise + np.log(2), np.maximum(bend, rise)) + _AMPLITUDES[1] - low

        kinks, kink_priors = self._kinks()
        beside = _OCTAVES.searchsorted(_BESIDE_KINKS).repeat(kink_priors.shape[1] // 2)
        pairs, n_kinks = np.append(owners, cells[shapes == 0].searchsorted(beside)), len(beside)
        own = self._plain(pairs)
        own.amplitude[:] = np.hstack([np.exp(low + span * levels), self._sizes[1][:, beside] / 2])
        for part, values in zip(own[-3:], kinks):
            part[:, -n_kinks:] = values
        priors = np.hstack([priors[:, owners] * span * shares, kink_priors])
        family = self._fitted(pairs, own, priors, self._kernels.kinks(*kinks))
        # Between them, those two stand for all lengths that are not short.
        family.low[:, -n_kinks:] -= 2
        family.high[:, -n_kinks:] += np.where(beside > beside[0], 1e3, 0)
        return family

    def rough(self) -> Family:
        """Each kind of roughness, at about the sizes of the readings' own irregularities."""
        readings, (shapes, cells, *_) = self._readings, self._pairs
        sizes, distance = _irregularities(readings)
        kinds = np.arange(readings.degree + 1)
        sizes = np.sort(sizes[:, None] / distance[:, None] ** np.maximum(kinds - 0.5, 0)[:, None])
        n_seen = np.isfinite(sizes[:, 0]).sum(axis=1)
        ranks = (n_seen[:, None] * _ROUGH_LEVELS).astype(int)[:, None]
        sizes = np.nan_to_num(np.take_along_axis(sizes, ranks, axis=2), posinf=1.0)
        sizes[..., 0] /= 5  # a smooth part may hide it at all steps so far
        plain = np.flatnonzero((shapes < 2) & (_OCTAVES[cells] >= -NEAR_FOCUS))
        pair, kind, level = np.indices((len(plain), *sizes.shape[1:])).reshape(3, -1)
        prior = np.where(readings.is_exact, _ROUGH_IF_EXACT, _ROUGH_IF_NOISY) * (n_seen > 0)
        own = self._plain(plain[pair])
        own.amplitude[:] = np.sqrt(np.prod(self._sizes, axis=0))[:, cells[plain[pair]]] / 1.5
        own.roughness[:], own.rough_size[:] = kind, sizes[:, kind, level]
        added = self._kernels.rough[:, kind] * own.rough_size[..., None, None] ** 2
        return self._fitted(plain[pair], own, prior[:, None] * _SIZE_DENSITY**2 + 1e-100, added)

    def _plain(self, pairs: Array) -> Hypotheses:
        own = Hypotheses(*np.zeros((len(Hypotheses._fields), len(self._rows), len(pairs))))
        own.shape[:] = self._pairs.shapes[pairs]
        own.length[:] = self._lengths[:, self._pairs.cells[pairs]]
        return own

    def _kinks(self) -> tuple[Array, Array]:
        """A change of slope on one side, in each gap between the probes, or before the first."""
        readings = self._readings
        far, width = readings.distance, readings.distance.copy()
        width[:, 1:] -= far[:, :-1]
        middle = far - width / 2
        slopes = 2 * readings.most / far
        slopes[:, :-1] = np.maximum(slopes[:, :-1], slopes[:, 1:])
        priors = _KINK_DENSITY * width / (middle + 2.0 ** (self._focus - 1)) + 1e-100
        priors[:, 0] += _KINK_AT_X
        # The kink's place within its gap is unknown, which shifts the values beyond.
        both = np.array([middle, slopes, slopes * width / 12**0.5, priors])
        both = np.tile(both.repeat(2, axis=2), 2)
        both[0, :, ::2] *= -1
        return both[:3], both[3]

    def _fitted(self, pairs: Array, own: Hypotheses, priors: Array, added: Array) -> Family:
        """The covariances of the last hypotheses have these `added` to them."""
        readings, smooth, power = self._readings, self._smooth, own.amplitude**2
        n, cells = smooth.links.shape[2], self._pairs.cells[pairs]
        scaled, fixed = gp.bordered(readings, smooth.links.shape[1]), gp.bordered(readings, 1)
        scaled[..., :n, :n], scaled[:, :, n + 1, :n] = smooth.covariance, smooth.links
        fixed[:, 0, :n, :n] = readings.noise_matrix
        matrices = scaled.take(pairs, axis=1)
        matrices *= power[..., None, None]
        matrices += fixed
        matrices[:, :, n, :n] = smooth.terms[:, pairs]
        matrices[:, -added.shape[1] :, :n, :n] += added
        if readings.degree == 2:
            matrices[..., :n, :n] += self._kernels.nuisance(self._pairs.shapes[pairs])
        fits = gp.fit_windows(readings, matrices, power * smooth.variance[:, pairs])
        log_prior = np.log(priors / (1 + self._faintest / power))
        return Family(own, self._edges[:, cells], self._edges[:, cells + 1], log_prior, fits)

    @cached_property
    def _faintest(self) -> Array:
        """The least squared amplitude that is plausible."""
        readings = self._readings
        share = np.maximum(_FAINTEST**2, _VISIBLE**2 / (2 * readings.count.sum(axis=1) + 4))
        noise = np.maximum(2 * readings.run_variance.min(axis=1), readings.deviation**2)
        noise = np.where(readings.is_exact, readings.floor[:, 0], noise)
        return (share * noise)[:, None]

    @cached_property
    def _sizes(self) -> Array:
        """``(2, b, lengths)``: the bend and the rise within each length, or carried on to it."""
        readings, degree = self._readings, self._readings.degree
        present = readings.is_present
        error, (first, terms) = readings.stderr, (readings.mean[..., 0], readings.terms[..., 0])
        # A wide reading must not be able to fit itself, so none counts for more than an earlier.
        weights = terms / np.maximum.accumulate(error[..., 0] ** 2 * present[..., 0] + 1e-200, 1)
        fitted = (weights * first).cumsum(axis=1) / ((weights * terms).cumsum(axis=1) + 1e-200)
        bends = (readings.mean - fitted[..., None] * readings.terms) * [3, 2]
        seen = np.maximum(np.abs([bends, readings.mean]) - error, 0).max(axis=3)
        least = np.minimum.accumulate(np.where(present, error, 1e60).min(axis=2), axis=1)
        within = (readings.distance[:, None] <= 1.5 * self._lengths[..., None]).sum(axis=2)
        last = np.maximum(within - 1, 0)
        sizes = (np.maximum.accumulate(seen, axis=2) + least)[:, self._rows, last]
        beyond = np.maximum(self._lengths / readings.distance[self._rows, last], 1)
        return sizes * [beyond ** (degree + 1), beyond**degree]


def _irregularities(readings: Readings) -> tuple[Array, Array]:
    """What the leading bias misses in each three neighbouring quotients, and their distance.

    These are the differences of ECnoise ([MW]_), on unevenly spaced points, as sizes of white
    noise. They are infinite where the noise that was measured explains them.
    """
    triples = np.arange(3) + np.arange(max(readings.count.shape[1] - 2, 1))[:, None]
    triples = np.minimum(triples, readings.count.shape[1] - 1)
    parts = readings.mean, readings.terms, readings.stderr, readings.is_present
    mean, terms, error, present = (part[:, triples, 0] for part in parts)
    bias = readings.distance[:, triples] ** np.where(readings.is_present[:, triples, 1], 2, 1)
    weights = (np.roll(bias, 1, axis=2) - np.roll(bias, 2, axis=2)) / np.where(present, terms, 1)
    weights /= np.linalg.norm(weights, axis=2, keepdims=True) + 1e-300
    size = np.abs((weights * mean).sum(axis=2))
    shows = present.all(axis=2) & (size > SIGNIFICANT * np.linalg.norm(weights * error, axis=2))
    return np.where(shows, size, np.inf), readings.distance[:, triples[:, 0]]
