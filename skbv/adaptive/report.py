"""From the curves' posteriors to the estimate, its errors and its evidence."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.beliefs import Curves, chunks
from skbv.adaptive.doubts import as_warnings, doubts
from skbv.adaptive.joint_report import with_joint_runs
from skbv.adaptive.model.kriging import Kriging, reach
from skbv.adaptive.model.posterior import SAMPLE, Posterior
from skbv.adaptive.model.readings import Readings
from skbv.adaptive.record import VALUES, Record
from skbv.adaptive.runs import AT_X
from skbv.adaptive.settings import SEARCH
from skbv.adaptive.state import State
from skbv.inputs.start import Start
from skbv.results.inference import (
    MOST_OUTPUT_PAIRS,
    Inference,
    QuotientCurve,
    RunSummary,
    correlation_of,
)
from skbv.stats.limits import JITTER, MOST_FLOATS
from skbv.study.protocol import TooFewEvaluations


class Figures(NamedTuple):
    """In the user's units, with an entry for each curve."""

    value: Array
    stderr: Array
    total_stderr: Array
    dof: Array
    level: Array  # the mean at x, less that of the evaluations there
    level_stderr: Array
    noise: Array
    grain: Array
    scale: Array
    is_trend: Array
    doubt: Array  # an index into TEXTS
    on_centre: Array  # the signed share of stderr that is due to the evaluations at x


class ByProbe(NamedTuple):
    """Likewise, with a last axis for the probes."""

    n_runs: Array
    quotients: Array
    stderr: Array
    fitted: Array
    influence: Array  # the weight of its quotient in the value
    first: Array  # the shares of the curve's stderr that are due to the two readings
    second: Array


def infer(state: State) -> Inference:
    sizes = state.setting.run_sizes
    if state.record.moments is None:
        raise TooFewEvaluations(2 + int(sizes.sum()))
    inference = with_joint_runs(infer_axes(state), state, state.joint.stages)
    if n_missing := int(np.isnan(inference.value).all(axis=0).sum()):
        raise TooFewEvaluations(n_missing * int(sizes.max()))
    return inference


def every_curve(state: State) -> Iterator[tuple[Curves, Readings]]:
    """Those that steer are fitted already."""
    beliefs, record = state.beliefs, state.record
    is_wanted = np.outer(record.by_line[2] > 0, record.alive)
    if curves := beliefs.curves:
        is_wanted[curves.line, curves.output] = False
        for rows in chunks(record, curves.line):
            yield curves.take(rows), beliefs.readings(rows)
    yield from beliefs.fitted(record, *np.nonzero(is_wanted))


def infer_axes(state: State) -> Inference:
    """From the lines alone, with NaN for those that have no readings."""
    setting, record, (order, starts, sizes) = state.setting, state.record, state.record.by_line
    k, entries = len(record.alive), setting.entries
    table = np.full((len(Figures._fields), k, setting.n_lines), np.nan)
    probes = np.full((len(ByProbe._fields), k, len(order) + 1), np.nan)
    for curves, readings in every_curve(state):
        posterior = state.beliefs.posterior_of(curves.line, curves.table)
        whole, by_probe = figures(readings, posterior, state, curves.line)
        table[:, curves.output, curves.line] = whole
        slots = np.arange(readings.count.shape[1])
        slots = np.where(slots < sizes[curves.line, None], starts[curves.line, None] + slots, -1)
        probes[:, curves.output[:, None], slots] = by_probe
    own, shares = Figures(*table.take(entries, axis=2)), np.nan_to_num(probes[-2:])
    steps = np.abs(record.probes[order, 1]) ** (1 / setting.step_power)
    spans = [slice(start, start + size) for start, size in zip(starts.tolist(), sizes.tolist())]
    influence, counts = np.nansum(probes[-3], axis=0), np.nan_to_num(probes[0])
    chief = [steps[s][influence[s].argmax()] if s.stop > s.start else np.nan for s in spans]
    quotient_curves = [
        QuotientCurve(steps[s], counts[:, s].T, *probes[1:4, :, s].swapaxes(1, 2).copy())
        for s in spans
    ]
    warnings = as_warnings(own.doubt, lambda entry: setting.name(entries[entry]))
    at_x = record.correlations.get(AT_X)
    level, level_stderr = _level(Figures(*table[:, :, : setting.p]), record)
    correlation = _input_correlation(own.on_centre) if not setting.domain.crn else None
    return Inference(
        value=own.value,
        stderr=own.stderr,
        bias=0 * own.value,
        total_stderr=own.total_stderr,
        dof=own.dof,
        step=np.array(chief[: setting.p]),
        level=level,
        level_stderr=level_stderr,
        curves=[quotient_curves[i] if sizes[i] else None for i in entries.tolist()],
        correlation=correlation,
        level_is_apart=not setting.domain.crn and _is_mostly_across(record, shares[0]),
        runs=_run_summary(state),
        doubts=[text for text in warnings.T.ravel() if text],
        diagnostics={
            "noise": np.where(np.isnan(own.noise), record.noise.deviation[:, None], own.noise),
            "grain": own.grain,
            "scale": own.scale,
            "trend": own.is_trend == 1,
            "fits": warnings == "",
            "warning": warnings,
        },
        output_correlation=_output_correlation(
            record, entries, [shares[..., s] for s in spans], own.on_centre
        ),
        level_correlation=None if at_x is None else correlation_of(at_x),
    )


