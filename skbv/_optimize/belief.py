"""A Gaussian belief about regression coefficients that drift by an unknown amount."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from skbv._typing import Array

_SWEEPS = 3
_NOISE_MEMORY = 3.0  # what the earlier noise level is worth, in degrees of freedom


@dataclass(frozen=True)
class Rows:
    """Observations that share one unknown noise variance."""

    features: Array
    targets: Array
    noise: float  # a guess, to be improved
    least_noise: float


@dataclass(frozen=True)
class Belief:
    mean: Array
    covariance: Array

    def updated(
        self, groups: Sequence[Rows], blocks: Sequence[tuple[Array | slice, float]]
    ) -> tuple[Belief, list[float]]:
        """The belief after new data, and each group's noise variance.

        Each block of coefficients may have drifted since the last data. The variance of that
        drift starts at the block's guess and is fitted by Fellner and Schall's fixed point, so
        that surprising data overrule the past and unsurprising data are averaged with it.
        """
        grams = [rows.features.T @ rows.features for rows in groups]
        surprises = [rows.targets - rows.features @ self.mean for rows in groups]
        noises = [max(rows.noise, rows.least_noise) for rows in groups]
        # The fixed point climbs slowly, so start it from a moment estimate.
        weight = sum(np.diag(gram) / noise for gram, noise in zip(grams, noises)) + 1e-300
        jump = sum(r.features.T @ s / n for r, s, n in zip(groups, surprises, noises)) / weight
        excess = jump**2 - 2 / weight - np.diag(self.covariance)
        drifts = [guess + max(excess[block].mean(), 0) for block, guess in blocks]
        for sweep in range(_SWEEPS):
            prior = self.covariance.copy()
            for (block, _), drift in zip(blocks, drifts):
                np.einsum("ii->i", prior)[block] += drift
            information = sum(gram / noise for gram, noise in zip(grams, noises))
            score = sum(r.features.T @ s / n for r, s, n in zip(groups, surprises, noises))
            covariance = inverse(inverse(prior) + information)
            shift = covariance @ score
            if sweep == _SWEEPS - 1:
                break

            pull = (score - information @ shift) ** 2
            expected = np.diag(information) - np.einsum(
                "ij,ij->i", information @ covariance, information
            )
            expected = np.maximum(expected, 1e-12 * np.diag(information))
            for index, (block, guess) in enumerate(blocks):
                if (total := expected[block].sum()) > 0:
                    drifts[index] = max(
                        drifts[index] * min(pull[block].sum() / total, 1e6), guess / 10
                    )
            for index, (rows, gram, surprise) in enumerate(zip(groups, grams, surprises)):
                residuals = surprise - rows.features @ shift
                dof = max(len(residuals) - np.vdot(gram, covariance) / noises[index], 0)
                squares = residuals @ residuals + _NOISE_MEMORY * rows.noise
                noises[index] = max(squares / (dof + _NOISE_MEMORY), rows.least_noise)
        return Belief(self.mean + shift, covariance), noises

    def observed(self, features: Array, targets: Array, noise: Array) -> Belief:
        """The belief after observations whose noise has a known covariance."""
        linked = self.covariance @ features.T
        gain = linked @ inverse(features @ linked + noise)
        covariance = self.covariance - gain @ linked.T
        return Belief(self.mean + gain @ (targets - features @ self.mean), covariance)


def inverse(matrix: Array) -> Array:
    """Of a positive matrix whose rows differ in scale, and which rounding may make singular."""
    diagonal = np.maximum(np.diag(matrix), 1e-300)
    if np.count_nonzero(matrix) <= len(matrix):
        return np.diag(1 / diagonal)
    scale = np.outer(diagonal**-0.5, diagonal**-0.5)
    for jitter in (1e-13, 1e-9, 1e-5, 1e-1, 1e3):
        factor, failed = lapack.dpotrf(matrix * scale + jitter * np.eye(len(matrix)))
        if not failed:
            break
    upper = lapack.dpotri(factor)[0]
    return (upper + np.triu(upper, 1).T) * scale
