"""A polynomial through scattered runs, whose terms and their sizes the runs choose.

With the inputs scaled to z in [-1, 1], and P the orthonormal Legendre polynomials, the model is

    y = sum_a c_a prod_i P_{a_i}(z_i) + noise,      c_a ~ N(0, v_a),      log v = F h + own.

A term's row of F holds its degree, its number of inputs, its kind (such as x y²) and its degree in
each input. So the data say how fast the terms decay, whether inputs interact, and which of them
matter. h, each term's own part and the noise maximize the evidence under normal priors. There are
too many terms to fit them all, so the set grows from a plane, by raising the largest terms so far.
"""

from collections import Counter
from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from skbv._typing import Array
from skbv.optimize.surrogate.ridge import Design, Posterior

_MOST_TERMS = 500  # This is besides the linear ones. A pass takes time in proportion to their cube.
_ROUNDS, _PASSES = 4, 10  # The terms grow in so many rounds, or more with few inputs.
_PARENTS, _HEREDITY = 150, 0.1  # So many terms are raised, and a degree keeps this share.
# The prior of log v, with y of variance 1: its mean and standard deviation for a linear term, for
# each further degree, and for each further input in a term.
_PRIOR_MEANS, _PRIOR_SDS = (-1.0, -4.0, -1.5), (3.0, 1.5, 2.0)
# The standard deviations by which a kind, an input, an input's degree and one term may depart.
_KIND_SD, _INPUT_SD, _DEGREE_SD, _TERM_SD = 0.7, 2.0, 0.7, 0.7
_FLATTENING_SD = 2.0  # The last radial term sums p² cubic ones, which may add up or cancel.
_LOG_ODDS_AGAINST = 3.0  # A kind of term starts at about 1 in 20.
_CAUTION = 2.5  # The cautious fit multiplies a prior variance by this for each further degree.
_FLAT, _LEAST_NOISE = 1e4, 1e-13  # These variances stand for no prior, and for no noise.

Term = tuple[int, ...]  # Each input appears as often as its degree, so (0, 2, 2) is x0 x2².