def figures(
    readings: Readings, posterior: Posterior, state: State, line: Array
) -> tuple[Figures, ByProbe]:
    """The value is the posterior's. Its noise is that of the linear estimator that is its mean."""
    summary, own, (b, s) = posterior.summary, posterior.hypotheses, readings.count.shape
    sample = posterior.sample(SAMPLE, posterior.components.deviation, summary.weights)
    kriging, shared = Kriging(readings, sample), readings.shared.reshape(b, 1, -1)
    right = np.stack([kriging.values, shared], axis=3).repeat(SAMPLE, axis=1)
    weights, solved = kriging.solve(right)
    weights, (residuals, _) = weights.mean(axis=1), np.moveaxis(solved, 3, 0)
    stderr = np.sqrt(np.einsum("bi,bij,bj->b", weights, readings.noise_matrix, weights)) + 1e-300
    shares = weights.reshape(b, s, 2) * np.sqrt(readings.noise) / stderr[:, None, None]
    on_centre = (weights * shared[:, 0]).sum(axis=1) / stderr
    # The error of the mean at x is one more unknown, in units of its own deviation.
    shifts, explained = np.moveaxis((solved * shared[..., None]).sum(axis=2), 2, 0)
    level_variance = (1 - explained).clip(1e-6).mean(axis=1) + shifts.var(axis=1)
    centre = state.record.centre
    errors = (readings.noise_matrix @ residuals.mean(axis=1)[..., None]).reshape(b, s, 2)

    unit, target_unit = readings.unit, readings.target_unit
    scale = np.maximum(summary.scale, JITTER * np.abs(summary.value))
    dof = 1 / (1 / np.minimum(readings.dof + 2 * s, 1e9) + summary.inverse_dof)
    # Without noise the dof are reported as infinite, so the scale takes on Student's variance.
    spread = summary.deviation * np.sqrt(1 + 2 / readings.is_present.sum(axis=(1, 2)))
    scale = np.where(readings.is_exact, np.maximum(scale, spread), scale)
    scale = np.hypot(scale, stderr * unseen_features(readings, state, line))
    at_x = np.abs(readings.shared).max(axis=(1, 2)) * unit * (np.nan if centre is None else 1)
    is_made = readings.is_present[..., 0]
    to_quotient = target_unit[:, None] / np.where(is_made, readings.terms[..., 0], np.nan)
    length = posterior.quantile(own.length) * readings.step_unit
    is_modelled = readings.distance <= np.median(reach(sample), axis=1)[:, None]
    return Figures(
        value=summary.value * target_unit,
        stderr=np.minimum(stderr, scale) * target_unit,
        total_stderr=scale * target_unit,
        dof=np.where(readings.is_exact, np.inf, dof),
        level=-shifts.mean(axis=1) * at_x,
        level_stderr=np.sqrt(level_variance) * at_x,
        noise=readings.deviation * unit * (np.nan if centre is None else 1),
        grain=posterior.quantile(own.rough_at(own.length)) * unit,
        scale=length ** (1 / state.setting.step_power),
        is_trend=posterior.is_rough,
        doubt=doubts(readings, posterior, state, line),
        on_centre=on_centre,
    ), ByProbe(
        readings.count,
        readings.mean[..., 0] * to_quotient,
        readings.stderr[..., 0] * np.abs(to_quotient),
        np.where(is_modelled, (readings.mean - errors)[..., 0] * to_quotient, np.nan),
        np.abs(weights.reshape(b, s, 2) * readings.terms)[..., 0],
        *np.moveaxis(shares, 2, 0),
    )


