"""The posterior of one output's slopes, from runs that move many inputs at once.

The data are difference quotients. A *stage* is a set of such runs with nearly the same steps, and
gives one quotient for each input. Its *radius* is the size of its steps relative to each input's
*reference* step. Wide steps average the function over a box, which biases, or *attenuates*, the
quotients. The estimates from runs that moved one input at a time (*along the axes*) enter as one
more stage, of radius 0 and so without bias. `JointFit` gives the slopes to `report`, and forecasts
of their errors after more runs to the planners of those runs.

Slopes are measured as changes in the output over the reference steps. For input i and stage j,

    quotient_ij = shown_ij * slope_i + size_i * rest_ij + noise_ij,    slope_i ~ Normal(0, size_i²).

Here `noise` is sampling error with a known variance, and `size` is the slope's prior standard
deviation. `shown` is the share of the slope that survives at the stage's radius, and `rest` is the
remaining bias, which is normal with mean 0. One hypothesis of the module `attenuation` gives both
`shown` and the covariance of `rest` between the stages.

The model is hierarchical. All inputs share one attenuation, and their log sizes have Student's
distribution about a common *centre*. The attenuation and the centre are together called the
*population*. The more inputs there are, the better it is known, and with it the bias. Attenuations,
centres and sizes are integrated out by sums over grids.

In shapes, h counts attenuations, s sizes, p inputs, and m stages, of which the first is the axes.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.adaptive.joint_runs import attenuation
from skbv.adaptive.joint_runs.attenuation import Attenuations
from skbv.adaptive.joint_runs.stages import Stage
from skbv.adaptive.model.calibration import summarize
from skbv.adaptive.settings import JOINT, POSTERIOR
from skbv.stats.limits import JITTER
from skbv.stats.matrices import diagonals
from skbv.stats.quantiles import even_levels, quantiles

_NOISIEST = 1e12  # A missing quotient is given this multiple of the typical standard error.
# Errors are raised to this share of the largest change, since floating point cannot resolve less.
_FINEST = 1e-7
# The population is learned from at most this many inputs, which is enough. The slopes are computed
# for this many at a time, to limit the memory.
_AT_ONCE = 256
# An attenuation with less than this share of the best one's probability is left out.
_NEGLIGIBLE = 1e-4
# The grid of sizes starts no lower than `_LEAST_SIZE`, and is laid out as if a change of at least
# `_LEAST_CHANGE` had been seen. Both are in units of a typical standard error.
_LEAST_SIZE, _LEAST_CHANGE = 0.3, 3.0


class Slopes(NamedTuple):
    """The posterior of the slopes, as ``(p,)`` arrays in the user's units."""

    value: Array
    error: Array  # the scale of Student's distribution
    inverse_dof: Array  # 1 over the degrees of freedom of that distribution
    shrinkage: Array  # how far the prior has drawn the value towards 0
    weights: Array  # (p, m), the weight of each stage's quotient in the value


