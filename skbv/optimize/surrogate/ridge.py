"""Bayesian linear regression, with the variances of its priors and errors fitted to the data.

Equation numbers are those of Bishop, Pattern Recognition and Machine Learning.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, block_diag, lapack
from scipy.sparse.linalg import LinearOperator, cg

from skbv._typing import Array
from skbv.stats.limits import JITTER

# Beyond this many columns the posterior is taken as independent between blocks of columns, which
# makes the time linear in their number. Its mean is still solved for as a whole.
_MOST_COLUMNS, _BLOCK = 1000, 64
_MOST_CG_STEPS = 40
_VARIANCE_STEPS = 8


@dataclass(frozen=True)
class Posterior:
    mean: Array  # (columns, outputs); the outputs share the covariance
    # The covariance is block diagonal: root.T @ root for each block of columns.
    roots: tuple[tuple[slice, Array], ...]

    def variance(self, rows: Array) -> Array:
        """That of ``rows @ coefficients``."""
        total = np.zeros(len(rows))
        for columns, root in self.roots:
            part = blas.dtrmm(1.0, root, rows[:, columns].T, lower=True)
            total += np.einsum("ij,ij->j", part, part)
        return total

    @cached_property
    def variances(self) -> Array:
        return np.concatenate([np.einsum("ij,ij->j", root, root) for _, root in self.roots])

    def covariance(self, columns: Array) -> Array:
        """Of the marked columns."""
        parts = [root[:, columns[block]] for block, root in self.roots]
        return block_diag(*(part.T @ part for part in parts))


def regress(design: Array, values: Array, variances: Array, priors: Array) -> Posterior:
    """Independent normal errors and zero-mean priors, with these variances (3.50, 3.51)."""
    weights = variances**-0.5
    weighted, size = design * weights[:, None], design.shape[1]
    step = size if size <= _MOST_COLUMNS else _BLOCK
    blocks = [slice(start, start + step) for start in range(0, size, step)]
    roots = tuple((block, _root(weighted[:, block], priors[block])) for block in blocks)

    def solve_blocks(vector: Array) -> Array:
        return np.concatenate([root.T @ (root @ vector[block]) for block, root in roots])

    def precision(vector: Array) -> Array:
        return (weighted @ vector) @ weighted + vector / priors

    target = weighted.T @ (values * weights[:, None])
    if len(blocks) == 1:
        return Posterior(solve_blocks(target), roots)
    whole, by_blocks = (LinearOperator((size, size), f) for f in (precision, solve_blocks))
    means = [cg(whole, one, M=by_blocks, rtol=1e-8, maxiter=_MOST_CG_STEPS)[0] for one in target.T]
    return Posterior(np.column_stack(means), roots)


def _root(weighted: Array, priors: Array) -> Array:
    precision = weighted.T @ weighted
    diagonal = precision.diagonal() + 1 / priors
    scale = diagonal**-0.5
    precision *= scale
    precision *= scale[:, None]
    np.fill_diagonal(precision, 1 + JITTER * len(scale))
    factor, _ = lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0] * scale


def leave_one_out(
    posterior: Posterior, design: Array, values: Array, variances: Array
) -> tuple[Array, Array, Array]:
    """The fitted values, each row's prediction from all the others, and that one's variance."""
    fitted, doubt = design @ posterior.mean, posterior.variance(design)
    # Leverages summed over blocks are rough, and may pass 1.
    freedom = (1 - doubt / variances).clip(1e-6 if len(posterior.roots) == 1 else 0.1)
    return fitted, values - (values - fitted) / freedom[:, None], doubt / freedom


def group_variances(posterior: Posterior, priors: Array, groups: Array) -> Array:
    """MacKay's update (3.91, 3.92) of priors that the columns of a group share.

    One more column's worth of the posterior variance keeps a group that shows nothing at the size
    that the data could have missed, where the plain update would declare it zero.
    """
    variances, sizes = posterior.variances, np.bincount(groups).clip(1)
    determined = np.bincount(groups, (1 - variances / priors).clip(0))
    sizes = sizes * (k := posterior.mean.shape[1])
    squares = np.bincount(groups, np.mean(posterior.mean**2, axis=1))
    squares += np.bincount(groups, variances) / sizes
    return (squares / (determined + 1 / k - determined / sizes))[groups]


def variance_components(
    shapes: Array, squares: Array, dof: Array, floor: Array, most: Array
) -> Array:
    """Non-negative sizes such that ``squares`` are about ``dof * (shapes @ sizes + floor)``.

    None is above its entry in `most`. This is the fixed point of the chi-square likelihood,
    by multiplicative updates.
    """
    tiny = np.finfo(float).tiny
    # Each starts from the rows that it enters, as the others' may be larger by many decades.
    enters = shapes > 0
    sizes = (squares / (shapes.sum(axis=1) + tiny)) @ enters / (dof @ enters + tiny)
    sizes = np.minimum(sizes, most)
    for _ in range(_VARIANCE_STEPS):
        precisions = 1 / (shapes @ sizes + floor)
        seen, expected = (squares * precisions * precisions) @ shapes, (dof * precisions) @ shapes
        sizes = np.minimum(sizes * seen / (expected + tiny), most)
    return sizes
