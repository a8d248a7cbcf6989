"""Choose the steps and weights of a weighted sum of difference quotients, from a pilot's results.

The estimate of input i's derivative is ``sum(w[j] * quotient(d[i] * t[j]))`` over the runs j. The
weights w and the relative steps t form a *schedule*, which all inputs share. Each input has its own
factor d, and its own *side*: 0 if it steps both ways from x, 1 if only up, and -1 if only down.
With ``d="auto"``, a *pilot* has first spent some evaluations to fit a Bayesian model of the
function. `AutoStep` then calls `choose_design`, which picks the schedule, the sides and d with the
least *risk*: the mean squared error that this model predicts.

The candidate schedules are called *variants*. If runs move one input at a time, the candidates for
an input's widest step are fractions, called *depths*, of the widest that is allowed. Let R[o] be
the risk of that input's derivative of output o, and R*[o] its least value over the variants and
depths. The input's *log risk* is

    log(mean(R / R*)) + mean(log(R*)),

with the means taken over the outputs, so that their units do not affect the choice. For one output
this is log(R). The chosen variant minimizes the sum of the p inputs' log risks, each at that
input's best side and depth.

If runs move all inputs at once along random directions, the inputs' widest steps are one common
multiple, the *radius*, of the widest steps in the pilot's runs of that kind. The variant and the
radius minimize the log risk of a typical input, summed over the outputs.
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

# A run that moves one input stays within this multiple of the pilot's widest step in that input,
# since beyond it the bias is a guess. Runs along random directions are limited by `_RADII` instead.
_BEYOND_PILOT = 1.5
# A run that moves one input also stays within this many *length scales*. An input's length scale is
# the pilot's estimate of the distance over which the function bends.
_WIDEST = 6.0
# These are the candidate radii for random directions, from 1/32 to about 2.5.
_RADII = 2.0 ** np.arange(-5, 1.6, 1 / 3)
# Of the steps whose log risk is within this much of the best, the widest is taken, since rare jumps
# in the output disturb its quotient least.
_NEARLY = 0.01
# This penalty is added to the log risk of a candidate whose narrowest step is below the least
# allowed.
_FORBIDDEN = 1e3
# When derivatives are wanted at many points, each point compares the same candidates, so they are
# cached. The keys are weak references, since a scheduler would keep its estimator alive.
_known: WeakKeyDictionary[Scheduler, dict[tuple, Candidates]] = WeakKeyDictionary()


def choose_design(design: Design, pilot: State) -> Design:
    """Return `design` with the schedule, the sides and d that the pilot suggests.

    Where the best d would take the last step below the user's `min_step`, it is raised, as far as
    the bounds leave room for the first step.
    """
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
    """Return the candidate sides of the p inputs, as an array of one or two rows.

    One candidate is the side that the input prefers for a narrow step. The other is the side that
    it needs for a step of half its length scale, which may differ near a bound. If bounds or failed
    evaluations leave a candidate no safe step, the input goes up or down, whichever has the wider
    one.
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
    """Return the best variant's index, and each input's best side and widest step under it.

    This is for runs that move one input at a time. `possible_sides` has a row of p sides for each
    candidate.
    """
    posteriors, grid, inputs = pilot.posteriors, pilot.grid, np.arange(pilot.setting.p)
    # Find each input's widest allowed step on each candidate side. An input for which the pilot has
    # no successful step is allowed half of its length scale.
    tried = pilot.record.proven.max(axis=1)
    top = np.minimum(_WIDEST * posteriors.length, _BEYOND_PILOT * tried)
    top = np.where(tried, top, posteriors.length / 2)
    room = np.where(grid.safe.any(axis=1, keepdims=True), grid.safe, grid.limits)
    tops = np.maximum(np.minimum(top, room[inputs, possible_sides]), grid.least)
    # The log risks have the shape (candidate sides, p, variants, depths).
    risks = np.array(
        [_log_risks(design, pilot, variants, *own) for own in zip(possible_sides, tops)]
    )
    least = risks.min(axis=3)
    best = least.min(axis=0).sum(axis=0).argmin()
    chosen = least[..., best].argmin(axis=0), inputs
    depths = (risks <= least[..., None] + _NEARLY).argmax(axis=3)[(*chosen, best)]
    # For a `Direct` oracle, the pilot's model measures steps as ``delta ** step_power``.
    widest = (tops[chosen] * DEPTHS[depths]) ** (1 / pilot.setting.step_power)
    return best, possible_sides[chosen], widest


def _log_risks(
    design: Design, pilot: State, variants: list[Scheduler], sides: Array, top: Array
) -> Array:
    """Return the ``(p, variants, depths)`` log risks that the module's docstring defines.

    `sides` and `top` hold each input's side and its widest allowed step, of which the depths are
    fractions. The log risk is 0 for an integer input, and for one that the pilot has not fitted.
    """
    posteriors, slices = pilot.posteriors, pilot.posteriors.slices
    ratios = np.zeros((len(sides), len(variants), len(DEPTHS)))
    if not slices:
        return ratios
    # A slice is one output along one input. An output without noise counts only if none of that
    # input's outputs has noise. Otherwise it would pull the step towards 0, at the cost of the
    # noisy outputs.
    is_counted = np.isfinite(slices.dof) | posteriors.is_exact[slices.direction]
    is_counted &= ~pilot.directions.is_integer[slices.direction]
    offsets, is_first_order = np.zeros_like(ratios), design.strategy.first_order(sides)
    for is_one_sided in (False, True):
        own = np.flatnonzero(is_counted & ((sides != 0)[slices.direction] == is_one_sided))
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
            # The clip keeps the exponential from overflowing.
            np.add.at(ratios, i, np.exp((risks - least).clip(max=500)))
            np.add.at(offsets, i, least)
    n_outputs = np.bincount(slices.direction, is_counted, len(sides))[:, None, None].clip(1)
    return np.log(np.where(ratios, ratios / n_outputs, 1)) + offsets / n_outputs


def _candidates(
    design: Design, variants: list[Scheduler], first_order: bool, order: int, power: float
) -> Candidates:
    """Return the `Candidates` that predict the risks of these variants at every depth.

    `first_order` selects the schedules of inputs that step one way. The steps are raised to
    `power`, which puts them on the scale of the pilot's model, and the bias is of this `order` in
    the result.
    """
    known, key = _known.setdefault(design.scheduler, {}), (design.n_runs, first_order, order)
    if key not in known:
        profiles = (profile_of(variant, design.n_runs, first_order) for variant in variants)
        steps, *weights = map(np.array, zip(*profiles))
        known[key] = Candidates(Profile(steps**power, *weights), order)
    return known[key]


def _with_control_variates(design: Design, pilot: State) -> Design:
    """Return `design` with the pilot's estimates of the mean and the slopes, as control variates.

    Along a random direction, the other inputs' slopes add to the noise in each input's quotient,
    and with one evaluation a run so does the mean. Subtracting estimates of them removes much of
    that noise. A slope that is smaller than its standard error would add more than it removes, so
    it is set to 0.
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
    """Return the best variant's index and each input's widest step, for random directions.

    The steps are values of the strategy's own step parameter. With one input, or with no fit from
    which to predict the risk of moving all inputs, the choice is made as if they moved one at a
    time.
    """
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
