"""Choose the steps at which a noise-free function is evaluated, until its quotients converge.

`climb` takes directions through x and returns the derivative along each, as `Findings`. Its steps
form a geometric sequence, the *ladder*, and a *rung* is one step with its two evaluations. After
each round, `convergence` extrapolates from every pair of neighbouring rungs and picks the best
pair.

A direction starts with two narrow rungs. It goes *down*, to narrower steps, while the narrowest two
disagree by more than rounding. It then goes *up* to the share `LADDER.near` of the input's size, to
see whether the function is a staircase, such as a rounded output. It goes further up while the
widest pair is the best and is not yet precise, or while the function is constant to one side. It
stops as soon as an evaluation fails.

Shapes are written with k outputs and n directions. A *rise* is ``f(x + t) - f(x)``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.ladder.convergence import Convergence
from skbv.adaptive.ladder.directions import Directions, Work, differ
from skbv.adaptive.settings import LADDER
from skbv.stats.limits import EPS


class Findings(NamedTuple):
    """What the rungs say of k outputs along n directions. Arrays are ``(k, n)`` by default."""

    value: Array  # the derivative
    error: Array
    noise: Array  # the part of the error that is due to rounding and to the grain
    grain: Array  # the scatter of the values that lost digits cause
    is_trend: Array  # The value is the trend of a staircase with very fine steps.
    is_settled: Array  # The value is final, unless `jumps` later finds a staircase.
    is_flat: Array  # The function is constant near x.
    tread: Array  # on a staircase, the step at which to start looking for its trend
    steps: Array  # (2, k, n), the two steps of the chosen pair of rungs
    quotients: Array  # (2, k, n), the difference quotients at those steps
    parabola: Array  # (2, k, n), the slope and the curvature close to x
    ends: Array  # (2, k, n), the nearest offsets above and below x that miss the parabola, or NaN
    end_rises: Array  # (2, k, n), the rises at those offsets
    top_offsets: Array  # (2, n), the offsets of the widest rung
    top_rises: Array  # (2, k, n), the rises at those offsets

    @classmethod
    def none(cls, k: int, n: int) -> Findings:
        """Return the findings of directions that have no rungs."""
        value, error, noise, grain, tread = np.full((5, k, n), np.nan)
        is_trend, is_settled, is_flat = np.zeros((3, k, n), bool)
        steps, quotients, parabola, ends, end_rises, top_rises = np.full((6, 2, k, n), np.nan)
        return cls(
            value, error, noise, grain, is_trend, is_settled, is_flat, tread,
            steps, quotients, parabola, ends, end_rises, np.full((2, n), np.nan), top_rises,
        )  # fmt: skip

    def put(self, which: Array, others: Findings) -> None:
        """Overwrite the findings of the directions `which` with `others`, in place."""
        for ours, part in zip(self, others):
            ours[..., which] = part


def climb(
    directions: Directions, degree: int, is_noisy: Array, *, is_known_smooth: bool
) -> Work[Findings]:
    """Add rungs along each direction until it needs no more, and return the findings.

    `degree` is 1 for slopes and 2 for second derivatives. `is_noisy` has an entry for each row of
    x, which is set in place if a repeated rung gives other values. `is_known_smooth` says that a
    pilot at other rows has already chosen steps. Less precision is then asked for, and a direction
    that has reached it does not go up to look for a staircase.
    """
    findings = Findings.none(*directions.at_x.shape)
    # The first two rungs are placed so that one more round upwards arrives at the share `near`.
    first = LADDER.near * directions.size / LADDER.ratio ** (1 + LADDER.rungs_at_once)
    first = np.maximum(first, directions.least)
    active = np.flatnonzero(first * LADDER.ratio <= directions.widest)
    directions, steps = directions.take(active), first[active] * [[1], [LADDER.ratio]]
    offsets, rises = np.empty((0, 2, len(active))), np.empty((0, 2, *directions.at_x.shape))
    clean = LADDER.piloted if is_known_smooth else LADDER.clean
    while len(active):
        new = directions.stencils(steps)
        new_rises = yield from directions.rises(new)
        offsets, rises = _in_order(np.vstack([offsets, new]), np.vstack([rises, new_rises]))
        found = Convergence(directions, offsets, rises, degree, clean)
        if len(offsets) == 2 and (is_unresolved := found.is_unresolved.any(axis=0)).any():
            # The evaluations at x may have been equal by luck. So before going down, the narrowest
            # rung is repeated to make sure that the disagreement is not noise.
            again = yield from directions.rises(np.where(is_unresolved, offsets[0], np.nan))
            at_x = directions.at_x
            differs = differ(at_x + again, at_x + rises[0], np.abs(at_x) + np.abs(again))
            is_noisy[directions.row[differs.any(axis=(0, 1))]] = True
        steps = _next_steps(found, degree, is_known_smooth)
        goes_on = ~np.isnan(steps[0])
        if not goes_on.all():
            own = _findings(found, degree)
            findings.put(active, own)  # Those that go on are written again later.
            active, directions = active[goes_on], directions.take(goes_on)
            steps, offsets, rises = (part[..., goes_on] for part in (steps, offsets, rises))
    return findings


def integer_differences(directions: Directions, degree: int) -> Work[Findings]:
    """Return the quotients at a step of 1, which for integer inputs are the estimand.

    They are central if there is room on both sides, and otherwise on the side with more room.
    """
    is_central = np.minimum(directions.above, directions.below) >= 1
    side = np.sign(directions.above - directions.below)
    offsets = np.where(is_central, [[1.0], [-1.0]], side * [[degree], [1.0]])
    offsets[:, directions.widest < np.abs(offsets[0])] = np.nan
    rises = yield from directions.rises(offsets)
    secants = rises / offsets[:, None]
    value = secants.mean(axis=0) if degree == 1 else 2 * (secants[0] - secants[1])
    value /= 1 if degree == 1 else offsets[0] - offsets[1]
    error = 4.0 ** (degree - 1) * EPS * (directions.magnitude + np.abs(rises).max(axis=0))
    return Findings.none(*value.shape)._replace(
        value=value,
        error=error,
        noise=error,
        grain=np.zeros_like(value),
        is_settled=np.isfinite(value),
        steps=np.ones_like(rises),
        quotients=np.array([value, value]),
        top_offsets=offsets,
        top_rises=rises,
    )


def _in_order(offsets: Array, rises: Array) -> tuple[Array, Array]:
    """Sort each direction's rungs from the narrowest, and drop padding that no direction needs."""
    steps = np.nan_to_num(np.abs(offsets[:, :1]), nan=np.inf)
    if (steps[1:] < steps[:-1]).any():
        order = steps.argsort(axis=0)
        offsets = np.take_along_axis(offsets, order, axis=0)
        rises = np.take_along_axis(rises, order[:, None], axis=0)
    n_used = max(np.isfinite(steps).sum(axis=0).max(), 2)
    return offsets[:n_used], rises[:n_used]


