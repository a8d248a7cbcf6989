"""A polynomial surface through scattered runs, and the errors of its slopes.

With the inputs scaled to z in [-1, 1], and P the orthonormal Legendre polynomials, the model is

    y = sum_a c_a prod_i P_{a_i}(z_i) + noise,      c_a ~ N(0, v_a),      log v = F h + own.

A term's row of F holds its degree, its number of inputs, its kind (such as x y²) and its degree in
each input. So the data say how fast the terms decay, whether inputs interact, and which of them
matter. h, each term's own part and the noise maximize the evidence under normal priors. There are
too many terms to fit them all, so the set grows from a plane, by raising the largest terms so far.

The estimate leaves out the kinds for which there is little evidence. Its interval comes from a
second fit that has them all, with larger prior variances and no shrinkage of the linear terms, and
so allows for what the runs could have missed.
"""

from collections import Counter
from dataclasses import dataclass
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
_LOG_ODDS_AGAINST = 3.0  # A kind of term starts at about 1 in 20.
_CAUTION = 1.8  # The second fit multiplies a prior variance by this for each further degree.
_ALIASED = 0.15  # A cubic that cannot show may be this share of a slope, as a sine's is to ±1.
_FLAT, _LEAST_NOISE = 1e4, 1e-13  # These variances stand for no prior, and for no noise.

Term = tuple[int, ...]  # Each input appears as often as its degree, so (0, 2, 2) is x0 x2².


@dataclass(frozen=True)
class Reading:
    """A surface's level at a point, and then its slope in each input: ``(1 + p,)`` arrays."""

    value: Array
    centre: Array  # of the interval
    error: Array  # the standard error of `centre`, from noise and from unseen terms
    dof: Array
    noise: Array  # the standard deviation of one run
    half_width: Array  # of the runs, in each input
    scale: Array  # the length over which the surface bends as much as it rises
    influence: Array  # (1 + p, runs): each run's part in the noise of `value`