class JointFit:
    """The posterior of the slopes of one `output` in p inputs.

    `reference` holds the ``(p,)`` steps at radius 1, which should be those of the widest stage.
    `lengths` holds the distances over which the function bends in each input, which set the prior
    for the attenuation. `axis_value` and `axis_error` are the slopes from the runs along the axes
    and their standard errors, which are infinite where there is no estimate. `deviation` is the
    standard deviation of the noise in one run's change in the output, as measured along the axes.

    The attribute `dof` holds the degrees of freedom of the stages' own estimate of the noise.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        output: int,
        reference: Array,
        lengths: Array,
        axis_value: Array,
        axis_error: Array,
        deviation: float,
    ) -> None:
        p, self.dof = len(reference), np.sum([stage.dof[output] for stage in stages])
        # The insignificant slopes along the axes were all drawn towards 0 by the same prior, so
        # they are not independent evidence. Their errors are widened until together they count as
        # one.
        is_insignificant = np.isfinite(axis_error) & (np.abs(axis_value) < 2 * axis_error)
        axis_error = axis_error * np.where(is_insignificant, is_insignificant.sum() ** 0.5, 1)
        values = np.array([axis_value, *(stage.quotients[output] for stage in stages)])
        errors = np.array([axis_error, *(stage.stderr[output] for stage in stages)])
        values = (np.nan_to_num(values) * reference).T
        errors = np.maximum((errors * reference).T, _FINEST * np.abs(values).max())
        # From here on, changes are in units of a typical input's best standard error.
        best = errors.min(axis=1)
        best = best[np.isfinite(best) & (best > 0)]  # An output that never changes has errors of 0.
        unit = np.median(best) if len(best) else 1.0
        errors = np.fmin(errors, _NOISIEST * unit) / unit
        self._values, self._noise = values / unit, errors.clip(1 / _NOISIEST) ** 2  # (p, m)
        self._to_slope, self._axis_deviation = unit / reference, deviation / unit
        self._deviations = np.array([0, *(stage.deviation[output] for stage in stages)]) / unit

        # An input is attenuated both by its own step and by those of the others. So its squared
        # radius in a stage is taken as the average of its own and of the mean over the inputs that
        # moved.
        own = np.column_stack([np.zeros(p), *(stage.steps / reference for stage in stages)]) ** 2
        means = own.sum(axis=0) / np.count_nonzero(own, axis=0).clip(1)
        self._radii, self._squares = np.sqrt(means), (own + means) / 2
        self._shifts = np.array([0, *(np.abs(stage.shifts / reference).max() for stage in stages)])
        # The expected rate of attenuation grows with the squared steps, measured in length scales,
        # and with the number of inputs.
        self._in_lengths = np.mean((reference / lengths) ** 2)
        rate = JOINT.own_rate + JOINT.crowded_rate * (p - 1) ** JOINT.crowding_power
        self._attenuations = attenuation.around(rate * self._in_lengths)

        # The grid of sizes spans what the quotients show. Slopes that are attenuated in every stage
        # may also be as large as the axes allow.
        largest = max(
            np.max(np.abs(self._values) - 2 * errors), _LEAST_CHANGE, self._axis_deviation
        )
        hidden = min(2 * np.median(self._noise[:, 0]) ** 0.5, JOINT.size_range)
        ends = max(_LEAST_SIZE, largest / JOINT.size_range), max(JOINT.above_seen * largest, hidden)
        self._sizes = np.geomspace(*ends, JOINT.n_sizes)
        # These are the (centres, s) probabilities of an input's size given the centre, from
        # Student's density with 4 degrees of freedom. The centres lie on the same grid as the
        # sizes.
        density = (
            1 + (np.log(self._sizes[:, None] / self._sizes) / JOINT.size_spread) ** 2 / 4
        ) ** -2.5
        self._size_prior = density / density.sum(axis=1, keepdims=True)

    @cached_property
    def slopes(self) -> Slopes:
        """The posterior of the slopes."""
        by_attenuation = self._population.sum(axis=1)
        is_likely = by_attenuation > _NEGLIGIBLE * by_attenuation.max()
        starts = range(0, len(self._values), _AT_ONCE)
        parts = (self._slopes(is_likely, slice(start, start + _AT_ONCE)) for start in starts)
        return Slopes(*map(np.concatenate, zip(*parts)))

    def log_variances(self, radii: Array, n_runs: Array) -> tuple[Array, Array]:
        """Forecast a typical slope's log variance after more runs, for several candidate designs.

        A design has `n_runs` runs at each of two `radii`, and both arguments are ``(designs, 2)``.
        Both results are ``(draws, designs)``, for draws of the population from its posterior, and
        include the uncertainty of the bias. The first result is from the runs alone. The second
        also counts the slope's prior as information, so that a design gains little where the slope
        would stay smaller than its error.
        """

        def after_old(old: Array, new: Array) -> Array:
            """Return a row for each design, with the existing stages and then the new ones."""
            return np.hstack([np.tile(old, (len(new), 1)), new])

        def variance(biases: Array | float, noise: Array) -> Array:
            """Return the slope's variance under generalized least squares.

            `biases` is the covariance of the stages' biases, and `noise` their sampling variances.
            """
            system = biases + noise[..., None] * np.eye(noise.shape[-1])
            diagonals(system)[:] *= 1 + JITTER
            return 1 / (np.linalg.solve(system, shown[..., None])[..., 0] * shown).sum(axis=-1)

        attenuations, sizes = self._draws
        power = sizes[:, None, None, None] ** 2
        new_noise = self._quotient_variances(radii) / n_runs.clip(1e-9)
        noise = after_old(np.exp(np.log(self._noise).mean(axis=0)), new_noise)
        radii = after_old(self._radii, radii)
        shown, rest = attenuations.moments(radii**2, radii * self._shifts.max())
        rest *= power
        # The shared attenuation is uncertain too, which adds variance. All inputs measure it
        # together, so that addition is computed with the noise divided by their number.
        terms = JOINT.forecast_deviations * (1 - shown[..., None]) ** np.array([1, 2])
        pooled = (noise + diagonals(rest)) / len(self._values)
        shared = variance(power * terms @ terms.swapaxes(2, 3), pooled) - variance(0, pooled)
        total, unit = variance(rest, noise) + shared.clip(0), 2 * np.log(self._to_slope).mean()
        return unit + np.log(total), unit - np.log(1 / total + sizes[:, None] ** -2)

    def log_risks(self, radii: Array, weights: Array, squared_weights: Array) -> Array:
        """Return a typical slope's expected log mean squared error, for several weighted sums.

        This is for the estimators of `skbv.estimators`, which add up the quotients of single runs
        with fixed weights, and do not correct their bias. Each row of `radii` is one candidate sum,
        and holds the radius of each of its groups of runs. `weights` and `squared_weights` hold the
        totals over each group. The result has one number for each row, in the fit's own units.
        """
        attenuations, sizes = self._draws
        value, error = self.slopes.value / self._to_slope, self.slopes.error / self._to_slope
        # Large slopes add to the errors of all the others, so the typical squared slope is taken to
        # be at least the mean square of the estimates.
        power = np.maximum(sizes**2, np.mean(value**2))[:, None]
        shown, rest = attenuations.moments(radii**2, radii * self._shifts.max())
        bias2 = power * (((shown - 1) @ weights) ** 2 + rest @ weights @ weights)
        # The estimated slopes are subtracted from each run. Their errors, and the attenuation of
        # the other inputs' slopes, remain as noise in each input's quotient.
        attenuated = (len(value) - 1) * power[..., None] * ((shown - 1) ** 2 + diagonals(rest))
        noise = (self._quotient_variances(radii) + error @ error + attenuated) @ squared_weights
        return np.log(bias2.clip(0) + noise).mean(axis=0)

    @cached_property
    def _population(self) -> Array:
        """The ``(h, centres)`` posterior probabilities of the attenuation and the centre.

        The likelihood is raised to the power `JOINT.tempering`, since the inputs are not truly
        independent.
        """
        p, attenuations = len(self._values), self._attenuations
        likelihood, *_ = self._fit(attenuations, np.linspace(0, p - 1, min(p, _AT_ONCE), dtype=int))
        log_likelihood = np.log(self._size_prior @ likelihood).sum(axis=2)
        # A user is unlikely to ask for slopes that the noise would hide at every step. If the
        # stages show no slopes, it is more likely that they have been attenuated. So the prior
        # falls off for centres whose square is below `weakest`.
        rate = np.maximum(attenuations.rate, self._in_lengths / 2)
        weakest = (JOINT.weakest_share * self._axis_deviation) ** 2 * rate
        penalty = np.log1p(np.outer(weakest, self._sizes**-2) ** 2)
        log_prior = attenuations.log_prior[:, None] - penalty
        return special.softmax(JOINT.tempering * log_likelihood + log_prior)

    @cached_property
    def _draws(self) -> tuple[Attenuations, Array]:
        """A systematic sample of attenuations from the posterior, and a centre for each.

        The attenuations lie at evenly spaced quantiles of the rate. Each centre is the posterior
        geometric mean given that attenuation.
        """
        probabilities, order = self._population.sum(axis=1), np.argsort(self._attenuations.rate)
        levels = even_levels(POSTERIOR.n_draws)
        rows = order[quantiles(np.arange(len(order)), probabilities[order], levels)]
        log_sizes = self._population[rows] @ np.log(self._sizes) / probabilities[rows]
        return self._attenuations.take(rows), np.exp(log_sizes)

    def _slopes(self, is_likely: Array, inputs: slice) -> Slopes:
        """Return these inputs' posterior, mixed over sizes and the `is_likely` attenuations."""
        likelihood, mean, variance, weights = self._fit(self._attenuations.take(is_likely), inputs)
        # Dividing an input's own likelihood out of the population's posterior leaves what the other
        # inputs say. That is the prior for this input's attenuation and size, which its likelihood
        # then updates.
        others = self._population[is_likely, :, None] / (self._size_prior @ likelihood)
        probabilities = self._size_prior.T @ others * likelihood + 1e-300
        # Each attenuation's mixture over the sizes is taken as one normal component.
        means, totals = np.average(mean, 1, probabilities, returned=True)
        variances = np.average(variance + (mean - means[:, None]) ** 2, 1, probabilities)
        value, error, inverse_dof, _ = summarize(totals.T, means.T, np.sqrt(variances.T) + 1e-300)
        # The interval must also hold for an input that is unlike the others. So the error is at
        # least that of the precision-weighted mean of its quotients, and the amount by which the
        # prior would shrink that mean is reported.
        plain, precision = np.average(
            self._values[inputs], 1, 1 / self._noise[inputs], returned=True
        )
        pull = np.sum(probabilities / (1 + precision * self._sizes[:, None] ** 2), axis=(0, 1))
        unit = self._to_slope[inputs]
        return Slopes(
            value=value * unit,
            error=np.maximum(error, precision**-0.5) * unit,
            inverse_dof=inverse_dof,
            shrinkage=pull * plain * unit,
            weights=np.einsum("hsp,hspm->pm", probabilities, weights),
        )

    def _fit(self, attenuations: Attenuations, inputs: Array | slice) -> tuple[Array, ...]:
        """Fit each slope by generalized least squares, under each attenuation and size.

        Return four arrays. The first three are ``(h, s, p)``: the likelihoods, relative to each
        input's largest, and the posterior means and variances of the slopes. The last holds the
        ``(h, s, p, m)`` weights of the quotients in those means.
        """
        scale, squares = self._noise[inputs] ** -0.5, self._squares[inputs]
        power = self._sizes[:, None] ** 2
        # The covariance of the biases is diagonalized, in units of the noise. Inputs whose radii
        # and errors agree after rounding share one eigendecomposition, and most do. The estimate
        # from the axis has no bias, so its error does not affect the decomposition.
        keys = np.round(8 * np.log(np.hstack([self._noise[inputs, 1:], squares + 1e-30])))
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        shown, rest = attenuations.moments(squares[first], np.tile(self._shifts, (len(first), 1)))
        eigenvalues, basis = np.linalg.eigh(rest * scale[first, :, None] * scale[first, None])
        variances = 1 + power[..., None] * np.abs(eigenvalues)[:, None]
        log_determinant = np.log(variances).sum(axis=3)[..., which := which.ravel()]
        # In the basis of eigenvectors the quotients y are independent, with the means ``a * slope``
        # and these `variances`.
        basis, variances = basis[:, which] * scale[..., None], variances[:, :, which]
        a = np.einsum("hpm,hpmk->hpk", shown[:, which], basis)[:, None]
        y = np.einsum("pm,hpmk->hpk", self._values[inputs], basis)[:, None]

        weighted, inner = a / variances, "hspk,hspk->hsp"
        variance = 1 / (np.einsum(inner, weighted, a) + 1 / power)
        mean = variance * np.einsum(inner, weighted, y)
        residuals = y - mean[..., None] * a
        misfit = np.einsum(inner, residuals, residuals / variances) + mean**2 / power
        logs = -(log_determinant + np.log(power / variance) + misfit) / 2
        weights = (weighted.swapaxes(1, 2) @ basis.swapaxes(2, 3)).swapaxes(1, 2)
        likelihood = np.exp(logs - logs.max(axis=(0, 1))) + 1e-100
        return likelihood, mean, variance, variance[..., None] * weights

    def _quotient_variances(self, radii: Array) -> Array:
        """Return the variance of one run's quotient at these radii.

        It is the variance of the run's change in the output, divided by the squared radius. Between
        the stages, the variance of the change is interpolated on logarithmic scales. Outside them,
        only its excess over the noise along the axes is extrapolated. Above the widest stage that
        excess is put down to interactions of three inputs, and so grows as the sixth power of the
        radius. Below the narrowest it falls as the square.
        """
        pure, known = self._axis_deviation**2, np.flatnonzero(self._deviations)
        if not len(known):
            return (pure + 1e-24) / radii**2
        known = known[np.argsort(self._radii[known])]
        seen, variances = self._radii[known], self._deviations[known] ** 2
        between = np.exp(np.interp(np.log(radii), np.log(seen), np.log(variances)))
        pure = min(pure, variances.min())
        growth = np.maximum(radii / seen[-1], 1) ** 6 * np.minimum(radii / seen[0], 1) ** 2
        return (pure + (between - pure) * growth) / radii**2
