"""How the quotients of joint runs depart from the slopes as the radius r grows.

Moving all inputs averages the function over a box, which damps each wave in it by about ``exp(-rate
* r²)``. So a slope is modelled as a sum of independent normal parts, and

    quotient(r) = sum(part_j * exp(-rate * multiple_j * r²)).

A hypothesis is a typical rate and a *spectrum*: the multiples, with each part's share of the
variance. Parts with a negative multiple grow instead, as those of a polynomial or a logarithm do.
Given the slope, the quotient is normal, with a mean that is a share of the slope.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import JOINT


class _Spectrum(NamedTuple):
    """How a slope divides into parts that are attenuated at different rates."""

    multiples: tuple[float, ...]  # of the typical rate
    shares: tuple[float, ...]  # of a slope's variance
    scatter: float  # This scales the differences between inputs. It is below 1 if they act as one.
    prior: float


_SPECTRA = (
    _Spectrum((0.7, 1.0, 1.3, 3.0), (0.25, 0.5, 0.24, 0.01), 1.0, 0.15),  # as in a bump
    _Spectrum((0.25, 0.8, 2.5, 9.0), (0.4, 0.37, 0.2, 0.03), 1.0, 0.15),
    _Spectrum((0.15, 0.8, 4.0, 18.0), (0.4, 0.33, 0.2, 0.07), 0.35, 0.15),  # as along a sigmoid
    _Spectrum((0.0, 0.8, 4.0, 20.0), (0.6, 0.27, 0.1, 0.03), 1.0, 0.15),  # a trend stays
    _Spectrum((0.0, 1.0, 4.0, 16.0), (0.99, 0.006, 0.003, 0.001), 1.0, 0.1),  # and is nearly all
    _Spectrum((-1.2, 0.0, 1.2, 5.0), (0.3, 0.45, 0.24, 0.01), 1.0, 0.15),
    _Spectrum((0.0, -0.5, -2.0, -8.0), (0.4, 0.36, 0.18, 0.06), 0.35, 0.15),  # as towards a pole
)
_MULTIPLES, _SHARES, _SCATTERS, _PRIORS = map(np.array, zip(*_SPECTRA))
# These are the typical rates, in octaves from the expected one. The lowest stand for functions that
# are straight.
_OCTAVES = np.concatenate([[-24, -16, -11, -8, -6.5], np.arange(-5, 4, 0.5), [4.2, 5, 6, 7.5]])


class Attenuations(NamedTuple):
    """h hypotheses, as ``(h,)`` arrays."""

    rate: Array
    spectrum: Array  # an index into `_SPECTRA`
    log_prior: Array

    def take(self, rows: Array) -> Attenuations:
        """Return these of the hypotheses."""
        return Attenuations(*(part[rows] for part in self))

    def moments(self, squares: Array, shifts: Array) -> tuple[Array, Array]:
        """Return the quotients' moments given the slope, for slopes of variance 1.

        `squares` and `shifts` are the ``(n, m)`` squared radii and offsets from x of m stages. The
        results are the ``(h, n, m)`` shares of the slope that the quotients show, and the ``(h, n,
        m, m)`` covariances of the rest.
        """
        # Arrays have a last axis for the parts.
        rate, spectrum = self.rate[:, None, None, None], self.spectrum[:, None, None]
        typical, shares = rate * squares[..., None], _SHARES[spectrum]
        exponents = typical * _MULTIPLES[spectrum]
        # A part that grows does so by the first two terms of the exponential's series.
        growth = exponents * (exponents / 2 - 1)
        changes = np.where(exponents > 0, np.expm1(-np.abs(exponents)), growth)
        mean = (shares * changes).sum(axis=-1, keepdims=True)
        changing = (shares * (exponents != 0)).sum(axis=-1, keepdims=True)
        higher = (typical / (1 + typical)) ** np.array([2, 3]) * np.exp(-typical / 2)
        # The rest is a sum of independent terms: each part's departure from the mean change, two
        # terms of higher order that no spectrum has quite right, and the bias of a shifted centre.
        terms = [
            _SCATTERS[spectrum, None] * np.sqrt(shares) * (changes - mean),
            JOINT.higher_orders * np.sqrt(changing) * higher,
            JOINT.shift_bias * np.sqrt(rate) * shifts[..., None],
        ]
        loadings = np.concatenate(terms, axis=-1)
        return 1 + mean[..., 0], loadings @ loadings.swapaxes(-1, -2)


def around(expected_rate: float) -> Attenuations:
    """Return every spectrum at every rate, with Student's prior for the log rate about this one."""
    mass = (1 + (_OCTAVES / JOINT.rate_spread) ** 2 / 6) ** -3.5 * np.gradient(_OCTAVES)
    is_straight = _OCTAVES < -2 * JOINT.rate_spread  # noqa: SIM300
    prior = mass / mass.sum() + JOINT.straight_prior * is_straight / is_straight.sum()
    spectrum, row = np.indices((len(_SPECTRA), len(prior))).reshape(2, -1)
    rates = expected_rate * 2.0 ** _OCTAVES[row]
    return Attenuations(rates, spectrum, np.log(_PRIORS[spectrum] * prior[row]))
