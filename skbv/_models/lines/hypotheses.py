"""The hypotheses that are tried for each curve, placed where its readings make them likely."""

from __future__ import annotations

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from skbv._models.lines import gp
from skbv._models.lines.kernels import Hypotheses, Kernels
from skbv._models.lines.readings import SIGNIFICANT, Readings
from skbv._models.lines.shapes import EACH, IS_LOCAL, IS_WARPED, NODES, POWER
from skbv._models.lines.warps import may_warp
from skbv._typing import Array

# Lengths, in octaves from a focus. Those far off need only be able to draw the focus to them.
# They are spread further, where that is needed to reach well beyond all the steps.
_OCTAVES = np.array([-9, -6.5, -4.7, -3.2, -2, -1, 0, 1, 2, 3.3, 5, 7.5, 14])
NEAR_FOCUS, _BEYOND_STEPS = 2, np.array([-3, 4])
# Amplitudes are tried about the size that the bend suggests, and about that of the whole rise.
_TIMES_BEND, _TIMES_RISE = np.array([0.4, 1.5]), np.array([0.3, 1.1])
_SIZE_DENSITY = 0.08  # the prior for each e-fold of an amplitude, or of any other size
# Nobody asks for the slope of a function that the noise would hide at any step. So it is at least
# this share of one run's noise, and so many standard errors of all the runs together.
_FAINTEST, _VISIBLE = 0.25, 4.0
_LEAST_DRIFT = 0.4  # of the amplitude that the slope alone would give
_OUTER_GAP = 1.4  # e-folds, beyond the first and the last amplitude
_KINK_DENSITY = 0.01  # on each side, for each e-fold of distance
_KINK_AT_X = 2e-4
_KINK_CELLS, _KINK_EDGES = np.searchsorted(_OCTAVES, [0, 3]), np.array([-2, 3, 60])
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
    """Of a shape and a length, with the waves that they share."""

    shapes: Array
    cells: Array  # indices into _OCTAVES
    of_shapes: Array  # of the waves
    nodes: Array
    of_cells: Array
    waves: Array  # the index of each pair's, node by node


@cache
def _pairs(with_warps: bool) -> _Pairs:
    """Every shape near the focus, and the first at all lengths."""
    shapes, cells = np.indices((len(IS_LOCAL), len(_OCTAVES)))
    octaves, is_far = _OCTAVES[cells], np.abs(_OCTAVES[cells]) > NEAR_FOCUS
    wanted = ~is_far | ((shapes == 0) & ((octaves > 0) | np.isin(cells, [0, 2])))
    # Warping may make a function straight, and one that levels off may do so within most steps.
    wanted |= IS_WARPED[shapes] & np.isin(cells, [9, 11])
    wanted &= ~IS_WARPED[shapes] | (with_warps & (octaves > -NEAR_FOCUS))
    is_plain = ~IS_LOCAL & ~EACH.is_symmetric
    wanted |= (EACH.levels_off & ~IS_LOCAL)[shapes] & (
        (cells == 0) | (is_plain[shapes] & (cells < 11))
    )
    # A ramp may be far sharper than the steps show.
    wanted |= (EACH.trend > 0)[shapes] & (cells > 1)
    wanted &= ~IS_LOCAL[shapes] | (octaves < NEAR_FOCUS)
    shapes, cells, own = shapes[wanted], cells[wanted], (is_far * (1 + cells))[wanted]
    keys = ((EACH.coordinate + 3 * EACH.levels_off)[shapes] + 4 * own)[:, None] + 1j * (
        NODES - _OCTAVES[cells, None]
    )
    _, first, waves = np.unique(keys, return_index=True, return_inverse=True)
    pairs, nodes = np.divmod(first, len(NODES))
    nodes = 2.0 ** NODES[nodes]
    return _Pairs(shapes, cells, shapes[pairs], nodes, cells[pairs], waves.ravel())


class _Grid(NamedTuple):
    pairs: Array  # (h,)
    low: Array  # (b, h), as are the next three
    high: Array
    amplitudes: Array
    priors: Array
    rough: Array  # (2, b, h), the fields of `Hypotheses`
    kink: Array  # (3, b, h)


