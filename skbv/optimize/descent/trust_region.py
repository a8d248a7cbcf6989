"""The region that the optimizer samples next, and the rules that adapt its shape and size.

The region is the ellipsoid ``x + M z`` around a centre x, where M is a matrix and a typical z has
entries of size 1. The *radius* of a move is the root mean square of its z, and the *width* of an
input is its root mean square move. After each step, `reshaped` gives the next shape, `widening`
gives a factor for the size, and `confined` applies the limits on each width.

With H the objective's Hessian in the inputs and I the identity, the shape heads for
``M' H M = constant * I``, in which the objective rises alike in all directions.

The standard error of a fitted slope is proportional to ``sqrt(variance) / radius``, where the
variance is that of the residuals at that radius. If it grows as ``radius**growth``, widening makes
the slope more precise as long as the *growth* is below 2. So the size changes by a factor of
about::

    exp(WIDENING_RATE * (2 - growth))

but the region is kept wide enough to hold part of the last step, and that step's error. `widening`
has the further limits on this factor.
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
    """Where the next round of evaluations samples, its size, and the limits on the next step."""

    x: Array
    ellipsoid: Ellipsoid
    size: float  # the number of evaluations in the round
    least_size: float
    # The step to x is rejected if all values at x exceed a ceiling. There is one for the objective,
    # and one for the violation of each stochastic constraint.
    ceilings: Sequence[float] = ()
    most_radius: float = np.inf  # the largest radius of the step from x
    is_converged: bool = False  # Nothing is left to gain nearby, so the round only checks x.
    # At least this share of the round should repeat x. It is set where the outputs' means at x
    # matter as well as their slopes.
    centre_share: float = 0.0
    n_confirming: float = 0.0  # the number of repeats that would show that x meets the constraints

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
    """Return the ellipsoid at x with each width brought within its limits.

    A width must be narrow enough for the bounds and for the largest allowed move, and wide enough
    to survive rounding to floats or integers. An integer input that is at its least width is marked
    as `pinned`, unless all the inputs are.
    """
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
    """Return the ellipsoid of the step's model, stretched so as to make its contours rounder.

    Each eigenvector of the Hessian is stretched in proportion to the inverse square root of its
    curvature, within the factors ``settings.STRETCHES``. A curvature that is too small to tell from
    the slope or its error is raised to a floor. Integer inputs at their least width stay as they
    are.
    """
    model, ellipsoid = step.model, step.model.ellipsoid
    moving = ~ellipsoid.pinned
    slope = 0 if step.blocked.any() else rms(model.gradient[moving])
    floor = settings.SLOPE_FLOOR * slope + settings.LEAST_CURVATURE * model.stderrs[moving].mean()
    mask = np.outer(moving, moving) if ellipsoid.may_rotate else moving
    values, directions = spectrum(model.hessian * mask)
    curvature = from_spectrum(np.hypot(values, floor), directions)
    # Where an input presses against a bound, the objective rises away from the bound by its slope.
    # That slope is counted as a curvature, so that the ellipsoid narrows along the input.
    slopes = ellipsoid.gradient_in_inputs(model.gradient) * ellipsoid.widths
    pressure = ellipsoid.separable_hessian(np.abs(slopes) * (step.blocked & moving))
    values, directions = spectrum(curvature + (pressure + model.extra_curvature))
    roots = np.sqrt(values.clip(floor))
    factors = np.sort(roots)[-moving.sum() :].mean() / roots
    stretched = ellipsoid.stretched(factors.clip(*settings.STRETCHES), directions)
    return stretched.with_axes(ellipsoid.pinned, settings.INTEGER_WIDTH)


def widening(step: Step, radius: float, residual_sd: float = 0, has_binary: bool = False) -> float:
    """Return the factor by which to scale the whole ellipsoid after a step of this radius.

    It is the largest of three factors, up to ``settings.MOST_FACTOR``: one makes the slope more
    precise, one holds the step and its error, and one responds to very large noise.

    `residual_sd` is the residual standard deviation of the objective's fit, in multiples of a
    typical change of the values. `has_binary` says that some stochastic constraint is on a
    probability.
    """
    growth, error = step.model.error_growth, step.error
    for_error = min(settings.ERROR_COVER * error, np.interp(growth, *settings.MOST_FOR_ERROR))
    to_hold_step = np.hypot(settings.STEP_COVER * radius, for_error)
    # Too wide an ellipsoid can pass over a narrow dip, and still fit well. So the better the
    # minimum is located, the more slowly it widens, and the more evidence of a bias can build up.
    for_precision = np.exp(settings.WIDENING_RATE * (settings.BREAK_EVEN - growth))
    for_precision = min(for_precision, 1 + settings.WIDENING_PER_ERROR * error)
    if step.margin_cost:
        # A stochastic constraint binds. Its value matters more than any slope, and a wide ellipsoid
        # would bias that value. A probability soon flattens out, which its noise hides, so it gets
        # a narrower ellipsoid still.
        enough = settings.SMALL_ERROR * (1 + has_binary)
        for_precision = min(for_precision, max(error / enough, settings.STRETCHES[0]) ** 0.5)
    # The noise of rare large costs may dwarf the changes of the ordinary values. Those changes grow
    # as the square of the width, hence the square root.
    for_noise = (residual_sd / settings.LARGE_NOISE) ** 0.5 if growth < settings.BREAK_EVEN else 0
    return min(max(for_precision, to_hold_step, for_noise), settings.MOST_FACTOR)
