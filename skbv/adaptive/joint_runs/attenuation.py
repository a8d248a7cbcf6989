"""The prior for the bias of difference quotients from runs that move many inputs at once.

Such runs average the function over a box, whose size is measured by a *radius* r: the common
multiple of all the inputs' steps. Averaging damps each sinusoidal component of the function by a
factor of about ``exp(-constant * r²)``. So a slope is modelled as a sum of independent normal
parts, and its quotient as

    quotient(r) = sum(part_j * exp(-rate * multiple_j * r²)).

A *hypothesis* consists of the typical `rate` and a *spectrum*, which lists the multiples and each
part's share of the slope's variance. A part with a negative multiple grows with r instead, as
happens for a polynomial or a logarithm. Given the slope, the quotient is normal, and its mean is a
multiple of the slope. `Attenuations.moments` gives that multiple and the covariance, to which it
adds allowances for terms of higher order and for runs that are not centred on x.

`JointFit` takes a grid of hypotheses from `around`, and weighs them by the quotients.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import JOINT


class _Spectrum(NamedTuple):
    """How a slope divides into parts that are attenuated at different rates."""

    multiples: tuple[float, ...]  # each part's rate, as a multiple of the typical one
    shares: tuple[float, ...]  # each part's share of the slope's variance
    # This scales how far each input's attenuation departs from the mean one. It is below 1 for
    # functions in which the inputs act through one combination, and so are attenuated alike.
    scatter: float
    prior: float  # the prior probability of the spectrum


_SPECTRA = (
    _Spectrum((0.7, 1.0, 1.3, 3.0), (0.25, 0.5, 0.24, 0.01), 1.0, 0.15),  # as in a bump
    _Spectrum((0.25, 0.8, 2.5, 9.0), (0.4, 0.37, 0.2, 0.03), 1.0, 0.15),
    _Spectrum((0.15, 0.8, 4.0, 18.0), (0.4, 0.33, 0.2, 0.07), 0.35, 0.15),  # as along a sigmoid
    _Spectrum((0.0, 0.8, 4.0, 20.0), (0.6, 0.27, 0.1, 0.03), 1.0, 0.15),  # a linear part stays
    _Spectrum((0.0, 1.0, 4.0, 16.0), (0.99, 0.006, 0.003, 0.001), 1.0, 0.1),  # nearly linear
    _Spectrum((-1.2, 0.0, 1.2, 5.0), (0.3, 0.45, 0.24, 0.01), 1.0, 0.15),
    _Spectrum((0.0, -0.5, -2.0, -8.0), (0.4, 0.36, 0.18, 0.06), 0.35, 0.15),  # as towards a pole
)
_MULTIPLES, _SHARES, _SCATTERS, _PRIORS = map(np.array, zip(*_SPECTRA))
# This is the grid of typical rates, as base-2 logarithms of their ratio to the expected rate. The
# lowest stand for functions that are linear.
_OCTAVES = np.concatenate([[-24, -16, -11, -8, -6.5], np.arange(-5, 4, 0.5), [4.2, 5, 6, 7.5]])


class Attenuations(NamedTuple):
    """A set of h hypotheses, as ``(h,)`` arrays."""

    rate: Array
    spectrum: Array  # an index into `_SPECTRA`
    log_prior: Array

    def take(self, rows: Array) -> Attenuations:
        """Return the hypotheses that `rows` selects."""
        return Attenuations(*(part[rows] for part in self))

    def moments(self, squares: Array, shifts: Array) -> tuple[Array, Array]:
        """Return the mean and the covariance of the quotients, given the slope.

        A *stage* is a set of runs at one radius. For n cases of m stages each, `squares` holds the
        ``(n, m)`` squared radii, and `shifts` the distances of the stages' centres from x, in the
        units of the radius. The first result, ``(h, n, m)``, is each quotient's mean divided by the
        slope. The second, ``(h, n, m, m)``, is the covariance about that mean, for a slope whose
        prior variance is 1.
        """
        # The arrays below have a last axis for the parts of the slope.
        rate, spectrum = self.rate[:, None, None, None], self.spectrum[:, None, None]
        typical, shares = rate * squares[..., None], _SHARES[spectrum]
        exponents = typical * _MULTIPLES[spectrum]
        # A growing part follows the exponential's series only up to its quadratic term.
        growth = exponents * (exponents / 2 - 1)
        changes = np.where(exponents > 0, np.expm1(-np.abs(exponents)), growth)
        mean = (shares * changes).sum(axis=-1, keepdims=True)
        changing = (shares * (exponents != 0)).sum(axis=-1, keepdims=True)
        higher = (typical / (1 + typical)) ** np.array([2, 3]) * np.exp(-typical / 2)
        # A quotient's departure from its mean is a sum of independent terms: each part's departure
        # from the mean change, two terms of higher order in the radius that allow for an inexact
        # spectrum, and the bias from a centre that is not x.
        terms = [
            _SCATTERS[spectrum, None] * np.sqrt(shares) * (changes - mean),
            JOINT.higher_orders * np.sqrt(changing) * higher,
            JOINT.shift_bias * np.sqrt(rate) * shifts[..., None],
        ]
        loadings = np.concatenate(terms, axis=-1)
        return 1 + mean[..., 0], loadings @ loadings.swapaxes(-1, -2)


def around(expected_rate: float) -> Attenuations:
    """Return the grid of hypotheses: every spectrum at every rate, with its prior probability.

    The log of the rate has Student's distribution with 6 degrees of freedom about the log of
    `expected_rate`. The lowest rates get some further probability, for functions that are linear.
    """
    mass = (1 + (_OCTAVES / JOINT.rate_spread) ** 2 / 6) ** -3.5 * np.gradient(_OCTAVES)
    is_straight = _OCTAVES < -2 * JOINT.rate_spread  # noqa: SIM300
    prior = mass / mass.sum() + JOINT.straight_prior * is_straight / is_straight.sum()
    spectrum, row = np.indices((len(_SPECTRA), len(prior))).reshape(2, -1)
    rates = expected_rate * 2.0 ** _OCTAVES[row]
    return Attenuations(rates, spectrum, np.log(_PRIORS[spectrum] * prior[row]))
