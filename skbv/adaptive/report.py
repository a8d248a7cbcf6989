"""From the slices' posteriors to the estimate, its errors and its evidence.

The value and its total error are the posterior's. To say how much of that error is noise, and how
errors are correlated, the value is treated as a linear estimator ``w' y`` of the contrasts y, where
w is the mean of the kriging weights over draws from the posterior. With the noise's covariance N,

    stderr² = w' N w.

Inputs are correlated through the evaluations at x, which they share, and outputs through their
noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.diagnostics import as_warnings, warning_codes
from skbv.adaptive.joint_runs.report import with_joint_runs
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.kriging import Kriging, reach
from skbv.adaptive.model.posterior import Posterior
from skbv.adaptive.posteriors import Slices, chunks
from skbv.adaptive.record import FAR, OFFSETS, VALUES, Record
from skbv.adaptive.runs import AT_X
from skbv.adaptive.settings import POSTERIOR, SEARCH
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
from skbv.stats.matrices import diagonals
from skbv.study.protocol import TooFewEvaluations


class SliceEstimates(NamedTuple):
    """The results of each slice, in the user's units. Most are fields of `Inference`."""

    value: Array
    stderr: Array
    total_stderr: Array
    dof: Array
    mean_shift: Array  # the model's mean at x, less the plain mean of the evaluations there
    mean_stderr: Array
    noise: Array
    grain: Array
    scale: Array
    is_trend: Array
    warning_code: Array  # an index into `WARNINGS`
    on_centre: Array  # the signed share of stderr that is due to the evaluations at x


class ByStep(NamedTuple):
    """The evidence for each slice, with a last axis for its steps."""

    n_runs: Array
    quotients: Array
    stderr: Array
    fitted: Array
    influence: Array  # its share of the stderr, or without noise its quotient's weight in the value
    first: Array  # the shares of the slice's stderr that are due to the two contrasts
    second: Array


def infer(state: State) -> Inference:
    """Return the estimate from all runs, or raise `TooFewEvaluations` if an entry has none."""
    sizes = state.setting.run_sizes
    if state.record.moments is None:
        raise TooFewEvaluations(2 + int(sizes.sum()))
    inference = with_joint_runs(infer_axes(state), state, state.joint.stages)
    if n_missing := int(np.isnan(inference.value).all(axis=0).sum()):
        raise TooFewEvaluations(n_missing * int(sizes.max()))
    return inference


def every_slice(state: State) -> Iterator[tuple[Slices, Contrasts]]:
    """Yield all slices in chunks. Those that steer are fitted already, and the rest now."""
    posteriors, record = state.posteriors, state.record
    is_wanted = np.outer(record.by_direction.sizes > 0, record.alive)
    if slices := posteriors.slices:
        is_wanted[slices.direction, slices.output] = False
        for rows in chunks(record, slices.direction):
            yield slices.take(rows), posteriors.contrasts(rows)
    yield from posteriors.fitted(record, *np.nonzero(is_wanted))


def _tabulate(state: State) -> tuple[Array, ByStep]:
    """Return the ``(fields, k, directions)`` `SliceEstimates`, and the ``(k, steps)`` evidence.

    Steps are in the order of `Record.by_direction`. One more, at the end, receives the padding.
    """
    order, starts, sizes = state.record.by_direction
    k = len(state.record.alive)
    table = np.full((len(SliceEstimates._fields), k, len(sizes)), np.nan)
    evidence = np.full((len(ByStep._fields), k, len(order) + 1), np.nan)
    for slices, contrasts in every_slice(state):
        direction, output = slices.direction, slices.output
        posterior = state.posteriors.posterior_of(direction, slices.table)
        table[:, output, direction], by_step = slice_estimates(
            contrasts, posterior, state, direction
        )
        slots = np.arange(contrasts.count.shape[1])
        slots = np.where(slots < sizes[direction, None], starts[direction, None] + slots, -1)
        evidence[:, output[:, None], slots] = by_step
    return table, ByStep(*evidence)


