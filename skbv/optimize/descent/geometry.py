"""How the shape and the size of the ellipsoid follow the function.

The shape heads for ``M' H M = constant * I``, in which the function rises alike in all directions.

The slope's error goes as ``sqrt(variance) / radius``. If the variance grows as ``radius**growth``,
widening pays while the growth is below 2. So the size changes by about::

    exp(WIDENING_RATE * (2 - growth))

but it also keeps the last step, and that step's error, in view.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.step import Step
from skbv.optimize.surrogate.ellipsoid import Ellipsoid, from_spectrum, rms, spectrum
from skbv.stats.limits import LEAST_ULPS


def confined(ellipsoid: Ellipsoid, x: Array, problem: SearchProblem) -> Ellipsoid:
    """Narrow enough for the bounds, and wide enough for floats and for integers."""
    domain, first = problem.domain, problem.first_widths
    widest = settings.MOST_OF_RANGE * np.minimum(domain.high - domain.low, 2 * problem.reach)
    widest = widest.clip(max=settings.MOST_WIDENING * first.clip(1) + abs(x - domain.x))
    ellipsoid = ellipsoid.within(widest)
    least = np.maximum(4 * LEAST_ULPS * np.spacing(np.abs(x)), 1e-100 * first)
    least[domain.is_whole] = settings.INTEGER_WIDTH
    is_narrow = ellipsoid.widths < 1.01 * least  # A width that is at its limit stays there.
    pinned = is_narrow & domain.is_whole
    return replace(ellipsoid.with_axes(is_narrow, least), pinned=pinned & ~pinned.all())


def reshaped(step: Step) -> Ellipsoid:
    """The ellipsoid of the step's model, stretched towards the shape that makes the model round."""
    model, ellipsoid = step.model, step.model.ellipsoid
    moving = ~ellipsoid.pinned
    slope = 0 if step.blocked.any() else rms(model.gradient[moving])
    floor = settings.SLOPE_FLOOR * slope + settings.LEAST_CURVATURE * model.errors[moving].mean()
    mask = np.outer(moving, moving) if ellipsoid.may_rotate else moving
    values, directions = spectrum(model.hessian * mask)
    curvature = from_spectrum(np.hypot(values, floor), directions)

    # An input also needs narrowing if it presses against a bound, or if it bends unevenly.
    pressure = np.abs(ellipsoid.slopes(model.gradient) * ellipsoid.widths) * (step.blocked & moving)
    values, directions = spectrum(
        curvature + (ellipsoid.axis_curvature(pressure) + model.stiffness)
    )
    roots = np.sqrt(values.clip(floor))
    factors = np.sort(roots)[-moving.sum() :].mean() / roots
    stretched = ellipsoid.stretched(factors.clip(*settings.STRETCHES), directions)
    return stretched.with_axes(ellipsoid.pinned, settings.INTEGER_WIDTH)


def widening(step: Step, radius: float, scatter: float, *, has_events: bool) -> float:
    """The factor for the size after a step of this radius. `scatter` is over a typical value."""
    growth, error = step.model.error_growth, step.error
    for_error = min(settings.ERROR_COVER * error, np.interp(growth, *settings.MOST_FOR_ERROR))
    in_view = np.hypot(settings.STEP_COVER * radius, for_error)
    # Too wide an ellipsoid can pass over a narrow dip, and still fit well. So the better the
    # minimum is located, the more slowly it widens, and the more evidence of a bias can build up.
    best = np.exp(settings.WIDENING_RATE * (settings.BREAK_EVEN - growth))
    best = min(best, 1 + settings.HASTE * error)
    if step.margin_cost:
        # A constraint's level matters more than any slope, and width would bias it. A probability
        # soon flattens out, which its noise hides, so it gets a narrower ellipsoid still.
        enough = settings.SMALL_ERROR * (1 + has_events)
        best = min(best, max(error / enough, settings.STRETCHES[0]) ** 0.5)
    # Rare costs may dwarf the other values, which rise as the square of the width.
    drowned = (scatter / settings.DROWNED) ** 0.5 if growth < settings.BREAK_EVEN else 0
    return min(max(best, in_view, drowned), settings.MOST_FACTOR)
