"""The posterior for probes that are fixed in advance, as a few matrices that serve every row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model import gp
from skbv.adaptive.model.calibration import summarize
from skbv.adaptive.model.kernels import Hypotheses, Kernels
from skbv.adaptive.model.readings import Readings

_WIDEST_PRIOR = 1e3  # times the usual target: flat, yet proper for a shape that has died away


class RowFits(NamedTuple):
    """``(b, m)`` arrays, for m rows."""

    value: Array
    stderr: Array  # from the noise alone
    scale: Array  # of Student's distribution for the error
    dof: Array
    misfit: Array  # the mean square residual under the hypothesis that fits best


class FixedDesign:
    """Generalized least squares for ``(b, h)`` hypotheses, with a flat prior for the target."""

    def __init__(
        self, readings: Readings, hypotheses: Hypotheses, reach: Array, size: Array
    ) -> None:
        """Beyond its `reach` a hypothesis allows any quotient of about the target's `size`."""
        system, self._terms = Kernels(readings).covariance(hypotheses)
        present = readings.is_present.reshape(len(system), 1, -1)
        distance = readings.distance.repeat(2, axis=1)[:, None]
        system += readings.noise_matrix[:, None]
        diagonal = np.einsum("bhii->bhi", system)
        diagonal += present * (distance > reach[..., None]) * (size[..., None] * distance) ** 2
        self._system, self._size, self._n_errors = system.copy(), size, present[0].sum() - 1
        factor = gp.cholesky(system)
        whitener = np.linalg.inv(factor) * present[:, :, None]
        terms = whitener @ self._terms[..., None]
        self._variance = 1 / ((terms**2).sum(axis=2) + (_WIDEST_PRIOR * size[..., None]) ** -2.0)
        self._weights = (terms.swapaxes(2, 3) @ whitener)[:, :, 0] * self._variance
        self._residuals = whitener - terms * self._weights[:, :, None]
        self._noise = (self._weights @ readings.noise_matrix * self._weights).sum(2, keepdims=True)
        pivots = np.einsum("bhii->bhi", factor)
        self._log_constant = np.log(self._variance) / 2 - np.log(pivots).sum(2, keepdims=True)

    def risks(self) -> Array:
        """``(b, h)`` mean squared errors, if the readings cannot tell the hypotheses apart."""
        shares = self._variance.min(axis=1, keepdims=True) / self._variance
        weights = (shares * self._weights).sum(axis=1) / shares.sum(axis=1)
        bias = (np.einsum("bn,bhn->bh", weights, self._terms) - 1) * self._size
        return np.einsum("bi,bhij,bj->bh", weights, self._system, weights) + bias**2

    def fit(self, means: Array, noise: Array, dof: Array) -> RowFits:
        """For ``(b, n, m)`` readings, whose noise is that multiple of the expected variance.

        As in `gp.fit_windows`, that sets the scale of the whole covariance, with ``(b, 1)`` dof.
        """
        values, residuals = self._weights @ means, self._residuals @ means[:, None]
        misfit, total = np.einsum("bhnm,bhnm->bhm", residuals, residuals), dof + self._n_errors
        scale = ((dof * noise)[:, None] + misfit) / total[:, None]
        least = misfit.min(axis=1) / (noise * max(self._n_errors, 1))
        deviations, stderr = np.sqrt(self._variance * scale), np.sqrt(self._noise * noise[:, None])
        if values.shape[1] == 1:
            return RowFits(values[:, 0], stderr[:, 0], deviations[:, 0], total, least)
        logs = self._log_constant - total[:, None] / 2 * np.log(scale)
        chances = np.exp(logs - logs.max(axis=1, keepdims=True)) + 1e-300
        parts = chances / chances.sum(axis=1, keepdims=True), values, deviations, stderr
        *mixture, stderr = (part.swapaxes(1, 2).reshape(noise.size, -1) for part in parts)
        summary = summarize(*mixture)
        figures = summary.value, (summary.weights * stderr).sum(axis=1), *summary[1:3]
        value, stderr, scale, inverse_dof = (part.reshape(noise.shape) for part in figures)
        return RowFits(value, stderr, scale, 1 / (1 / total + inverse_dof), least)
