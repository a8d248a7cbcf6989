"""The forms that a function may have along a line, each as a Gaussian prior at length 1.

A *stationary* shape is a sum of sinusoids whose variances follow its spectral density ([RW]_,
section 4.2.1), in x itself or in a Box-Cox transform of the distance to the bounds. A *local* one
bends in one place: it is a softplus *ramp*, or a logistic step. A sharp ramp close to x is a
capacity or a strike price, which any stationary shape would mistake for a gentle bend.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array

# The quadrature's nodes, in octaves above the inverse of the length.
NODES = np.array([-3, -2, -1, -0.5, 0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5])
PLAIN, LOGARITHM, POWER = range(3)  # the coordinates; the power is each curve's own
# A ramp's derivatives are added in these shares. They move it, widen it and skew it.
_FLEXIBILITY = np.array([1, 1, 1, 0.4])
_BACKGROUND = 0.02  # the variance of a part that levels off, which every ramp has too


class Shape(NamedTuple):
    spectrum: Array  # the variance at each node, for a slope of variance 1
    prior: float
    coordinate: int = PLAIN
    levels_off: bool = False  # it has sigmoids and bumps in place of sines and cosines
    is_symmetric: bool = False  # odd about x for a slope, or even for a curvature
    # A local shape is ``bend @ softplus(sharpness * x - place)``, with normal coefficients. A ramp
    # has a straight line added too.
    place: float = 0
    sharpness: float = 0
    bend: Array = 0 * _FLEXIBILITY


def softplus(z: Array, n: int = len(_FLEXIBILITY)) -> Array:
    """``log(1 + exp(z))`` and its derivatives, n in all, along a new last axis."""
    step = special.expit(z)
    bump = step - step * step
    parts = [np.logaddexp(0, z), step, bump, bump * (1 - 2 * step)]
    if n > len(parts):
        parts += [bump * (1 - 6 * bump), parts[-1] * (1 - 12 * bump)]
    return np.stack(parts[:n], axis=-1)


def _spectrum(density: Array) -> Array:
    mass = density * 2.0**NODES * np.gradient(NODES)
    return mass / (mass @ 4.0**NODES)


_SQUARED_EXPONENTIAL = _spectrum(np.exp(-(4.0**NODES) / 2))  # smooth everywhere, like a sine
_MATERN = _spectrum((1 + 4.0**NODES / 2) ** -4)  # of order 7/2: fine detail may ride on a trend
_LEVELLING = _spectrum(2.0**NODES * np.exp(-3 * 2.0**NODES))


def _ramp(place: float, prior: float) -> Shape:
    """Its length goes by the distance to its poles, and within that it rises as the others do."""
    sharpness = 1.2 * np.hypot(place, np.pi)
    changes = softplus(np.linspace(-1, 1) * sharpness - place) - softplus(np.array(-place))
    bend = _FLEXIBILITY / np.sqrt(4 * np.mean(changes**2 @ _FLEXIBILITY**2))
    return Shape(_BACKGROUND * _LEVELLING, prior, PLAIN, True, False, place, sharpness, bend)


# Saved pilots name shapes by their positions here, so add any new one at the end.
SHAPES = (
    Shape(_MATERN, 1.0),
    Shape(_SQUARED_EXPONENTIAL, 1.0),
    Shape(_LEVELLING, 0.6, levels_off=True),
    Shape(_LEVELLING, 0.15, levels_off=True, is_symmetric=True),
    Shape(_SQUARED_EXPONENTIAL, 1.5, LOGARITHM),
    Shape(_SQUARED_EXPONENTIAL, 1.0, POWER),
    _ramp(0, 0.4),
    _ramp(2.7, 0.3),
    _ramp(-2.7, 0.3),
    # A logistic step. With less beside it, it would be too sure of steps that only resemble one.
    _ramp(0, 0.3)._replace(spectrum=0.1 * _LEVELLING, bend=np.array([0, 1.1, 0.9, 0.9])),
)
EACH: Any = Shape._make(map(np.array, zip(*SHAPES)))  # with a leading axis of shapes
# By degree. A curvature is more exposed to fine detail, as in a sum of ramps, so for it the shape
# that levels off has slower tails.
SPECTRA = np.array([EACH.spectrum, EACH.spectrum])
SPECTRA[1, EACH.levels_off.argmax()] = _spectrum(2.0**NODES / (1 + 2 * 4.0**NODES) ** 3)
IS_WARPED, IS_LOCAL, IS_RAMP = EACH.coordinate != PLAIN, EACH.bend.any(axis=1), EACH.bend[:, 0] > 0
