"""The posterior of a derivative, as an average over many Gaussian processes for the function.

A *slice* is one output along one direction, and the *target* is its derivative at x. The data y are
its *contrasts*, which are differences of values at s steps. A *hypothesis* H is a Gaussian process
for the slice, with a smooth shape, a length scale, an amplitude and perhaps a kink or fine
roughness. A *window* W is the set of steps out to which H holds. Given such a pair, or *component*,
the target is normal (`gp`), and

    P(H, W | y) is proportional to  P(H) P(W | H) (p(y within W | H) p(y beyond W)) ** tempering.

The power `POSTERIOR.tempering` is below 1, since no hypothesis is quite true. Three rules modify
this.

- A window cannot reach past a contrast that refutes its hypothesis.
- If the function is a *staircase*, which moves in small jumps, its overall trend is wanted. So only
  hypotheses with roughness count, and only windows that span several jumps.
- A hypothesis that bends only beyond the widest step allowed is discounted, since no run can test
  it.

`fit` returns a table of the likeliest components, and `Posterior.under` weighs them by a prior for
the length. That prior is kept apart so that the data along other inputs can change it without a new
fit. Arrays have axes of b slices, h hypotheses, s windows or m components.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from skbv._typing import Array
from skbv.adaptive.model import gp
from skbv.adaptive.model.beyond import log_beyond, or_another_shape
from skbv.adaptive.model.calibration import Summary, summarize
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.hypotheses import Grid, grid_around
from skbv.adaptive.model.kernels import Hypotheses
from skbv.adaptive.model.lengths import LengthPrior
from skbv.adaptive.settings import EVIDENCE, LENGTH, POSTERIOR, PRIOR
from skbv.stats.quantiles import even_levels, quantile_columns

# A component that is ruled out loses this log weight. It is finite, so that one is always best.
_RULED_OUT = 1e6


class Components(NamedTuple):
    """The m likeliest components, as ``(b, m)`` arrays in the units of the contrasts."""

    log_weight: Array  # the unnormalized log posterior, without the prior for the length
    mean: Array  # the target's posterior mean
    deviation: Array  # the target's posterior standard deviation
    inside: Array  # the window's widest step, or 0 if all steps are too wide to resolve the shape
    outside: Array  # the first step beyond the window, or infinity
    low: Array  # the lower end of the range of log2(length) for which the component stands
    high: Array  # the upper end


@dataclass(frozen=True)
class Posterior:
    """A mixture of normals for each slice's target."""

    table: Array  # (fields, b, m): those of `Components`, and then those of `Hypotheses`
    probabilities: Array  # (b, m)

    @classmethod
    def under(cls, table: Array, prior: LengthPrior) -> Posterior:
        """Weigh the components in `table` by this prior for their lengths."""
        own = Components(*table[: len(Components._fields)])
        logs = own.log_weight + np.log(prior.between(own.low, own.high))
        return cls(table, softmax(logs, axis=1))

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
        """The estimate of each target, and the distribution of its error."""
        return summarize(self.probabilities, self.components.mean, self.components.deviation)

    @cached_property
    def is_unresolved(self) -> Array:
        """Whether, under each component, even the narrowest step is beyond the length scale."""
        return self.components.inside == 0

    @cached_property
    def bend(self) -> Array:
        """Each component's length scale, or the first step beyond its window if that is less."""
        return np.minimum(self.hypotheses.length, self.components.outside)

    @cached_property
    def is_rough(self) -> Array:
        """Whether each slice probably has fine detail that repeats exactly."""
        return self.probability(self.hypotheses.rough_size > 0) > 0.5

    def probability(self, event: Array) -> Array:
        """Return each slice's probability of an event, given as a ``(b, m)`` mask of components."""
        return (self.probabilities * event).sum(axis=1)

    def quantile(self, values: Array, level: float = 0.5) -> Array:
        """Return each slice's posterior quantile of the components' ``(b, m)`` values."""
        columns = quantile_columns(values, self.probabilities, np.array([level]))[:, 0]
        return values[np.arange(len(values)), columns]

    def sample(self, size: int, by: Array, weights: Array | None = None) -> Posterior:
        """Draw a systematic sample of `size` components for each slice, with equal probabilities.

        They are the components at evenly spaced quantiles of the ``(b, m)`` values `by`. The
        quantiles are taken under `weights`, which by default are the posterior probabilities.
        """
        weights = self.probabilities if weights is None else weights
        columns = quantile_columns(by, weights, even_levels(size))
        table = self.table[:, np.arange(len(by))[:, None], columns]
        return Posterior(table, np.full(columns.shape, 1 / size))


