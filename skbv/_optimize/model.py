"""What is known about the objective near the iterate, carried from one iterate to the next.

Everything is in the units of a frame whose columns are the steps of the runs. For a pair of
evaluations at ``centre ± frame @ z``, made at radius ``r``:

    half their difference = z @ (gradient + r² cubic) + noise
    their mean            = level + z @ hessian @ z / 2 + r² (z @ z) quartic + noise

This is the regression of ``AdaptiveFD(strategy="spsa")``, with the last iterate as its prior.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbv._optimize.belief import Belief, Rows
from skbv._typing import Array

_FULL_HESSIAN_LIMIT = 40  # coordinates; beyond it only the diagonal is learned
_MOST_CURVATURE_ROWS = 2000
_TRANSPORT_ERROR = 0.1  # a first guess at the relative error of carrying a belief over one step
_CUBIC_DRIFT = 0.03
_LEAST_CUBIC = 0.3  # what is assumed of the cubic's variance over its noise's, if none shows
_LEVELLING = 0.65  # of a parabola's rise


@dataclass(frozen=True)
class Pairs:
    """One iterate's runs, failed ones left out."""

    moves: Array  # (n, p), in the frame
    radii: Array  # (n,)
    is_outer: Array  # (n,)
    odd: Array
    even: Array  # less the value at the centre, or its mean
    centre: Array  # the values at the centre
    shares_centre: bool  # whether one noisy mean was taken off every even part


