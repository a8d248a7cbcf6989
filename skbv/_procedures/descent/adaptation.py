"""How the ellipsoid, and the size of a round, follow the function."""

from __future__ import annotations

import numpy as np

from skbv._models.surfaces.ellipsoid import Ellipsoid, from_spectrum, spectrum
from skbv._models.surfaces.polynomial import BOWL, CUBES, LINEAR, QUARTIC, SKEW
from skbv._models.surfaces.scatter import MISFIT_POWER
from skbv._models.surfaces.surface import Surface
from skbv._procedures.descent.settings import Settings
from skbv._procedures.descent.step import Step
from skbv._typing import Array

_MOST_TO_TURN = 80  # inputs; beyond, the time of the matrices would outgrow that of the fit

# The limits of a width.
_WHOLE_WIDTH = 0.8  # the least at which most draws round to a neighbouring whole number
_LEAST_ULPS = 64
_MOST_OF_SPAN = 0.4  # of the range between the bounds, or most draws would be cut off by them
_MOST_GROWTH = 300.0  # beyond the distance travelled, so that an input with no effect stays finite
_AT_LIMIT = 1.01

# The shape.
_STRETCHES = 0.25, 2.0  # in one round; too narrow is the cheaper mistake
_CUBE_WEIGHT = 3.0  # the curvature that a cubic term has at half a width, over its coefficient
_SLOPE_FLOOR, _ERROR_FLOOR = 0.1, 1.5  # a curvature below this much of either says little

# The size.
_BREAK_EVEN = 2.0  # a variance that grows as the squared radius leaves the slope's error as it is
_RATE = 0.3  # of the logarithm of the size, for each power of the radius away from breaking even
_STEP_COVER, _BLUR_COVER = 0.5, 2.0  # the ellipsoid spans this much of the step, and of its error
# Widening cures the error of steady noise, but not of noise that grows, and it worsens misfit.
_MOST_FOR_BLUR = (_BREAK_EVEN, 4, 4.5, MISFIT_POWER), (1.5, 1.0, 0.75, 0.7)
_LEAST_BIAS = 0.4  # of the cubic
_HASTE = 3.0  # the most that it widens for precision alone, in errors of the step
_DROWNED = 10.0  # the noise over a typical value
_MOST_FACTOR = 4.0

# The round.
_ROUND_GROWTH = 1.25
_WEAK, _STRONG = 3.0, 10.0  # a step's gain, over what noise alone would show
_SLOW, _FAST = 0.75, 0.6  # factors by which the ellipsoid shrinks


def first_ellipsoid(settings: Settings, x: Array, scale: float = 1.0) -> Ellipsoid:
    ellipsoid = Ellipsoid.along_axes(
        scale * settings.first_widths, may_turn=len(x) <= _MOST_TO_TURN
    )
    return confined(ellipsoid, x, settings)


def confined(ellipsoid: Ellipsoid, x: Array, settings: Settings) -> Ellipsoid:
    """Narrow enough for the bounds, and wide enough for floats and for whole numbers."""
    domain, first = settings.domain, settings.first_widths
    widest = _MOST_OF_SPAN * np.minimum(domain.high - domain.low, 2 * settings.reach)
    ellipsoid = ellipsoid.within(widest.clip(max=_MOST_GROWTH * first.clip(1) + abs(x - domain.x)))
    least = np.maximum(_LEAST_ULPS * np.spacing(np.abs(x)), 1e-100 * first)
    least = np.where(domain.is_whole, _WHOLE_WIDTH, least)
    narrow = ellipsoid.widths < _AT_LIMIT * least
    return ellipsoid.with_axes(narrow, least) if narrow.any() else ellipsoid


def pinned_inputs(ellipsoid: Ellipsoid, whole: Array) -> Array:
    """The whole-number inputs that can shrink no further while others can."""
    pinned = whole & (ellipsoid.widths < _AT_LIMIT * _WHOLE_WIDTH)
    return pinned & ~pinned.all()


