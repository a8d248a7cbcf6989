"""Some curves' part of the record, as the readings that the model takes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._models.limits import EPS
from skbv._models.lines.noise import PooledNoise, difference_variances, value_variances
from skbv._models.lines.readings import LOUD, Readings, contrasts
from skbv._models.lines.warps import likeliest_power, may_warp
from skbv._models.moments import Moments
from skbv._procedures.adaptive.lines import Lines
from skbv._procedures.adaptive.record import READINGS, VALUES, Record
from skbv._typing import Array

_RANGE = 1e30  # of the values, either side of their median: products of them must not overflow
_JUMPY = 6.0  # a kurtosis of single values that betrays jumps, even if no difference has met one
_FEWEST_TIES, _RULE_OF_THREE = 20, 3 / 1.96  # no event in n runs allows a rate of 3 / n
_THIN = 0.5  # a heuristic: the share of its excess kurtosis by which a mean's variance is raised
_SLOPE_WITHIN = 2.0  # times the most run step: the probes that give a second derivative's slope


def readings_of(
    record: Record, lines: Lines, line: Array, output: Array, unit: Array | None = None
) -> Readings:
    """For the curves of these lines and outputs, which must have probes that worked."""
    assert record.moments is not None
    setting, (order, starts, sizes) = lines.setting, record.by_line
    slots = np.arange(sizes[line].max())
    rows = order[starts[line, None] + np.minimum(slots, sizes[line, None] - 1)]
    n, mean, deviation, kurtosis = (part[rows, :, output[:, None]] for part in record.moments)
    n = n * (slots < sizes[line, None])[..., None]
    centre = Moments(*(part[0, 0, output] for part in record.moments))
    step_unit, is_paired = lines.step_unit[line], record.probes[rows, 3] > 0
    points = record.probes[rows, 1:3] / step_unit[:, None, None]

    # A probe that has worked on one side only is one reading of that side.
    has = n[..., VALUES] > 0
    is_lone = ~is_paired & ~has.all(axis=2)
    offsets = np.where(is_lone[..., None], points[..., :1] * [1, 0], points)
    offsets[..., 0] *= np.where(is_lone & has[..., 1], -1, 1)
    coefficients = contrasts(offsets, setting.degree)
    is_axis = ~lines.is_mixed[line] & (not setting.is_direct)
    is_present = np.where(is_paired, n[..., READINGS.start] > 0, has.any(axis=2))
    coefficients *= (is_present[..., None] & (is_axis[:, None] | [True, False])[:, None])[..., None]
    on_values = np.where(is_lone[..., None, None], has[:, :, None] * [[1], [0]], coefficients)
    # Without x in its run, a paired probe's second reading is a value, and no difference.
    is_level = is_paired[..., None] & [False, setting.degree == 1]
    rises = (mean[..., VALUES] - centre.mean[:, None, None]) * has
    within = mean[..., READINGS] - is_level * centre.mean[:, None, None]
    means = np.where(is_paired[..., None], within, (on_values * rises[:, :, None]).sum(axis=3))
    present = coefficients[..., 0] != 0
    means = means * present
    if unit is None:
        unit = _typical(np.maximum(np.abs(means), deviation[..., VALUES] * has), centre.mean)

    def scaled(values: Array) -> Array:
        own = unit.reshape(-1, *[1] * (values.ndim - 1))
        return np.minimum(np.maximum(values, -_RANGE * own), _RANGE * own) / own

    means, distance = scaled(means), np.abs(offsets[..., 0])
    moments = Moments(n, mean, scaled(deviation), kurtosis)
    # The oracle's own arithmetic on x moves the value too, by the slope times x's last digit.
    size = np.abs(means).sum(axis=2)
    slope = np.maximum(size / distance, (size / distance)[:, :1])
    size += scaled(np.abs(centre.mean) + 3 * centre.deviation)[:, None]
    floor = (EPS * (size + slope * (lines.origin[line] / step_unit)[:, None])) ** 2 + _RANGE**-2

    pool = PooledNoise(*(np.asarray(part)[output] for part in record.noise))
    pool = pool._replace(deviation=scaled(pool.deviation))
    at_x = centre._replace(deviation=scaled(centre.deviation))
    samples = Moments(
        *(
            np.hstack([a[:, None], b[..., VALUES].reshape(len(b), -1)])
            for a, b in zip(at_x, moments)
        )
    )
    where = np.hstack([0 * unit[:, None], points.reshape(len(points), -1)])
    variances, dof = value_variances(samples, where, pool)
    # A count that has never varied may be of something rare: allow for one unseen event.
    is_count = np.broadcast_to(record.is_count, len(record.alive))[output]
    may_be_rare = is_count & (np.abs(means).max(axis=(1, 2)) * unit <= 1) & ~variances.any(axis=1)
    unseen = np.minimum(1 / unit, _RANGE) ** 2 / (n.sum(axis=(1, 2)) + centre.n + 2)
    variances += (may_be_rare * unseen)[:, None]
    of_value, of_values = variances[:, 0], variances[:, 1:].reshape(points.shape)

    runs = np.maximum(n[..., VALUES], 1)
    errors = of_values / runs * (1 + _THIN * (pool.kurtosis - 3)[:, None, None] / runs)
    noise = (on_values**2 * errors[:, :, None]).sum(axis=3)
    cross = (on_values.prod(axis=2) * errors).sum(axis=2) * ~is_paired
    on_centre = coefficients.sum(axis=3) * (is_level | ~is_paired[..., None])
    run_variance = (on_values[:, :, 0] ** 2 * of_values).sum(axis=2)
    run_variance += on_centre[..., 0] ** 2 * of_value[:, None]
    count = np.where(is_paired, n[..., READINGS.start], n[..., VALUES].max(axis=2))
    power = np.zeros(len(line))
    if is_paired.any():
        # Mere rounding in a difference is no noise, and would hide rare jumps.
        varied = moments.deviation[..., READINGS] ** 2 > LOUD * floor[..., None]
        own = Moments(*(part[..., READINGS] * is_paired[..., None] for part in moments))
        own = own._replace(deviation=own.deviation * varied)
        has_ties = (own.mean[:, 0, 0] == 0) & (own.n[:, 0, 0] > 0)
        may_jump = is_count | has_ties | (pool.kurtosis > _JUMPY)
        # Rare jumps of size J give values whose variance times kurtosis is about J².
        share = np.where(may_jump, 1, own.deviation[..., 0].any(axis=1) / 4)
        jump = np.maximum(np.sqrt(of_value * pool.kurtosis / 3 * share), _lone_jump(samples))
        paired, paired_dof, paired_power = _paired_variances(lines, own, distance, of_value, jump)
        noise = np.where(is_paired[..., None], paired / np.maximum(own.n, 1), noise)
        run_variance = np.where(is_paired, paired[..., 0], run_variance)
        has_pairs = is_paired.any(axis=1)
        dof, power = np.where(has_pairs, paired_dof, dof), paired_power * has_pairs

    # This is the one place that decides, by the values alone, that a curve repeats exactly.
    is_exact = ~(run_variance * is_present).any(axis=1)
    readings = Readings(
        degree=setting.degree,
        offsets=offsets,
        coefficients=coefficients,
        mean=means,
        noise=np.where(present, noise + 2 * floor[..., None], 1),
        shared=-on_centre * np.sqrt(of_value / np.maximum(centre.n, 1))[:, None, None],
        cross=cross * present[..., 1],
        count=count,
        run_variance=run_variance,
        floor=floor,
        noise_power=power,
        dof=np.where(is_exact, np.inf, np.maximum(dof, 2)),
        deviation=np.sqrt(of_value),
        has_slope=is_axis & (setting.degree == 2),
        step_unit=step_unit,
        unit=unit,
        room=np.where(is_axis[:, None], lines.room[line] / step_unit[:, None], np.inf),
        whole=_whole_offsets(lines, line) / step_unit[:, None],
        power=0 * unit,
    )
    if may_warp(readings).any():
        readings.power[:] = likeliest_power(readings)
    return _without_slope(readings) if setting.degree == 2 else readings


def _paired_variances(
    lines: Lines, own: Moments, distance: Array, of_value: Array, jump: Array
) -> tuple[Array, Array, Array]:
    """Of both readings that are taken within a run; and the first's dof and power of the step."""
    setting = lines.setting
    strategy, is_shared = setting.strategy, setting.domain.crn and not setting.is_direct
    powers = np.arange(2 * setting.degree + 1.0) if is_shared else np.zeros(1)
    powers += setting.is_direct * (2 - 2 * strategy.q2 / strategy.q1)
    jump = jump * is_shared
    first, second = (Moments(*(part[..., r] for part in own)) for r in (0, 1))
    variance, dof, power = difference_variances(first, distance, powers, jump)
    variance = np.where(dof[:, None] > 0, variance, of_value[:, None])
    other = of_value[:, None] + second.deviation**2 / 2
    if setting.degree == 2:
        other = np.where(
            dof[:, None] > 0, difference_variances(second, distance, powers, jump)[0], other
        )
    return np.stack([variance, other], axis=2), dof, power


