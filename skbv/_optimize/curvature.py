"""The belief about the Hessian, learned from the means of pairs of runs."""

import numpy as np

from skbv._optimize.belief import Belief, Rows
from skbv._optimize.pairs import Pairs
from skbv._typing import Array

_FULL_HESSIAN_LIMIT = 40  # coordinates; beyond it only the diagonal is learned
_MOST_ROWS = 2000


class Curvature:
    """A mean and a variance for each entry, and for a quartic term, in the units of the frame."""

    def __init__(self, p: int) -> None:
        self._entries = np.triu_indices(p) if p <= _FULL_HESSIAN_LIMIT else np.diag_indices(p)
        self.hessian, self.variance = np.zeros((p, p)), np.zeros((p, p))
        self.quartic = self.quartic_variance = 0.0

    def principal(self) -> tuple[Array, Array]:
        """Along each of the Hessian's directions a curvature that is positive and not too small."""
        values, vectors = np.linalg.eigh(self.hessian)
        variances = np.einsum("ia,ia->a", self.variance @ vectors**2, vectors**2)
        return np.sqrt(values**2 + 2 * variances), vectors

    def reframe(self, change: Array, stretch: float) -> None:
        self.hessian = change.T @ self.hessian @ change
        self.variance = change.T**2 @ self.variance @ change**2
        self.quartic *= stretch**2
        self.quartic_variance *= stretch**4

    def learn(
        self, pairs: Pairs, noise: list[float], least: float, drift: float, relative_drift: float
    ) -> None:
        """The drifts are variances: one absolute, and one relative to the Hessian's square."""
        parts = pairs.moves, pairs.even, pairs.radii, pairs.is_outer
        z, even, radii, is_outer = (part[:_MOST_ROWS] for part in parts)
        rows, columns = self._entries
        on_diagonal, length2, n = rows == columns, np.sum(z**2, axis=1), len(rows)
        self._limit_irregularity(even, length2, least)

        # After the entries: a change common to the diagonal, the quartic, and the centre's error.
        products = z[:, rows] * z[:, columns] * np.where(on_diagonal, 0.5, 1)
        features = np.column_stack([products, length2 / 2, length2 * radii**2, np.ones(len(z))])
        means = [*self.hessian[rows, columns], 0, self.quartic, 0]
        variances = [*self.variance[rows, columns], np.diag(self.variance).mean()]
        variances += [2 * self.quartic_variance, pairs.centre_error(noise[0]) + least]

        size = 4 * float(even @ even / (length2 @ length2)) + least
        drift = min(size, drift + relative_drift * size)
        blocks: list[tuple[Array | slice, float]] = [
            (np.flatnonzero(on_diagonal), drift),
            (slice(n, n + 1), drift),
            (slice(n + 1, n + 2), drift / 16),
        ]
        if not on_diagonal.all():
            blocks.append((np.flatnonzero(~on_diagonal), drift / z.shape[1]))
        groups = [
            Rows(features[~is_outer], even[~is_outer], noise[0], least),
            Rows(features[is_outer], even[is_outer], max(noise), least),
        ]
        belief, _ = Belief(np.array(means), np.diag(variances)).updated(groups, blocks)

        spread = np.diag(belief.covariance)
        with_common = spread[:n] + on_diagonal * (spread[n] + 2 * belief.covariance[n, :n])
        self.hessian = self._symmetric(belief.mean[:n] + on_diagonal * belief.mean[n])
        self.variance = self._symmetric(np.maximum(with_common, least))
        self.quartic, self.quartic_variance = belief.mean[n + 1], max(spread[n + 1], least)

    def _limit_irregularity(self, even: Array, length2: Array, least: float) -> None:
        """Few runs cannot correct many entries one by one, but their scatter bounds them all."""
        p, isotropic = len(self.hessian), np.column_stack([length2, np.ones_like(even)])
        scatter = even - isotropic @ np.linalg.lstsq(isotropic, even, rcond=None)[0]
        allowed = 1.5 * (scatter @ scatter / max(len(even) - 2, 1) + least)
        common = np.trace(self.hessian) / p * np.eye(p)
        irregular = self.hessian - common
        implied = np.mean(irregular**2 + self.variance) * np.mean(length2**2) / 2
        if p > 4 and implied > allowed:
            self.hessian = common + irregular * allowed / implied
            self.variance *= allowed / implied

    def _symmetric(self, entries: Array) -> Array:
        matrix = np.zeros_like(self.hessian)
        matrix[self._entries] = matrix[self._entries[::-1]] = entries
        return matrix
