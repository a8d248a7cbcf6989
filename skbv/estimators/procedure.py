"""The paper's weighted sum, equation (21), and the procedure that makes its runs.

The sum is `weighted_sum`. A large budget arrives in rounds, whose sums add up, so no run is kept.
The rest of this module gathers what the same runs say about the sum's errors.

Quotients have the shape ``(runs, ..., k, entries)`` and values ``(runs, evaluations, ..., k)``, for
k outputs. The dots are empty at one point, and an axis of rows in a block.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.estimators.design import LEAST_RUNS, Design, Group, Schedule
from skbv.estimators.regression import (
    BiasFit,
    Regression,
    bias_terms,
    fit_bias,
    fit_mean,
    mean_terms,
)
from skbv.estimators.rounded import rounded_quotients
from skbv.estimators.signs import SIGNS, repeats_agree, unmoved_entries, warning_texts
from skbv.estimators.stencils import ThreePoints
from skbv.evaluation.evaluations import Batch, Evaluations, runs_per_round
from skbv.results.inference import MOST_OUTPUT_PAIRS, Inference, QuotientCurve, correlation_of
from skbv.stats.limits import MOST_FLOATS
from skbv.strategies import Central, Direct, RandomDirections
from skbv.study.protocol import TooFewEvaluations

NOTE = "weighted_sum"  # the key of its notes, which docs/format.md specifies
_MOST_BINS, _SMALLEST_BIN = 10, 5
# A few hundred runs fix a correlation well, so past this many products the rest are passed over.
_MOST_PRODUCTS, _ENOUGH_RUNS = 2**26, 500
# One step cannot show the curvature that biases the mean. If the function bends over five steps,
# which is about the widest that is of use, that bias is this share of the change over one.
_UNSEEN_BEND = 0.1
_BLANK = np.array("", dtype=object)


def weighted_sum(weights: Array, quotients: Array) -> Array:
    """Equation (21): the estimate from ``(n,)`` weights and ``(n, ...)`` quotients."""
    shape, quotients = quotients.shape[1:], quotients.reshape(len(weights), -1)
    return (weights @ quotients).reshape(shape)


@dataclass(frozen=True)
class RunningSum:
    """The weighted sum of one schedule's runs so far, and the regression that gives its errors."""

    schedule: Schedule
    total: Array | float = 0.0  # NaN where a run failed
    planned_bias: float = 0.0  # see `Reweighting`
    regression: Regression = field(default_factory=Regression)

    def add(self, runs: Array, scale: float, quotients: Array) -> RunningSum:
        """With these successive runs, which were made at this `Schedule.scale`."""
        schedule, regression = self.schedule, self.regression
        weights = schedule.weights[runs[0] : runs[-1] + 1]
        total = self.total + weighted_sum(weights, quotients)

        # Calibrations for two budgets may reach the same scale but for its last digits.
        is_planned = math.isclose(scale, schedule.scale, rel_tol=1e-12)
        scale, planned_bias = schedule.scale if is_planned else scale, self.planned_bias
        for low, high in itertools.pairwise(_bin_edges(schedule)):
            own = slice(*runs.searchsorted([low, high]))
            if own.start < own.stop:
                terms, u = bias_terms(schedule, schedule.steps(runs[own], scale), weights[own])
                log_step = math.log(schedule.steps((low + high - 1) / 2, scale))
                regression = regression.add(log_step, terms, u, quotients[own])
                planned_bias += weights[own] @ terms[1]
        return RunningSum(schedule, total, planned_bias if is_planned else np.nan, regression)

    def fit(self, n_runs: int, *, crn: bool) -> tuple[BiasFit, list[Array]]:
        """As `fit_bias`. The value is the planned sum, wherever all its runs are in."""
        planned_bias = self.planned_bias if n_runs == len(self.schedule.weights) else np.nan
        fit, bins = fit_bias(self.regression, self.schedule, n_runs, planned_bias, crn=crn)
        # Quotients that are all equal give that very number, free of the rounding in a sum.
        is_complete = ~np.isnan(self.total + planned_bias) & (fit.stderr > 0)
        return fit._replace(value=np.where(is_complete, self.total, fit.value)), bins


def _bin_edges(schedule: Schedule) -> list[int]:
    """Splits the runs into a few stretches of similar step. Any checks are the first."""
    n, n0, edges = len(schedule.weights), schedule.n0, [0, schedule.n_checks]
    if not schedule.constant:
        for cut in (np.geomspace(1 + n0, n + n0, _MOST_BINS + 1) - n0).astype(int).tolist():
            if edges[-1] + _SMALLEST_BIN <= cut <= n - _SMALLEST_BIN:
                edges.append(cut)
    return [*edges, n]


