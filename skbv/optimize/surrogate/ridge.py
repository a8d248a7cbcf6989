"""Bayesian linear regression, with prior variances that are fitted to the data.

The optimizer fits its local polynomials with it. For the design matrix X, ``(rows, columns)``, and
the values y of one output, the model is ``y = X b + e``. The errors are ``e ~ N(0, V)`` and the
coefficients are ``b ~ N(0, P)``, for diagonal V and P. Several outputs may share X, V and P. The
posterior of b is normal with the covariance S, and has two equal forms::

    primal:  S = (X' V^-1 X + P^-1)^-1        mean = S X' V^-1 y
    dual:    K = X P X' + V                   mean = P X' K^-1 y        S = P - P X' K^-1 X P

The dual form is used if the columns outnumber both the rows and ``settings.MOST_PRIMAL_TERMS``.
Equation numbers are those of Bishop, Pattern Recognition and Machine Learning.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from skbv._typing import Array
from skbv.optimize import settings
from skbv.stats.limits import EPS, JITTER


@dataclass(frozen=True)
class Posterior:
    """The posterior of b. Each output has its own mean, and all share the covariance S."""

    mean: Array  # (columns, outputs)
    variances: Array  # (columns,), the diagonal of S
    variance: Callable[[Array], Array]  # gives the variance of ``rows @ b`` for each row
    fitted_variances: Array  # (rows,), the variances of ``X b``
    root: Array  # ``root' root`` is S in the primal form, and the inverse of K in the dual form

    def covariance(self, columns: Array) -> Array:
        """Return the part of S for the marked columns. It needs the primal form."""
        part = self.root[:, columns]
        return part.T @ part


@dataclass(frozen=True)
class Design:
    """The matrix X, and the number of the group to which each of its columns belongs.

    The columns of a group are adjacent, and share their prior variance.
    """

    matrix: Array
    groups: Array

    def regress(self, values: Array, variances: Array, priors: Array) -> Posterior:
        """Return the posterior (3.50, 3.51) for ``(rows, outputs)`` values.

        `variances` and `priors` are the diagonals of V and P.
        """
        n_rows, n_columns = self.matrix.shape
        if n_columns > max(n_rows, settings.MOST_PRIMAL_TERMS):
            return self._dual(values, variances, priors)
        weights = variances[:, None] ** -0.5
        weighted = self.matrix * weights
        root = _inverse_root(weighted.T @ weighted, 1 / priors)

        def variance(rows: Array) -> Array:
            """Return ``row' S row`` for each row."""
            return _squares(blas.dtrmm(1.0, root, rows.T, lower=True))

        mean = root.T @ (root @ (weighted.T @ (values * weights)))
        return Posterior(mean, _squares(root), variance, variance(self.matrix), root)

    @cached_property
    def _grams(self) -> tuple[Array, Array, Array]:
        """The first column of each group, its number of columns, and its part of X X'."""
        _, starts, sizes = np.unique(self.groups, return_index=True, return_counts=True)
        parts = np.split(self.matrix, starts[1:], axis=1)
        return starts, sizes, np.array([part @ part.T for part in parts])

    def _dual(self, values: Array, variances: Array, priors: Array) -> Posterior:
        """Return the posterior in the dual form.

        The exact diagonal of S would take too long. The sampled points favour no direction, so the
        columns of a group are much alike, and each is given the mean posterior variance of its
        group.
        """
        starts, sizes, grams = self._grams
        root = _inverse_root(np.tensordot(priors[starts], grams, 1), variances)
        inverse = root.T @ root
        explained = priors * np.repeat(np.tensordot(grams, inverse) / sizes, sizes)

        def variance(rows: Array) -> Array:
            """Return ``row' S row`` for each row."""
            return (rows**2 @ priors - _squares(root @ (self.matrix @ (rows * priors).T))).clip(0)

        mean = (priors * ((inverse @ values).T @ self.matrix)).T
        fitted = variances * (1 - variances * inverse.diagonal()).clip(0)
        return Posterior(mean, priors * (1 - explained).clip(EPS), variance, fitted, root)

    def leave_one_out(
        self, posterior: Posterior, values: Array, variances: Array
    ) -> tuple[Array, Array, Array]:
        """Return the fitted values, each row's prediction from the others, and its variance.

        With the leverage h, the error of that prediction is the row's residual over ``1 - h``.
        """
        fitted, leverages = self.matrix @ posterior.mean, posterior.fitted_variances / variances
        freedom = (1 - leverages).clip(1e-6)
        predicted = values - (values - fitted) / freedom[:, None]
        return fitted, predicted, posterior.fitted_variances / freedom

    def updated_priors(self, posterior: Posterior, priors: Array) -> Array:
        """Return the diagonal of P after MacKay's update of each group's variance (3.91, 3.92).

        That update divides the sum of the group's squared coefficients by the effective number that
        the data have `determined`. It would set the variance to zero for a group that shows no
        effect. So one more coefficient, whose square is the group's mean posterior variance, is
        counted in. That keeps the prior at the size of an effect that the data could have missed.
        """
        groups, variances, k = self.groups, posterior.variances, posterior.mean.shape[1]
        sizes = np.bincount(groups).clip(1) * k
        determined = np.bincount(groups, (1 - variances / priors).clip(0))
        squares = np.bincount(groups, np.mean(posterior.mean**2, axis=1))
        squares += np.bincount(groups, variances) / sizes
        return (squares / (determined + 1 / k - determined / sizes))[groups]


def _inverse_root(gram: Array, ridge: Array) -> Array:
    """Return the lower triangle R with ``R' R = (gram + diag(ridge))^-1``, overwriting `gram`."""
    scale = (gram.diagonal() + ridge) ** -0.5
    gram *= scale
    gram *= scale[:, None]
    np.fill_diagonal(gram, 1 + JITTER * len(scale))
    factor, _ = lapack.dpotrf(gram.T, lower=True, overwrite_a=True)
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0] * scale


def _squares(columns: Array) -> Array:
    """Return the sum of squares of each column."""
    return np.einsum("ij,ij->j", columns, columns)
