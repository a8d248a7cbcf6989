"""One output's slopes, from stages of joint runs and from what the axes have shown.

Slopes are measured as changes over each input's reference step. For input i and stage j,

    quotient_ij = shown_j * slope_i + size_i * rest_ij + noise_ij,    slope_i ~ Normal(0, size_i²),

where a hypothesis from `attenuation` gives the share that is shown and the covariance of the rest.
The axis counts as a stage of radius 0. The model is hierarchical: all inputs share one attenuation,
and their log sizes have Student's distribution about one *centre*. Attenuations, centres and sizes
are summed over grids. So the more inputs there are, the better the bias is known.

Arrays have axes of h attenuations, s sizes, p inputs and m stages, in that order.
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

_NOISIEST = 1e12  # This multiple of the usual error stands for no data at all.
_FINEST = 1e-7  # The arithmetic resolves no error below this share of the largest change.
# This many inputs are enough to learn the population from, and few enough for the memory.
_AT_ONCE = 256
# An attenuation with less than this share of the best one's probability is left out.
_NEGLIGIBLE = 1e-4
# The grid of sizes starts no lower than the first, and allows for a change of the second. Both are
# in standard errors.
_LEAST_SIZE, _LEAST_CHANGE = 0.3, 3.0


class Slopes(NamedTuple):
    """The posterior of the slopes, as ``(p,)`` arrays in the user's units."""

    value: Array
    error: Array  # the scale of Student's distribution
    inverse_dof: Array
    shrinkage: Array  # how far the prior has drawn the value towards 0
    weights: Array  # (p, m), on the axis and on each stage


