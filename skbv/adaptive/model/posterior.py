"""The belief about each slice: hypotheses and windows, averaged by marginal likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model import gp
from skbv.adaptive.model.beyond import log_beyond, or_another_shape
from skbv.adaptive.model.calibration import Summary, summarize
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.hypotheses import NEAR_FOCUS, Grid, grid_around
from skbv.adaptive.model.kernels import Hypotheses
from skbv.adaptive.model.lengths import LengthPrior
from skbv.stats.quantiles import even_levels, quantile_columns

_KEPT, SAMPLE = 32, 10  # components for each slice, and those of them that stand for all
# No hypothesis is quite true, so the likelihood is raised to this power (Grünwald and van Ommen,
# Bayesian Analysis 12, 2017).
TEMPERING = 0.7
_LOST, _MOST_MOVES = 0.05, 3  # with no more probability near it, the focus moves: so many times
_FOCUS_BEYOND = 5, 1  # octaves above the widest step, without noise and with: the rest look alike
# A shape may cease to hold: for each e-fold of distance, and for this share at so many lengths.
_HAZARD, _ENDING_SHARE, _ENDING_LENGTHS = 0.01, 0.6, 2.3
FEWEST_PLATEAUS = 6.0  # fewer within the length give only a rough trend
_RULED_OUT = 1e6  # in log weight. It is finite, so that there is a best even if all are ruled out
SUSPECT = 0.2  # a probability of trouble that is worth looking into
_COARSE = 5.0  # times its roughness: a function that changes by less has not been resolved


class Components(NamedTuple):
    """``(b, m)`` arrays, for pairs of a hypothesis and a window, in the units of the contrasts."""

    log_weight: Array  # with all priors but the length's
    mean: Array  # of the target
    deviation: Array
    inside: Array  # the window's last distance; 0 if no contrast is within the function's scale
    outside: Array  # the first distance beyond it
    low: Array  # the range of octaves that the length stands for
    high: Array


@dataclass(frozen=True)
class Posterior:
    """A mixture of normals for each slice's target."""

    table: Array  # (fields, b, m): those of `Components`, and then those of `Hypotheses`
    probabilities: Array  # (b, m)

    @classmethod
    def under(cls, table: Array, prior: LengthPrior) -> Posterior:
        own = Components(*table[: len(Components._fields)])
        return cls(table, _normalized(own.log_weight + np.log(prior.between(own.low, own.high))))

    def take(self, rows: Array) -> Posterior:
        return Posterior(self.table[:, rows], self.probabilities[rows])

    @cached_property
    def components(self) -> Components:
        return Components(*self.table[: len(Components._fields)])

    @cached_property
    def hypotheses(self) -> Hypotheses:
        return Hypotheses(*self.table[len(Components._fields) :])

    @cached_property
    def summary(self) -> Summary:
        return summarize(self.probabilities, self.components.mean, self.components.deviation)

    @cached_property
    def is_unresolved(self) -> Array:
        """For each component: even the narrowest step is beyond the function's scale."""
        return self.components.inside == 0

    @cached_property
    def bend(self) -> Array:
        """For each component, its length, or where its shape has ceased to hold if that is less."""
        return np.minimum(self.hypotheses.length, self.components.outside)

    @cached_property
    def is_rough(self) -> Array:
        return self.probability(self.hypotheses.rough_size > 0) > 0.5

    def probability(self, event: Array) -> Array:
        return (self.probabilities * event).sum(axis=1)

    def quantile(self, values: Array, level: float = 0.5) -> Array:
        columns = quantile_columns(values, self.probabilities, np.array([level]))[:, 0]
        return values[np.arange(len(values)), columns]

    def sample(self, size: int, by: Array, weights: Array | None = None) -> Posterior:
        """The components at evenly spaced quantiles of `by`: a systematic sample."""
        weights = self.probabilities if weights is None else weights
        columns = quantile_columns(by, weights, even_levels(size))
        table = self.table[:, np.arange(len(by))[:, None], columns]
        return Posterior(table, np.full(columns.shape, 1 / size))


def fit(contrasts: Contrasts, prior: LengthPrior, focus: Array, moves: int = _MOST_MOVES) -> Array:
    """A `Posterior.table`. The prior and the focus are in octaves of the contrasts' step unit."""
    lowest, highest = np.log2(contrasts.distance[:, [0, -1]]).T
    highest += np.where(contrasts.is_exact, *_FOCUS_BEYOND)
    if (
        contrasts.has_no_signal.any()
    ):  # while nothing shows, a faint function nearby must stay in view
        usual = np.maximum(prior.quantiles(np.array([0.5]))[:, 0], lowest)
        highest = np.where(contrasts.has_no_signal, np.minimum(highest, usual), highest)
    focus = np.minimum(np.maximum(focus, lowest), highest).round()
    posterior = _likeliest(contrasts, prior, grid_around(contrasts, prior, focus))
    lengths = np.log2(posterior.bend)
    is_lost = posterior.probability(np.abs(lengths - focus[:, None]) < NEAR_FOCUS) < _LOST
    if moves and is_lost.any():
        best = np.minimum(np.maximum(posterior.quantile(lengths), lowest), highest).round()
        if len(rows := np.flatnonzero(is_lost & (np.abs(best - focus) >= NEAR_FOCUS))):
            again = contrasts.take(rows), prior.take(rows), best[rows], moves - 1
            posterior.table[:, rows] = fit(*again)
    return posterior.table


