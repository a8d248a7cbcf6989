"""A gradient from runs along random directions at several radii, by Bayesian regression.

With ``u`` a run's move in units of each coordinate's scale, at radius ``r``, the model is
``change = u @ (gradient + r**q1 * bias) + noise(r)``. Unlike the mean of the quotients, regression
keeps the other coordinates' slopes from acting as noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from skbv._typing import Array

_BIAS_SIZES = 3.0 ** np.arange(0, 13)  # relative to the least that could matter
_MOST_SWEEPS = 8


@dataclass(frozen=True)
class Fit:
    gradient: Array
    covariance: Array  # of the sampling noise
    total_variance: Array
    bias2: Array  # expected, at radius 1
    variances: dict[float, float]  # of one run, at each radius
    dof: float
    shows_bias: bool

    def variance_at(self, radius: float) -> float:
        radii = sorted(self.variances)
        logs = np.log([self.variances[r] for r in radii])
        return float(np.exp(np.interp(np.log(radius), np.log(radii), logs)))


class DirectionalRegression:
    """For one output. `prior_variance` and `bias2` are the pilot's, and prior means are 0."""

    def __init__(
        self, prior_variance: Array, bias2: Array, floor: float, *, bias_order: int, centred: bool
    ) -> None:
        self._prior_variance, self._bias2, self._floor = prior_variance, bias2, floor
        self._bias_order, self._centred = bias_order, centred
        self._scatter: dict[float, Array] = {}  # of (1, u, change)

    def add(self, radius: float, moves: Array, changes: Array) -> None:
        rows = np.column_stack([np.ones(len(moves)), moves, changes])[~np.isnan(changes)]
        if len(rows):
            self._scatter[radius] = self._scatter.get(radius, 0) + rows.T @ rows

    def fit(self) -> Fit | None:
        p = len(self._bias2)
        data = {r: self._moments(scatter) for r, scatter in self._scatter.items()}
        # Centring leaves nothing of a coordinate that has so far moved only one way.
        data = {r: (n, m) for r, (n, m) in data.items() if np.diag(m)[:-1].min() > 1e-9 * r**2}
        if not data:
            return None
        variances = {r: moments[-1, -1] / n + self._floor for r, (n, moments) in data.items()}
        # Without a pilot, the size of the changes bounds the size of the gradient.
        size = max(4 * m[-1, -1] / np.trace(m[:-1, :-1]) for _, m in data.values()) + self._floor
        prior = np.where(np.isfinite(self._prior_variance), self._prior_variance, size * np.sqrt(p))
        prior = np.maximum(prior, 1e-12 * self._floor)
        for _ in range(_MOST_SWEEPS):
            mean, covariance, precision, bias2 = self._solve(data, variances, prior)
            before, dofs = variances, {}
            variances = {}
            for r, (n, moments) in data.items():
                combine = np.vstack([np.eye(p), r**self._bias_order * np.eye(p)])
                residual = np.append(-mean @ combine, 1)
                leverage = np.sum(combine.T @ covariance @ combine * moments[:-1, :-1]) / before[r]
                dofs[r] = max(n - leverage, 0)
                squares = max(residual @ moments @ residual, 1e-14 * moments[-1, -1])
                variances[r] = max((squares + 0.5 * before[r]) / (dofs[r] + 0.5), self._floor)
            variances = _rising(variances, dofs)
            if all(0.8 < variances[r] / before[r] < 1.25 for r in data):
                break
        noise = covariance @ precision @ covariance
        np.fill_diagonal(noise, np.abs(np.diag(noise)))  # rounding can tip it below 0
        shows_bias = np.sum(mean[p:] ** 2) > (1 + 2 / np.sqrt(p)) * np.trace(noise[p:, p:])
        total, dof = np.abs(np.diag(covariance)[:p]), max(sum(dofs.values()), 1)
        return Fit(mean[:p], noise[:p, :p], total, bias2, variances, dof, bool(shows_bias))

    def _moments(self, scatter: Array) -> tuple[float, Array]:
        if not self._centred:
            return scatter[0, 0], scatter[1:, 1:]
        n, totals = scatter[0, 0], scatter[0, 1:]
        return n - 1, scatter[1:, 1:] - np.outer(totals, totals) / n

    def _solve(
        self, data: dict[float, tuple[float, Array]], variances: dict[float, float], prior: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The posterior of (gradient, bias), with the bias's size chosen by marginal likelihood."""
        p = len(prior)
        precision, score = np.zeros((2 * p, 2 * p)), np.zeros(2 * p)
        for r, (_, moments) in data.items():
            powers = np.array([1, r**self._bias_order])
            precision += np.kron(np.outer(powers, powers), moments[:-1, :-1]) / variances[r]
            score += np.kron(powers, moments[:-1, -1]) / variances[r]

        # With the gradient integrated out, one eigendecomposition serves every size of the bias.
        solved = _solve_positive(
            precision[:p, :p] + np.diag(1 / prior), np.column_stack([precision[:p, p:], score[:p]])
        )
        reduced = np.column_stack([precision[p:, p:], score[p:]]) - precision[p:, :p] @ solved
        # Cross derivatives add a bias that no pilot saw: allow for what the data could not show.
        unseen = np.minimum(1 / (p * np.diag(reduced).clip(1e-300)), 30 / np.diag(precision)[p:])
        shape = np.sqrt(self._bias2 + np.abs(unseen))
        spectrum, vectors = np.linalg.eigh(reduced[:, :-1] * np.outer(shape, shape))
        gains = _BIAS_SIZES[:, None] ** 2 * spectrum.clip(0)
        pull = (vectors.T @ (shape * reduced[:, -1])) ** 2 * _BIAS_SIZES[:, None] ** 2
        evidence = (pull / (1 + gains) - np.log1p(gains)).sum(axis=1) / 2 - np.log(_BIAS_SIZES)
        chances = np.exp(evidence - evidence.max())
        bias2 = shape**2 * (chances @ _BIAS_SIZES / chances.sum()) ** 2

        system = precision + np.diag(1 / np.concatenate([prior, bias2]))
        covariance = _solve_positive(system, np.eye(2 * p))
        return covariance @ score, covariance, precision, bias2


def _rising(variances: dict[float, float], dofs: dict[float, float]) -> dict[float, float]:
    """Noise does not fall as the radius grows; pooling where it seems to steadies thin samples."""
    radii = sorted(variances)
    fitted = optimize.isotonic_regression(
        [variances[r] for r in radii], weights=[dofs[r] + 0.5 for r in radii]
    )
    return dict(zip(radii, fitted.x))


def _solve_positive(matrix: Array, right: Array) -> Array:
    scale = np.abs(np.diag(matrix)) ** -0.5
    balanced = matrix * np.outer(scale, scale) + 1e-13 * np.eye(len(scale))
    return scale[:, None] * np.linalg.solve(balanced, scale[:, None] * right)
