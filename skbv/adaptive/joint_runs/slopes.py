"""One output's slopes, from stages of joint runs and from what the axes have shown.

Slopes are measured as changes over each input's reference step. For input i and stage j,

    quotient_ij = shown_j * slope_i + size_i * rest_ij + noise_ij,    slope_i ~ Normal(0, size_i²),

where `attenuation` gives the share that is shown and the covariance of the rest. The axis counts as
a stage of radius 0. All inputs share one attenuation, and their log sizes have Student's
distribution about one centre. These are summed over grids, so the more inputs there are, the better
the bias is known.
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
from skbv.stats.matrices import diagonals
from skbv.stats.quantiles import even_levels, quantiles

_NOISIEST = 1e12  # This multiple of the usual error stands for no data at all.
_FINEST = 1e-7  # The arithmetic resolves no error below this share of the largest change.
# This many inputs are enough to learn the population from, and few enough for the memory.
_AT_ONCE = 256
# A hypothesis with less than this share of the best one's probability is left out.
_NEGLIGIBLE = 1e-4


class Slopes(NamedTuple):
    """Arrays with an entry for each input."""

    value: Array
    error: Array  # the scale of Student's distribution
    inverse_dof: Array
    shrinkage: Array  # how far the population has drawn the value towards 0
    weights: Array  # (p, 1 + stages), on the axis and on each stage


class _Fits(NamedTuple):
    """``(attenuations, sizes, inputs)`` arrays."""

    likelihood: Array
    mean: Array
    variance: Array
    weights: Array  # with a last axis for the stages


class JointFit:
    """The posterior for p inputs.

    `reference` holds the steps at radius 1, which should be the widest stage's. `axis_error` is
    infinite for an input that has no estimate of its own. `deviation` is the noise of one run's
    change, as measured along the axes.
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

        p = len(reference)
        # Axes that show no slope were all drawn to 0 by one prior, so together they count as one.
        is_insignificant = np.isfinite(axis_error) & (np.abs(axis_value) < 2 * axis_error)
        axis_error = axis_error * np.where(is_insignificant, np.sqrt(is_insignificant.sum()), 1)
        values = np.column_stack([axis_value, *(stage.quotients[output] for stage in stages)])
        errors = np.column_stack([axis_error, *(stage.stderr[output] for stage in stages)])
        values, errors = np.nan_to_num(values) * reference[:, None], errors * reference[:, None]
        errors = np.maximum(errors, _FINEST * np.abs(values).max())
        # From here on, changes are in units of a typical input's best standard error.
        best = errors.min(axis=1)
        self._unit = float(np.median(best[np.isfinite(best)])) if np.isfinite(best).any() else 1.0
        self._values, self._to_slope = values / self._unit, self._unit / reference
        errors = np.fmin(errors, _NOISIEST * self._unit) / self._unit
        self._noise = errors.clip(1 / _NOISIEST) ** 2
        self._stages, self._output, self._pure = stages, output, deviation / self._unit
        # The axes come first, as a stage of radius 0.
        own = np.column_stack([np.zeros(p), *(stage.steps / reference for stage in stages)]) ** 2
        self._radii = np.sqrt(own.sum(axis=0) / np.count_nonzero(own, axis=0).clip(1))
        self._squares = (own + self._radii**2) / 2
        self._shifts = np.array([0, *(np.max(np.abs(s.shifts) / reference) for s in stages)])
        self._in_lengths = float(np.mean((reference / lengths) ** 2))
        rate = JOINT.own_rate + JOINT.crowded_rate * (p - 1) ** JOINT.crowding_power
        self._attenuations = attenuation.around(rate * self._in_lengths)

        # The grid of sizes spans what the quotients show.
        shown = np.abs(self._values) - 2 * np.sqrt(self._noise)
        largest = max(float(shown.max()), 3.0, self._pure)
        # Slopes that are attenuated in every stage may be as large as the axes allow.
        hidden = min(2 * np.sqrt(np.median(self._noise[:, 0])), JOINT.size_range)
        self._sizes = np.geomspace(
            max(0.3, largest / JOINT.size_range),
            max(JOINT.above_seen * largest, hidden),
            JOINT.n_sizes,
        )

    @cached_property
    def slopes(self) -> Slopes:
        by_attenuation = self._population.sum(axis=1)
        likely = np.flatnonzero(by_attenuation > _NEGLIGIBLE * by_attenuation.max())
        inputs = np.arange(len(self._values))
        parts = (self._slopes(likely, own) for own in np.split(inputs, inputs[_AT_ONCE::_AT_ONCE]))
        return Slopes(*map(np.concatenate, zip(*parts)))

    def log_variances(self, radii: Array, n_runs: Array) -> tuple[Array, Array]:
        """Forecast a typical slope's log variance after ``(designs, 2)`` more runs at these radii.

        Both results are ``(draws, designs)``. The first is from the runs alone, and the second uses
        the population's prior too.
        """

        def with_new(old: Array, new: Array) -> Array:
            return np.hstack([np.tile(old, (len(new), 1)), new])

        def variance(covariances: Array, noise: Array) -> Array:
            system = covariances * power + noise[..., None] * np.eye(noise.shape[-1])
            diagonals(system)[:] *= 1 + 1e-13
            return 1 / (np.linalg.solve(system, shown[..., None])[..., 0] * shown).sum(axis=-1)

        attenuations, sizes = self._posterior_sample
        power = sizes[:, None, None, None] ** 2
        new_noise = self._run_variances(radii) / radii**2 / n_runs.clip(1e-9)
        noise = with_new(np.exp(np.log(self._noise).mean(axis=0)), new_noise)
        radii = with_new(self._radii, radii)
        shown, rest = attenuations.moments(radii**2, radii * self._shifts.max())
        # All inputs together measure the attenuation that they share.
        common = JOINT.forecast_deviations * (1 - shown[..., None]) ** np.array([1, 2])
        pooled = (noise + diagonals(rest * power)) / len(self._values)
        shared = variance(common @ common.swapaxes(-1, -2), pooled) - variance(
            np.zeros_like(rest), pooled
        )
        total, unit = variance(rest, noise) + shared.clip(0), 2 * np.log(self._to_slope).mean()
        # A slope that stays below its error gains nothing from a design.
        return np.log(total) + unit, unit - np.log(1 / total + 1 / sizes[:, None] ** 2)

    def log_risks(self, radii: Array, weights: Array, variances: Array) -> Array:
        """Return a typical slope's expected log MSE, for weighted sums at ``(designs, m)`` radii.

        `variances` holds each radius's part in the sum's variance, for runs of variance 1.
        """
        attenuations, sizes = self._posterior_sample
        # The largest slopes spoil all the others.
        sizes = np.maximum(sizes, np.sqrt(np.mean((self.slopes.value / self._to_slope) ** 2)))
        shown, rest = attenuations.moments(radii**2, radii * self._shifts.max())
        bias2 = (((shown - 1) @ weights) ** 2 + rest @ weights @ weights) * sizes[:, None] ** 2
        # Whatever is unknown or attenuated in the other slopes is noise to each.
        unknown = np.sum((self.slopes.error / self._to_slope) ** 2)
        attenuated = ((shown - 1) ** 2 + diagonals(rest)) * sizes[:, None, None] ** 2
        others = unknown + (len(self._values) - 1) * attenuated
        noise = (self._run_variances(radii) / radii**2 + others) @ variances
        return np.log(bias2.clip(0) + noise).mean(axis=0)

    @cached_property
    def _within(self) -> Array:
        """The ``(centres, sizes)`` probabilities of an input's size, given the centre."""
        logs = np.log(self._sizes)
        within = (1 + ((logs[:, None] - logs) / JOINT.size_spread) ** 2 / 4) ** -2.5
        return within / within.sum(axis=1, keepdims=True)

    @cached_property
    def _population(self) -> Array:
        """The ``(attenuations, centres)`` posterior probabilities."""
        p, attenuations = len(self._values), self._attenuations
        fits = self._fit(attenuations, np.linspace(0, p - 1, min(p, _AT_ONCE)).astype(int))
        logs = np.log(self._within @ fits.likelihood).sum(axis=2)
        # Nobody asks for slopes that the noise would hide at any step. If the stages show none,
        # they have more likely been attenuated.
        weakest = (JOINT.weakest_share * self._pure) ** 2 * np.maximum(
            attenuations.rate, self._in_lengths / 2
        )
        prior = attenuations.log_prior[:, None] - np.log1p((weakest[:, None] / self._sizes**2) ** 2)
        return special.softmax(JOINT.tempering * logs + prior)

    @cached_property
    def _posterior_sample(self) -> tuple[Attenuations, Array]:
        """Draws of the attenuation at even quantiles of its rate, with the slopes' sizes."""
        probabilities = self._population.sum(axis=1)
        rows = np.argsort(self._attenuations.rate)
        rows = rows[
            quantiles(np.arange(len(rows)), probabilities[rows], even_levels(POSTERIOR.n_draws))
        ]
        logs = self._population[rows] @ np.log(self._sizes) / probabilities[rows]
        return self._attenuations.take(rows), np.exp(logs)

    def _slopes(self, likely: Array, inputs: Array) -> Slopes:
        """Average the fits of these inputs over the `likely` attenuations and over the sizes."""
        fits = self._fit(self._attenuations.take(likely), inputs)
        given = self._population[likely, ..., None] / (self._within @ fits.likelihood)
        probabilities = self._within.T @ given * fits.likelihood + 1e-300
        by_attenuation = probabilities.sum(axis=1)
        means = (probabilities * fits.mean).sum(axis=1) / by_attenuation
        squares = probabilities * (fits.variance + (fits.mean - means[:, None]) ** 2)
        deviations = np.sqrt(squares.sum(axis=1) / by_attenuation) + 1e-300
        value, error, inverse_dof, _ = summarize(by_attenuation.T, means.T, deviations.T)
        # The interval must hold for an input that is unlike the others too.
        floor = 1 / (1 / self._noise[inputs]).sum(axis=1)
        rough = (self._values[inputs] / self._noise[inputs]).sum(axis=1) * floor
        pull = (probabilities * floor / (floor + self._sizes[:, None] ** 2)).sum(axis=(0, 1))
        error = np.maximum(error, np.sqrt(floor))
        weights = np.einsum("hsp,hspm->pm", probabilities, fits.weights)
        unit = self._to_slope[inputs]
        return Slopes(value * unit, error * unit, inverse_dof, pull * rough * unit, weights)

    def _fit(self, attenuations: Attenuations, inputs: Array) -> _Fits:
        """Fit each slope by generalized least squares, under each attenuation and size."""
        values, noise, power = self._values[inputs], self._noise[inputs], self._sizes[:, None] ** 2
        # Most inputs share their stages' radii and errors, and so one eigendecomposition.
        keys = np.round(8 * np.log(np.hstack([noise, self._squares[inputs] + 1e-30])))
        keys[:, 0] = 0
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        which, scale = which.ravel(), noise**-0.5
        shown, rest = attenuations.moments(
            self._squares[inputs[first]], np.tile(self._shifts, (len(first), 1))
        )
        rest *= scale[first, :, None] * scale[first, None, :]
        spectrum, basis = np.linalg.eigh(rest[..., 1:, 1:])
        basis = basis[:, which]
        # In that basis the stages are independent, with the regressors a and the data y.
        a = np.einsum("hpm,hpmk->hpk", shown[:, which, 1:] * scale[:, 1:], basis)[:, None]
        y = np.einsum("pm,hpmk->hpk", (values * scale)[:, 1:], basis)[:, None]
        gains = 1 / (1 + power[..., None] * np.abs(spectrum)[:, None])
        log_determinant, gains = -np.log(gains).sum(axis=3)[..., which], gains[:, :, which]

        weighted = gains * a
        variance = 1 / (np.einsum("hspk,hspk->hsp", weighted, a) + 1 / noise[:, 0] + 1 / power)
        mean = variance * (np.einsum("hspk,hspk->hsp", weighted, y) + values[:, 0] / noise[:, 0])
        misfit = np.einsum("hspk,hspk->hsp", gains, (y - mean[..., None] * a) ** 2)
        misfit += (values[:, 0] - mean) ** 2 / noise[:, 0] + mean**2 / power
        logs = -(log_determinant + np.log(power / variance) + misfit) / 2
        on_stages = (weighted.swapaxes(1, 2) @ basis.swapaxes(2, 3)).swapaxes(1, 2) * scale[:, 1:]
        on_axis = np.broadcast_to(1 / noise[:, :1], (*mean.shape, 1))
        weights = variance[..., None] * np.concatenate([on_axis, on_stages], axis=3)
        return _Fits(np.exp(logs - logs.max(axis=(0, 1))) + 1e-100, mean, variance, weights)

    def _run_variances(self, radii: Array) -> Array:
        """Interpolate the variance of one run to these radii.

        Beyond the stages, interactions of three inputs add a variance that grows as the radius to
        the sixth power.
        """
        pure = self._pure**2
        deviations = np.array([stage.deviation[self._output] for stage in self._stages])
        known = np.flatnonzero(deviations)
        if not len(known):
            return np.full(radii.shape, pure + 1e-24)
        known = known[np.argsort(self._radii[1:][known])]
        seen, variances = self._radii[1:][known], (deviations[known] / self._unit) ** 2
        between = np.exp(np.interp(np.log(radii), np.log(seen), np.log(variances)))
        pure = min(pure, variances.min())
        beyond = np.maximum(radii / seen[-1], 1) ** 6 * np.minimum(radii / seen[0], 1) ** 2
        return pure + (between - pure) * beyond
