"""The schedule, the sides and ``d`` at which one of the paper's estimators should do best.

All inputs share a schedule, and each has its own side and d. They minimize the sum over inputs of
the log risk. Where an input has several outputs, their risks count relative to each one's best.
"""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from skbv._typing import Array
from skbv.adaptive.joint_runs.round import joint_fits, joint_planner
from skbv.adaptive.posteriors import chunks
from skbv.adaptive.report import infer
from skbv.adaptive.state import State
from skbv.estimators.auto_step.risk import DEPTHS, NODES, Candidates, Profile
from skbv.estimators.auto_step.variants import profile_of, variants_of
from skbv.estimators.design import Design, Scheduler
from skbv.strategies import RandomDirections
from skbv.study.protocol import TooFewEvaluations

# Runs stay within this multiple of the pilot's widest step, since beyond it the bias is a guess.
_BEYOND_PILOT = 1.5
_WIDEST = 6.0  # They also stay within this many lengths.
# The widest joint run is one of these multiples of the pilot's widest.
_RADII = 2.0 ** np.arange(-5, 1.6, 1 / 3)
# Of the steps within this much of the best log MSE, the widest is least exposed to rare jumps.
_NEARLY = 0.01
# Every row of a table weighs the same candidates, so they are cached. The keys are weak because a
# scheduler holds its estimator.
_known: WeakKeyDictionary[Scheduler, dict[tuple, Candidates]] = WeakKeyDictionary()


def choose_design(design: Design, pilot: State) -> Design:
    """Return `design` with the schedule, the sides and d that the pilot suggests."""
    pilot.grid.check_can_move()
    orders = design.scheduler, *design.alternatives
    variants = tuple(variant for own in orders for variant in variants_of(own, design.n_runs))
    if isinstance(design.strategy, RandomDirections):
        design, best, widest = _along_directions(design, pilot, variants)
    else:
        sides = np.unique(_sides(pilot), axis=0)
        options = [_along_axes(design, pilot, variants, own) for own in sides]
        risks, steps = (np.array(part) for part in zip(*options))
        best = int(risks.min(axis=0).sum(axis=0).argmin())
        chosen = risks[..., best].argmin(axis=0), np.arange(len(design.d))
        design = replace(design, sides=sides[chosen])
        widest = steps[..., best][chosen]
    design = replace(design, scheduler=variants[best])
    first, last = design.step_range()
    room = design.site.room(design.sides) / design.strategy.reach
    least = np.minimum(design.site.least_step / last, room / first)
    return replace(design, d=np.maximum(widest / first, least))


def _sides(pilot: State) -> Array:
    """Return ``(2, p)`` candidates: the preferred sides, and those that the lengths call for.

    A side on which the oracle has not worked is replaced by the safest.
    """
    grid, directions = pilot.grid, np.arange(pilot.setting.p)
    sides = np.array(
        [grid.preferred_side, grid.nearest(directions, pilot.posteriors.length / 2)[1]]
    )
    safest = np.where(grid.safe[:, 1] >= grid.safe[:, -1], 1, -1)
    return np.where((grid.safe[directions, sides] > 0) | ~grid.safe.any(axis=1), sides, safest)