@dataclass(frozen=True)
class Totals:
    """All that is kept of the runs of one design."""

    design: Design
    sums: Sequence[RunningSum]  # for each of the design's groups
    shares: Array  # of each of a run's evaluations in its estimate of the mean at x
    n_runs: int = 0
    first_steps: Array | None = None
    means: Regression = field(default_factory=Regression)
    # Sums of products of the noise: between entries, and between outputs in slopes and in means.
    between_entries: Array | None = None  # (..., k, entries, entries)
    between_outputs: Array | None = None  # (..., entries, k, k)
    between_means: Array | None = None  # (..., k, k)
    # These three are signs of a staircase or a count, which the values show and quotients do not.
    are_exact: Array | None = None  # (..., k): equal points gave equal values; None if none met
    responds: Array | bool = False  # (..., k, p): the value changed with the step of that input
    are_counts: Array | bool = False  # (..., k): a run's values are integers

    @classmethod
    def start(cls, design: Design) -> Totals:
        """The mean comes from evaluations at x, or else from those that move no integer."""
        has_moved = design.last_run[1][0] != design.site.x
        at_x, shrinks = ~has_moved.any(axis=1), ~has_moved[:, design.site.is_whole].any(axis=1)
        used = next((mask for mask in (at_x, shrinks) if mask.any()), ~shrinks)
        return cls(
            design, [RunningSum(group.schedule) for group in design.groups], used / used.sum()
        )

    @property
    def _mean_order(self) -> int:
        """The order in the step of the bias in a run's estimate of the mean; 0 if it has none."""
        design = self.design
        if (design.last_run[1][0, self.shares > 0] == design.site.x).all():
            return 0
        return 1 if design.run_sides[~design.site.is_whole].any() else 2

    def with_values(self, steps: Array, points: Array, values: Array) -> Totals:
        """With what some runs say of the outputs themselves."""
        design, used, responds = self.design, self.shares > 0, self.responds
        means = np.tensordot(values if used.all() else values[:, used], self.shares[used], (1, 0))
        real_input = np.argmin(design.site.is_whole)
        sizes = (steps[:, real_input] / design.last_run[0][0, real_input]) ** self._mean_order
        if not design.site.crn:  # under which the values change with the seed
            has_changed, has_moved = values[0] != values[-1], points[0] != design.site.x
            responds = responds | (np.tensordot(has_changed, has_moved.astype("f4"), (0, 0)) > 0)
        can_repeat = design.groups[0].schedule.constant
        return replace(
            self,
            first_steps=steps[0].copy() if self.first_steps is None else self.first_steps,
            means=self.means.add(0, *mean_terms(sizes), means),
            between_means=_add_products(self.between_means, means, np.ones(len(means))),
            are_exact=repeats_agree(self.are_exact, points, values) if can_repeat else None,
            responds=responds,
            are_counts=~(values[0] > np.floor(values[0])).any(axis=0),
        )

    def with_quotients(self, runs: Array, scales: Sequence[float], quotients: Array) -> Totals:
        """With the quotients of these successive runs, which are NaN for those that are lacking."""
        design, between_entries = self.design, self.between_entries
        sums = [
            own.add(runs, scale, quotients[..., group.entries] if len(scales) > 1 else quotients)
            for group, own, scale in zip(design.groups, self.sums, scales)
        ]
        weights = design.groups[0].schedule.weights[runs[0] : runs[-1] + 1]
        shares_noise = design.site.crn or isinstance(design.stencil, ThreePoints)
        if shares_noise or not isinstance(design.strategy, Central):
            between_entries = _add_products(between_entries, quotients, weights, is_sampled=False)
        between_outputs = _add_products(self.between_outputs, quotients.swapaxes(-1, -2), weights)
        return replace(
            self, sums=sums, between_entries=between_entries, between_outputs=between_outputs
        )

    def inference(self, missing: Array | None = None) -> Inference:
        """The answer. In a block, `missing` marks the ``(rows, p)`` inputs that have no value."""
        design, site = self.design, self.design.site
        fits, bins = zip(*(own.fit(self.n_runs, crn=site.crn) for own in self.sums))
        order = np.argsort(np.concatenate([group.entries for group in design.groups]))
        curves = [curve for own in zip(design.groups, bins) for curve in _curves(design, *own)]
        fit, *others = (BiasFit(*np.broadcast_arrays(*own)) for own in fits)
        if others:
            fit = BiasFit(*(np.concatenate(own, -1)[..., order] for own in zip(fit, *others)))
        step = np.broadcast_to(np.asarray(self.first_steps), (*fit.value.shape[:-2], len(design.d)))
        if missing is not None:
            is_absent = missing[:, None, design.entry_inputs].any(axis=2)
            fit = BiasFit(*(np.where(is_absent, np.nan, own) for own in fit))
            step = np.where(missing, np.nan, step)
        value, stderr, bias, total_stderr = fit[:4]
        is_rough, is_misfit = fit.grain > 0, fit.misfit > 0

        signs, chosen = np.where(is_misfit, SIGNS["misfit"], np.int8(0)), {}
        if design.is_chosen:  # by a pilot, which has allowed for any grain
            chosen = design.scheduler.to_note()
        else:
            is_repeated = self.are_exact is not None and self.are_exact[..., None]
            found = {"rough": is_rough, "repeated": is_repeated & ~np.isnan(value)}
            if (is_flat := (value == 0) & (stderr == 0)).any():
                found["flat"] = unmoved_entries(design, is_flat, self.responds)
            for name, where in found.items():
                signs[where & ~design.is_integer_entry] = SIGNS[name]
        texts = (
            warning_texts(design, signs) if signs.any() else np.broadcast_to(_BLANK, value.shape)
        )

        if design.is_integer_entry.any():  # whose slope is the difference itself
            bias = np.where(design.is_integer_entry & ~np.isnan(value), 0.0, bias)
        if np.any(self.are_counts):
            # A count that never varied may be rare, and not constant: allow for one event.
            power = 0 if isinstance(design.strategy, Direct) else design.strategy.derivative
            one_event = design.by_entry(design.last_run[0][0]) ** -power / self.n_runs
            unseen = one_event * (np.expand_dims(self.are_counts, -1) & (value == 0))
            stderr, total_stderr = (np.where(e == 0, unseen, e) for e in (stderr, total_stderr))

        gain = _noise_gain(design)
        return Inference(
            value=value,
            stderr=stderr,
            bias=bias,
            total_stderr=total_stderr,
            dof=fit.dof,
            step=step,
            curves=[curves[position] for position in order],
            correlation=_correlation(self.between_entries),
            d=np.broadcast_to(design.d, step.shape),
            risk_ratio=fit.risk_ratio,
            doubts=[text for text in dict.fromkeys(texts.flat) if text] if step.ndim == 1 else [],
            diagnostics={
                "noise": _where(is_rough, np.nan, fit.noise / gain),
                "grain": _where(is_rough, fit.grain / gain, np.nan),
                "fits": _where(signs > 0, 0.0, _where(np.isnan(bias), np.nan, 1.0)),
                "warning": texts,
                **{name: np.broadcast_to(own, value.shape) for name, own in chosen.items()},
            },
            # Where the bias model fits, all that is unknown of the bias is sampling noise.
            bias_doubt=_where(is_misfit | is_rough, total_stderr, 0.0),
            **self._mean(value, total_stderr, bias),
        )

    def _mean(self, slopes: Array, total_stderr: Array, bias: Array) -> dict[str, Any]:
        """The fields of `Inference` about the oracle's mean at x, and how its outputs covary."""
        design = self.design
        if isinstance(design.strategy, Direct):  # whose estimate is of the mean itself
            parts = (part[..., 0] for part in (slopes, total_stderr, bias))
            return dict(zip(("level", "level_stderr", "level_bias"), parts))
        value, noise, left_over, sees_bias = fit_mean(self.means)
        sees_bias |= self._mean_order == 0
        if not sees_bias.all() and design.strategy.derivative == 1:
            steps, points = design.last_run
            moves = self.shares @ abs(points[0] - design.site.x) * self.first_steps / steps[0]
            change = np.nan_to_num(abs(slopes)) @ moves
            left_over = np.where(sees_bias, left_over, _UNSEEN_BEND * change)
        stderr, correlation = np.hypot(noise, left_over), _correlation(self.between_means)
        if correlation is not None:  # only the noise is correlated
            share = np.divide(noise, stderr, out=np.ones_like(stderr), where=stderr > 0)
            correlation *= share[..., :, None] * share[..., None, :]
            np.einsum("...ii->...i", correlation)[:] = 1
        return {
            "level": value,
            "level_stderr": stderr,
            "level_bias": _where(sees_bias, 0.0, np.nan),
            "level_doubt": left_over,
            "level_is_apart": self._mean_order == 2 and not design.site.crn,
            "level_correlation": correlation,
            "output_correlation": _correlation(self.between_outputs),
        }