def reshaped(surface: Surface, step: Step, pinned: Array) -> Ellipsoid:
    """Toward the shape in which the function rises as much in every direction."""
    ellipsoid, moving = surface.ellipsoid, ~pinned
    hessian = surface.hessian * (np.outer(moving, moving) if ellipsoid.may_turn else moving)
    slope = 0 if step.blocked.any() else _rms(surface.gradient[moving])
    floor = _SLOPE_FLOOR * slope + _ERROR_FLOOR * np.mean(surface.stderrs(LINEAR)[moving])
    values, directions = spectrum(hessian)
    curvature = from_spectrum(np.hypot(values, floor), directions)

    # An input also needs narrowing if it presses against a bound, or if it bends unevenly.
    extra = np.abs(ellipsoid.slopes(surface.gradient) * ellipsoid.widths) * step.blocked
    if len(cubes := surface.coefficients(CUBES)):
        extra += _CUBE_WEIGHT * np.abs(cubes)
    values, directions = spectrum(curvature + ellipsoid.axis_curvature(extra * moving))
    roots = np.sqrt(values.clip(floor))
    factors = np.mean(np.sort(roots)[pinned.sum() :]) / roots
    ellipsoid = ellipsoid.stretched(factors.clip(*_STRETCHES), directions)
    if pinned.any():
        return ellipsoid.with_axes(pinned, np.full(len(pinned), _WHOLE_WIDTH))
    return ellipsoid


def widening(surface: Surface, step: Step, length: float, pinned: Array) -> float:
    """The factor for the ellipsoid's size, after a step of this radius.

    The size heads for where the minimum is located best, but keeps the step and its error in view.
    """
    growth = _error_growth(surface, pinned)
    blur = min(_BLUR_COVER * step.blur, np.interp(growth, *_MOST_FOR_BLUR))
    in_view = np.hypot(_STEP_COVER * length, blur)
    # Too wide an ellipsoid can pass over a dip in a bowl, and then fits well. So the sharper the
    # minimum is already, the more slowly it widens, and the more evidence of a bias can build up.
    best = min(np.exp(_RATE * (_BREAK_EVEN - growth)), 1 + _HASTE * step.blur)
    # Rare costs may dwarf the other values, which rise as the square of the width.
    drowned = (surface.scatter / _DROWNED) ** 0.5 if growth < _BREAK_EVEN else 0
    return float(min(max(best, in_view, drowned), _MOST_FACTOR))


def _error_growth(surface: Surface, pinned: Array) -> float:
    """The power of the radius with which the variance grows, counting bias and lost curvature."""
    growth, (bowl,), (quartic,) = surface.growth, *map(surface.coefficients, (BOWL, QUARTIC))
    if len(skew := surface.coefficients(SKEW)):
        # A cube tilts the fit about twice as much as a SKEW term of its size.
        cubes = surface.coefficients(CUBES)
        cubic = _rms(np.hypot(skew, 2 * cubes if len(cubes) else 0)[~pinned])
        # The cubic is fitted. The next term, which is not, is smaller by about as much again,
        # unless the bowl is a separate part of the function.
        bias = cubic * max(cubic / (cubic + 2 * abs(bowl) / len(skew)), _LEAST_BIAS) if cubic else 0
        share = bias**2 / (bias**2 + np.mean(surface.stderrs(LINEAR)[~pinned] ** 2))
        growth += share * (MISFIT_POWER - growth)
    # How far the rise falls short of growing as the squared radius: 1 for a cone, 2 for a well.
    sag = -2 * quartic * bowl / (bowl**2 + (2 * surface.stderrs(BOWL)[0]) ** 2)
    return float(min(growth + np.clip(sag, 0, 2), MISFIT_POWER))


def round_growth(step: Step, widened: float) -> float:
    """Larger rounds once neither steps nor a narrower ellipsoid make headway."""
    if step.gain <= _WEAK * step.noise and _SLOW < widened < _MOST_FACTOR:
        return _ROUND_GROWTH
    return 1 / _ROUND_GROWTH if step.gain > _STRONG * step.noise or widened < _FAST else 1.0


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
