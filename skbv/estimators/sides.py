"""Which way each input steps with a numeric d, given the room that its bounds leave."""

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.estimators.design import Design
from skbv.strategies import Central


def sides_at(design: Design, x: Array, budget: int, run_size: int) -> Array:
    """Return the ``(m, p)`` sides of the steps at the points `x`, in place of the design's own.

    0 is two-sided, ±1 is one-sided, and ±2 is the one-sided three-point formula. A run takes
    `run_size` evaluations. An input that is NaN keeps the strategy's side.

    An input whose steps would cross a bound turns to its roomier side. Central differences keep
    their order there by three points, if there is room for those and the budget allows a run.
    """
    site, strategy = design.site, design.strategy
    up, down = site.high - x, x - site.low
    rows = replace(site, x=x)
    sides = np.full(x.shape, strategy.side)
    sides = np.where(rows.room(sides) <= 0, np.where(up > 0, 1, -1), sides)
    max_step = np.inf if site.max_step is None else site.max_step
    roomier = np.where(up >= down, 1, -1)
    # In some strategies one input's side sets the schedule of all.
    are_tied = strategy.first_order(np.eye(1, x.shape[1], dtype=int)[0]).all()

    def is_cramped(sides: Array, n_runs: Array | int) -> Array:
        first_order = np.abs(sides) == 1
        first_order = first_order.any(axis=1, keepdims=True) if are_tied else first_order
        widest = np.zeros(x.shape)
        for n in np.unique(n_runs).tolist():
            for flag in np.unique(first_order).tolist():
                widest[np.broadcast_to((n_runs == n) & (first_order == flag), x.shape)] = (
                    design.scheduler(n, flag).widest
                )
        reach = design.d * widest * strategy.reach * np.abs(sides).clip(1)
        # Three points reach twice as far, which `max_step` may not allow.
        room = np.where(
            np.abs(sides) == 2, np.minimum(rows.room(sides), max_step), rows.room(sides)
        )
        return np.asarray(~site.is_whole & (reach > room * (1 + 1e-12)))

    cramped, n_runs = is_cramped(sides, design.n_runs), np.full((len(x), 1), design.n_runs)
    if not cramped.any():
        return sides
    if type(strategy) is Central and (fewer := budget // (run_size + 1)):
        # Three points take one more evaluation a run, and fewer runs may take wider steps.
        turned = is_cramped(sides, fewer)
        longer = np.where(turned, 2 * roomier, sides)
        longer = np.where(is_cramped(longer, fewer), roomier, longer)
        takes_three = (cramped & (np.abs(longer) == 2)).any(axis=1, keepdims=True)
        sides, n_runs = np.where(takes_three, longer, sides), np.where(takes_three, fewer, n_runs)
    for _ in range(1 + are_tied):
        sides = np.where(is_cramped(sides, n_runs), roomier, sides)
    return sides


def within_bounds(design: Design, budget: int) -> Design:
    """Return `design` with its sides adapted to the bounds, and its runs to the budget."""
    turned = replace(
        design, sides=sides_at(design, design.site.x[None], budget, design.run_size)[0]
    )
    return replace(turned, n_runs=budget // turned.run_size)