def fit(
    contrasts: Contrasts, prior: LengthPrior, focus: Array, moves: int = LENGTH.most_recentrings
) -> Array:
    """Fit the contrasts of b slices, and return a `Posterior.table`.

    The grid of length scales is centred on ``2 ** focus``, in the contrasts' unit of steps. It is
    recentred, up to `moves` times, for slices that have little posterior mass near its centre.
    """
    lowest, highest = np.log2(contrasts.distance[:, [0, -1]]).T
    highest += np.where(contrasts.is_exact, *LENGTH.centre_beyond)
    # If no step shows a change, the function may be weak and have a short length. To keep that on
    # the grid, the centre goes no higher than the prior's median, or the narrowest step if that is
    # more.
    if contrasts.has_no_signal.any():
        usual = np.maximum(prior.quantiles(np.array([0.5]))[:, 0], lowest)
        highest = np.where(contrasts.has_no_signal, np.minimum(highest, usual), highest)
    focus = np.clip(focus, lowest, highest).round()
    posterior = _likeliest(contrasts, prior, grid_around(contrasts, prior, focus))
    lengths = np.log2(posterior.bend)
    near_centre = posterior.probability(np.abs(lengths - focus[:, None]) < LENGTH.near_centre)
    if moves and (is_off := near_centre < LENGTH.least_near_centre).any():
        best = np.clip(posterior.quantile(lengths), lowest, highest).round()
        if len(rows := np.flatnonzero(is_off & (np.abs(best - focus) >= LENGTH.near_centre))):
            table = fit(contrasts.take(rows), prior.take(rows), best[rows], moves - 1)
            posterior.table[:, rows] = table
    return posterior.table


def _likeliest(contrasts: Contrasts, prior: LengthPrior, grid: Grid) -> Posterior:
    """Fit every hypothesis of the grid in every window, and keep the best components."""
    own, distance = grid.hypotheses, contrasts.distance
    # The target's prior is Cauchy. But if all steps are too wide to resolve a shape, they cannot
    # show that the target is far larger than expected, so its prior is then nearly normal.
    # An integer input is exempt, since its target is the very quotient that has been measured.
    is_from_afar = (own.horizon < distance[:, :1]) & ~contrasts.is_integer[:, None]
    tail = np.where(is_from_afar, POSTERIOR.most_dof, 1)
    prior_variance = own.target_variance(contrasts.degree)
    fits = gp.fit_windows(contrasts, grid.covariance, grid.terms, prior_variance, tail)
    log_weight, log_length = fits.log_likelihood, np.log(prior.between(grid.low, grid.high))
    # The penalty is so large that no wide step can bring back a hypothesis that narrow ones have
    # refuted. Missing a staircase's trend costs double, so it decides if all are ruled out.
    log_weight = log_weight - _RULED_OUT * (fits.is_refuted + 2 * _misses_trend(contrasts, own))
    # An integer input's window must hold all the points of the quotient that is its target.
    is_short = distance < 0.99 * np.abs(contrasts.integer_offsets[:, :1])
    log_weight -= _RULED_OUT * is_short[:, None]
    log_prior = _log_windows(distance, own.length) + grid.log_prior[..., None]
    log_prior += np.log(PRIOR.straight) * _is_untested_line(contrasts, own)[..., None]
    priors = (log_prior + log_length[..., None]) / POSTERIOR.tempering
    beyond = or_another_shape(log_beyond(contrasts), fits.log_likelihood, log_weight, priors)
    log_weight = POSTERIOR.tempering * (log_weight + beyond[:, None]) + log_prior

    # Other inputs may yet change the prior for the length, so its logarithm gets only half weight
    # in the choice of the components to keep.
    (b, s), rows = distance.shape, np.arange(len(distance))[:, None]
    ranks = (log_weight + log_length[..., None] / 2).reshape(b, -1)
    kept = ranks.argpartition(-POSTERIOR.n_kept, axis=1)[:, -POSTERIOR.n_kept :]
    which, window = np.divmod(kept, s)
    log_weight, mean, variance, scale = (
        part[rows, which, window] for part in (log_weight, fits.mean, fits.variance, fits.scale)
    )
    low, high, log_length, *rest = np.array([grid.low, grid.high, log_length, *own])[:, rows, which]
    own, deviation = Hypotheses(*rest), np.sqrt(variance)
    # The fit has estimated a factor on the whole covariance, which is now put into the sizes.
    own.amplitude[:] *= np.sqrt(scale)
    own.rough_size[:] *= np.sqrt(scale)
    ends = np.concatenate([distance, np.full((b, 1), np.inf)], axis=1)
    inside, outside = ends[rows, window], ends[rows, window + 1]

    inside *= _is_resolved(contrasts, own, mean, inside) | contrasts.is_integer[:, None]
    components = Components(log_weight, mean, deviation, inside, outside, low, high)
    return Posterior(np.array([*components, *own]), softmax(log_weight + log_length, axis=1))


