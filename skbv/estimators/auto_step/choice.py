"""The schedule, the sides and ``d`` at which one of the paper's estimators should do best.

All inputs share a schedule, and each has its own side and d. They minimize the sum over inputs of
the log risk. Where an input has several outputs, their risks count relative to each one's best.
"""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from skbv._typing import Array
from skbv.adaptive.evidence.posteriors import chunks
from skbv.adaptive.joint_runs.planner import JointPlanner
from skbv.adaptive.report import infer
from skbv.adaptive.state import State
from skbv.estimators.auto_step.risk import DEPTHS, NODES, Candidates
from skbv.estimators.auto_step.variants import Profile, profile_of, variants_of
from skbv.estimators.design import Design, Scheduler
from skbv.strategies import RandomDirections
from skbv.study.protocol import TooFewEvaluations

# Runs stay within this multiple of the pilot's widest step, since beyond it the bias is a guess.
_BEYOND_PILOT = 1.5
_WIDEST = 6.0  # They also stay within this many length scales.
# The widest joint run is one of these multiples of the pilot's widest.
_RADII = 2.0 ** np.arange(-5, 1.6, 1 / 3)
# Of the steps within this much of the best log risk, the widest is least exposed to rare jumps.
_NEARLY = 0.01
# This is added to the log risk of a design with a step below the least that is allowed.
_FORBIDDEN = 1e3
# Every row of a table weighs the same candidates, so they are cached. The keys are weak because a
# scheduler holds its estimator.
_known: WeakKeyDictionary[Scheduler, dict[tuple, Candidates]] = WeakKeyDictionary()


def choose_design(design: Design, pilot: State) -> Design:
    """Return `design` with the schedule, the sides and d that the pilot suggests."""
    pilot.grid.check_can_move()
    schedulers = design.scheduler, *design.alternatives
    variants = [variant for own in schedulers for variant in variants_of(own, design.n_runs)]
    if isinstance(design.strategy, RandomDirections):
        planner = JointPlanner(pilot, np.arange(pilot.setting.p))
        design, sides = _with_control_variates(design, pilot), planner.sides
        best, widest = _along_directions(design, pilot, variants, planner)
    else:
        best, sides, widest = _along_axes(design, pilot, variants, _possible_sides(pilot))
    design = replace(design, scheduler=variants[best], sides=sides)
    first, last = design.step_range()
    room = design.site.room(sides) / design.strategy.reach
    least = np.minimum(design.site.least_step / last, room / first)
    return replace(design, d=np.maximum(widest / first, least))


def _possible_sides(pilot: State) -> Array:
    """Return one or two rows of p sides: those preferred, and those that the lengths call for.

    A side on which the oracle has not worked is replaced by the safest.
    """
    grid, inputs = pilot.grid, np.arange(pilot.setting.p)
    _, by_length = grid.nearest(inputs, pilot.posteriors.length / 2)
    sides = np.array([grid.preferred_side, by_length])
    is_unsafe = (grid.safe[inputs, sides] == 0) & grid.safe.any(axis=1)
    safest = np.where(grid.safe[:, 1] >= grid.safe[:, -1], 1, -1)
    return np.unique(np.where(is_unsafe, safest, sides), axis=0)


def _along_axes(
    design: Design, pilot: State, variants: list[Scheduler], possible_sides: Array
) -> tuple[int, Array, Array]:
    """Return the best variant's index, and with it each input's best side and widest step."""
    posteriors, grid, inputs = pilot.posteriors, pilot.grid, np.arange(pilot.setting.p)
    tried = pilot.record.proven.max(axis=1)
    top = np.minimum(_WIDEST * posteriors.length, _BEYOND_PILOT * tried)
    top = np.where(tried, top, posteriors.length / 2)
    room = np.where(grid.safe.any(axis=1, keepdims=True), grid.safe, grid.limits)
    tops = np.maximum(np.minimum(top, room[inputs, possible_sides]), grid.least)
    # The risks are (rows of sides, p, variants, depths).
    risks = np.array(
        [_log_risks(design, pilot, variants, *own) for own in zip(possible_sides, tops)]
    )
    least = risks.min(axis=3)
    best = least.min(axis=0).sum(axis=0).argmin()
    chosen = least[..., best].argmin(axis=0), inputs
    depths = (risks <= least[..., None] + _NEARLY).argmax(axis=3)[(*chosen, best)]
    widest = (tops[chosen] * DEPTHS[depths]) ** (1 / pilot.setting.step_power)
    return best, possible_sides[chosen], widest


