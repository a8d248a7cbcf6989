"""What is known about the objective near the iterate, carried from one iterate to the next.

Everything is in the units of a frame whose columns are the steps of the runs. For a pair of
evaluations at ``centre ± frame @ z``, made at radius ``r``:

    half their difference = z @ (gradient + r² cubic) + noise
    their mean            = level + z @ hessian @ z / 2 + r² (z @ z) quartic + noise

This is the regression of ``AdaptiveFD(strategy="spsa")``, with the last iterate as its prior.
"""

from __future__ import annotations

import numpy as np

from skbv._optimize.belief import Belief, Rows
from skbv._optimize.curvature import Curvature
from skbv._optimize.pairs import Pairs
from skbv._typing import Array

_TRANSPORT_ERROR = 0.1  # a first guess at the relative error of carrying a belief over one step
_CUBIC_DRIFT = 0.03
_LEAST_CUBIC = 0.3  # what is assumed of the cubic's variance over its noise's, if none shows


class LocalModel:
    def __init__(self, p: int) -> None:
        self.p = p
        self._slopes = Belief(np.zeros(2 * p), np.zeros((2 * p, 2 * p)))  # gradient, then cubic
        self._shrunk = self._slopes
        self.curvature = Curvature(p)
        self.noise = [0.0, 0.0]  # of an odd part, at the inner and the outer radius
        self.levelling = 0.0
        self.cubic_signal = 0.0  # the root mean square of the cubic, less its noise
        self.has_data = self.shows_cubic = False
        self._distance = 0.0  # moved since the last data, as a root mean square
        self._gradient_drift = 0.0
        self._resolution = 0.0
        self._repeats = np.zeros(2)  # the fading sum of squares at the centre, and its dof

    @property
    def gradient(self) -> Array:
        return self._shrunk.mean[: self.p]

    @property
    def pure_noise(self) -> float:
        """The variance of an odd part, without what the model fails to explain."""
        squares, dof = self._repeats
        return max(squares / dof / 2, self._resolution**2) if dof else self.noise[0]

    @property
    def cubic(self) -> tuple[Array, Array]:
        return self._slopes.mean[self.p :], self._slopes.covariance[self.p :, self.p :]

    def gradient_at(self, shift: Array) -> tuple[Array, Array]:
        """The gradient, and its covariance, at a point among the runs."""
        carry = np.hstack([np.eye(self.p), np.diag(3 * shift**2)])
        correction = 3 * shift**2 * self._shrunk.mean[self.p :]
        doubt = self.curvature.variance @ shift**2 + (correction / 3) ** 2
        covariance = carry @ self._shrunk.covariance @ carry.T + np.diag(doubt)
        return self.gradient + self.curvature.hessian @ shift + correction, covariance

    @property
    def _cubic_size(self) -> float:
        """The root mean square of the bias at radius 1, counting what is unknown of it."""
        squares = self._slopes.mean**2 + np.diag(self._slopes.covariance)
        return float(np.sqrt(squares[self.p :].mean()))

    def change(self, step: Array) -> float:
        return float(step @ (self.gradient + self.curvature.hessian @ step / 2))

    def change_error(self, shift: Array) -> float:
        """How far `change` may be off at a point among the runs."""
        beyond = abs(self.cubic[0] @ shift**3) + abs(self.curvature.quartic) * np.sum(shift**4)
        return float(np.hypot(beyond, np.sqrt(shift**2 @ self.curvature.variance @ shift**2) / 2))

    def move(self, step: Array) -> None:
        """Carry the belief to a new centre."""
        p, square = self.p, float(np.mean(step**2))
        predicted = self.curvature.hessian @ step
        doubt = np.append(self.curvature.variance @ step**2, np.zeros(p))
        self._slopes = Belief(
            self._slopes.mean + np.append(predicted, np.zeros(p)),
            self._slopes.covariance + np.diag(doubt),
        )
        self._gradient_drift += (3 * self._cubic_size * square) ** 2
        self._gradient_drift += _TRANSPORT_ERROR**2 * np.mean(predicted**2)
        self._distance += np.sqrt(square)
        self._shrunk = self._slopes

    def reframe(self, change: Array) -> None:
        """Carry the belief into the frame ``frame @ change``."""
        if not self.has_data:
            return
        p = self.p
        stretch = np.linalg.svd(change, compute_uv=False) ** 2
        both = np.zeros((2 * p, 2 * p))
        both[:p, :p], both[p:, p:] = change.T, stretch.mean() * change.T
        # The cubic term is only known as a radial average, which a change of shape disturbs.
        doubt = np.append(
            np.zeros(p), np.full(p, self._cubic_size**2 * stretch.var() * stretch.mean())
        )
        self._slopes = Belief(
            both @ self._slopes.mean, both @ self._slopes.covariance @ both.T + np.diag(doubt)
        )
        self.curvature.reframe(change, stretch.mean())
        self._gradient_drift *= stretch.mean()
        # What the model fails to explain shrinks with the runs.
        pure = self.pure_noise if self._repeats[1] else 0.0
        self.noise = [min(v, pure + max(v - pure, 0) * stretch.mean() ** 2) for v in self.noise]
        self._shrink()

    def learn(self, pairs: Pairs, rounding: float) -> None:
        self._resolution = max(
            rounding, 1e-7 * float(np.abs([pairs.odd, pairs.even]).max()), 1e-100
        )
        if pairs.shares_centre:
            n = len(pairs.centre)
            self._repeats = 0.7 * self._repeats + [n * pairs.centre.var(), n - 1]
        self._learn_slopes(pairs)
        self.levelling = pairs.levelling(self.noise)
        drift = (3 * self._cubic_size * self._distance) ** 2
        relative = (_TRANSPORT_ERROR * min(self._distance, 1)) ** 2 + 1e-4 if self.has_data else 1
        self.curvature.learn(pairs, self.noise, self._resolution**2, drift, relative)
        self._distance = self._gradient_drift = 0.0
        self.has_data = True
        self._shrink()

    def _shrink(self) -> None:
        """Where the cubic term is mostly noise, removing all of it would add more than it takes.

        It is judged at the model's minimum, since off the bottom even a symmetric bowl has one.
        """
        p, slopes = self.p, self._slopes
        curvatures, directions = self.curvature.principal()
        to_minimum = (directions / curvatures) @ directions.T
        is_near = np.abs(to_minimum @ slopes.mean[:p]).max() < 1
        at_minimum = np.hstack([-4 * is_near * self.curvature.quartic * to_minimum, np.eye(p)])
        seen = np.sum((at_minimum @ slopes.mean) ** 2)
        noise = np.vdot(at_minimum @ slopes.covariance, at_minimum)
        size = max(seen - noise, _LEAST_CUBIC * noise / np.sqrt(p)) / p
        self.shows_cubic = bool(seen > (1 + 2 / np.sqrt(p)) * noise)
        self.cubic_signal = float(np.sqrt(size))
        self._shrunk = slopes.observed(at_minimum, np.zeros(p), size * np.eye(p))

    def learn_gradient(self, gradient: Array, covariance: Array) -> None:
        covariance = covariance + self._resolution**2 * np.eye(self.p)
        self._slopes = self._slopes.observed(np.eye(self.p, 2 * self.p), gradient, covariance)
        self._shrink()

    def _learn_slopes(self, pairs: Pairs) -> None:
        p, least = self.p, self._resolution**2
        features = np.hstack([pairs.moves, pairs.moves * pairs.radii[:, None] ** 2])
        size = float(pairs.odd @ pairs.odd / np.sum(pairs.moves**2)) + least
        if not self.has_data:
            self.noise = [self._repeats[0] / max(self._repeats[1], 1) / 2 + 1e-3 * size] * 2
            drifts = 10 * size, size
        else:
            # However far the move, the new data bound how large the coefficients can be.
            cubic_drift = (_CUBIC_DRIFT * self._cubic_size) ** 2 * (0.01 + 25 * self._distance**2)
            drifts = min(self._gradient_drift, 1e4 * size), min(cubic_drift, size)
        inner, outer = ~pairs.is_outer, pairs.is_outer
        groups = [
            Rows(features[inner], pairs.odd[inner], self.noise[0], least),
            Rows(features[outer], pairs.odd[outer], self.noise[1], max(least, self.noise[0] / 2)),
        ]
        blocks = [(slice(p), drifts[0] + least), (slice(p, None), drifts[1] + least)]
        self._slopes, self.noise = self._slopes.updated(groups, blocks)