def _lone_jump(values: Moments) -> Array:
    """Where many repeats tie, at x too, yet some differ: the jump, by the rule of three."""
    repeats = np.maximum(values.n - 1, 0)
    has_ties = (repeats * (values.deviation == 0)).sum(axis=1) > _FEWEST_TIES
    has_ties &= values.deviation[:, 0] == 0  # far out, any function may be constant
    # This is the distance between the two values of a sample that has no others.
    return _RULE_OF_THREE * has_ties * (values.deviation * np.sqrt(values.kurtosis + 3)).max(axis=1)


def _typical(sizes: Array, level: Array) -> Array:
    """For each curve, the median size of the changes that are not 0."""
    sizes = np.sort(sizes.reshape(len(sizes), -1), axis=1)
    middle = np.minimum((sizes.shape[1] + (sizes == 0).sum(axis=1)) // 2, sizes.shape[1] - 1)
    typical = sizes[np.arange(len(sizes)), middle]
    return np.where(typical > 0, typical, np.where(level, np.abs(level), 1.0))


def whole_probes(lines: Lines, line: Array) -> tuple[Array, Array]:
    """The step and the side of the quotient that is a whole-number line's target."""
    (below, above), side, degree = lines.room[line].T, lines.side[line], lines.setting.degree
    roomier, room = np.where(above >= below, 1, -1), np.where(side > 0, above, below)
    side = np.where(np.where(side, room >= degree, np.minimum(below, above) >= 1), side, roomier)
    return np.where(lines.is_mixed[line], lines.max_step[line], np.where(side, degree, 1)), side


def _whole_offsets(lines: Lines, line: Array) -> Array:
    if not lines.is_whole.any():
        return np.zeros((len(line), 2))
    return lines.offsets(line, *whole_probes(lines, line)) * lines.is_whole[line, None]


def _without_slope(readings: Readings) -> Readings:
    """Less a rough slope, which would otherwise pass for the size of a second derivative."""
    most_run = readings.distance[np.arange(len(readings.count)), readings.count.argmax(axis=1)]
    is_near = readings.distance <= _SLOPE_WITHIN * most_run[:, None]
    is_near[:, :2] = True
    weights = (is_near / readings.stderr.max(axis=2))[..., None, None]
    columns = np.stack([readings.of_power(1), readings.terms], axis=3) * weights
    columns = columns.reshape(len(columns), -1, 2)
    size = np.abs(columns).max(axis=1) + 1e-300
    values = (readings.mean * weights[..., 0]).reshape(len(columns), -1, 1)
    slope = (np.linalg.pinv(columns / size[:, None]) @ values)[:, 0, 0] / size[:, 0]
    slope = np.where(readings.has_slope & columns[..., 0].any(axis=1), slope, 0)
    return replace(readings, mean=readings.mean - slope[:, None, None] * readings.of_power(1))
