"""The forms that a function may have along a line, each as a Gaussian prior at length 1.

A *stationary* shape is a sum of sinusoids whose variances follow its spectral density ([RW]_,
section 4.2.1), in x itself or in a Box-Cox transform of the distance to the bounds. A *local* one
bends in one place: it is a softplus ramp, or a logistic step. A sharp ramp close to x is a capacity
or a strike price, which any stationary shape would mistake for a gentle bend.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array

# The quadrature's nodes, in octaves above the inverse of the length.
NODES = np.array([-3, -2, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4])
PLAIN, LOGARITHM, POWER = range(3)  # the coordinates; the power is each curve's own
RAMP, STEP = range(2)  # as derivatives of the softplus
# The next derivatives are added in these shares, and move a bend, widen it and skew it.
_FLEXIBILITY = np.array([1, 1, 1, 0.4])
# Where a bend is, in its own widths from x, and the prior of each place.
_PLACES = {0: 0.4, 2.7: 0.3, -2.7: 0.3}
_BACKGROUND = 0.02  # the variance of the stationary part that every local shape has too


class Shape(NamedTuple):
    spectrum: Array  # the variance at each node, for a slope of variance 1
    prior: float
    coordinate: int = PLAIN
    # A local shape is ``bend @ softplus(sharpness * x - place)``, with normal coefficients.
    place: float = 0
    sharpness: float = 0
    bend: Array = np.zeros(STEP + len(_FLEXIBILITY))
    trend: float = 0  # the deviation of a straight line that is added
    levels_off: bool = False  # it has sigmoids and bumps in place of sines and cosines
    is_symmetric: bool = False  # odd about x for a slope, or even for a curvature


def softplus(z: Array, n: int) -> Array:
    """``log(1 + exp(z))`` and its derivatives, n in all, along a new last axis."""
    step = special.expit(z)
    bump = step - step * step
    odd = bump * (1 - 2 * step)
    parts = [np.logaddexp(0, z), step, bump, odd, bump * (1 - 6 * bump)]
    if n > len(parts):
        parts += [odd * (1 - 12 * bump), bump * (1 - 30 * bump * (1 - 4 * bump))]
    return np.stack(parts[:n], axis=-1)


def _spectrum(density: Array) -> Array:
    mass = density * 2.0**NODES * np.gradient(NODES)
    return mass / (mass @ 4.0**NODES)


_SQUARED_EXPONENTIAL = _spectrum(np.exp(-(4.0**NODES) / 2))  # smooth everywhere, like a sine
_RATIONAL_QUADRATIC = _spectrum(np.exp(-1.5 * 2.0**NODES))  # poles off the line, like tanh
_LEVELLING = _spectrum(4.0**NODES * np.exp(-4.5 * 2.0**NODES))


def _local(order: int, place: float) -> Shape:
    """Its length goes by the distance to its poles, and within that it rises as the others do."""
    sharpness, bend = 1.2 * np.hypot(place, np.pi), np.roll(np.append(_FLEXIBILITY, 0), order)
    values = softplus(np.linspace(-1, 1) * sharpness - place, len(bend))
    rise = np.sqrt(np.mean((values - softplus(np.array(-place), len(bend))) ** 2 @ bend**2))
    spectrum = _BACKGROUND * _LEVELLING
    return Shape(
        spectrum, _PLACES[place], PLAIN, place, sharpness, bend / rise / 2, order == RAMP, True
    )


# Saved pilots name shapes by their positions here, so add any new one at the end.
SHAPES = (
    Shape(_RATIONAL_QUADRATIC, 1.0),
    Shape(_SQUARED_EXPONENTIAL, 1.0),
    Shape(_LEVELLING, 0.6, levels_off=True),
    Shape(_LEVELLING, 0.15, levels_off=True, is_symmetric=True),
    Shape(_SQUARED_EXPONENTIAL, 1.5, LOGARITHM),
    Shape(_SQUARED_EXPONENTIAL, 1.0, POWER),
    *(_local(order, place) for order in (RAMP, STEP) for place in _PLACES),
)
EACH = Shape(*map(np.array, zip(*SHAPES)))  # with a leading axis of shapes
IS_WARPED, IS_LOCAL = EACH.coordinate != PLAIN, EACH.bend.any(axis=1)
