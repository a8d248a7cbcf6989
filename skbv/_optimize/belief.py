"""A Gaussian belief about regression coefficients that drift by an unknown amount."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from skbv._typing import Array

_SWEEPS = 2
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
        features = np.concatenate([rows.features for rows in groups])
        surprise = np.concatenate([rows.targets for rows in groups]) - features @ self.mean
        group = np.repeat(np.arange(len(groups)), [len(rows.targets) for rows in groups])
        guessed = np.array([rows.noise for rows in groups])
        least = np.array([rows.least_noise for rows in groups])
        noises = np.maximum(guessed, least)

        # The fixed point climbs slowly, so start it from a moment estimate.
        weight = (1 / noises[group]) @ features**2 + 1e-150
        jump = (surprise / noises[group]) @ features / weight
        excess = jump**2 - 2 / weight - np.diag(self.covariance)
        drifts = [guess + max(excess[block].mean(), 0) for block, guess in blocks]
        for sweep in range(_SWEEPS + 1):
            prior = self.covariance.copy()
            for (block, _), drift in zip(blocks, drifts):
                np.einsum("ii->i", prior)[block] += drift
            scale = noises[group] ** -0.5
            scaled = features * scale[:, None]
            gain, covariance = _kalman(prior, scaled)
            shift = gain @ (surprise * scale)
            if sweep == _SWEEPS:
                break

            residuals = surprise - features @ shift
            pull, total = ((residuals * scale**2) @ features) ** 2, (scaled**2).sum(axis=0)
            explained = np.einsum("ij,ij->j", np.linalg.multi_dot([scaled, gain, scaled]), scaled)
            expected = np.maximum(total - explained, 1e-12 * total)
            for index, (block, guess) in enumerate(blocks):
                if (share := expected[block].sum()) > 0:
                    factor = min(pull[block].sum() / share, 1e6)
                    drifts[index] = max(drifts[index] * factor, guess / 10)
            freedom = 1 - np.einsum("ij,ji->i", scaled, gain)
            squares, dof = (np.bincount(group, a, len(groups)) for a in (residuals**2, freedom))
            noises = (squares + _NOISE_MEMORY * guessed) / (dof.clip(0) + _NOISE_MEMORY)
            noises = np.maximum(noises, least)
        return Belief(self.mean + shift, covariance), noises.tolist()

    def observed(self, features: Array, targets: Array, noise: Array) -> Belief:
        """The belief after observations whose noise has a known covariance."""
        linked = self.covariance @ features.T
        gain = linked @ _inverse(features @ linked + noise)
        covariance = self.covariance - gain @ linked.T
        return Belief(self.mean + gain @ (targets - features @ self.mean), covariance)


def _kalman(prior: Array, features: Array) -> tuple[Array, Array]:
    """The gain and the new covariance for unit noise, by whichever system is smaller."""
    n, size = features.shape
    if 2 * n >= size:
        covariance = _inverse(_inverse(prior) + features.T @ features)
        return covariance @ features.T, covariance
    linked = prior @ features.T
    gain = linked @ _inverse(features @ linked + np.eye(n))
    return gain, prior - gain @ linked.T


def _inverse(matrix: Array) -> Array:
    """Of a positive matrix whose rows differ in scale, and which rounding may make singular."""
    diagonal = np.maximum(np.diag(matrix), 1e-300)
    if np.count_nonzero(matrix) <= len(matrix):
        return np.diag(1 / diagonal)
    scale = np.outer(diagonal**-0.5, diagonal**-0.5)
    for jitter in (1e-13, 1e-9, 1e-5, 1e-1, 1e3):
        balanced = matrix * scale
        np.einsum("ii->i", balanced)[:] += jitter
        factor, failed = lapack.dpotrf(balanced.T, overwrite_a=True)
        if not failed:
            break
    upper = lapack.dpotri(factor, overwrite_c=True)[0]
    whole = upper + upper.T
    np.einsum("ii->i", whole)[:] /= 2
    return whole * scale
