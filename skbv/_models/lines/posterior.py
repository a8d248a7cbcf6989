"""The belief about each curve: hypotheses and windows, averaged by marginal likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbv._models.calibration import Summary, summarize
from skbv._models.lines import gp
from skbv._models.lines.hypotheses import NEAR_FOCUS, Family, Grids
from skbv._models.lines.kernels import Hypotheses
from skbv._models.lines.lengths import LengthPrior
from skbv._models.lines.readings import LOUD, SIGNIFICANT, Readings
from skbv._models.quantiles import quantile_columns
from skbv._typing import Array

_KEPT, SAMPLE = 64, 10  # components for each curve, and those of them that stand for all
_MOST_MOVES = 2  # of the focus, towards the likely lengths
_FOCUS_BEYOND = 5, 1  # octaves above the widest step, without noise and with: the rest look alike
# A shape may cease to hold: for each e-fold of distance, and for this share at so many lengths.
_HAZARD, _ENDING_SHARE, _ENDING_LENGTHS = 0.01, 0.6, 3.0
# A plateau is this many times shorter than the length that it shows, and than the window.
_STRAIGHT, FEWEST_PLATEAUS = 8.0, 6.0
SUSPECT = 0.2  # a chance of trouble that is worth looking into
_LOG_PLATEAU_PRIOR = -3.0
_COARSE = 5.0  # times its roughness: a function that changes by less has not been resolved
# A heuristic: real roughness is not stationary, and errors under it run this much larger.
_ROUGH_DOUBT = 1.35


class Components(NamedTuple):
    """``(b, m)`` arrays, for pairs of a hypothesis and a window, in the units of the readings."""

    log_weight: Array  # with all priors but the length's
    mean: Array  # of the target
    deviation: Array
    inside: Array  # the window's last distance; 0 if no reading is within the function's scale
    outside: Array  # the first distance beyond it
    low: Array  # the range of octaves that the length stands for
    high: Array
    scale: Array  # of the covariance: about 1 where the noise explains the residuals


@dataclass(frozen=True)
class Posterior:
    """A mixture of normals for each curve's target."""

    table: Array  # (fields, b, m): those of `Components`, and then those of `Hypotheses`
    chances: Array  # (b, m)

    @classmethod
    def under(cls, table: Array, prior: LengthPrior) -> Posterior:
        own = Components(*table[: len(Components._fields)])
        return cls(table, _normalized(own.log_weight + np.log(prior.between(own.low, own.high))))

    def take(self, rows: Array) -> Posterior:
        return Posterior(self.table[:, rows], self.chances[rows])

    @cached_property
    def components(self) -> Components:
        return Components(*self.table[: len(Components._fields)])

    @cached_property
    def hypotheses(self) -> Hypotheses:
        return Hypotheses(*self.table[len(Components._fields) :])

    @cached_property
    def summary(self) -> Summary:
        return summarize(self.chances, self.components.mean, self.components.deviation)

    @cached_property
    def is_unresolved(self) -> Array:
        """For each component: even the narrowest step is beyond the function's scale."""
        return self.components.inside == 0

    @cached_property
    def is_rough(self) -> Array:
        return self.chance_of(self.hypotheses.rough_size > 0) > 0.5

    def chance_of(self, event: Array) -> Array:
        return (self.chances * event).sum(axis=1)

    def quantile(self, values: Array, level: float = 0.5) -> Array:
        columns = quantile_columns(values, self.chances, np.array([level]))[:, 0]
        return values[np.arange(len(values)), columns]

    def sample(self, size: int, by: Array, weights: Array | None = None) -> Posterior:
        """The components at evenly spaced quantiles of `by`: a systematic sample."""
        weights = self.chances if weights is None else weights
        columns = quantile_columns(by, weights, (np.arange(size) + 0.5) / size)
        table = self.table[:, np.arange(len(by))[:, None], columns]
        return Posterior(table, np.full(columns.shape, 1 / size))


def fit(readings: Readings, prior: LengthPrior, focus: Array, moves: int = _MOST_MOVES) -> Array:
    """A `Posterior.table`. The prior and the focus are in octaves of the readings' step unit."""
    # While nothing shows, a faint function nearby must stay in view.
    widest = np.where(readings.is_silent, 8 * readings.distance[:, 0], readings.distance[:, -1])
    lowest = np.log2(np.maximum(readings.distance[:, 0], readings.calm))
    highest = np.log2(widest) + np.where(readings.is_exact, *_FOCUS_BEYOND)
    focus = np.minimum(np.maximum(focus, lowest), highest).round()
    table = _table(readings, prior, focus)
    posterior = Posterior.under(table, prior)
    lengths = np.log2(posterior.hypotheses.length)
    best = np.minimum(np.maximum(posterior.quantile(lengths), lowest), highest).round()
    is_near = posterior.chance_of(np.abs(lengths - focus[:, None]) < NEAR_FOCUS) > 0.05
    rows = np.flatnonzero((np.abs(best - focus) >= NEAR_FOCUS) & ~is_near)
    if moves and len(rows):
        table[:, rows] = fit(readings.take(rows), prior.take(rows), best[rows], moves - 1)
    return table


def _table(readings: Readings, prior: LengthPrior, focus: Array) -> Array:
    grids = Grids(readings, focus)
    smooth = grids.smooth()
    table = _likeliest(readings, prior, smooth)
    is_suspect = readings.is_loud & ~readings.is_whole
    if (is_suspect & ~readings.is_exact).any():
        is_suspect &= readings.is_exact | _is_strained(Posterior.under(table, prior), readings)
    if not is_suspect.any():
        return table
    rough = _with_plateaus(grids.rough(), smooth, readings, prior)
    rough.log_prior[~is_suspect] = -1e100
    table[0, np.isfinite(readings.plateau)] = -1e99
    both = np.concatenate([table, _likeliest(readings, prior, rough)], axis=2)
    order = np.argsort(-Posterior.under(both, prior).chances, axis=1, kind="stable")[:, :_KEPT]
    return both[:, np.arange(len(order))[:, None], order]


