"""The slope of a function g of a simulator's mean outputs, in an integer or boolean input.

Such an input's slope is a difference between two *ends*, over their distance, the *span*. The span
is 2 for a central difference, and 1 for a one-sided one, as a boolean's is. If the k means have the
slopes s, and their *midpoint* c is their average over the two ends, then g has the slope

    (g(c + span s / 2) - g(c - span s / 2)) / span.

The chain rule gives that only if g is linear. `with_ends` notes the span and the midpoint in an
inference, and `chain_rule.compose` then calls `difference`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.results.derivatives import Derivatives, Function
from skbv.results.inference import Inference
from skbv.results.nonlinearity import FAR, MeanErrors, independent_moves
from skbv.stats.limits import EPS

_ROUNDING = 100 * EPS  # A change in g below this share of the size of its terms may be rounding.
_LOPSIDED = 2.0  # Within six standard errors of a pole, opposite moves differ by this factor.


def with_ends(answer: Inference, domain: Domain, side: int) -> Inference:
    """Return the inference, which may be stacked, with the span and midpoint of each integer input.

    `side` is the strategy's: 1, -1, or 0 for central differences. In a one-sided difference, x is
    one of the ends. A central one needs a midpoint that the procedure has measured. Without a
    useful one, each mean is taken to be monotone between the ends. Its midpoint is then within one
    slope of the mean at x, and that distance counts as two standard errors.
    """
    if not domain.is_whole.any():
        return answer
    sides = domain.open_sides(side)[..., None, :]
    level, is_central = answer.level[..., None], sides == 0
    midpoint = level + sides * answer.value / 2
    unknown = answer.total_stderr + is_central * abs(answer.value)
    stderr = np.hypot(answer.level_stderr[..., None], unknown / 2)
    if answer.midpoint is not None and answer.midpoint_stderr is not None:
        # A measurement is useful if it is more precise, or if it shows that the mean turns.
        useful = np.maximum(stderr, abs(answer.midpoint - level) / FAR)
        is_measured = is_central & (answer.midpoint_stderr <= useful)
        midpoint = np.where(is_measured, answer.midpoint, midpoint)
        stderr = np.where(is_measured, answer.midpoint_stderr, stderr)
    span = (1.0 + is_central[..., 0, :]) * domain.is_whole
    return replace(answer, span=span, midpoint=midpoint, midpoint_stderr=stderr)


class Difference(NamedTuple):
    """The difference of g's r statistics in one integer input, as ``(r,)`` arrays."""

    value: Array
    from_slopes: Array  # the standard error that the errors of the outputs' slopes cause
    from_midpoint: Array  # the standard error that the errors of their midpoints cause
    midpoint: Array
    midpoint_stderr: Array
    rounding: Array  # a bound on the rounding error of the value
    has_pole: Array  # whether g is infinite or undefined within the uncertainty of an end


def difference(answer: Inference, function: Function, jacobian: Array, i: int) -> Difference:
    """Return g's difference in input i. `jacobian` is g's at x, and only sizes the rounding.

    The slopes, and then the midpoints, are moved both ways by `FAR` times each of their independent
    errors. The larger of the two changes counts, which allows for a bend or a kink near an end.
    """
    noted: Any = answer.span, answer.midpoint, answer.midpoint_stderr  # `with_ends` has set them.
    span, midpoint, midpoint_stderr = (part[..., i] for part in noted)
    slopes, slope_stderr = answer.value[:, i], answer.total_stderr[:, i]
    to_ends = np.array([[-span], [span]]) / 2

    def statistics(ends: Array) -> Array:
        """Return g's slope and its midpoint, as ``(2, r)``, from the ``(2, k)`` ends."""
        low, high = map(function, ends)
        return np.array([(high - low) / span, (high + low) / 2])

    ends = midpoint + to_ends * slopes
    found = statistics(ends)
    terms = abs(jacobian) @ np.nan_to_num(abs(ends)).sum(axis=0)
    rounding = _ROUNDING * (abs(found).sum(axis=0) + terms)
    errors, is_suspect = [], ~np.isfinite(found[0])
    between = None if answer.output_correlation is None else answer.output_correlation[i]
    for lever, stderr, correlation in (to_ends, slope_stderr, between), (1, midpoint_stderr, None):
        moves = FAR * independent_moves(np.nan_to_num(stderr, posinf=0), correlation)
        # An exact simulator's errors are within `rounding`, so they need no calls of g.
        moves = moves[(abs(moves) > _ROUNDING * abs(ends).min(axis=0)).any(axis=1)]
        moved = [statistics(ends + lever * way) for move in moves for way in (move, -move)]
        up, down = np.reshape(moved, (len(moves), 2, *found.shape)).swapaxes(0, 1) - found
        larger = np.maximum(abs(up), abs(down))
        # Without the outputs' correlation, the changes are added in full.
        errors.append(np.linalg.norm(larger, ord=1 if correlation is None else 2, axis=0) / FAR)
        is_even = abs(up + down) <= (1 - 1 / _LOPSIDED) * larger + rounding
        is_suspect |= ~is_even[:, 0].all(axis=0)

    total = np.add(*errors)
    has_pole = ~np.isfinite(found[0] + total[0])
    for end in ends if (is_suspect & ~has_pole).any() else ():
        stderr = np.hypot(midpoint_stderr, span * slope_stderr / 2)
        at_end = replace(answer, level=end, level_stderr=stderr)
        g = Derivatives.around(at_end, function)
        end_jacobian, _, uses = g.jacobian()
        has_pole |= MeanErrors(at_end, g, end_jacobian, uses).propagate(np.array(np.inf))[-1]
    (from_slopes, _), (from_midpoint, _) = errors
    return Difference(
        found[0], from_slopes, from_midpoint, found[1], total[1] + rounding, rounding, has_pole
    )
