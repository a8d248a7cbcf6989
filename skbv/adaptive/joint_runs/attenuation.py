"""How the quotients of joint runs part from the slopes as the radius grows.

Moving all inputs averages the function over a box, which damps each wave in it by about
``exp(-rate * radius²)``. So a slope is taken as a sum of independent parts that fade at their own
rates. A hypothesis has a typical rate, and a spectrum of parts about it. Parts with a negative rate
grow instead, as those of a polynomial or a logarithm do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import JOINT


class _Spectrum(NamedTuple):
    rates: tuple[float, ...]  # over the typical one
    shares: tuple[float, ...]  # of a slope's variance
    scatter: float  # between inputs, over that of independent parts: less if they act as one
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
_RATES, _SHARES, _SCATTERS, _PRIORS = (np.array(part) for part in zip(*_SPECTRA))
# Typical rates, in octaves from the expected one. The lowest stand for functions that are straight.
_OCTAVES = np.concatenate([[-24, -16, -11, -8, -6.5], np.arange(-5, 4, 0.5), [4.2, 5, 6, 7.5]])


class Attenuations(NamedTuple):
    """Arrays with an entry for each hypothesis."""

    rate: Array
    spectrum: Array
    log_prior: Array

    def take(self, rows: Array) -> Attenuations:
        return Attenuations(*(part[rows] for part in self))

    def moments(self, squares: Array, shifts: Array) -> tuple[Array, Array]:
        """For stages at ``(n, m)`` squared radii and shifts, and slopes of variance 1.

        Returns the ``(h, n, m)`` shares of the slope that the quotients show, and the
        ``(h, n, m, m)`` covariances of what else they hold.
        """
        rate, shares = self.rate[:, None, None, None], _SHARES[self.spectrum][:, None, None]
        typical = rate * squares[..., None]
        exponents = typical * _RATES[self.spectrum][:, None, None]
        changes = np.where(
            exponents > 0, np.expm1(-np.abs(exponents)), exponents * (exponents / 2 - 1)
        )
        mean = (shares * changes).sum(axis=-1, keepdims=True)
        changing = (shares * (exponents != 0)).sum(axis=-1, keepdims=True)
        higher = (typical / (1 + typical)) ** np.array([2, 3]) * np.exp(-typical / 2)
        features = np.concatenate(
            [
                _SCATTERS[self.spectrum, None, None, None] * np.sqrt(shares) * (changes - mean),
                JOINT.higher_orders * np.sqrt(changing) * higher,
                JOINT.shift_bias * np.sqrt(rate) * shifts[..., None],
            ],
            axis=-1,
        )
        return 1 + mean[..., 0], features @ features.swapaxes(-1, -2)


def around(expected_rate: float) -> Attenuations:
    density = (1 + (_OCTAVES / JOINT.rate_spread) ** 2 / 6) ** -3.5
    widths = np.gradient(_OCTAVES)
    is_low = np.less(_OCTAVES, -2 * JOINT.rate_spread)
    prior = density * widths / (density @ widths) + JOINT.straight_prior * is_low / is_low.sum()
    spectrum, row = np.divmod(np.arange(len(_SPECTRA) * len(prior)), len(prior))
    rates = expected_rate * 2.0 ** _OCTAVES[row]
    return Attenuations(rates, spectrum, np.log(_PRIORS[spectrum] * prior[row]))