def _log_risks(
    design: Design, pilot: State, variants: list[Scheduler], sides: Array, top: Array
) -> Array:
    """Return the ``(p, variants, depths)`` log risks, where depth 1 is each input's `top` step.

    An input's is the log of its outputs' mean risk, each over its own least, plus their mean least
    log risk. It is 0 for an input that has no fit.
    """
    posteriors, slices = pilot.posteriors, pilot.posteriors.slices
    ratios = np.zeros((len(sides), len(variants), len(DEPTHS)))
    if not slices:
        return ratios
    # Outputs without noise would gain without end from tiny steps, at the noisy ones' cost.
    has_say = np.isfinite(slices.dof) | posteriors.is_exact[slices.direction]
    has_say &= ~pilot.directions.is_integer[slices.direction]
    offsets, is_first_order = np.zeros_like(ratios), design.strategy.first_order(sides)
    for is_one_sided in (False, True):
        own = np.flatnonzero(has_say & ((sides != 0)[slices.direction] == is_one_sided))
        order = 1 if is_one_sided or pilot.setting.is_direct else 2
        for chunk in chunks(pilot.record, slices.direction[own]):
            rows = own[chunk]
            i, contrasts = slices.direction[rows], posteriors.contrasts(rows)
            candidates = _candidates(
                design, variants, is_first_order[i[0]], order, pilot.setting.step_power
            )
            steps = np.outer(top[i] / contrasts.step_unit, NODES)
            nodes = pilot.directions.offsets(i[:, None], steps, sides[i, None])
            risks = candidates.log_risks(contrasts, posteriors.posterior.take(rows), nodes)
            narrowest = top[i, None, None] * candidates.steps[..., -1]
            risks += _FORBIDDEN * (narrowest < pilot.grid.least[i, None, None])
            least = risks.min(axis=(1, 2), keepdims=True)
            np.add.at(ratios, i, np.exp((risks - least).clip(max=500)))  # This cannot overflow.
            np.add.at(offsets, i, least)
    n_outputs = np.bincount(slices.direction, has_say, len(sides))[:, None, None].clip(1)
    return np.log(np.where(ratios, ratios / n_outputs, 1)) + offsets / n_outputs


def _candidates(
    design: Design, variants: list[Scheduler], first_order: bool, order: int, power: float
) -> Candidates:
    """Return the variants' candidates, with steps raised to the pilot's `power`."""
    known, key = _known.setdefault(design.scheduler, {}), (design.n_runs, first_order, order)
    if key not in known:
        profiles = (profile_of(variant, design.n_runs, first_order) for variant in variants)
        steps, *weights = map(np.array, zip(*profiles))
        known[key] = Candidates(Profile(steps**power, *weights), order)
    return known[key]


def _with_control_variates(design: Design, pilot: State) -> Design:
    """Return `design` with the pilot's mean and slopes, which take noise out of random directions.

    A slope that is below its standard error would add more noise than it takes out, and is 0.
    """
    try:
        seen = infer(pilot)
    except TooFewEvaluations:
        return replace(design, offset=pilot.record.centre.mean if pilot.record.centre else 0.0)
    slopes = np.where(np.abs(seen.value) > seen.stderr, seen.value, 0.0)
    return replace(design, offset=np.nan_to_num(seen.level), slopes=slopes)


def _along_directions(
    design: Design, pilot: State, variants: list[Scheduler], planner: JointPlanner
) -> tuple[int, Array]:
    """Return the best variant's index and each input's widest step, for random directions."""
    if pilot.setting.p == 1 or not planner.fits:
        best, _, widest = _along_axes(design, pilot, variants, planner.sides[None])
        widest = np.where(pilot.posteriors.is_fitted, widest, planner.reference)
        return best, planner.nominal(widest)
    risks = np.zeros((len(variants), len(_RADII)))
    for row, variant in zip(risks, variants):
        steps, weights, squares = profile_of(variant, design.n_runs, bool(planner.sides.any()))
        for fit in planner.fits:
            row += fit.log_risks(np.outer(_RADII, steps), weights, squares / planner.efficiency)
    risks[:, ~planner.allows(_RADII)] = np.inf
    best, radius = divmod(int(risks.argmin()), len(_RADII))
    return best, planner.nominal(planner.reference * _RADII[radius])
