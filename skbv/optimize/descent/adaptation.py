"""How the ellipsoid, and the size of a round, follow the function."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.optimize.descent.settings import Settings
from skbv.optimize.descent.step import LEAST_CURVATURE, Step
from skbv.optimize.surrogate.ellipsoid import Ellipsoid, from_spectrum, spectrum
from skbv.optimize.surrogate.scatter import MISFIT_POWER
from skbv.stats.limits import LEAST_ULPS

_MOST_TO_TURN = 80  # inputs; beyond, the time of the matrices would outgrow that of the fit

# The limits of a width.
_WHOLE_WIDTH = 0.8  # the least at which most draws round to a neighbouring whole number
_MOST_OF_SPAN = 0.4  # of the range between the bounds, or most draws would be cut off by them
_MOST_GROWTH = 300.0  # beyond the distance travelled, so that an input with no effect stays finite
_AT_LIMIT = 1.01

# The shape.
_STRETCHES = 0.25, 2.0  # in one round; too narrow is the cheaper mistake
_SLOPE_FLOOR = 0.1  # a curvature below this much of the slope says little

# The size.
_BREAK_EVEN = 2.0  # a variance that grows as the squared radius leaves the slope's error as it is
_RATE = 0.3  # of the logarithm of the size, for each power of the radius away from breaking even
_STEP_COVER, _BLUR_COVER = 0.5, 2.0  # the ellipsoid spans this much of the step, and of its error
# Widening cures the error of steady noise, but not of noise that grows, and it worsens misfit.
_MOST_FOR_BLUR = (_BREAK_EVEN, 4, 4.5, MISFIT_POWER), (1.5, 1.0, 0.75, 0.7)
_HASTE = 3.0  # the most that it widens for precision alone, in errors of the step
_DROWNED = 10.0  # the noise over a typical value
_ENOUGH = 0.09  # an error of the step that costs little beside a limit's margin
MOST_FACTOR = 4.0

# The round.
_ROUND_GROWTH = 1.25
_WEAK, _STRONG = 3.0, 10.0  # a step's gain, over what noise alone would show
_SLOW = 0.75  # a factor by which the ellipsoid shrinks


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
    least = np.maximum(4 * LEAST_ULPS * np.spacing(np.abs(x)), 1e-100 * first)
    least = np.where(domain.is_whole, _WHOLE_WIDTH, least)
    narrow = ellipsoid.widths < _AT_LIMIT * least
    pinned = narrow & domain.is_whole
    return replace(ellipsoid.with_axes(narrow, least), pinned=pinned & ~pinned.all())


def reshaped(step: Step) -> Ellipsoid:
    """Toward the shape in which the function rises as much in every direction."""
    quadratic, ellipsoid = step.quadratic, step.quadratic.ellipsoid
    pinned, moving = ellipsoid.pinned, ~ellipsoid.pinned
    mask = np.outer(moving, moving) if ellipsoid.may_turn else moving
    slope = 0 if step.blocked.any() else np.sqrt(np.mean(quadratic.gradient[moving] ** 2))
    floor = _SLOPE_FLOOR * slope + LEAST_CURVATURE * np.mean(quadratic.errors[moving])
    values, directions = spectrum(quadratic.hessian * mask)
    curvature = from_spectrum(np.hypot(values, floor), directions)

    # An input also needs narrowing if it presses against a bound, or if it bends unevenly.
    extra = np.abs(ellipsoid.slopes(quadratic.gradient) * ellipsoid.widths) * step.blocked
    curvature += ellipsoid.axis_curvature(extra * moving) + quadratic.stiffness
    values, directions = spectrum(curvature)
    roots = np.sqrt(values.clip(floor))
    factors = np.mean(np.sort(roots)[pinned.sum() :]) / roots
    ellipsoid = ellipsoid.stretched(factors.clip(*_STRETCHES), directions)
    return ellipsoid.with_axes(pinned, np.full(len(pinned), _WHOLE_WIDTH))


def widening(step: Step, length: float, scatter: float, *, has_events: bool) -> float:
    """The factor for the ellipsoid's size, after a step of this radius.

    The size heads for where the minimum is located best, but keeps the step and its error in view.
    `scatter` is over a typical value.
    """
    growth = step.quadratic.error_growth
    blur = min(_BLUR_COVER * step.blur, np.interp(growth, *_MOST_FOR_BLUR))
    in_view = np.hypot(_STEP_COVER * length, blur)
    # Too wide an ellipsoid can pass over a dip in a bowl, and then fits well. So the sharper the
    # minimum is already, the more slowly it widens, and the more evidence of a bias can build up.
    best = min(np.exp(_RATE * (_BREAK_EVEN - growth)), 1 + _HASTE * step.blur)
    if step.concession:  # a limit's level matters more than any slope, and width would bias it
        enough = _ENOUGH * (1 + has_events)  # a chance soon flattens out, which its noise hides
        best = min(best, max(step.blur / enough, _STRETCHES[0]) ** 0.5)
    # Rare costs may dwarf the other values, which rise as the square of the width.
    drowned = (scatter / _DROWNED) ** 0.5 if growth < _BREAK_EVEN else 0
    return float(min(max(best, in_view, drowned), MOST_FACTOR))


def round_growth(step: Step, widened: float) -> float:
    """Larger rounds once neither steps nor a narrower ellipsoid make headway."""
    if step.gain <= _WEAK * step.noise and widened > _SLOW:
        return _ROUND_GROWTH
    return 1 / _ROUND_GROWTH if step.gain > _STRONG * step.noise else 1.0
