"""The best linear estimate of a derivative, and the best steps for further runs.

The data are *contrasts*, or differences of the function's values, two for each step. Each draw from
the posterior is a Gaussian process for the function, which holds out to some distance from x. Under
it, the estimate of the derivative (the *target*) is a weighted sum of the contrasts. `Kriging`
gives those weights, from which callers find standard errors and predict biases. `allocate` shares
future runs among candidate steps.

This is universal kriging whose one regression coefficient is the target ([RW]_, equations 2.41 and
2.42). Let K be the covariance of the contrasts within that distance, noise included, a the *terms*
that a target of 1 adds to them, and v the target's prior variance. Then the target has

    precision = a' K⁻¹ a + 1 / v,    weights = K⁻¹ a / precision.

Arrays have axes of b slices (outputs along directions), m draws, s steps and n = 2 s contrasts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.kernels import Kernels
from skbv.adaptive.model.posterior import Posterior
from skbv.adaptive.settings import SEARCH
from skbv.stats.limits import JITTER
from skbv.stats.matrices import diagonals


def reach(sample: Posterior) -> Array:
    """Return the ``(b, m)`` distances out to which the draws are taken to hold.

    Each is the geometric mean of the last step that the draw describes and the next one, and is
    infinite if there is no next one. If all steps are too wide to resolve a draw's shape, it is at
    most the `horizon`.
    """
    own, horizon = sample.components, sample.hypotheses.horizon
    between = np.sqrt(np.where(sample.is_unresolved, 1, own.inside) * own.outside) * 1.001
    return np.where(sample.is_unresolved, np.minimum(horizon, own.outside), between)


def _prior_precision(sample: Posterior, degree: int) -> Array:
    """Return 1 / v, with v at least the squared estimate, so that a clear signal is not shrunk."""
    return 1 / np.maximum(sample.hypotheses.target_variance(degree), sample.components.mean**2)


class Kriging:
    """The kriging equations under each draw in `sample`.

    Only the steps that the ``(b, s)`` mask `made` marks are data, so the others may be steps that
    are only planned. `covariance` is the ``(b, m, n, n)`` covariance of all contrasts without their
    noise, and `system` is the same with it. `terms` is a, and `values` holds the ``(b, 1, n)``
    measured contrasts.
    """

    def __init__(self, contrasts: Contrasts, sample: Posterior, made: Array | bool = True) -> None:
        kernels, b = Kernels(contrasts), len(contrasts.mean)
        self.covariance, self.terms = kernels.covariance(sample.hypotheses)
        known = np.where(made & contrasts.is_present[..., 0], contrasts.distance, np.inf)
        ends = np.maximum(reach(sample), known.min(axis=1, keepdims=True))
        self._is_known = (known[:, None] <= np.minimum(ends, 1e300)[..., None]).repeat(2, axis=2)
        self.system = self.covariance + contrasts.noise_matrix[:, None]
        self._prior = _prior_precision(sample, contrasts.degree)[..., None, None]
        self.values = contrasts.mean.reshape(b, 1, -1)

    def solve(self, right: Array) -> tuple[Array, Array]:
        """Return the ``(b, m, n)`` weights, and ``(K + v a a')⁻¹ right``.

        `right` is ``(b, m, n, r)``, for any r right-hand sides. Both results are 0 for the
        contrasts that are not data, or that lie beyond the draw's `reach`.
        """
        both = np.concatenate([self.terms[..., None], right], axis=3)
        solved = _solve(self.system, both, self._is_known)
        loadings = self.terms[:, :, None] @ solved
        weights = solved[..., :1] / (loadings[..., :1] + self._prior)
        return weights[..., 0], solved[..., 1:] - weights * loadings[..., 1:]


class Allocation(NamedTuple):
    """The best use of the runs that are left, among c candidate steps."""

    shares: Array  # (b, c), each step's share of those runs
    log_variance: Array  # (b,), the target's expected log variance after those runs


def allocate(planned: Contrasts, sample: Posterior, made: Array, n_left: Array) -> Allocation:
    """Share `n_left` more runs among c steps, so as to minimize the expected log variance.

    `planned` describes one run at each step, `made` holds the ``(b, c)`` runs so far, and `n_left`
    is ``(b,)``. The criterion is the mean over the draws of the log of the target's variance. The
    log makes every draw count by its relative gain. Otherwise the pessimistic ones, whose variance
    is large whatever is done, would pull all steps towards zero. While the length scale is
    uncertain this spreads the runs, so one criterion both searches and refines.

    Each sweep multiplies a step's runs by the rate at which they lower the criterion, which is the
    multiplicative algorithm for c-optimal designs.
    """
    covariance, terms = Kernels(planned, first_only=True).covariance(sample.hypotheses)
    ends = np.maximum(reach(sample), planned.distance[:, :1])
    is_known = planned.distance[:, None] <= ends[..., None]
    diagonal = diagonals(covariance)
    fixed, n_left = diagonal + planned.floor[:, None], n_left[:, None]
    prior = _prior_precision(sample, planned.degree)[..., None]
    more = n_left / made.shape[1]
    for _ in range(SEARCH.n_sweeps):
        noise = planned.run_variance / (made + more)
        diagonal[:] = fixed + noise[:, None]
        solved = _solve(covariance, terms[..., None], is_known)[..., 0]
        precision = (solved * terms).sum(axis=2, keepdims=True) + prior
        benefit = (solved**2 / precision).sum(axis=1) * noise / (made + more) + 1e-300
        wanted = (made + more) * benefit / benefit.max(axis=1, keepdims=True)
        more = fill_up(made, wanted + 1e-100, n_left) + 1e-3 * n_left / made.shape[1]
    return Allocation(more / more.sum(axis=1, keepdims=True), -np.log(precision).mean(axis=(1, 2)))


def fill_up(made: Array, wanted: Array, n_left: Array) -> Array:
    """Share out `n_left` runs, so that the totals come near to the proportions `wanted`.

    `made` and `wanted` are ``(b, c)``, for b separate problems with c choices each, and so are the
    new runs that are returned. Runs that are `made` cannot be taken back, so this is water-filling.
    """
    order, rows = (made / wanted).argsort(axis=1), np.arange(len(made))[:, None]
    levels = (n_left + made[rows, order].cumsum(axis=1)) / wanted[rows, order].cumsum(axis=1)
    return np.maximum(levels.min(axis=1, keepdims=True) * wanted - made, 0)


def _solve(system: Array, right: Array, is_known: Array) -> Array:
    """Solve the equations of the contrasts in `is_known`, after scaling to a unit diagonal."""
    scale = (is_known / np.sqrt(diagonals(system)))[..., None]
    scaled = system * scale * scale.swapaxes(2, 3)
    diagonals(scaled)[:] = 1 + JITTER
    return scale * np.linalg.solve(scaled, right * scale)