def _likeliest(contrasts: Contrasts, prior: LengthPrior, grid: Grid) -> Posterior:
    """The best pairs of a hypothesis and a window."""
    own, distance = grid.hypotheses, contrasts.distance
    # Steps that see a shape only from afar cannot show its target to be far beyond the prior.
    tail = np.where(own.horizon < distance[:, :1], gp.MOST_DOF, 1)
    prior_variance = own.target_variance(contrasts.degree)
    fits = gp.fit_windows(contrasts, grid.covariance, grid.terms, prior_variance, tail)
    log_weight, log_length = fits.log_likelihood, np.log(prior.between(grid.low, grid.high))
    # No wide step can bring back a hypothesis that narrow ones have refuted.
    log_weight = log_weight - _RULED_OUT * (fits.is_refuted + 2 * _misses_trend(contrasts, own))
    log_prior = _log_windows(distance, own.length) + grid.log_prior[..., None]
    priors = (log_prior + log_length[..., None]) / TEMPERING
    beyond = or_another_shape(log_beyond(contrasts), fits.log_likelihood, log_weight, priors)
    log_weight = TEMPERING * (log_weight + beyond[:, None]) + log_prior

    # Other inputs may yet change the prior, so it has only half its say in what is kept.
    (b, s), rows = distance.shape, np.arange(len(distance))[:, None]
    ranks = (log_weight + log_length[..., None] / 2).reshape(b, -1)
    which, window = np.divmod(ranks.argpartition(-_KEPT, axis=1)[:, -_KEPT:], s)
    log_weight, mean, variance, scale = (x[rows, which, window] for x in (log_weight, *fits[1:4]))
    low, high, log_length, *rest = np.array([grid.low, grid.high, log_length, *own])[:, rows, which]
    own, deviation = Hypotheses(*rest), np.sqrt(variance)
    own.amplitude[:] *= np.sqrt(scale)
    own.rough_size[:] *= np.sqrt(scale)
    ends = np.concatenate([distance, np.full((b, 1), np.inf)], axis=1)
    inside, outside = ends[rows, window], ends[rows, window + 1]

    is_unresolved = own.nearest_bend < distance[:, :1]
    if own.rough_size.any():
        # Roughness is small beside the function's own change, or else it is a wave seen from afar.
        extent = np.minimum(inside, own.length)
        change = (
            np.abs(mean) * extent**contrasts.degree + own.amplitude * (extent / own.length) ** 2
        )
        is_coarse = change < _COARSE * own.rough_at(extent)
        is_unresolved |= is_coarse & ~contrasts.is_staircase[:, None]
    inside *= ~is_unresolved | contrasts.is_integer[:, None]
    components = Components(log_weight, mean, deviation, inside, outside, low, high)
    return Posterior(np.array([*components, *own]), _normalized(log_weight + log_length))


def _misses_trend(contrasts: Contrasts, hypotheses: Hypotheses) -> Array:
    """``(b, h, s)``: on a staircase users mean the trend, which takes grain and several treads."""
    is_staircase = contrasts.is_staircase[:, None]
    is_smooth = (hypotheses.rough_size == 0) & hypotheses.rough_size.any(axis=1, keepdims=True)
    enough = np.minimum(FEWEST_PLATEAUS * contrasts.first_change, contrasts.distance[:, -1])
    is_narrow = (
        is_staircase & ~contrasts.has_no_signal[:, None] & (contrasts.distance < enough[:, None])
    )
    return (is_staircase & is_smooth)[..., None] | is_narrow[:, None]


def _log_windows(distance: Array, lengths: Array) -> Array:
    """``(b, h, s)``: the prior probability that a shape holds out to each step, and ends after
    it."""
    far = (distance[:, None, 1:] / (_ENDING_LENGTHS * lengths[..., None])) ** 2
    lasting = np.zeros((*lengths.shape, distance.shape[1] + 1))
    lasting[..., 0], lasting[..., 1:-1] = 1, 1 - _ENDING_SHARE * far / (1 + far)
    lasting[..., 1:-1] *= ((distance[:, 1:] / distance[:, :1]) ** -_HAZARD)[:, None]
    return np.log(np.maximum(lasting[..., :-1] - lasting[..., 1:], 1e-100))


def _normalized(logs: Array) -> Array:
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)