def _next_steps(found: Convergence, degree: int, is_known_smooth: bool) -> Array:
    """Return the ``(rungs_at_once, n)`` next steps, padded with NaN.

    A direction that needs both narrower and wider steps gets the narrower ones first.
    """
    directions, rungs = found.directions, np.arange(1, LADDER.rungs_at_once + 1)[:, None]
    bottom, top = found.steps[0, 0], np.fmax.reduce(found.steps[:, 0], axis=0)
    down = np.maximum(bottom / LADDER.ratio**rungs, directions.least)
    is_new = LADDER.least_ratio * down < np.vstack([bottom, down[:-1]])
    # Most directions need only a rung or two more, so a round at most doubles the number of rungs.
    down[~is_new | (rungs > found.n_rungs)] = np.nan
    goes_down = found.is_unresolved.any(axis=0) & ~np.isnan(down[0])

    is_precise = found.error < LADDER.precise[degree - 1] * np.abs(found.value)
    is_unsurveyed = top < LADDER.near * directions.size / LADDER.least_ratio
    if is_known_smooth:
        is_unsurveyed &= (found.error >= LADDER.piloted * np.abs(found.value)).any(axis=0)
        is_precise = found.error < LADDER.piloted * np.abs(found.value)
    goes_up = is_unsurveyed | (found.is_widest & ~is_precise).any(axis=0)
    if degree == 1 and found.is_flat.any():
        goes_up |= found.has_open_tread.any(axis=0)
        # Equal values need no extrapolation, so a flat direction skips rungs on its way up.
        is_first = found.is_flat.all(axis=0) & (found.n_rungs == 2)
        rungs = np.where(is_first, np.array(LADDER.rungs_if_flat)[:, None], rungs)
    up = np.minimum(top * LADDER.ratio**rungs, directions.widest)
    up[up < LADDER.least_ratio * np.vstack([top, up[:-1]])] = np.nan
    steps = np.where(goes_down, down, np.where(goes_up, up, np.nan))
    return np.where(found.has_failed, np.nan, steps)


def _findings(found: Convergence, degree: int) -> Findings:
    """Return the `Findings` from the rungs so far."""
    has_converged, is_flat = found.has_converged, found.is_flat
    ends, end_rises = found.departures()
    nearest = np.fmin(*np.abs(ends))
    # A flat direction that a failure or the budget has cut short may be one flat piece of a
    # staircase, so its slope of 0 is not final.
    is_settled = has_converged & ~(is_flat & found.has_failed)
    # If the function is a staircase, the search for its trend should start one rung below the
    # nearest point that misses the parabola. Without convergence, the only evidence of a staircase
    # is equal values near x, or jumps at every scale, in which case it starts at the narrowest
    # rung.
    tread = np.where(found.is_rough | (found.grain > 0) & found.is_trend, found.steps[0], np.nan)
    tread = np.where((has_converged | is_flat) & ~np.isnan(nearest), nearest / LADDER.ratio, tread)
    # A piecewise linear function is to a second derivative what a staircase is to a slope.
    if degree == 2:
        is_kinked = (first := found.first_kinks) > 0
        is_settled, tread = is_settled & ~is_kinked, np.where(is_kinked, first, tread)
    pair, top = found.best + np.array([[[0]], [[1]]]), found.n_rungs[None, None] - 1
    return Findings(
        value=found.value,
        error=found.error,
        noise=found.noise,
        grain=found.grain,
        is_trend=found.is_trend,
        is_settled=is_settled,
        is_flat=is_flat,
        tread=tread,
        steps=np.take_along_axis(found.steps, pair, axis=0),
        quotients=np.take_along_axis(found.quotients, pair, axis=0),
        parabola=found.parabola,
        ends=ends,
        end_rises=end_rises,
        top_offsets=np.take_along_axis(found.offsets, top, axis=0)[0],
        top_rises=np.take_along_axis(found.rises, top[None], axis=0)[0],
    )