def unseen_features(readings: Readings, state: State, line: Array) -> Array:
    """For each curve, in its own standard errors: the doubt about features that rare events hide.

    The step model trusts a function to be about as large as its noise. The noise of rare events
    is far larger than their mean, and can hide all that happens over the input's own size. The
    interval is then as wide as if the runs had been made within that size.
    """
    size = state.lines.size[line] / readings.step_unit
    is_loud = readings.clear_change > readings.deviation[:, None]
    is_hidden = ~(is_loud & (readings.distance < SEARCH.near_share * size[:, None])).any(axis=1)
    is_hidden &= (readings.kurtosis > SEARCH.rare_kurtosis) & ~readings.is_whole
    overshoot = np.clip(readings.distance[readings.busiest] / size, 1, SEARCH.most_overshoot)
    return is_hidden * overshoot / SEARCH.near_share * (not state.setting.domain.crn)


def _level(axes: Figures, record: Record) -> tuple[Array, Array]:
    """The oracle's mean at x. Lines share the noise there, so claim only the best one's error."""
    if not (centre := record.centre):
        return axes.level[:, 0], axes.level_stderr[:, 0]
    plain = np.maximum(record.noise.deviation, np.abs(centre.mean) * 1e-16) / np.sqrt(
        centre.n.clip(1)
    )
    errors = np.where(axes.level_stderr > 0, axes.level_stderr, np.inf)
    best = np.where(np.isinf(errors).all(axis=1), plain, errors.min(axis=1))
    weights = (best[:, None] / errors) ** 2
    shift = (weights * np.nan_to_num(axes.level)).sum(axis=1) / np.maximum(weights.sum(axis=1), 1)
    return np.where(centre.n > 0, centre.mean + shift, np.nan), best


def _is_mostly_across(record: Record, shares: Array) -> bool:
    """Whether steps to both sides of x make most of each slope's noise."""
    order, starts, _ = record.by_line
    is_across = record.cells[0, order, VALUES].all(axis=(1, 2))
    is_across &= record.probes[order, 1] == -record.probes[order, 2]
    across = np.add.reduceat(shares**2 * np.append(is_across, 0), starts, axis=1)
    return bool(is_across.all() or across.min() > 0.5)


def _run_summary(state: State) -> RunSummary | None:
    """For slopes of several outputs that have had the same runs, and whose correlation is known."""
    record, setting, sums = state.record, state.setting, state.record.correlations
    if AT_X not in sums or setting.degree > 1 or np.ptp(record.cells[0], axis=2).any():
        return None
    inputs = np.arange(setting.p)
    paired = [sums.get(i, sums[AT_X]) for i in inputs.tolist() if len(sums) > 1]
    return RunSummary(
        replace(setting.domain, start=Start()),
        inputs,
        record.probes,
        record.cells,
        record.is_count,
        correlation_of(np.array([*paired, sums[AT_X]])),
        list(state.joint.stages),
    )


def _input_correlation(on_centre: Array) -> Array | None:
    """Unpaired lines are linked by the evaluations at x, which they share."""
    k, p = on_centre.shape
    if k * p * p > MOST_FLOATS or p == 1:
        return None
    shared = np.nan_to_num(on_centre)
    correlation = shared[:, :, None] * shared[:, None, :]
    np.einsum("kii->ki", correlation)[:] = 1
    return correlation


def _output_correlation(
    record: Record, entries: Array, shares: list[Array], on_centre: Array
) -> Array | None:
    """That of the noise, times the overlap of the weights that the outputs put on the readings."""
    k = len(record.alive)
    if k == 1 or len(entries) * k * k > MOST_OUTPUT_PAIRS:
        return None
    correlation = np.zeros((len(entries), k, k))
    for entry, line in enumerate(entries.tolist()):
        if (sums := record.correlations.get(line, record.correlations.get(AT_X))) is None:
            return None
        scores = np.column_stack([*shares[line], np.nan_to_num(on_centre[:, entry])])
        correlation[entry] = correlation_of(sums) * correlation_of(scores @ scores.T)
    return correlation