def infer_axes(state: State) -> Inference:
    """Return the estimate without the joint runs, with NaN for a direction that has no data."""
    setting, record, entries = state.setting, state.record, state.setting.entries
    order, starts, sizes = record.by_direction
    table, by_step = _tabulate(state)
    own = SliceEstimates(*table.take(entries, axis=2))
    shares = np.nan_to_num([by_step.first, by_step.second])
    steps = np.abs(record.stencils[order, FAR]) ** (1 / setting.step_power)
    spans = [slice(start, start + size) for start, size in zip(starts.tolist(), sizes.tolist())]
    # The step that is reported for a direction is the one with most weight in its values.
    influence, counts = np.nansum(by_step.influence, axis=0), np.nan_to_num(by_step.n_runs)
    chief = [steps[s][influence[s].argmax()] if s.stop > s.start else np.nan for s in spans]
    columns = counts, by_step.quotients, by_step.stderr, by_step.fitted
    quotient_curves = [QuotientCurve(steps[s], *(x[:, s].T.copy() for x in columns)) for s in spans]
    warnings = as_warnings(own.warning_code, lambda entry: setting.name(entries[entry]))
    at_x = record.correlations.get(AT_X)
    mean, mean_stderr = _mean_at_x(SliceEstimates(*table[:, :, : setting.p]), record)
    correlation = _input_correlation(own.on_centre) if not setting.domain.crn else None
    return Inference(
        value=own.value,
        stderr=own.stderr,
        bias=np.where(np.isnan(own.value), np.nan, 0.0),
        total_stderr=own.total_stderr,
        dof=own.dof,
        step=np.array(chief[: setting.p]),
        level=mean,
        level_stderr=mean_stderr,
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


def slice_estimates(
    contrasts: Contrasts, posterior: Posterior, state: State, direction: Array
) -> tuple[SliceEstimates, ByStep]:
    """Return the results of b slices, and the evidence for them."""
    summary, own, (b, s) = posterior.summary, posterior.hypotheses, contrasts.count.shape
    sample = posterior.sample(POSTERIOR.n_draws, posterior.components.deviation, summary.weights)
    kriging, shared = Kriging(contrasts, sample), contrasts.shared.reshape(b, 1, -1)
    right = np.stack([kriging.values, shared], axis=3).repeat(POSTERIOR.n_draws, axis=1)
    weights, solved = kriging.solve(right)
    weights, residuals = weights.mean(axis=1), solved[..., 0]
    stderr = np.sqrt(np.einsum("bi,bij,bj->b", weights, contrasts.noise_matrix, weights)) + 1e-300
    shares = weights.reshape(b, s, 2) * np.sqrt(contrasts.noise) / stderr[:, None, None]
    in_value = weights[:, ::2] * contrasts.terms[..., 0]
    on_centre = (weights * shared[:, 0]).sum(axis=1) / stderr
    # The error of the mean at x is one more unknown, in units of its own deviation.
    shifts, explained = np.moveaxis((solved * shared[..., None]).sum(axis=2), 2, 0)
    mean_variance = (1 - explained).clip(1e-6).mean(axis=1) + shifts.var(axis=1)
    # The fitted contrasts are the observed ones less these estimates of their noise.
    errors = (contrasts.noise_matrix @ residuals.mean(axis=1)[..., None]).reshape(b, s, 2)

    unit, target_unit = contrasts.unit, contrasts.target_unit
    scale = np.maximum(summary.scale, JITTER * np.abs(summary.value))
    dof = 1 / (1 / np.minimum(contrasts.dof + 2 * s, 1e9) + summary.inverse_dof)
    # Without noise the dof are reported as infinite, so the scale takes on Student's variance.
    spread = summary.deviation * np.sqrt(1 + 2 / contrasts.is_present.sum(axis=(1, 2)))
    scale = np.where(contrasts.is_exact, np.maximum(scale, spread), scale)
    scale = np.hypot(scale, stderr * unseen_features(contrasts, state, direction))
    unit_at_x = unit if state.record.centre else np.nan
    at_x = np.abs(contrasts.shared).max(axis=(1, 2)) * unit_at_x
    is_made = contrasts.is_present[..., 0]
    to_quotient = target_unit[:, None] / np.where(is_made, contrasts.terms[..., 0], np.nan)
    length = posterior.quantile(own.length) * contrasts.step_unit
    is_modelled = contrasts.distance <= np.median(reach(sample), axis=1)[:, None]
    estimates = SliceEstimates(
        value=summary.value * target_unit,
        stderr=np.minimum(stderr, scale) * target_unit,
        total_stderr=scale * target_unit,
        dof=np.where(contrasts.is_exact, np.inf, dof),
        mean_shift=-shifts.mean(axis=1) * at_x,
        mean_stderr=np.sqrt(mean_variance) * at_x,
        noise=contrasts.deviation * unit_at_x,
        grain=posterior.quantile(own.rough_at(own.length)) * unit,
        scale=length ** (1 / state.setting.step_power),
        is_trend=posterior.is_rough,
        warning_code=warning_codes(contrasts, posterior, state, direction),
        on_centre=on_centre,
    )
    return estimates, ByStep(
        n_runs=contrasts.count,
        quotients=contrasts.mean[..., 0] * to_quotient,
        stderr=contrasts.stderr[..., 0] * np.abs(to_quotient),
        fitted=np.where(is_modelled, (contrasts.mean - errors)[..., 0] * to_quotient, np.nan),
        influence=np.abs(np.where(contrasts.is_exact[:, None], in_value, shares[..., 0])),
        first=shares[..., 0],
        second=shares[..., 1],
    )


def unseen_features(contrasts: Contrasts, state: State, direction: Array) -> Array:
    """Return an allowance for features that rare events hide, in each slice's standard errors.

    The step model expects a function to be about as large as its noise. The noise of rare events is
    far larger than their mean, and can hide all that happens over the input's own size. The
    interval is then made as wide as if the runs had been within that size.
    """
    size = state.directions.size[direction] / contrasts.step_unit
    has_strong_signal = contrasts.clear_change > contrasts.deviation[:, None]
    is_hidden = ~(has_strong_signal & (contrasts.distance < SEARCH.near_share * size[:, None])).any(
        axis=1
    )
    is_hidden &= (contrasts.kurtosis > SEARCH.rare_kurtosis) & ~contrasts.is_integer
    overshoot = np.clip(contrasts.distance[contrasts.busiest] / size, 1, SEARCH.most_overshoot)
    return is_hidden * overshoot / SEARCH.near_share * (not state.setting.domain.crn)


def _mean_at_x(axes: SliceEstimates, record: Record) -> tuple[Array, Array]:
    """Return the oracle's mean at x and its standard error, for each output.

    The axes' corrections are averaged by precision. They share the noise at x, so only the best
    one's error is claimed.
    """
    if not (centre := record.centre):
        return axes.mean_shift[:, 0], axes.mean_stderr[:, 0]
    plain = np.maximum(record.noise.deviation, np.abs(centre.mean) * 1e-16) / np.sqrt(
        centre.n.clip(1)
    )
    errors = np.where(axes.mean_stderr > 0, axes.mean_stderr, np.inf)
    best = np.where(np.isinf(errors).all(axis=1), plain, errors.min(axis=1))
    weights = (best[:, None] / errors) ** 2
    shift = (weights * np.nan_to_num(axes.mean_shift)).sum(axis=1) / np.maximum(
        weights.sum(axis=1), 1
    )
    return np.where(centre.n > 0, centre.mean + shift, np.nan), best


def _is_mostly_across(record: Record, shares: Array) -> bool:
    """Whether steps to both sides of x make most of each slope's noise."""
    order, starts, _ = record.by_direction
    is_across = record.cells[0, order, VALUES].all(axis=(1, 2))
    is_across &= record.stencils[order, OFFSETS].sum(axis=1) == 0
    across = np.add.reduceat(shares**2 * np.append(is_across, 0), starts, axis=1)
    return bool(is_across.all() or across.min() > 0.5)


def _run_summary(state: State) -> RunSummary | None:
    """Return what `refit` needs, for slopes of outputs with the same runs; else None."""
    record, setting, sums = state.record, state.setting, state.record.correlations
    if AT_X not in sums or setting.degree > 1 or np.ptp(record.cells[0], axis=2).any():
        return None
    inputs = np.arange(setting.p)
    paired = [sums.get(i, sums[AT_X]) for i in inputs.tolist() if len(sums) > 1]
    return RunSummary(
        replace(setting.domain, start=Start()),
        inputs,
        record.stencils,
        record.cells,
        record.is_count,
        correlation_of(np.array([*paired, sums[AT_X]])),
        list(state.joint.stages),
    )


def _input_correlation(on_centre: Array) -> Array | None:
    """Return the ``(k, p, p)`` correlation that is due to the shared runs at x."""
    k, p = on_centre.shape
    if k * p * p > MOST_FLOATS or p == 1:
        return None
    shared = np.nan_to_num(on_centre)
    correlation = shared[:, :, None] * shared[:, None, :]
    diagonals(correlation)[:] = 1
    return correlation


def _output_correlation(
    record: Record, entries: Array, shares: list[Array], on_centre: Array
) -> Array | None:
    """Return the ``(entries, k, k)`` correlation between the outputs' errors.

    It is that of their noise, times the overlap of the weights that they put on the contrasts.
    """
    k = len(record.alive)
    if k == 1 or len(entries) * k * k > MOST_OUTPUT_PAIRS:
        return None
    correlation = np.zeros((len(entries), k, k))
    for entry, direction in enumerate(entries.tolist()):
        if (sums := record.correlations.get(direction, record.correlations.get(AT_X))) is None:
            return None
        scores = np.column_stack([*shares[direction], np.nan_to_num(on_centre[:, entry])])
        correlation[entry] = correlation_of(sums) * correlation_of(scores @ scores.T)
    return correlation