def _is_untested_line(contrasts: Contrasts, own: Hypotheses) -> Array:
    """Mark the ``(b, h)`` hypotheses that bend only far beyond the widest step that is allowed.

    No run can refute these, so they are discounted. Slices without noise are exempt, and so are
    second derivatives that stand well above the noise.
    """
    is_at_reach = contrasts.is_at_reach & ~contrasts.is_exact
    if contrasts.degree == 2:
        is_at_reach &= contrasts.is_weak_curvature
    return is_at_reach[:, None] & (own.length > 2**LENGTH.in_sight * contrasts.distance[:, -1:])


def _is_resolved(contrasts: Contrasts, own: Hypotheses, target: Array, window: Array) -> Array:
    """Mark the ``(b, m)`` components under which some step is narrow enough to resolve the shape.

    `own` holds the components' hypotheses, `target` their estimates, and `window` their widest
    steps.
    """
    is_resolved = own.nearest_bend >= contrasts.distance[:, :1]
    if own.rough_size.any():
        # True roughness is small beside the function's smooth change. If it is not, it may be a
        # wave that is shorter than all the steps, unless the function is known to be a staircase.
        extent = np.minimum(window, own.length)
        bend = own.amplitude * (extent / own.length) ** 2
        change = np.abs(target) * extent**contrasts.degree + bend
        is_fine = change >= EVIDENCE.coarse * own.rough_at(extent)
        is_resolved &= is_fine | contrasts.is_staircase[:, None]
    return is_resolved


def _misses_trend(contrasts: Contrasts, hypotheses: Hypotheses) -> Array:
    """Mark the ``(b, h, s)`` components that could not show the trend of a staircase.

    They are those without roughness, if any hypothesis has it, and those whose window spans too few
    of the staircase's constant stretches. The first step that shows a change is taken as the width
    of a stretch.
    """
    is_staircase = contrasts.is_staircase[:, None]
    is_smooth = (hypotheses.rough_size == 0) & hypotheses.rough_size.any(axis=1, keepdims=True)
    widest = contrasts.distance[:, -1]
    enough = np.minimum(EVIDENCE.fewest_plateaus * contrasts.first_change, widest)[:, None]
    is_narrow = is_staircase & ~contrasts.has_no_signal[:, None] & (contrasts.distance < enough)
    return (is_staircase & is_smooth)[..., None] | is_narrow[:, None]


def _log_windows(distance: Array, lengths: Array) -> Array:
    """Return the ``(b, h, s)`` log prior that a shape holds out to each step and no further.

    A shape always holds at the first step, d_0. It survives to the step d with the probability

        (d / d_0) ** -hazard * (1 - ending_share * r / (1 + r)),

    where ``r = (d / (ending_lengths * length))²``, and the constants are those of `PRIOR`.
    """
    far = (distance[:, None, 1:] / (PRIOR.ending_lengths * lengths[..., None])) ** 2
    survival = np.zeros((*lengths.shape, distance.shape[1] + 1))
    survival[..., 0], survival[..., 1:-1] = 1, 1 - PRIOR.ending_share * far / (1 + far)
    survival[..., 1:-1] *= ((distance[:, 1:] / distance[:, :1]) ** -PRIOR.hazard)[:, None]
    return np.log(np.maximum(survival[..., :-1] - survival[..., 1:], 1e-100))