class Expansion:
    """Fitted to ``(n, p)`` points and ``(n,)`` values, all of which must vary."""

    def __init__(self, points: Array, values: Array) -> None:
        n, p = points.shape
        self._half_widths = np.ptp(points, axis=0) / 2
        self._middle = points.min(axis=0) + self._half_widths
        self._mean, self._unit = values.mean(), values.std()
        z, y = (points - self._middle) / self._half_widths, (values - self._mean) / self._unit
        self._has_few_levels = np.array([False, *(len(np.unique(one)) < 4 for one in points.T)])
        self._noise = 0.1  # a first guess at its variance
        sizes: dict[Term, float] = {(i,): 1 / p for i in range(p)}
        for _ in range(max(_ROUNDS, 2 * _ROUNDS - p)):
            terms = _grown(sizes, p, min(_MOST_TERMS, n))
            self._powers = np.array(
                [np.bincount(np.array(term, int), minlength=p) for term in terms]
            )
            self._design = self._basis(z)
            # The triangular factor has the same sums of squares as the runs, in a square matrix.
            factor: Any = np.linalg.qr(np.column_stack([self._design, y]), mode="r")
            self._rows = np.pad(factor, [(0, factor.shape[1] - len(factor)), (0, 0)])
            features, kinds, sds = self._features()
            priors, fit = self._maximize_evidence(features, sds, n)
            sizes = dict(zip(terms, fit.mean[:, 0] ** 2 + fit.variances))
        # Savage and Dickey's ratio gives the evidence for each term, and so for each kind.
        log_ratios = (fit.mean[:, 0] ** 2 / fit.variances + np.log(fit.variances / priors)) / 2
        self._degrees = degrees = features[:, 1].astype(int) + 1
        evidence = np.bincount(kinds, log_ratios)[kinds]
        # A kind is also believed if its degree or any higher one is, taken together.
        from_here_up = np.cumsum(np.bincount(degrees, log_ratios)[::-1])[::-1][degrees]
        inclusion = special.expit(np.maximum(evidence, from_here_up) - _LOG_ODDS_AGAINST)
        is_linear = degrees == 1
        self._fit = self._regress(priors * np.where(is_linear, 1, inclusion))
        self._cautious = self._regress(
            np.where(is_linear, _FLAT, _CAUTION ** (degrees - 1.0) * priors)
        )
        leverage = (fit.variance(self._design) / self._noise).clip(max=0.99)
        self._residuals = (y - self._design @ fit.mean[:, 0]) / np.sqrt(1 - leverage)
        self._dof = max(n - leverage.sum(), 1)

    def read(self, x: Array) -> Reading:
        # A complex step gives a polynomial's derivative exactly.
        stepped = self._basis((x - self._middle) / self._half_widths + 1e-20j * np.eye(len(x)))
        rows = np.vstack([stepped[0].real, stepped.imag * 1e20])
        fits = self._fit, self._cautious
        weights, cautious = (rows @ f.root.T @ f.root @ self._design.T / self._noise for f in fits)
        # The noise may be greater in the runs that weigh most, as their residuals then show.
        excess = cautious**2 @ (self._residuals**2 - self._noise)
        error = np.sqrt(self._cautious.variance(rows) + excess.clip(0) + self._unfitted(rows))
        origin = np.r_[self._mean, np.zeros(len(x))]
        units = self._unit / np.r_[1, self._half_widths]
        value, centre = (origin + units * (rows @ fit.mean[:, 0]) for fit in fits)
        influence = units[:, None] * weights * self._residuals
        dof, noise = np.outer([self._dof, self._unit * self._noise**0.5], np.ones(len(rows)))
        squares, widths = self._fit.mean[:, 0] ** 2, self._unit / units
        scale = widths * np.sqrt(squares[1:].sum() / squares[self._degrees > 1].sum())
        return Reading(value, centre, units * error, dof, noise, widths, scale, influence)

    def _unfitted(self, rows: Array) -> Array:
        """The variance to allow for terms that were never fitted, and so pass for noise.

        They may move a slope as much as the fitted cubic and higher terms did, or as the curvature
        suggests that such terms would. That allowance fades as the fitted terms dwarf the noise.
        """
        coefficients = self._fit.mean[:, 0]
        plane, bend, high = (coefficients * (self._degrees.clip(max=3) == d) for d in (1, 2, 3))
        moved, curved = (rows @ high) ** 2, bend @ bend
        moved[1:] = (moved[1:] + moved[1:].mean()) / 2
        expected = 3 * (curved / (plane @ plane + curved)) ** 2 * (plane @ plane) / (len(rows) - 1)
        hidden = self._noise / (self._noise + high @ high + np.array([0, curved]))
        # With fewer than four levels of an input, its cubic term cannot show at all.
        aliased = self._has_few_levels * _ALIASED**2 * (rows @ coefficients) ** 2
        return hidden[0] ** 2 * moved + hidden[1] ** 2 * expected + aliased

    def _basis(self, z: Array) -> Array:
        """``(n, terms)`` for ``(n, p)`` points.

        The last p are each input times the sum of the squares. That is the part of all cubic terms
        which biases a slope, and with many inputs they do not all fit.
        """
        table = legendre.legvander(z, self._powers.max())
        table = table * np.sqrt(2 * np.arange(table.shape[2]) + 1)
        products = np.ones((len(z), len(self._powers)), z.dtype)
        for i, powers in enumerate(self._powers.T):
            products[:, powers > 0] *= table[:, i, powers[powers > 0]]
        squares = table[:, :, 2].sum(axis=1, keepdims=True) / np.sqrt(z.shape[1])
        return np.hstack([products, table[:, :, 1] * squares])

    def _features(self) -> tuple[Array, Array, Array]:
        """F, each term's kind, and the prior standard deviations of h."""
        p = len(self._middle)
        powers = np.vstack([self._powers, np.eye(p)])
        degrees = powers.sum(axis=1) + 2 * (np.arange(len(powers)) >= len(self._powers))
        patterns = np.column_stack([degrees, np.sort(powers)])
        kinds = np.unique(patterns, axis=0, return_inverse=True)[1].ravel()
        present, n_kinds = powers > 0, kinds.max() + 1
        general = np.ones(len(kinds)), degrees - 1, present.sum(axis=1) - 1
        features = np.column_stack([*general, np.eye(n_kinds)[kinds], present, powers - present])
        sds = np.repeat([*_PRIOR_SDS, _KIND_SD, _INPUT_SD, _DEGREE_SD], [1, 1, 1, n_kinds, p, p])
        return features, kinds, sds

    def _regress(self, priors: Array) -> Posterior:
        design = Design(self._rows[:, :-1], np.zeros(len(priors), int))
        variances = np.full(len(self._rows), self._noise)
        return design.regress(self._rows[:, -1:], variances, np.r_[_FLAT, priors[1:].clip(1e-30)])

    def _maximize_evidence(self, features: Array, sds: Array, n: int) -> tuple[Array, Posterior]:
        """The prior variances and the fit, by Fisher scoring.

        With ``g = 1 - posterior variance / v`` the share of a term that the data determine, the
        score of log v is ``(c² / v - g) / 2`` and its information is about ``g² / 2``.
        """
        start = np.pad(_PRIOR_MEANS, (0, len(sds) - len(_PRIOR_MEANS)))
        start[0] -= np.log(len(self._middle))
        h, own = start, np.zeros(len(features))
        varies = np.arange(len(features)) > 0  # The constant has a flat prior.
        for _ in range(_PASSES):
            priors = np.where(varies, np.exp((features @ h + own).clip(-60, 5)), _FLAT)
            fit = self._regress(priors)
            determined, seen = (1 - fit.variances / priors).clip(0), fit.mean[:, 0] ** 2 / priors
            misfit = self._rows[:, -1] - self._rows[:, :-1] @ fit.mean[:, 0]
            self._noise = max(misfit @ misfit / max(n - determined.sum(), 1), _LEAST_NOISE)
            score = varies * (seen - determined) / 2
            # More information than is expected keeps a step from overshooting.
            information = varies * np.maximum(determined, seen) * determined.clip(0.3) / 2
            # Each term's own part is eliminated from the Newton step, and then solved for.
            share, pull = 1 / (1 + information * _TERM_SD**2), score - own / _TERM_SD**2
            curvature = (features.T * information * share) @ features + np.diag(sds**-2)
            gradient = features.T @ (score - (1 - share) * pull) - (h - start) / sds**2
            step = np.linalg.solve(curvature, gradient)
            own_step = (pull - information * (features @ step)) * share * _TERM_SD**2
            largest = abs((features @ step + own_step) * determined * varies).max()
            if largest < 0.2:
                break
            h, own = h + step * min(1, 3 / largest), own + own_step * min(1, 3 / largest)
        return priors, self._regress(priors)


def _grown(sizes: dict[Term, float], p: int, most: int) -> list[Term]:
    """The plane, and the terms that are largest or whose parents are.

    `sizes` are mean squares. A term's parents lack one or two degrees in one input, since an even
    or odd function has no terms in between.
    """
    promise: Any = Counter(sizes)
    for parent, size in Counter(sizes | {(): 1.0}).most_common(_PARENTS):
        for i in range(p):
            for degrees in (1, 2):
                promise[tuple(sorted(parent + (i,) * degrees))] += size * _HEREDITY**degrees
    higher = [term for term, _ in promise.most_common() if len(term) > 1]
    return [(), *((i,) for i in range(p)), *higher[:most]]
