"""The trust region, and how the shape and the size of its ellipsoid follow the function.

With H the Hessian in the inputs, the shape heads for ``M' H M = constant * I``, in which the
function rises alike in all directions.

The slope's error goes as ``sqrt(variance) / radius``. If the variance grows as ``radius**growth``,
widening pays while the growth is below 2. So the size changes by a factor of about::

    exp(WIDENING_RATE * (2 - growth))

but the region is kept wide enough to hold part of the last step, and that step's error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.step import Step
from skbv.optimize.surrogate.ellipsoid import Ellipsoid
from skbv.optimize.surrogate.matrices import from_spectrum, rms, spectrum
from skbv.stats.limits import LEAST_ULPS


@dataclass(frozen=True)
class TrustRegion:
    """Where the next round samples, how large that round is, and what limits the step after it."""

    x: Array
    ellipsoid: Ellipsoid
    size: float  # of the round, in evaluations
    least_size: float
    ceilings: Sequence[float] = ()  # If a statistic is higher at x, the step to x is rejected.
    most_radius: float = np.inf  # of the step
    is_converged: bool = False  # Nothing is left to gain nearby, so the round is a check.
    centre_share: float = 0.0  # of the round, where the means at x matter as well as the slope
    n_confirming: float = 0.0  # the repeats of x that would show that it meets the constraints

    @classmethod
    def first(cls, problem: SearchProblem, x: Array, size: float, widths: Array) -> TrustRegion:
        """Return a region along the axes, with which a descent begins at x."""
        ellipsoid = Ellipsoid.along_axes(widths, may_rotate=len(x) <= settings.MOST_TO_ROTATE)
        return cls(x, confined(ellipsoid, x, problem), size, size)

    def moved(self, problem: SearchProblem, x: Array, factors: Array | float) -> TrustRegion:
        """Return the region at x, with its widths multiplied by these factors."""
        ellipsoid = confined(self.ellipsoid.scaled(factors), x, problem)
        return replace(self, x=x, ellipsoid=ellipsoid, is_converged=False)


def confined(ellipsoid: Ellipsoid, x: Array, problem: SearchProblem) -> Ellipsoid:
    """Return the ellipsoid, narrow enough for the bounds and wide enough for floats or integers."""
    domain, first = problem.domain, problem.first_widths
    widest = settings.MOST_OF_RANGE * np.minimum(domain.high - domain.low, 2 * problem.reach)
    widest = widest.clip(max=settings.MOST_WIDENING * first.clip(1) + abs(x - domain.x))
    ellipsoid = ellipsoid.no_wider_than(widest)
    least = np.maximum(4 * LEAST_ULPS * np.spacing(np.abs(x)), 1e-100 * first)
    least[domain.is_whole] = settings.INTEGER_WIDTH
    is_narrow = ellipsoid.widths < 1.01 * least  # A width that is at its limit stays there.
    pinned = is_narrow & domain.is_whole
    return replace(ellipsoid.with_axes(is_narrow, least), pinned=pinned & ~pinned.all())


def reshaped(step: Step) -> Ellipsoid:
    """Return the ellipsoid of the step's model, stretched so as to make that model rounder.

    Each principal direction is stretched by the inverse square root of its curvature, relative to
    the mean. A curvature too small to tell from the slope or its error is raised to a floor.
    """
    model, ellipsoid = step.model, step.model.ellipsoid
    moving = ~ellipsoid.pinned
    slope = 0 if step.blocked.any() else rms(model.gradient[moving])
    floor = settings.SLOPE_FLOOR * slope + settings.LEAST_CURVATURE * model.stderrs[moving].mean()
    mask = np.outer(moving, moving) if ellipsoid.may_rotate else moving
    values, directions = spectrum(model.hessian * mask)
    curvature = from_spectrum(np.hypot(values, floor), directions)
    # An input that presses against a bound rises across it by its slope, and so needs narrowing.
    slopes = ellipsoid.gradient_in_inputs(model.gradient) * ellipsoid.widths
    pressure = ellipsoid.separable_hessian(np.abs(slopes) * (step.blocked & moving))
    values, directions = spectrum(curvature + (pressure + model.extra_curvature))
    roots = np.sqrt(values.clip(floor))
    factors = np.sort(roots)[-moving.sum() :].mean() / roots
    stretched = ellipsoid.stretched(factors.clip(*settings.STRETCHES), directions)
    return stretched.with_axes(ellipsoid.pinned, settings.INTEGER_WIDTH)


def widening(step: Step, radius: float, residual_sd: float = 0, has_binary: bool = False) -> float:
    """Return the factor for the ellipsoid's size after a step of this radius.

    `residual_sd` is the surface's, in multiples of a typical change of the values. `has_binary`
    says that some stochastic constraint is on a probability.
    """
    growth, error = step.model.error_growth, step.error
    for_error = min(settings.ERROR_COVER * error, np.interp(growth, *settings.MOST_FOR_ERROR))
    to_hold_step = np.hypot(settings.STEP_COVER * radius, for_error)
    # Too wide an ellipsoid can pass over a narrow dip, and still fit well. So the better the
    # minimum is located, the more slowly it widens, and the more evidence of a bias can build up.
    for_precision = np.exp(settings.WIDENING_RATE * (settings.BREAK_EVEN - growth))
    for_precision = min(for_precision, 1 + settings.WIDENING_PER_ERROR * error)
    if step.margin_cost:
        # A constraint's value matters more than any slope, and width would bias it. A probability
        # soon flattens out, which its noise hides, so it gets a narrower ellipsoid still.
        enough = settings.SMALL_ERROR * (1 + has_binary)
        for_precision = min(for_precision, max(error / enough, settings.STRETCHES[0]) ** 0.5)
    # Rare costs may dwarf the other values, which rise as the square of the width.
    for_noise = (residual_sd / settings.LARGE_NOISE) ** 0.5 if growth < settings.BREAK_EVEN else 0
    return min(max(for_precision, to_hold_step, for_noise), settings.MOST_FACTOR)