class LocalModel:
    def __init__(self, p: int) -> None:
        self.p = p
        self._rows, self._columns = (
            np.triu_indices(p) if p <= _FULL_HESSIAN_LIMIT else np.diag_indices(p)
        )
        self._slopes = Belief(np.zeros(2 * p), np.zeros((2 * p, 2 * p)))  # gradient, then cubic
        self._shrunk = self._slopes
        self.hessian, self.hessian_variance = np.zeros((p, p)), np.zeros((p, p))
        self.quartic = self.quartic_variance = 0.0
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
        doubt = self.hessian_variance @ shift**2 + (correction / 3) ** 2
        covariance = carry @ self._shrunk.covariance @ carry.T + np.diag(doubt)
        return self.gradient + self.hessian @ shift + correction, covariance

    @property
    def _cubic_size(self) -> float:
        """The root mean square of the bias at radius 1, counting what is unknown of it."""
        squares = self._slopes.mean**2 + np.diag(self._slopes.covariance)
        return float(np.sqrt(squares[self.p :].mean()))

    def change(self, step: Array) -> float:
        return float(step @ (self.gradient + self.hessian @ step / 2))

    def change_error(self, shift: Array) -> float:
        """How far `change` may be off at a point among the runs."""
        beyond = abs(self.cubic[0] @ shift**3) + abs(self.quartic) * np.sum(shift**4)
        return float(np.hypot(beyond, np.sqrt(shift**2 @ self.hessian_variance @ shift**2) / 2))

    def move(self, step: Array) -> None:
        """Carry the belief to a new centre."""
        p, square = self.p, float(np.mean(step**2))
        predicted = self.hessian @ step
        doubt = np.append(self.hessian_variance @ step**2, np.zeros(p))
        self._slopes = Belief(
            self._slopes.mean + np.append(predicted, np.zeros(p)),
            self._slopes.covariance + np.diag(doubt),
        )
        self._gradient_drift += (
            3 * self._cubic_size * square
        ) ** 2 + _TRANSPORT_ERROR**2 * np.mean(predicted**2)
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
        self.hessian = change.T @ self.hessian @ change
        self.hessian_variance = change.T**2 @ self.hessian_variance @ change**2
        self.quartic *= stretch.mean() ** 2
        self.quartic_variance *= stretch.mean() ** 4
        self._gradient_drift *= stretch.mean()
        # What the model fails to explain shrinks with the runs.
        pure = self.pure_noise if self._repeats[1] else 0.0
        self.noise = [
            min(v, pure + (v - pure) * stretch.mean() ** 2) if v > pure else v for v in self.noise
        ]
        self._shrink()

    def learn(self, pairs: Pairs, rounding: float) -> None:
        self._resolution = max(rounding, 1e-7 * float(np.abs(pairs.odd).max()), 1e-100)
        if pairs.shares_centre:
            self._repeats = 0.7 * self._repeats + [
                pairs.centre.var() * len(pairs.centre),
                len(pairs.centre) - 1,
            ]
        self._learn_slopes(pairs)
        self.levelling = _levelling(pairs, self.noise)
        self._learn_curvature(pairs)
        self._distance = self._gradient_drift = 0.0
        self.has_data = True
        self._shrink()

    def _shrink(self) -> None:
        """Where the cubic term is mostly noise, removing all of it would add more than it takes.

        It is judged at the model's minimum, since off the bottom even a symmetric bowl has one.
        """
        p, slopes = self.p, self._slopes
        curvatures, directions = self.curvatures()
        to_minimum = (directions / curvatures) @ directions.T
        is_near = np.abs(to_minimum @ slopes.mean[:p]).max() < 1
        at_minimum = np.hstack([-4 * is_near * self.quartic * to_minimum, np.eye(p)])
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
            pure = (
                pairs.centre.var(ddof=1) / 2
                if pairs.shares_centre and len(pairs.centre) > 1
                else 0.0
            )
            self.noise = [pure + 1e-3 * size] * 2
            drifts = 10 * size, size
        else:
            # However far the move, the new data bound how large the coefficients can be.
            cubic_drift = (_CUBIC_DRIFT * self._cubic_size) ** 2 * (0.01 + 25 * self._distance**2)
            drifts = min(self._gradient_drift, 1e4 * size), min(cubic_drift, size)
        groups = [
            Rows(features[~pairs.is_outer], pairs.odd[~pairs.is_outer], self.noise[0], least),
            Rows(
                features[pairs.is_outer],
                pairs.odd[pairs.is_outer],
                self.noise[1],
                max(least, self.noise[0] / 2),
            ),
        ]
        blocks = [(slice(p), drifts[0] + least), (slice(p, None), drifts[1] + least)]
        self._slopes, self.noise = self._slopes.updated(groups, blocks)

    def _learn_curvature(self, pairs: Pairs) -> None:
        rows, columns, least = self._rows, self._columns, self._resolution**2
        z, even, radii, is_outer = (
            a[:_MOST_CURVATURE_ROWS] for a in (pairs.moves, pairs.even, pairs.radii, pairs.is_outer)
        )
        on_diagonal, length2 = rows == columns, np.sum(z**2, axis=1)
        products = z[:, rows] * z[:, columns] * np.where(on_diagonal, 0.5, 1)
        # The Hessian's entries, a change common to its diagonal, the quartic, the centre's error.
        features = np.column_stack([products, length2 / 2, length2 * radii**2, np.ones(len(z))])
        centre_error = pairs.shares_centre * 2 * self.noise[0] / len(pairs.centre) + least
        self._limit_irregularity(even, length2)
        belief = Belief(
            np.append(self.hessian[rows, columns], [0, self.quartic, 0]),
            np.diag(
                np.append(
                    self.hessian_variance[rows, columns],
                    [
                        np.diag(self.hessian_variance).mean(),
                        2 * self.quartic_variance,
                        centre_error,
                    ],
                )
            ),
        )
        size = float(even @ even / (length2 @ length2)) * 4 + least
        drift = size
        if self.has_data:
            drift = min(
                size,
                (3 * self._cubic_size * self._distance) ** 2
                + _TRANSPORT_ERROR**2 * size * min(self._distance, 1) ** 2
                + 1e-4 * size,
            )
        n = len(rows)
        blocks: list[tuple[Array | slice, float]] = [
            (np.flatnonzero(on_diagonal), drift),
            (np.flatnonzero(~on_diagonal), drift / self.p),
            (slice(n, n + 1), drift),
            (slice(n + 1, n + 2), drift / 16),
        ]
        blocks = [(block, guess) for block, guess in blocks if features[0, block].size]
        groups = [
            Rows(features[own], even[own], noise, least)
            for own, noise in zip((~is_outer, is_outer), np.maximum(self.noise, self.noise[0]))
        ]
        belief, _ = belief.updated(groups, blocks)

        variances = np.diag(belief.covariance)
        with_common = variances[:n] + on_diagonal * (variances[n] + 2 * belief.covariance[n, :n])
        self.hessian = self._symmetric(belief.mean[:n] + on_diagonal * belief.mean[n])
        self.hessian_variance = self._symmetric(np.maximum(with_common, least))
        self.quartic, self.quartic_variance = belief.mean[n + 1], max(variances[n + 1], least)

    def _limit_irregularity(self, even: Array, length2: Array) -> None:
        """Few runs cannot correct many entries one by one, but their scatter bounds them all."""
        isotropic = np.column_stack([length2, np.ones_like(even)])
        scatter = even - isotropic @ np.linalg.lstsq(isotropic, even, rcond=None)[0]
        allowed = 1.5 * (scatter @ scatter / max(len(even) - 2, 1) + self._resolution**2)
        common = np.trace(self.hessian) / self.p * np.eye(self.p)
        irregular = self.hessian - common
        implied = np.mean(irregular**2 + self.hessian_variance) * np.mean(length2**2) / 2
        if self.p > 4 and implied > allowed:
            self.hessian = common + irregular * allowed / implied
            self.hessian_variance *= allowed / implied

    def _symmetric(self, entries: Array) -> Array:
        matrix = np.zeros((self.p, self.p))
        matrix[self._rows, self._columns] = matrix[self._columns, self._rows] = entries
        return matrix

    def curvatures(self) -> tuple[Array, Array]:
        """The Hessian's directions, and along each a positive curvature that is not too small."""
        values, vectors = np.linalg.eigh(self.hessian)
        variances = np.einsum("ia,ia->a", self.hessian_variance @ vectors**2, vectors**2)
        return np.sqrt(values**2 + 2 * variances), vectors


def _levelling(pairs: Pairs, noise: list[float]) -> float:
    """By how many standard errors the outer runs rise less than a parabola would.

    A function that levels off is a danger, since runs on its plateau see nothing.
    """
    groups = ~pairs.is_outer, pairs.is_outer
    if not all(rows.any() for rows in groups):
        return 0.0
    inner, outer = (pairs.even[rows].mean() for rows in groups)
    lengths = [np.sum(pairs.moves[rows] ** 2) / rows.sum() for rows in groups]
    factor = _LEVELLING * lengths[1] / lengths[0]
    variance = sum(
        w * max(v, pairs.even[rows].var()) / rows.sum()
        for w, v, rows in zip((factor**2, 1), noise, groups)
    )
    variance += pairs.shares_centre * (factor - 1) ** 2 * 2 * noise[0] / len(pairs.centre)
    return float(np.sign(inner + outer) * (factor * inner - outer) / np.sqrt(variance))