class Expansion:
    """Two fits to ``(n, p)`` points z in [-1, 1] and ``(n,)`` values y of variance 1.

    Attributes
    ----------
    design, degrees : arrays of shape (n, terms) and (terms,)
        The values of the terms at the runs, and their degrees.
    fit : Posterior
        It leaves out the kinds of term for which there is little evidence, and gives estimates.
    cautious : Posterior
        It has all the kinds, with larger prior variances and no shrinkage of the linear terms. So
        it allows for what the runs could have missed, and gives intervals.
    noise : float
        The variance of a run.
    shows_cubic : array of shape (p,)
        Whether an input has the four levels that its cubic term needs.
    """

    def __init__(self, z: Array, y: Array) -> None:
        n, p = z.shape
        plane = np.linalg.lstsq(z - z.mean(axis=0), y, rcond=None)[0]
        self._directions = np.c_[np.eye(p), plane]
        # No term may stand in for a lower one at the runs, as z³ does for z in a factorial design.
        levels = np.array([len(np.unique(column)) for column in z.T])
        self.shows_cubic, self._mean_squares = levels > 3, np.mean(z**2, axis=0)
        self.noise = 0.1  # This is a first guess.
        sizes: dict[Term, float] = {(i,): 1 / p for i in range(p)}
        for _ in range(max(_ROUNDS, 2 * _ROUNDS - p)):
            terms = _grown(sizes, levels, min(_MOST_TERMS, n))
            self._powers = np.array([[term.count(i) for i in range(p)] for term in terms])
            self.design = self.basis(z)
            # The triangular factor has the same sums of squares as the runs, in a square matrix.
            factor: Any = np.linalg.qr(np.column_stack([self.design, y]), mode="r")
            factor = np.pad(factor, [(0, factor.shape[1] - len(factor)), (0, 0)])
            self._matrix, self._values = np.hsplit(factor, [-1])
            self.degrees, kinds, features = _features(self._powers)
            priors, fit = self._maximize_evidence(features, n)
            sizes = dict(zip(terms, fit.mean.ravel() ** 2 + fit.variances))
        # Savage and Dickey's ratio gives the evidence for each term, and so for each kind.
        log_ratios = (fit.mean.ravel() ** 2 / fit.variances + np.log(fit.variances / priors)) / 2
        evidence = np.bincount(kinds, log_ratios)[kinds]
        # A kind is also believed if its degree or any higher one is, taken together.
        from_here_up = (self.degrees >= self.degrees[:, None]) @ log_ratios
        inclusion = special.expit(np.maximum(evidence, from_here_up) - _LOG_ODDS_AGAINST)
        is_plane = self.degrees <= 1
        self.fit = self._regress(np.where(is_plane, priors, priors * inclusion))
        self.cautious = self._regress(
            np.where(is_plane, _FLAT, priors * _CAUTION ** (self.degrees - 1))
        )

    def basis(self, z: Array) -> Array:
        """Return the ``(n, terms)`` values of the terms at ``(n, p)`` points.

        The last p + 1 are *radial*: the sum of the squares times each input, and times the fitted
        plane. They are the part of all cubic terms which biases a slope, and with many inputs those
        do not all fit. The last one shows when all slopes flatten alike away from the middle.
        """
        degree = self._powers.max()
        table = legendre.legvander(z, degree) * np.sqrt(np.arange(1, 2 * degree + 2, 2))
        products = np.ones((len(z), len(self._powers)), z.dtype)
        for i, powers in enumerate(self._powers.T):
            used = np.flatnonzero(powers)
            products[:, used] *= table[:, i, powers[used]]
        squares = (z**2 - self._mean_squares) @ self.shows_cubic[:, None]
        squares /= np.sqrt(4 / 45 * z.shape[1])  # Under uniform inputs their variance is then 1.
        return np.hstack([products, table[..., 1] @ self._directions * squares])

    def _regress(self, priors: Array) -> Posterior:
        """Return the posterior of c for the prior variances v."""
        design = Design(self._matrix, np.zeros(len(priors), int))
        return design.regress(self._values, np.full(len(self._values), self.noise), priors + 1e-30)

    def _maximize_evidence(self, features: tuple[Array, Array], n: int) -> tuple[Array, Posterior]:
        """Return v and the posterior of c, and set the noise. It works by Fisher scoring.

        With ``g = 1 - posterior variance / v`` the share of a term that the data determine, the
        score of log v is ``(c² / v - g) / 2`` and its information I is about ``g² / 2``. A step
        takes ``log v + score / I`` as an observation of log v with the variance 1 / I.
        """
        expected, loadings = features
        logs, varies = expected, self.degrees > 0  # The constant has a flat prior.
        for _ in range(_PASSES):
            priors = np.where(varies, np.exp(logs.clip(-60, 5)), _FLAT)
            fit = self._regress(priors)
            determined, seen = (1 - fit.variances / priors).clip(0), fit.mean.ravel() ** 2 / priors
            squares = np.sum((self._values - self._matrix @ fit.mean) ** 2)
            self.noise = max(squares / max(n - determined.sum(), 1), _LEAST_NOISE)
            # More information than is expected keeps a step from overshooting.
            information = varies * np.maximum(determined, seen) * determined.clip(0.3) / 2
            weighted = information * (logs - expected) + varies * (seen - determined) / 2
            # h comes from a ridge regression, and each term's own part from what that leaves.
            share = 1 / (1 + information * _TERM_SD**2)
            gram = (loadings.T * information * share) @ loadings
            h = np.linalg.solve(gram + np.eye(len(gram)), (share * weighted) @ loadings)
            step = expected + share * (loadings @ h + _TERM_SD**2 * weighted) - logs
            largest = abs(step * determined * varies).max()
            if largest < 0.2:
                break
            logs = logs + step * min(1, 3 / largest)
        return priors, self._regress(priors)


def _features(powers: Array) -> tuple[Array, Array, tuple[Array, Array]]:
    """Return each term's degree and kind, and the prior of F h, for the products' powers.

    That prior is a mean, and a matrix that multiplies independent standard normal variables.
    """
    p = powers.shape[1]
    degrees = np.r_[powers.sum(axis=1), np.full(p + 1, 3)]
    powers = np.vstack([powers, np.eye(p + 1, p)])  # These stand for the radial terms.
    _, kinds = np.unique(np.c_[degrees, np.sort(powers)], axis=0, return_inverse=True)
    kinds, present = kinds.ravel(), powers > 0
    is_flattening = np.arange(len(kinds)) == len(kinds) - 1
    general = np.c_[np.ones(len(kinds)), degrees - 1, present.sum(axis=1) - 1]
    loadings = np.c_[
        _PRIOR_SDS * general,
        _FLATTENING_SD * is_flattening,
        _KIND_SD * np.equal.outer(kinds, np.unique(kinds)),
        _INPUT_SD * present,
        _DEGREE_SD * (powers - present),
    ]
    return degrees, kinds, (general @ _PRIOR_MEANS - np.log(p) * ~is_flattening, loadings)


def _grown(sizes: dict[Term, float], levels: Array, most: int) -> list[Term]:
    """Return the plane, and the `most` other terms that are largest or whose parents are.

    `sizes` are mean squares. A term's parents lack one or two degrees in one input, since an even
    or odd function has no terms in between. An input's degree stays below its number of `levels`.
    """
    promise: Any = Counter(sizes)
    for parent, size in Counter(sizes | {(): 1.0}).most_common(_PARENTS):
        for i, degrees in product(range(len(levels)), (1, 2)):
            if parent.count(i) + degrees < levels[i]:
                promise[tuple(sorted(parent + (i,) * degrees))] += size * _HEREDITY**degrees
    higher = [term for term, _ in promise.most_common() if len(term) > 1]
    return [(), *((i,) for i in range(len(levels))), *higher[:most]]