def _along_axes(
    design: Design, pilot: State, variants: tuple[Scheduler, ...], sides: Array
) -> tuple[Array, Array]:
    """Return the ``(p, variants)`` expected log MSE at the best widest step, and that step."""
    posteriors, grid, directions = pilot.posteriors, pilot.grid, np.arange(len(sides))
    power, tried = pilot.setting.step_power, pilot.record.proven.max(axis=1)
    top = np.minimum(_WIDEST * posteriors.length, _BEYOND_PILOT * tried)
    top = np.where(tried > 0, top, posteriors.length / 2)
    room = np.where(grid.safe.any(axis=1, keepdims=True), grid.safe, grid.limits)[directions, sides]
    top = np.maximum(np.minimum(top, room), grid.least)
    regret = np.zeros((len(sides), len(variants), len(DEPTHS)))
    least = np.zeros(len(sides))
    if slices := posteriors.slices:
        # Outputs without noise would gain without end from tiny steps, at the noisy ones' cost.
        has_say = np.isfinite(slices.dof) | posteriors.is_exact[slices.direction]
        has_say &= ~pilot.directions.is_integer[slices.direction]
        shares = 1 / np.bincount(slices.direction, has_say).clip(1)
        is_first_order = design.strategy.first_order(sides)
        for is_one_sided in (False, True):
            own = np.flatnonzero(has_say & ((sides != 0)[slices.direction] == is_one_sided))
            for rows in (own[chunk] for chunk in chunks(pilot.record, slices.direction[own])):
                direction, contrasts = slices.direction[rows], posteriors.contrasts(rows)
                order = 1 if is_one_sided or pilot.setting.is_direct else 2
                first_order = bool(is_first_order[direction[0]])
                candidates = _candidates(variants, design.n_runs, first_order, order, power)
                steps = (top[direction] / contrasts.step_unit)[:, None] * NODES
                nodes = pilot.directions.offsets(direction[:, None], steps, sides[direction, None])
                risks = candidates.log_risks(contrasts, posteriors.posterior.take(rows), nodes)
                narrowest = candidates.profiles.steps[:, -1:] * DEPTHS * top[direction, None, None]
                risks += 1e3 * (narrowest < grid.least[direction, None, None])
                lowest = risks.min(axis=(1, 2))
                excess = np.exp((risks - lowest[:, None, None]).clip(max=500))
                np.add.at(regret, direction, excess * shares[direction, None, None])
                np.add.at(least, direction, lowest * shares[direction])
    risks = np.log(regret + ~regret.any(axis=(1, 2), keepdims=True)) + least[:, None, None]
    depths = (risks <= risks.min(axis=2, keepdims=True) + _NEARLY).argmax(axis=2)
    return risks.min(axis=2), (top[:, None] * DEPTHS[depths]) ** (1 / power)


def _candidates(
    variants: tuple[Scheduler, ...], n_runs: int, first_order: bool, order: int, power: float
) -> Candidates:
    key = n_runs, first_order, order, power
    if key not in (known := _known.setdefault(variants[-1], {})):
        steps, *weights = map(
            np.array, zip(*(profile_of(v, n_runs, first_order) for v in variants))
        )
        known[key] = Candidates(Profile(steps**power, *weights), order)
    return known[key]


def _along_directions(
    design: Design, pilot: State, variants: tuple[Scheduler, ...]
) -> tuple[Design, int, Array]:
    """Return the design, the best variant and its widest steps, for random directions.

    The design gets the pilot's slopes and mean, which take noise out of the runs.
    """
    inputs = np.arange(len(design.d))
    planner = joint_planner(pilot, inputs)
    design = replace(design, sides=planner.sides)
    try:
        seen = infer(pilot)
        slopes = np.nan_to_num(seen.value * (seen.value**2 > seen.stderr**2))
        design = replace(design, offset=np.nan_to_num(seen.level), slopes=slopes)
    except TooFewEvaluations:
        design = replace(design, offset=pilot.record.centre.mean if pilot.record.centre else 0.0)
    if len(inputs) == 1 or not (fits := joint_fits(pilot, inputs, planner).values()):
        risks, steps = _along_axes(design, pilot, variants, planner.sides)
        best = int(risks.sum(axis=0).argmin())
        widest = np.where(pilot.posteriors.is_fitted, steps[:, best], planner.reference)
        return design, best, planner.nominal(widest)
    risks = np.zeros((len(variants), len(_RADII)))
    for row, variant in zip(risks, variants):
        steps, weights, squares = profile_of(variant, design.n_runs, bool(planner.sides.any()))
        for fit in fits:
            row += fit.log_risks(_RADII[:, None] * steps, weights, squares / planner.efficiency)
    risks[:, ~planner.allows(_RADII)] = np.inf
    best, radius = divmod(int(risks.argmin()), len(_RADII))
    return design, best, planner.nominal(planner.reference * _RADII[radius])
