"""Best linear inference under a handful of Gaussian-process hypotheses at once."""

from dataclasses import dataclass

import numpy as np

from skbv._typing import Array


@dataclass(frozen=True)
class Kriging:
    """m hypotheses over n readings. The target is `unit` times the last free coefficient."""

    chances: Array  # (m,)
    covariances: Array  # (m, n, n), of the remainder
    bases: Array  # (m, n, r), the readings of the free polynomial's terms
    unit: float

    def weights(self, noise: Array) -> tuple[Array, Array]:
        """Each hypothesis's ``(m, n)`` weights on the readings, and the target's variance."""
        solved, spread = self._spread(noise)
        weights = (solved @ spread[:, :, -1:])[..., 0]
        return self.unit * weights, self.unit**2 * np.abs(spread[:, -1, -1]) + 1e-300

    def variance_of_level(self, noise: Array) -> Array:
        """Each hypothesis's variance of the first free coefficient."""
        return self._spread(noise)[1][:, 0, 0]

    def biases(
        self, estimators: Array, mean: Array, noise: Array, trend: Array
    ) -> tuple[Array, Array, Array]:
        """The belief about how far g linear `estimators`, ``(g, n)``, miss the target.

        Returns, for each hypothesis, their ``(g,)`` means and ``(g, g)`` covariance, and the
        ``(r,)`` free coefficients. `trend` is a rough guess of those, to limit rounding.
        """
        scale = noise**-0.5
        r = len(trend)
        linked = estimators @ self.covariances
        residual = mean - self.bases @ trend
        columns = np.concatenate([self.bases, residual[..., None], linked.swapaxes(1, 2)], axis=2)
        columns *= scale[:, None]
        gram = columns.swapaxes(1, 2) @ np.linalg.solve(self._system(scale), columns)
        spread = _inverse(gram[:, :r, :r])
        shift = spread @ gram[:, :r, r : r + 1]
        exposure = estimators @ self.bases - self.unit * np.eye(r)[-1]
        lever = exposure - gram[:, r + 1 :, :r]
        means = exposure @ trend + gram[:, r + 1 :, r] + (lever @ shift)[..., 0]
        covariances = linked @ estimators.T - gram[:, r + 1 :, r + 1 :]
        covariances += lever @ spread @ lever.swapaxes(1, 2)
        return means, covariances, trend + shift[..., 0]

    def _spread(self, noise: Array) -> tuple[Array, Array]:
        """The bases under the inverse covariance, and the covariance of the free coefficients."""
        scale = noise[:, None] ** -0.5
        solved = scale * np.linalg.solve(self._system(scale[:, 0]), self.bases * scale)
        return solved, _inverse(self.bases.swapaxes(1, 2) @ solved)

    def _system(self, scale: Array) -> Array:
        system = self.covariances * np.outer(scale, scale)
        diagonal = np.einsum("mii->mi", system)
        diagonal *= 1 + 1e-14
        diagonal += 1
        return system


def _inverse(matrices: Array) -> Array:
    """Of small positive matrices whose rows differ in scale, and which may be singular."""
    scale = np.maximum(np.abs(np.einsum("mii->mi", matrices)), 1e-300) ** -0.5
    outer = scale[:, :, None] * scale[:, None, :]
    return np.linalg.inv(matrices * outer + 1e-13 * np.eye(len(outer[0]))) * outer
