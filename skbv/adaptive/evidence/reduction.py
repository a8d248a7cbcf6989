"""The differences from which derivatives are estimated, and their variances, from a `Record`.

The record holds the moments of the simulator's values at each step. `contrasts_of` turns them into
the data of `adaptive.model`, for b *slices* (outputs along directions) with s steps each. A step
has two offsets from x and up to two *contrasts*, which are weighted sums of the changes at those
offsets. They are tabulated in `model.contrasts`.

Where evaluations are independent, let the n_i values at offset i have the mean mean_i and the
variance variance_i. A contrast with the weights c_i is then

    sum(c_i (mean_i - mean at x)),    with the variance    sum(c_i² variance_i / n_i).

That variance leaves out the error of the mean at x, which is common to all steps and is kept apart
in `Contrasts.shared`. A step is *paired* if its contrasts are taken within each run, as under
common random numbers. Their means and variances are then those over the runs. In both cases the
variance of floating-point rounding is added, which no averaging removes.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.directions import Directions, Setting
from skbv.adaptive.evidence.record import CONTRASTS, IS_PAIRED, OFFSETS, VALUES, Record
from skbv.adaptive.model.contrasts import Contrasts, contrast_weights
from skbv.adaptive.model.noise import PooledNoise, difference_variances, value_variances
from skbv.adaptive.model.warps import with_pole_behind
from skbv.adaptive.settings import EVIDENCE, NOISE, POSTERIOR, SEARCH
from skbv.stats.limits import EPS
from skbv.stats.moments import Moments

# Changes are clipped to this multiple of the typical one, so that their products do not overflow.
_RANGE = 1e30


class _Noise(NamedTuple):
    """The fields of `Contrasts` that depend on whether the runs are paired."""

    noise: Array  # (b, s, 2), the variance of each contrast's mean
    run_variance: Array  # (b, s), the variance of the first contrast in one run
    n_runs: Array  # (b, s)
    dof: Array  # (b,), the degrees of freedom of the variances
    power: Array  # (b,), the power of the step to which `run_variance` is proportional


def contrasts_of(
    record: Record,
    directions: Directions,
    direction: Array,
    output: Array,
    unit: Array | None = None,
) -> Contrasts:
    """Return the contrasts of b slices, which are these outputs along these directions.

    Each direction must have a step at which the oracle has worked. Values are measured in `unit`,
    which by default is each slice's typical change.
    """
    setting, step_unit = directions.setting, directions.step_unit[direction]
    moments, points, is_paired = _padded(record, direction, output)
    points = points / step_unit[:, None, None]
    centre = Moments(*record.cells[:, 0, 0, output])
    is_axis = ~directions.is_mixed[direction] & (not setting.is_direct)
    offsets, coefficients, on_values = _stencils(
        points, moments.n, is_paired, is_axis, setting.degree
    )

    # Find the contrasts' means. A paired run for a slope does not evaluate x, so its second
    # contrast needs the mean at x subtracted, as unpaired contrasts do.
    is_from_centre = ~is_paired[..., None] | [False, setting.degree == 1]
    mean_at_x, present = centre.mean[:, None, None], coefficients[..., 0] != 0
    rises = on_values @ (moments.mean[..., VALUES] - mean_at_x)[..., None]
    within = moments.mean[..., CONTRASTS] - is_from_centre * mean_at_x
    means = np.where(is_paired[..., None], within, rises[..., 0]) * present
    if unit is None:
        spreads = moments.deviation[..., VALUES] * (moments.n[..., VALUES] > 0)
        unit = _typical(np.maximum(np.abs(means), spreads), centre.mean)
    means, distance = _in_unit(means, unit[:, None, None]), np.abs(offsets[..., 0])
    moments = moments._replace(deviation=_in_unit(moments.deviation, unit[:, None, None]))
    centre = centre._replace(deviation=_in_unit(centre.deviation, unit))
    magnitude = _in_unit(np.abs(centre.mean), unit) + 3 * centre.deviation
    floor = _rounding(means, distance, magnitude, directions.origin[direction] / step_unit)

    # Estimate the variance of one value, at x and at each offset.
    pool = PooledNoise(*np.array(record.noise)[:, output])
    pool.deviation[:] = _in_unit(pool.deviation, unit)
    values, places = _single_values(centre, moments, points)
    variances, dof = value_variances(values, places, pool)
    if (is_count := record.is_count[output]).any():
        # A count that has never varied may be of something rare, so allow for one unseen event.
        may_be_rare = is_count & (abs(means).max(axis=(1, 2)) * unit <= 1) & ~variances.any(axis=1)
        unseen = np.minimum(1 / unit, _RANGE) ** 2 / (moments.n.sum(axis=(1, 2)) + centre.n + 2)
        variances += (may_be_rare * unseen)[:, None]
    at_x, of_values = variances[:, :1], variances[:, 1:].reshape(points.shape)

    # Find the variances of the contrasts, first as if all values were independent.
    errors = of_values / np.maximum(moments.n[..., VALUES], 1)
    on_centre = coefficients.sum(axis=3) * is_from_centre
    off_x = (on_values[:, :, 0] ** 2 * of_values).sum(axis=2)
    own = _Noise(
        noise=(on_values**2 @ errors[..., None])[..., 0],
        run_variance=off_x + on_centre[..., 0] ** 2 * at_x,
        n_runs=moments.n[..., VALUES].max(axis=2),
        dof=dof,
        power=np.zeros_like(unit),
    )
    if is_paired.any():
        pairs = Moments(*np.array(moments)[..., CONTRASTS] * is_paired[..., None])
        # Scatter in a difference that is only rounding is set to 0. It is not noise, and to treat
        # it as noise would hide rare jumps.
        pairs.deviation[pairs.deviation**2 <= EVIDENCE.high_snr * floor[..., None]] = 0
        jump = _unseen_jump(pairs, values, at_x[:, 0], pool.kurtosis, is_count)
        own = _with_pairs(own, is_paired, setting, pairs, distance, at_x, jump)

    # This is the one place that decides, by the values alone, that a slice repeats exactly.
    is_exact = ~(own.run_variance * present[..., 0]).any(axis=1)
    contrasts = Contrasts(
        degree=setting.degree,
        offsets=offsets,
        coefficients=coefficients,
        mean=means,
        noise=np.where(present, own.noise + 2 * floor[..., None], 1),
        shared=-on_centre * np.sqrt(at_x / np.maximum(centre.n, 1)[:, None])[..., None],
        cross=(on_values.prod(axis=2) * errors).sum(axis=2) * ~is_paired * present[..., 1],
        count=own.n_runs,
        run_variance=own.run_variance,
        floor=floor,
        noise_power=own.power,
        dof=np.where(is_exact, np.inf, np.maximum(own.dof, 2)),
        deviation=np.sqrt(at_x[:, 0]),
        kurtosis=pool.kurtosis,
        has_slope=is_axis & (setting.degree == 2),
        slope=np.zeros_like(unit),
        wants_trend=directions.min_step[direction] > 0,
        is_at_reach=SEARCH.widening * distance[:, -1] * step_unit > directions.max_step[direction],
        is_at_zero=is_axis & (directions.origin[direction] == 0) & (setting.p > 1),
        step_unit=step_unit,
        unit=unit,
        room=np.where(is_axis[:, None], directions.room[direction] / step_unit[:, None], np.inf),
        integer_offsets=directions.integer_offsets[direction] / step_unit[:, None],
    )
    if setting.is_direct:
        contrasts = with_pole_behind(contrasts)
    return _with_one_tie(_without_slope(contrasts) if setting.degree == 2 else contrasts)


def _padded(record: Record, direction: Array, output: Array) -> tuple[Moments, Array, Array]:
    """Return each slice's moments, its offsets, and which of its steps are paired.

    They are ``(b, s, channels)``, ``(b, s, 2)`` and ``(b, s)``. A slice with fewer than s steps
    repeats its last one, with no runs.
    """
    order, starts, sizes = record.by_direction
    slots, sizes = np.arange(sizes[direction].max()), sizes[direction, None]
    rows = order[starts[direction, None] + np.minimum(slots, sizes - 1)]
    moments = Moments(*record.cells[:, rows, :, output[:, None]].transpose(2, 0, 1, 3))
    moments.n[slots >= sizes] = 0
    return moments, record.stencils[rows, OFFSETS], record.stencils[rows, IS_PAIRED] > 0


def _single_values(centre: Moments, moments: Moments, points: Array) -> tuple[Moments, Array]:
    """Return the ``(b, 1 + 2 s)`` moments of the values and their offsets, with x first."""
    b = len(points)
    off_x = np.array(moments)[..., VALUES].reshape(len(moments), b, -1)
    values = Moments(*np.concatenate([np.array(centre)[..., None], off_x], axis=2))
    return values, np.column_stack([np.zeros(b), points.reshape(b, -1)])


def _rounding(means: Array, distance: Array, magnitude: Array, origin: Array) -> Array:
    """Return the ``(b, s)`` variance of rounding in one value.

    The error is taken as the value's last digit, plus the slope times x's last digit, since the
    simulator does its own arithmetic on x. `magnitude` is the size of the values at x, and `origin`
    is the size of x.
    """
    size = np.abs(means).sum(axis=2)
    slope = np.maximum(size / distance, size[:, :1] / distance[:, :1])
    return (EPS * (size + magnitude[:, None] + slope * origin[:, None])) ** 2 + _RANGE**-2


def _with_one_tie(contrasts: Contrasts) -> Contrasts:
    """Discount all but the widest of the steps that lie on the same plateau as x.

    On a staircase, a function that moves in jumps, every step short of the first jump *ties* with
    the value at x. The narrower ties only repeat what the widest says, and would make the
    function's roughness look small near x. So the square of the first jump is added to their
    variances.
    """
    is_staircase = contrasts.is_staircase & ~contrasts.has_no_signal
    if not is_staircase.any():
        return contrasts
    n_ties, rows = contrasts.has_changed.argmax(axis=1), np.arange(len(is_staircase))
    is_inner = np.arange(contrasts.count.shape[1]) < (n_ties * is_staircase)[:, None] - 1
    jump = is_inner * contrasts.clear_change[rows, n_ties, None]
    return replace(contrasts, noise=contrasts.noise + jump[..., None] ** 2)


def _stencils(
    points: Array, n: Array, is_paired: Array, is_axis: Array, degree: int
) -> tuple[Array, Array, Array]:
    """Return each step's offsets, its contrasts' coefficients, and their weights on its values.

    `points` holds the ``(b, s, 2)`` offsets as recorded, and `n` the counts in each channel of the
    record. An unpaired step that has values on one side only becomes a one-sided one. Its offset
    then moves to the first place, so the ``(b, s, 2, 2)`` coefficients follow the new offsets,
    while the weights follow the recorded order of the values. Only directions along an axis have a
    second contrast.
    """
    has = n[..., VALUES] > 0
    is_lone = (~is_paired & ~has.all(axis=2))[..., None]
    offsets = np.where(is_lone, (points * has).sum(axis=2, keepdims=True) * [1, 0], points)
    is_present = np.where(is_paired, n[..., CONTRASTS.start] > 0, has.any(axis=2))[..., None]
    offsets = np.where(is_present, offsets, points)
    is_present = is_present & (is_axis[:, None, None] | [True, False])
    coefficients = contrast_weights(offsets, degree) * is_present[..., None]
    on_values = np.where(is_lone[..., None], has[:, :, None] * [[1], [0]], coefficients)
    return offsets, coefficients, on_values


def _in_unit(values: Array, unit: Array) -> Array:
    return np.clip(values, -_RANGE * unit, _RANGE * unit) / unit


def _with_pairs(
    own: _Noise,
    is_paired: Array,
    setting: Setting,
    pairs: Moments,
    distance: Array,
    at_x: Array,
    jump: Array,
) -> _Noise:
    """Return `own`, with the noise of the paired steps replaced by that measured within runs.

    `pairs` holds the ``(b, s, 2)`` moments of the contrasts over the runs, `at_x` the ``(b, 1)``
    variance of one value at x, and `jump` the result of `_unseen_jump`.
    """
    strategy, is_shared = setting.strategy, setting.domain.crn and not setting.is_direct
    # These are the powers of the step to which a run's variance may be proportional: 0 for
    # independent values, and 0 to twice the degree under common random numbers. A `Direct` oracle's
    # contrast is ``s * oracle``, with ``s = delta ** q1`` and noise of order ``delta ** -q2``,
    # which fixes its power.
    powers = np.arange(1.0 + 2 * setting.degree * is_shared)
    powers += setting.is_direct * (2 - 2 * strategy.q2 / strategy.q1)
    first, second = (Moments(*(part[..., r] for part in pairs)) for r in (0, 1))
    variance, dof, power = difference_variances(first, distance, powers, jump * is_shared)
    # A slope's second contrast is a mean of values, not a difference within the run, so common
    # random numbers do not cancel its noise.
    other = plain = at_x + second.deviation**2 / 2
    if setting.degree == 2:
        other = difference_variances(second, distance, powers, jump * is_shared)[0]
    # Until some run has been repeated, the noise of single values stands in.
    both = np.where(dof[:, None] > 0, [variance, other], np.broadcast_arrays(at_x, plain))
    both, has_pairs = both.transpose(1, 2, 0), is_paired.any(axis=1)
    return _Noise(
        noise=np.where(is_paired[..., None], both / np.maximum(pairs.n, 1), own.noise),
        run_variance=np.where(is_paired, both[..., 0], own.run_variance),
        n_runs=np.where(is_paired, first.n, own.n_runs),
        dof=np.where(has_pairs, dof, own.dof),
        power=power * has_pairs,
    )


def _unseen_jump(
    pairs: Moments, values: Moments, variance: Array, kurtosis: Array, is_count: Array
) -> Array:
    """Return the ``(b,)`` size of a jump that paired runs may not have met yet.

    Under common random numbers a run can jump between its two points, but may do so rarely. The
    size is judged from the single `values`, which have this `variance` at x and this `kurtosis`.
    Jumps are likely if the output is a count, if the narrowest step's mean difference is exactly 0,
    or if the values have heavy tails.
    """
    may_jump = (
        is_count
        | (pairs.mean[:, 0, 0] == 0) & (pairs.n[:, 0, 0] > 0)
        | (kurtosis > NOISE.jump_kurtosis)
    )
    # Rare jumps of size J give values whose variance times kurtosis is about J². A third of that
    # product is used, which for normal values is their variance. Where jumps are not likely, only a
    # quarter as much is allowed, or nothing if the differences have never varied.
    share = np.where(may_jump, 1, pairs.deviation[..., 0].any(axis=1) / 4)
    # If many repeats are equal, yet some differ, the output is taken to have two values. These lie
    # ``deviation * sqrt(kurtosis + 3)`` apart, and that is the jump. The repeats at x must be equal
    # too, since far from x any function may be constant.
    n_ties = (np.maximum(values.n - 1, 0) * (values.deviation == 0)).sum(axis=1)
    has_ties = (n_ties > NOISE.fewest_ties) & (values.deviation[:, 0] == 0)
    between = (values.deviation * np.sqrt(values.kurtosis + 3)).max(axis=1)
    lone = NOISE.rule_of_three * has_ties * between
    return np.maximum(np.sqrt(variance * kurtosis / 3 * share), lone)


def _typical(sizes: Array, mean_at_x: Array) -> Array:
    """Return each slice's median nonzero size, or else its absolute mean at x, or else 1."""
    sizes = np.sort(sizes.reshape(len(sizes), -1), axis=1)
    middle = np.minimum((sizes.shape[1] + (sizes == 0).sum(axis=1)) // 2, sizes.shape[1] - 1)
    typical = sizes[np.arange(len(sizes)), middle]
    return np.where(typical > 0, typical, np.where(mean_at_x, np.abs(mean_at_x), 1.0))


def _without_slope(contrasts: Contrasts) -> Contrasts:
    """Subtract a significant slope from the contrasts for a second derivative.

    A large slope would otherwise pass for the size of the function's bend. The slope comes from a
    weighted regression of the nearer contrasts on a straight line and a parabola, and is kept in
    `Contrasts.slope`.
    """
    most_run = contrasts.distance[contrasts.busiest]
    is_near = contrasts.distance <= POSTERIOR.slope_within * most_run[:, None]
    is_near[:, :2] = True
    # The line is made orthogonal to the parabola, and its coefficient is then an inner product.
    weights, inner = is_near[..., None] / contrasts.stderr, "bsr,bsr->b"
    linear, parabola = weights * contrasts.of_power(1), weights * contrasts.terms
    overlap = np.einsum(inner, linear, parabola) / (np.einsum(inner, parabola, parabola) + 1e-300)
    linear -= overlap[:, None, None] * parabola
    size = np.sqrt(np.einsum(inner, linear, linear)) + 1e-100
    score = np.einsum(inner, linear, weights * contrasts.mean) / size
    is_seen = contrasts.has_slope & (contrasts.is_present.sum(axis=(1, 2)) > 1)
    slope = np.where(is_seen & (abs(score) > EVIDENCE.significant), score / size, 0)
    mean = contrasts.mean - slope[:, None, None] * contrasts.of_power(1)
    return replace(contrasts, mean=mean, slope=slope)