class JointFit:
    """The posterior for one `output`, and p inputs.

    `reference` holds the steps at radius 1, which should be the widest stage's, and `lengths` the
    length scales. `axis_error` is infinite for an input that has no `axis_value`. `deviation` is
    the noise of one run's change, as measured along the axes. The attribute `dof` is that of the
    stages' own estimate of the noise.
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
        # Axes that show no slope were all drawn to 0 by one prior, so together they count as one.
        is_insignificant = np.isfinite(axis_error) & (np.abs(axis_value) < 2 * axis_error)
        axis_error = axis_error * np.where(is_insignificant, is_insignificant.sum() ** 0.5, 1)
        values = np.array([axis_value, *(stage.quotients[output] for stage in stages)])
        errors = np.array([axis_error, *(stage.stderr[output] for stage in stages)])
        values = (np.nan_to_num(values) * reference).T
        errors = np.maximum((errors * reference).T, _FINEST * np.abs(values).max())
        # From here on, changes are in units of a typical input's best standard error.
        best = errors.min(axis=1)
        best = best[np.isfinite(best)]
        unit = np.median(best) if len(best) else 1.0
        errors = np.fmin(errors, _NOISIEST * unit) / unit
        self._values, self._noise = values / unit, errors.clip(1 / _NOISIEST) ** 2  # (p, m)
        self._to_slope, self._axis_deviation = unit / reference, deviation / unit
        self._deviations = np.array([0, *(stage.deviation[output] for stage in stages)]) / unit

        # An input's attenuation depends on its own squared radius as much as on the stage's mean.
        own = np.column_stack([np.zeros(p), *(stage.steps / reference for stage in stages)]) ** 2
        means = own.sum(axis=0) / np.count_nonzero(own, axis=0).clip(1)
        self._radii, self._squares = np.sqrt(means), (own + means) / 2
        self._shifts = np.array([0, *(np.abs(stage.shifts / reference).max() for stage in stages)])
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
        # These are the (centres, s) probabilities of an input's size, given the centre.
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
        """Forecast a typical slope's log variance after ``(designs, 2)`` more runs at these radii.

        Both results are ``(draws, designs)``, for draws from the posterior. The first is from the
        runs alone. The second counts the slope's prior too, so that a design gains nothing for a
        slope that stays below its error.
        """

        def after_old(old: Array, new: Array) -> Array:
            return np.hstack([np.tile(old, (len(new), 1)), new])

        def variance(biases: Array | float, noise: Array) -> Array:
            """Return that of generalized least squares, for this covariance of the biases."""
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
        # The shared attenuation is uncertain too, but all inputs together measure it.
        terms = JOINT.forecast_deviations * (1 - shown[..., None]) ** np.array([1, 2])
        pooled = (noise + diagonals(rest)) / len(self._values)
        shared = variance(power * terms @ terms.swapaxes(2, 3), pooled) - variance(0, pooled)
        total, unit = variance(rest, noise) + shared.clip(0), 2 * np.log(self._to_slope).mean()
        return unit + np.log(total), unit - np.log(1 / total + sizes[:, None] ** -2)

    def log_risks(self, radii: Array, weights: Array, squared_weights: Array) -> Array:
        """Return a typical slope's expected log MSE, for weighted sums of plain quotients.

        Each of the sums has runs at its row of the ``(designs, m)`` radii. The runs at one radius
        have `weights` and `squared_weights` in all.
        """
        attenuations, sizes = self._draws
        value, error = self.slopes.value / self._to_slope, self.slopes.error / self._to_slope
        # The largest slopes spoil all the others.
        power = np.maximum(sizes**2, np.mean(value**2))[:, None]
        shown, rest = attenuations.moments(radii**2, radii * self._shifts.max())
        bias2 = power * (((shown - 1) @ weights) ** 2 + rest @ weights @ weights)
        # Whatever is unknown or attenuated in the other slopes is noise to each.
        attenuated = (len(value) - 1) * power[..., None] * ((shown - 1) ** 2 + diagonals(rest))
        noise = (self._quotient_variances(radii) + error @ error + attenuated) @ squared_weights
        return np.log(bias2.clip(0) + noise).mean(axis=0)

    @cached_property
    def _population(self) -> Array:
        """The ``(h, centres)`` posterior probabilities of what all inputs share."""
        p, attenuations = len(self._values), self._attenuations
        likelihood, *_ = self._fit(attenuations, np.linspace(0, p - 1, min(p, _AT_ONCE), dtype=int))
        log_likelihood = np.log(self._size_prior @ likelihood).sum(axis=2)
        # Nobody asks for slopes that the noise would hide at any step. If the stages show none,
        # they have more likely been attenuated. So the prior falls off below this squared size.
        rate = np.maximum(attenuations.rate, self._in_lengths / 2)
        weakest = (JOINT.weakest_share * self._axis_deviation) ** 2 * rate
        penalty = np.log1p(np.outer(weakest, self._sizes**-2) ** 2)
        log_prior = attenuations.log_prior[:, None] - penalty
        return special.softmax(JOINT.tempering * log_likelihood + log_prior)

    @cached_property
    def _draws(self) -> tuple[Attenuations, Array]:
        """Attenuations at even posterior quantiles of their rate, and each one's likely centre."""
        probabilities, order = self._population.sum(axis=1), np.argsort(self._attenuations.rate)
        levels = even_levels(POSTERIOR.n_draws)
        rows = order[quantiles(np.arange(len(order)), probabilities[order], levels)]
        log_sizes = self._population[rows] @ np.log(self._sizes) / probabilities[rows]
        return self._attenuations.take(rows), np.exp(log_sizes)

    def _slopes(self, is_likely: Array, inputs: slice) -> Slopes:
        """Return the posterior of these inputs, as a mixture over attenuations and sizes."""
        likelihood, mean, variance, weights = self._fit(self._attenuations.take(is_likely), inputs)
        # An input's own likelihood is divided out of the population, and then weighs its sizes.
        others = self._population[is_likely, :, None] / (self._size_prior @ likelihood)
        probabilities = self._size_prior.T @ others * likelihood + 1e-300
        # Each attenuation's mixture over the sizes is taken as one normal component.
        means, totals = np.average(mean, 1, probabilities, returned=True)
        variances = np.average(variance + (mean - means[:, None]) ** 2, 1, probabilities)
        value, error, inverse_dof, _ = summarize(totals.T, means.T, np.sqrt(variances.T) + 1e-300)
        # The interval must hold for an input that is unlike the others too. So the error is at
        # least that of the plain mean by precision, and the prior's pull on that mean is reported.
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

        Return the ``(h, s, p)`` likelihoods, relative to each input's largest; the slope's
        posterior means and variances; and the ``(h, s, p, m)`` weights of the quotients in those
        means.
        """
        scale, squares = self._noise[inputs] ** -0.5, self._squares[inputs]
        power = self._sizes[:, None] ** 2
        # Most inputs share their stages' radii and errors, and so one eigendecomposition. The axis
        # has no bias, so its error plays no part in that.
        keys = np.round(8 * np.log(np.hstack([self._noise[inputs, 1:], squares + 1e-30])))
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        shown, rest = attenuations.moments(squares[first], np.tile(self._shifts, (len(first), 1)))
        eigenvalues, basis = np.linalg.eigh(rest * scale[first, :, None] * scale[first, None])
        variances = 1 + power[..., None] * np.abs(eigenvalues)[:, None]
        log_determinant = np.log(variances).sum(axis=3)[..., which := which.ravel()]
        # In that basis the data y are independent, with the means ``a * slope`` and those
        # variances.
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

        That of its change is interpolated between the stages, in logs. Beyond them, its excess over
        the noise along the axes is put down to interactions of three inputs, and so grows as the
        radius to the sixth power. Below them, it falls as the square.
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