def _add_products(
    products: Array | None, series: Array, weights: Array, *, is_sampled: bool = True
) -> Array | None:
    """Add the ``(..., m, m)`` products of the weighted noise in an ``(n, ..., m)`` series."""
    n, m = len(series), series.shape[-1]
    size = math.prod(series.shape[1:][-2:]) * m
    if n < 2 or m < 2 or size > (MOST_OUTPUT_PAIRS if is_sampled else MOST_FLOATS):
        return products
    stride = max(1, is_sampled * n // max(_ENOUGH_RUNS, _MOST_PRODUCTS // size))
    # Successive differences drop the mean and the slowly changing bias alike.
    changes = np.ascontiguousarray(np.moveaxis(series[1::stride] - series[:-1:stride], 0, -2))
    changes *= weights[1::stride, None]
    changes[np.isnan(changes)] = 0
    fresh = stride * (changes.swapaxes(-1, -2) @ changes)
    return fresh if products is None else products + fresh


def _correlation(products: Array | None) -> Array | None:
    return None if products is None else correlation_of(products)


def _curves(design: Design, group: Group, bins: list[Array]) -> Iterator[QuotientCurve]:
    """The mean quotients by step, for each of the group's entries."""
    first, second = design.entry_inputs
    units = np.where(first == second, design.multipliers[first], design.by_entry(design.d))
    tables = np.broadcast_arrays(*bins[1:])
    steps = np.broadcast_to(units[group.entries] * bins[0].max(axis=-2), tables[0][..., 0, :].shape)
    # The entries go to the front, and the bins after any rows.
    by_entry = (np.moveaxis(table, (-1, 0), (0, -2)) for table in tables)
    return map(QuotientCurve, steps.swapaxes(0, -1), *by_entry)


def _where(condition: Array, chosen: Array | float, other: Array | float) -> Array:
    """`np.where`, but a number that holds throughout takes no memory."""
    if condition.any() and not condition.all():
        return np.where(condition, chosen, other)
    return np.broadcast_to(chosen if condition.any() else other, condition.shape)


@np.errstate(all="ignore")
def _noise_gain(design: Design) -> Array:
    """Each entry's noise at the narrowest step, for unit noise in each evaluation.

    It is NaN along random directions, where the other inputs' slopes are noise too.
    """
    size, n_entries = design.run_size, design.entry_inputs.shape[1]
    if isinstance(design.strategy, RandomDirections) or size * max(size, n_entries) > MOST_FLOATS:
        return np.array(np.nan)
    return np.linalg.norm(design.quotients(*design.last_run, np.eye(size)[None])[0], axis=0)


def is_weighted(batch: Batch) -> bool:
    return NOTE in batch.note


def runs_per_batch(design: Design) -> int:
    return runs_per_round(design.run_size, len(design.d))


@dataclass(frozen=True)
class SumState:
    totals: Totals | None = None  # None before the first runs
    note: Mapping[str, Any] = field(default_factory=dict)  # the latest
    n_rounds: int = 0
    quotients: Array | None = None  # every run's, but only with pauses


@dataclass(frozen=True)
class WeightedSum:
    """The procedure at one point. Each batch has a note, from which its steps can be had again.

    It absorbs the batches that carry its note, and passes over any others. So a procedure with a
    pilot can hand it every round, and `propose` with the design that the pilot chose. From the
    first runs on it is the notes that fix the design, not `design`.
    """

    design: Design  # its n_runs is ignored
    budget: int  # for the whole point, with any pilot
    max_rounds: int | None = None  # for these runs alone
    # For estimates along the way: after so many runs, the number at which the next one is wanted.
    next_pause: Callable[[int], int] | None = None

    def start(self) -> SumState:
        return SumState()

    def absorb(self, state: SumState, evaluations: Sequence[Evaluations]) -> SumState:
        totals, note, kept = state.totals, state.note, state.quotients
        for batch in filter(is_weighted, evaluations):
            note = self.own_note(batch.note[NOTE])
            totals = totals or Totals.start(self.design_of(note))
            design, n_made = totals.design, totals.n_runs + len(batch.values)
            for runs, points, values in _in_parts(batch, design.entry_inputs.shape[1]):
                steps = design.steps(runs, note["scales"])
                to_quotients = rounded_quotients if batch.rounded else Design.quotients
                quotients = to_quotients(design, steps, points, values)
                totals = totals.with_values(steps, points, values)
                totals = totals.with_quotients(runs, note["scales"], quotients)
                if self.next_pause:
                    shape = runs[0], *quotients.shape[1:]  # the number of outputs may be new
                    earlier = np.broadcast_to(np.nan if kept is None else kept, shape)
                    kept = np.concatenate([earlier, quotients])
            totals = replace(totals, n_runs=n_made)
        return state if totals is state.totals else SumState(totals, note, state.n_rounds + 1, kept)

    def propose(
        self,
        state: SumState,
        remaining: int,
        rng: np.random.Generator,
        design: Design | None = None,
    ) -> list[Batch]:
        """A pilot may give the `design`. It is ignored once the first runs are made."""
        if state.totals is None:
            first, before, design = 0, self.budget - remaining, design or self.design
            design = replace(design, n_runs=remaining // design.run_size)
        else:
            first, before, design = state.note["stop"], state.note["before"], state.totals.design
            # Random directions come from one stream, however the runs are split into rounds.
            rng.bit_generator.state = state.note["rng"]
        stop = min(design.n_runs, first + remaining // design.run_size)
        if self.next_pause:
            stop = min(stop, self.next_pause(first))
        size = runs_per_batch(design)
        starts = range(first, stop, size)
        rounds_left = max(1, self.max_rounds - state.n_rounds) if self.max_rounds else math.inf
        return [
            batch_of(design, start, min(stop, start + size), before, rng)
            for start in starts[: max(1, math.ceil(len(starts) / rounds_left))]
        ]

    def infer(self, state: SumState) -> Inference:
        totals = state.totals
        if totals is None or not all(own.regression.bins for own in totals.sums):
            raise TooFewEvaluations(min(LEAST_RUNS * self.design.run_size, self.budget))
        design, n = totals.design, totals.n_runs
        if state.quotients is not None and n < design.n_runs:
            # The estimate so far is the one that a budget of only these runs would give.
            design = replace(design, n_runs=n)
            sums = [RunningSum(group.schedule) for group in design.groups]
            totals = replace(
                totals, design=design, sums=sums, between_entries=None, between_outputs=None
            )
            totals = totals.with_quotients(np.arange(n), design.scales, state.quotients)
        elif (n_more := min(LEAST_RUNS, design.n_runs) - n) > 0:
            raise TooFewEvaluations(n_more * design.run_size)
        return totals.inference()

    def design_of(self, note: Mapping[str, Any]) -> Design:
        """The design of a note's runs, for as many runs as the budget now allows."""
        design = self.design.with_note(note)
        return replace(design, n_runs=(self.budget - note["before"]) // design.run_size)

    def own_note(self, note: Mapping[str, Any]) -> Mapping[str, Any]:
        """The note of a block with gaps has every input, and this row may lack some."""
        if "inputs" not in note:
            return note
        d, sides, scales = zip(*map(note["inputs"].get, self.design.site.names))
        groups = replace(self.design, sides=np.array(sides)).groups
        return {**note, "d": d, "sides": sides, "scales": [scales[g.inputs[0]] for g in groups]}


def batch_of(design: Design, first: int, stop: int, before: int, rng: np.random.Generator) -> Batch:
    """The runs from `first` up to `stop`, after `before` evaluations of a pilot."""
    points = design.points(design.steps(np.arange(first, stop)), rng)
    note = design.to_note() | {"scales": design.scales, "rng": rng.bit_generator.state}
    return Batch(points, note={NOTE: note | {"first": first, "stop": stop, "before": before}})


def _in_parts(batch: Evaluations, n_entries: int) -> Iterator[tuple[Array, Array, Array]]:
    """A batch's runs, points and values, with NaN for the runs that are not yet told.

    The batch was sized for its points, and with many outputs its quotients are far larger.
    """
    runs = np.arange(batch.note[NOTE]["first"], batch.note[NOTE]["stop"])
    points, values = batch.points, batch.values
    if batch.runs is not None:
        points, values = (
            np.full((len(runs), *told.shape[1:]), np.nan) for told in (points, values)
        )
        points[batch.runs], values[batch.runs] = batch.points, batch.values
    size = max(2, MOST_FLOATS // (values.shape[2] * n_entries))
    for start in range(0, len(runs), size):
        part = slice(start, start + size)
        yield runs[part], points[part], values[part]