class Grids:
    """For curves whose lengths are thought to be near ``2 ** focus``, a whole power."""

    def __init__(self, readings: Readings, focus: Array) -> None:
        self._readings, self._focus, self._kernels = readings, focus[:, None], Kernels(readings)
        self._rows = np.arange(len(focus))[:, None]
        self._may_warp = may_warp(readings)
        self._shapes, self._cells, shapes, nodes, cells, which = _pairs(bool(self._may_warp.any()))
        ends = np.log2(readings.distance[:, [0, -1]]) + _BEYOND_STEPS - self._focus
        stretch = np.maximum(
            (np.abs(ends) * (ends * [-1, 1] > 0) - NEAR_FOCUS)
            / (np.abs(_OCTAVES[[0, -2]]) - NEAR_FOCUS),
            1,
        )
        near = _OCTAVES.clip(-NEAR_FOCUS, NEAR_FOCUS)
        octaves = self._focus + near + (_OCTAVES - near) * stretch[:, 1 * (_OCTAVES > 0)]
        self._lengths, self._edges = 2.0**octaves, np.full((len(focus), len(_OCTAVES) + 1), 1e3)
        self._edges[:, 0], self._edges[:, 1:-1] = (
            -1e3,
            np.ceil((octaves[:, 1:] + octaves[:, :-1]) / 2),
        )
        waves = self._kernels.waves(shapes, nodes / self._lengths[:, cells]).take(which, axis=2)
        self._smooth = self._kernels.smooth(self._shapes, self._lengths[:, self._cells], waves)

    def smooth(self) -> Family:
        """Shapes by lengths by amplitudes, and then those with a kink."""
        (bend, rise), shapes = self._sizes, self._shapes
        logs = np.sort(np.log(np.concatenate([bend * _TIMES_BEND, rise * _TIMES_RISE], axis=2)))
        gaps = np.full((*logs.shape[:2], logs.shape[2] + 1), _OUTER_GAP)
        gaps[..., 1:-1] = logs[..., 1:] - logs[..., :-1] + 1e-3
        # A local shape has so few terms that one amplitude, the last, stands for a wide range.
        sizes = np.concatenate([np.exp(logs), _TIMES_RISE[-1] * rise], axis=2)
        widths = np.concatenate([gaps[..., 1:] + gaps[..., :-1], 3 * gaps[..., :1]], axis=2) / 2
        pairs, which = np.nonzero(
            IS_LOCAL[shapes, None] == (np.arange(sizes.shape[2]) == logs.shape[2])
        )
        priors = EACH.prior[shapes] * (self._may_warp[:, None] | ~IS_WARPED[shapes]) + 1e-100
        priors *= _SIZE_DENSITY / (priors @ (self._cells[:, None] == self._cells))
        cells = self._cells[pairs]
        priors, amplitudes = priors[:, pairs] * widths[:, cells, which], sizes[:, cells, which]
        # Much that levels off is nearly a negative power, so that must be free to drift.
        least = self._steepest * self._lengths[:, cells] * (EACH.coordinate[shapes[pairs]] == POWER)
        amplitudes = np.maximum(
            amplitudes, _LEAST_DRIFT * least * (self._readings.power[:, None] < 0)
        )
        none = np.zeros((3, *priors.shape))
        plain = _Grid(
            pairs,
            self._edges[:, cells],
            self._edges[:, cells + 1],
            amplitudes,
            priors,
            none[:2],
            none,
        )
        return self._fitted(
            _Grid(*(np.concatenate(both, -1) for both in zip(plain, self._kinked())))
        )

    def rough(self) -> Family:
        """Each kind of roughness, at about the sizes of the readings' own irregularities."""
        readings = self._readings
        sizes, distance = _irregularities(readings)
        kinds = np.arange(readings.degree + 1)
        sizes = np.sort(sizes[:, None] / distance[:, None] ** np.maximum(kinds - 0.5, 0)[:, None])
        n_seen = np.isfinite(sizes[:, 0]).sum(axis=1)
        ranks = (n_seen[:, None] * _ROUGH_LEVELS).astype(int)[:, None]
        sizes = np.nan_to_num(np.take_along_axis(sizes, ranks, axis=2), posinf=1.0)
        sizes[..., 0] /= 5  # a smooth part may hide it at all steps so far
        plain = np.flatnonzero((self._shapes < 2) & (_OCTAVES[self._cells] >= -NEAR_FOCUS))
        pair, kind, level = np.indices((len(plain), *sizes.shape[1:])).reshape(3, -1)
        cells = self._cells[plain[pair]]
        prior = np.where(readings.is_exact, _ROUGH_IF_EXACT, _ROUGH_IF_NOISY) * (n_seen > 0)
        priors = prior[:, None] * _SIZE_DENSITY**2 + np.full(len(cells), 1e-100)
        amplitudes = np.sqrt(np.prod(self._sizes, axis=0))[:, cells, 0] / 1.5
        rough = np.array([kind + 0 * self._rows, sizes[:, kind, level]])
        edges, none = (
            (self._edges[:, cells], self._edges[:, cells + 1]),
            np.zeros((3, *priors.shape)),
        )
        return self._fitted(_Grid(plain[pair], edges[0], edges[1], amplitudes, priors, rough, none))

    def _kinked(self) -> _Grid:
        """A change of slope on one side, in each gap between the probes, or before the first."""
        readings = self._readings
        far, width = readings.distance, readings.distance.copy()
        width[:, 1:] -= far[:, :-1]
        middle = far - width / 2
        slopes = ((np.abs(readings.mean) + readings.stderr) * readings.is_present).max(axis=2) / far
        slopes[:, :-1] = np.maximum(slopes[:, :-1], slopes[:, 1:])
        side, option, gap = np.indices((2, len(_KINK_CELLS), far.shape[1])).reshape(3, -1)
        # The kink's place within its gap is unknown, which shifts the values beyond.
        size = 2 * slopes[:, gap]
        kink = np.array([middle[:, gap] * (2 * side - 1), size, size * width[:, gap] / 12**0.5])
        priors = (
            (_KINK_DENSITY * width / (middle + 2.0 ** (self._focus - 1)))[:, gap]
            + _KINK_AT_X * (gap == 0)
            + 1e-100
        )
        cells, edges = _KINK_CELLS[option], self._focus + _KINK_EDGES[[option, option + 1]][:, None]
        pairs = np.searchsorted(self._cells[self._shapes == 0], cells)
        return _Grid(
            pairs, edges[0], edges[1], self._sizes[1][:, cells, 0] / 2, priors, 0 * kink[:2], kink
        )

    def _fitted(self, grid: _Grid) -> Family:
        readings, smooth, pairs, n = (
            self._readings,
            self._smooth,
            grid.pairs,
            self._smooth.links.shape[2],
        )
        power, shapes, lengths = (
            grid.amplitudes**2,
            self._shapes[pairs],
            self._lengths[:, self._cells[pairs]],
        )
        scaled, fixed = gp.bordered(readings, len(self._cells)), gp.bordered(readings, 1)
        scaled[..., :n, :n], scaled[:, :, n + 1, :n] = smooth.covariance, smooth.links
        fixed[:, 0, :n, :n] = readings.noise_matrix
        matrices = scaled.take(pairs, axis=1)
        matrices *= power[..., None, None]
        matrices += fixed
        matrices[:, :, n, :n] = smooth.terms[:, pairs]
        covariances = matrices[..., :n, :n]
        if readings.degree == 2:
            covariances += self._kernels.nuisance(shapes)
        if n_kinks := np.count_nonzero(grid.kink[1, 0]):
            covariances[:, -n_kinks:] += self._kernels.kinks(*grid.kink[..., -n_kinks:])
        else:
            kinds = self._kernels.rough[self._rows, grid.rough[0].astype(int)]
            covariances += kinds * grid.rough[1][..., None, None] ** 2
        fits = gp.fit_windows(readings, matrices, power * smooth.variance[:, pairs])
        hypotheses = Hypotheses(
            shapes + 0 * power, lengths, grid.amplitudes, *grid.rough, *grid.kink
        )
        log_prior = np.log(grid.priors / (1 + self._faintest / power))
        return Family(hypotheses, grid.low, grid.high, log_prior, fits)

    @property
    def _steepest(self) -> Array:
        readings = self._readings
        sure = np.abs(readings.mean[..., 0]) - SIGNIFICANT * readings.stderr[..., 0]
        return (sure / readings.distance).max(axis=1, keepdims=True)

    @cached_property
    def _faintest(self) -> Array:
        """The least squared amplitude that is plausible."""
        readings = self._readings
        share = np.maximum(_FAINTEST**2, _VISIBLE**2 / (2 * readings.count.sum(axis=1) + 4))
        noise = np.maximum(2 * readings.run_variance.min(axis=1), readings.deviation**2)
        noise = np.where(readings.is_exact, readings.floor[:, 0], noise)
        return (share * noise)[:, None]

    @cached_property
    def _sizes(self) -> tuple[Array, Array]:
        """``(b, lengths, 1)``: the bend and the rise within each length, or carried on to it."""
        readings, degree = self._readings, self._readings.degree
        present = readings.is_present
        error, (first, terms) = readings.stderr, (readings.mean[..., 0], readings.terms[..., 0])
        # A wide reading must not be able to fit itself, so none counts for more than an earlier.
        weights = terms / np.maximum.accumulate(error[..., 0] ** 2 * present[..., 0] + 1e-200, 1)
        fitted = np.cumsum(weights * first, axis=1) / (np.cumsum(weights * terms, axis=1) + 1e-200)
        bends = np.abs(readings.mean - fitted[..., None] * readings.terms) * [3, 2]
        seen = np.maximum(np.stack([bends, np.abs(readings.mean)]) - error, 0).max(axis=3)
        least = np.minimum.accumulate(np.where(present, error, 1e60).min(axis=2), axis=1)
        within = (readings.distance[:, None] <= 1.5 * self._lengths[..., None]).sum(axis=2)
        last = np.maximum(within - 1, 0)
        bend, rise = (np.maximum.accumulate(seen, axis=2) + least)[:, self._rows, last]
        beyond = np.maximum(self._lengths / readings.distance[self._rows, last], 1)
        return (bend * beyond ** (degree + 1))[..., None], (rise * beyond**degree)[..., None]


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