def _is_strained(smooth: Posterior, readings: Readings) -> Array:
    """Under noise, roughness shows as a misfit, or as a shape that ends or is very short."""
    own = smooth.components
    is_short = (
        np.minimum(own.inside, _STRAIGHT * smooth.hypotheses.length) < readings.distance[:, -1:]
    )
    chance = smooth.chance_of(is_short | (own.scale > 1 + 2 * np.sqrt(2 / gp.MOST_DOF)))
    return (chance > SUSPECT) | np.isfinite(readings.plateau)


def _likeliest(readings: Readings, prior: LengthPrior, family: Family) -> Array:
    """The table of the best pairs of a hypothesis and a window."""
    hypotheses, low, high, log_prior, _ = family
    own, fits = np.array([low, high, *hypotheses]), np.array(family.fits)
    distance, (b, h, s) = readings.distance, fits.shape[1:]

    # The chance that a shape holds out to each probe, and so that it ends just after.
    lasting = np.zeros((b, h, s + 2))
    far = (distance[:, None] / (_ENDING_LENGTHS * hypotheses.length[..., None])) ** 2
    lasting[..., 0], lasting[..., 1:-1] = 1, 1 - _ENDING_SHARE * far / (1 + far)
    lasting[..., 1:-1] *= ((2 * distance / distance[:, :1]) ** -_HAZARD)[:, None]
    log_weight = np.log((lasting[..., :-1] - lasting[..., 1:]).clip(1e-100)) + log_prior[..., None]
    log_weight += gp.log_beyond(readings)[:, None]
    # A faint, short wave beneath a plain, long one makes two scales, which is rare.
    log_weight -= np.log1p((readings.calm[:, None] / hypotheses.length) ** 2)[..., None]
    log_weight[..., 1:] += fits[0]
    # With no reading in the window, nothing narrows the amplitude down to those that were tried.
    is_plain = (hypotheses.rough_size + hypotheses.kink_size == 0) & ~readings.is_whole[:, None]
    log_weight[..., 0] += np.where(is_plain, 1, -1e100)

    # Other inputs may yet change the prior, so it has only half its say in what is kept.
    ranks = (log_weight + np.log(prior.between(low, high))[..., None] / 2).reshape(b, -1)
    rows = np.arange(b)[:, None]
    which, window = np.divmod(np.argpartition(-ranks, _KEPT - 1, axis=1)[:, :_KEPT], s + 1)
    _, mean, variance, scale = fits[:, rows, which, np.maximum(window - 1, 0)]
    low, high, *fields = own[:, rows, which]
    chosen, is_seen = Hypotheses(*fields), window > 0
    size = np.sqrt(np.where(is_seen, scale, 1))
    chosen = chosen._replace(amplitude=size * chosen.amplitude, rough_size=size * chosen.rough_size)
    unseen = chosen.amplitude / np.minimum(chosen.length, distance[:, :1]) ** readings.degree
    ends = np.hstack([np.zeros((b, 1)), distance, np.full((b, 1), np.inf)])
    # Roughness is small beside the function's own change, or else it is the function from afar.
    extent = np.minimum(ends[rows, window], chosen.length)
    change = (
        np.abs(mean) * extent**readings.degree + chosen.amplitude * (extent / chosen.length) ** 2
    )
    is_coarse = change < _COARSE * chosen.rough_at(extent)
    is_coarse &= np.isinf(readings.plateau)[:, None] & readings.has_changed[:, :1]
    is_below = is_coarse | (chosen.length < distance[:, :1] / 2)
    components = Components(
        log_weight[rows, which, window],
        mean * is_seen,
        np.where(is_seen, np.sqrt(variance), unseen) * _ROUGH_DOUBT ** (chosen.rough_size > 0),
        ends[rows, window] * ~(is_below & ~readings.is_whole[:, None]),
        ends[rows, window + 1],
        low,
        high,
        size**2,
    )
    return np.stack([*components, *chosen])


def _with_plateaus(rough: Family, smooth: Family, readings: Readings, prior: LengthPrior) -> Family:
    """Computational noise vanishes close up, and a narrow step sees a clean, wrong slope.

    So the readings out to some distance may lie on a plateau: a straight function with a slope of
    its own. The hypothesis is then judged by the readings beyond, given those.
    """
    distance, fits = readings.distance[:, None], rough.fits

    def evidence(family: Family) -> Array:
        log_prior = family.log_prior + np.log(prior.between(family.low, family.high))
        return family.fits.log_likelihood + log_prior[..., None]

    length, amplitude = smooth.hypotheses.length[..., None], smooth.hypotheses.amplitude[..., None]
    is_flat = amplitude**2 < (SIGNIFICANT * LOUD) ** 2 * readings.floor[:, None]
    is_straight = (length > _STRAIGHT * distance) | is_flat
    plateau = np.logaddexp.reduce(np.where(is_straight, evidence(smooth), -1e100), axis=1)
    gain = plateau[:, None] + _LOG_PLATEAU_PRIOR - fits.log_likelihood
    gain = np.maximum.accumulate(np.maximum(gain, 0), axis=2)
    last = (FEWEST_PLATEAUS * distance <= distance.swapaxes(1, 2)).sum(axis=2)[:, None] - 1
    gain = np.take_along_axis(gain, np.maximum(last, 0), axis=2) * (last >= 0)
    return rough._replace(fits=fits._replace(log_likelihood=fits.log_likelihood + gain))


def _normalized(logs: Array) -> Array:
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)
