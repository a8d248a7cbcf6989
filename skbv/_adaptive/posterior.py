"""Weighing every hypothesis by the data, for one output along one coordinate."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import special

from skbv._adaptive.hypotheses import (
    JUMP_AT_X,
    KINK_AT_X,
    LENGTHS,
    breaks,
    remainder_kernels,
    smooth_family,
    warp,
)
from skbv._adaptive.kriging import Kriging
from skbv._adaptive.observations import Readings
from skbv._typing import Array

_FAINTEST = 0.3  # the least amplitude tried, as a variance over the noise's
_AMPLITUDE_RATIO = 5.0
_CAUTION = 1.1  # the steps were chosen by these same data, and the truth may fit no hypothesis
_RESOLUTION = 1e-7  # of the bend; an eigendecomposition in doubles can resolve no finer
_MOVED_POLE = 0.15  # of the widest step
_NEGLIGIBLE = 12.0  # in log probability


class Posterior:
    """The belief about the target: a mixture of normals, one for each component.

    A component is a kernel, an amplitude, and perhaps a break. `below` and `above` are the
    distances to the bounds.
    """

    def __init__(self, readings: Readings, below: float, above: float) -> None:
        self.readings, self._taken = readings, readings.count > 0
        seen = readings[self._taken]
        reach, degree = seen.reach, readings.degrees[-1]
        self._unit = math.factorial(degree) / reach**degree

        # Taking out the best polynomial changes nothing but the rounding.
        plain, scale = seen.monomials(seen.degrees), seen.noise**-0.5
        self._trend = np.linalg.lstsq(plain * scale[:, None], seen.mean * scale, rcond=None)[0]
        bend = np.abs(seen.mean - plain @ self._trend).max()
        self.floor = readings.floor + (_RESOLUTION * bend) ** 2
        self.noise = np.where(self._taken, readings.noise + (_RESOLUTION * bend) ** 2, np.inf)

        t = readings.offsets / reach
        self._set_smooth_priors(t, below / reach, above / reach)
        is_paired = t.shape[1] > 1
        features, self._break_priors = breaks(t, t[self._taken], bowl=is_paired and degree == 1)
        level = plain[:, 0] * self._trend[0] * (0 in seen.degrees)
        rise = np.abs(seen.mean - level).max() + math.sqrt(self.noise.min())
        self._features = rise * readings.read(features)  # (2, breaks, n)
        self._set_components(*self._evidence())

    @cached_property
    def value(self) -> float:
        return float(self._votes @ self._means) * self._unit

    @cached_property
    def uncertainty(self) -> float:
        """The standard deviation of a normal with the same 95% interval about `value`."""
        errors, sd = self._means - self.value / self._unit, np.sqrt(self._variances)
        widths = math.sqrt(self._chances @ (errors**2 + sd**2)) * np.geomspace(0.02, 4.5, 32)
        upper = special.ndtr((widths[:, None] - errors) / sd)
        covered = (upper - special.ndtr((-widths[:, None] - errors) / sd)) @ self._chances
        one_sided = self.readings.offsets.min() * self.readings.offsets.max() >= 0
        return (
            _CAUTION ** (3 if one_sided else 1)
            * float(np.interp(0.95, covered, widths))
            / 1.96
            * self._unit
        )

    def kriging(self, size: int, *, by_vote: bool = False) -> Kriging:
        """Evenly spaced quantiles of the mixture, in order of how well they pin the target down."""
        order = np.argsort(self._variances, kind="stable")
        cumulative = np.cumsum((self._votes if by_vote else self._chances)[order])
        quantiles = np.searchsorted(cumulative, (np.arange(size) + 0.5) / size)
        picks, counts = np.unique(quantiles, return_counts=True)
        kernel, amplitude, kink = self._components[:, order[picks]]
        features = np.moveaxis(self._features[:, kink], 0, 2) * (kink >= 0)[:, None, None]
        size_of = self._amplitudes[amplitude] / self._top_eigenvalues[kernel]
        covariances = self._kernels[kernel] * size_of[:, None, None]
        covariances += features @ features.swapaxes(1, 2)
        return Kriging(counts / size, covariances, self._bases[kernel], self._unit)

    def biases(self, kriging: Kriging, estimators: Array) -> tuple[Array, Array, Array]:
        """See `Kriging.biases`."""
        return kriging.biases(estimators, self.readings.mean, self.noise, self._trend)

    def _set_smooth_priors(self, t: Array, below: float, above: float) -> None:
        """Sets each hypothesis's ``(n, n)`` kernel and ``(n, r)`` basis."""
        readings, n, degree = self.readings, len(t), self.readings.degrees[-1]
        # A bound far beyond the steps gives no useful warp. One at x itself is no pole, so move it.
        warps = degree == 1 and min(below, above) < 30
        below, above = (room if room > 1e-2 else _MOVED_POLE for room in (below, above))
        steps = np.abs(t[self._taken])
        n_lengths = int((steps[steps > 0].min() * 0.99 <= LENGTHS).sum())
        self._family = family = smooth_family(min(max(n_lengths, 5), len(LENGTHS) - 2), warps)
        powers = np.array(readings.degrees)[:, None, None]
        self._kernels = np.empty((len(family.warped), n, n))
        self._bases = np.empty((len(family.warped), n, len(powers)))
        for warped in (False, True)[: 1 + warps]:
            u = warp(t, below, above) if warped else t
            if t.shape[1] == 1:
                blocks = remainder_kernels(u[:, 0], degree)
            else:
                points, where = np.unique(u, return_inverse=True)
                one_hot = where.reshape(u.shape) == np.arange(len(points))[:, None, None]
                combine = readings.read(one_hot)
                blocks = combine.T @ remainder_kernels(points, degree) @ combine
            rows = family.warped == warped
            mixed = family.mixtures[rows] @ blocks.reshape(len(blocks), -1)
            self._kernels[rows] = mixed.reshape(-1, n, n)
            self._bases[rows] = readings.read(u**powers).T

    def _evidence(self) -> tuple[Array, Array, Array]:
        """For every component: its indices, its log weight so far, and its Gram matrix.

        That matrix is of the free terms and the data, under the component's inverse covariance.
        """
        family, taken = self._family, np.flatnonzero(self._taken)
        scale, bases = self.noise[taken] ** -0.5, self._bases[:, taken]
        # One eigendecomposition for each kernel serves all amplitudes.
        whitened = self._kernels[:, taken[:, None], taken] * np.outer(scale, scale)
        spectrum, vectors = np.linalg.eigh(whitened)
        self._top_eigenvalues = np.maximum(spectrum[:, -1], 1e-200)
        spectrum = np.maximum(spectrum / self._top_eigenvalues[:, None], 1e-16)
        residual = self.readings.mean[taken] - bases @ self._trend
        columns = np.stack([*np.moveaxis(bases, 2, 0), residual]) * scale
        columns = (columns[:, :, None] @ vectors)[:, :, 0]  # (r + 1, kernels, n)

        loudest = min(300 * (1 + float(columns[-1, 0] @ columns[-1, 0])), 1e16)
        n_amplitudes = 2 + int(math.log(loudest / _FAINTEST, _AMPLITUDE_RATIO))
        self._amplitudes = _FAINTEST * _AMPLITUDE_RATIO ** np.arange(n_amplitudes)
        precision = 1 / (1 + self._amplitudes[:, None] * spectrum[:, None, :])
        gram = (precision @ (columns[:, None] * columns)[..., None])[..., 0]
        log_weight = family.log_prior[:, None] + np.log(precision).sum(axis=2) / 2

        # A break adds two features with standard normal coefficients: integrate those out.
        rows = np.flatnonzero(family.may_break)
        first, second = vectors[rows].swapaxes(1, 2) @ (
            self._features[:, None, :, taken] * scale
        ).swapaxes(2, 3)
        precision, columns = precision[rows], columns[:, rows, :, None]
        pivot_1, cross_1 = 1 + precision @ first**2, precision @ (columns * first)
        overlap = precision @ (first * second) / pivot_1
        pivot_2 = np.maximum(1 + precision @ second**2 - overlap**2 * pivot_1, 1)
        cross_2 = precision @ (columns * second) - overlap * cross_1
        broken_gram = gram[:, :, rows, :, None] - cross_1[:, None] * (cross_1 / pivot_1)
        broken_gram -= cross_2[:, None] * (cross_2 / pivot_2)
        broken_weight = log_weight[rows, :, None] + self._break_priors
        broken_weight -= np.log(pivot_1 * pivot_2) / 2

        smooth = np.indices((*log_weight.shape, 1)).reshape(3, -1) - [[0], [0], [1]]
        broken = np.indices(broken_weight.shape).reshape(3, -1)
        broken[0] = rows[broken[0]]
        size = len(gram)
        return (
            np.concatenate([smooth, broken], axis=1),
            np.concatenate([log_weight.ravel(), broken_weight.ravel()]),
            np.concatenate([gram.reshape(size, size, -1), broken_gram.reshape(size, size, -1)], 2),
        )

    def _set_components(self, components: Array, log_weight: Array, gram: Array) -> None:
        # Integrate the free coefficients out one by one. The last is the target.
        while len(gram) > 1:
            lost = gram[0, 0] <= 0  # to rounding
            pivot = np.where(lost, 1, gram[0, 0])
            gram[..., lost], log_weight[lost] = 0, -np.inf
            centre = gram[0, -1] / pivot
            log_weight -= np.log(pivot) / 2
            gram = gram[1:, 1:] - gram[1:, :1] * (gram[:1, 1:] / pivot)
        log_weight -= np.abs(gram[0, 0]) / 2

        # A break at x leaves no derivative to estimate. It is weighed only to warn of it.
        n_breaks, weights = (
            len(self._break_priors),
            np.exp(np.maximum(log_weight - log_weight.max(), -50)),
        )
        kink, jump = (components[2] == n_breaks + which for which in (KINK_AT_X, JUMP_AT_X))
        self.chance_of_kink = float(weights @ kink / weights.sum())
        self.chance_of_jump = float(weights @ jump / weights.sum())
        log_weight[kink | jump] = -np.inf

        keep = np.flatnonzero(log_weight > log_weight.max() - _NEGLIGIBLE)
        self._components, log_weight = components[:, keep], log_weight[keep]
        self._means, self._variances = self._trend[-1] + centre[keep], 1 / pivot[keep]
        self._chances = np.exp(log_weight - log_weight.max())
        self._chances /= self._chances.sum()
        # Precise components count for more, since accuracy is judged relative to what is possible.
        self._votes = self._chances * (self._variances / self._variances.min()) ** -0.5
        self._votes /= self._votes.sum()
