"""Choose which way each input steps so that it stays within its bounds, if the user has given d.

The steps of an estimator's runs are the factor d times those of a schedule, and the first is the
widest. An input's *side* is 0 if it steps both ways, 1 if only up and -1 if only down. It is ±2 for
the one-sided formula with three points, x, x + h and x + 2h. `WeightedEstimator` sets the sides
with `within_bounds`, and `check_room` then refuses a d that still does not fit.

An input whose widest step would cross a bound turns to the side with more room. That raises the
bias of a central difference from second order in the step to first. So central differences take
three points instead, which keep the second order, if there is room and budget for them.
"""

import decimal
from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.estimators.design import Design
from skbv.strategies import Central

# The largest d that fits is rounded down for messages, so that the printed value fits too.
_ROUND_DOWN = decimal.Context(prec=4, rounding=decimal.ROUND_DOWN)
_OUT_OF_BOUNDS = (
    "d={d:g} would step {name} = {x:g} outside its bounds ({low:g}, {high:g}) whichever way it "
    "went. The largest d that fits is {largest:.4g}. Use that, or d='auto'."
)
_ABOVE_MAX_STEP = (
    "d={d:g} would move {name} further than max_step allows. The largest d that fits is "
    "{largest:.4g}. Use that, or d='auto'."
)
_BELOW_MIN_STEP = (
    "d={d:g} gives {name} a step of {step:.3g}, below min_step={min_step:g}. Raise d, or use "
    "d='auto'."
)


def sides_at(design: Design, x: Array, budget: int, run_size: int) -> Array:
    """Return the ``(m, p)`` sides of p inputs at each of the m points `x`.

    `budget` is the number of evaluations for one point, and `run_size` the number in a run without
    three points. An input that is NaN keeps the strategy's side.
    """
    site, strategy = replace(design.site, x=x), design.strategy
    roomier = np.where(site.high - x >= x - site.low, 1, -1)
    max_step = np.inf if site.max_step is None else site.max_step
    # For a Hessian or random directions, one input that steps one way changes the schedule of all
    # the inputs.
    are_tied = strategy.first_order(np.eye(1, x.shape[1], dtype=int)[0]).all()

    def is_cramped(sides: Array, n_runs: int) -> Array:
        """Return which inputs lack the room for their widest step to these sides."""
        is_one_sided, is_long = np.abs(sides) == 1, np.abs(sides) == 2
        if are_tied:
            is_one_sided = is_one_sided.any(axis=1, keepdims=True)
        widest: Array | float = design.scheduler(n_runs, False).widest
        if is_one_sided.any():
            widest = np.where(is_one_sided, design.scheduler(n_runs, True).widest, widest)
        # Three points reach twice as far, which `max_step` may not allow.
        room = np.where(is_long, np.minimum(site.room(sides), max_step) / 2, site.room(sides))
        return ~site.is_whole & (design.d * widest * strategy.reach > room * (1 + 1e-12))

    sides = np.full(x.shape, strategy.side)
    sides = np.where(site.room(sides) <= 0, roomier, sides)
    cramped = is_cramped(sides, design.n_runs)
    turned = np.where(cramped, roomier, sides)
    if are_tied:
        turned = np.where(is_cramped(turned, design.n_runs), roomier, turned)
    # Three points take one more evaluation a run, and fewer runs may take wider steps.
    if cramped.any() and type(strategy) is Central and (n_fewer := budget // (run_size + 1)):
        longer = np.where(is_cramped(sides, n_fewer), 2 * roomier, sides)
        longer = np.where(is_cramped(longer, n_fewer), roomier, longer)
        takes_three = (cramped & (np.abs(longer) == 2)).any(axis=1, keepdims=True)
        return np.where(takes_three, longer, turned)
    return turned


def within_bounds(design: Design, budget: int) -> Design:
    """Return `design` with its sides adapted to the bounds, and its runs to the budget."""
    (sides,) = sides_at(design, design.site.x[None], budget, design.run_size)
    turned = replace(design, sides=sides)
    return replace(turned, n_runs=budget // turned.run_size)


def check_room(design: Design) -> None:
    """Refuse a d whose steps would pass a bound, `max_step` or `min_step`."""
    site, d, (widest, narrowest) = design.site, design.d, design.step_range()
    room, max_step = site.room(design.sides), np.inf if site.max_step is None else site.max_step
    reach = widest * design.strategy.reach
    furthest = reach * np.abs(design.sides).clip(1)
    largest_d = np.minimum(room, max_step) / furthest
    # A step may be below min_step if the bounds have no room for a wider one.
    has_room = d * reach <= room * (1 - 1e-9)
    faults = {
        _OUT_OF_BOUNDS: d * furthest > room * (1 + 1e-12),
        _ABOVE_MAX_STEP: d > largest_d * (1 + 1e-12),
        _BELOW_MIN_STEP: has_room & (d * narrowest < site.least_step * (1 - 1e-9)),
    }
    for message, is_faulty in faults.items():
        if len(inputs := np.flatnonzero(is_faulty & ~site.is_whole)):
            i = inputs[largest_d[inputs].argmin()]
            raise ValueError(
                message.format(
                    name=site.names[i],
                    x=site.x[i],
                    low=site.low[i],
                    high=site.high[i],
                    d=d[i],
                    step=d[i] * narrowest[i],
                    min_step=site.least_step[i],
                    largest=float(_ROUND_DOWN.create_decimal(largest_d[i] * (1 + 1e-13))),
                )
            )
