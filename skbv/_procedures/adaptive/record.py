"""Every run along a line, as sums whose size does not grow with the budget."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbv._core.inference import MOST_OUTPUT_PAIRS, correlation_of
from skbv._models.limits import ROUNDING
from skbv._models.lines.noise import PooledNoise, pooled_noise
from skbv._models.moments import Moments, moments_of, moments_of_stretches, pool
from skbv._procedures.adaptive.runs import AT_X, Stretches
from skbv._typing import Array

# What is kept of a probe: the values above and below x, and its two readings within a run.
VALUES, READINGS, _CHANNELS = slice(0, 2), slice(2, 4), 4
MOST_PROBES = 40  # of a line, since the cost is cubic
_SAMPLE = 256  # runs: enough to tell whether an output is a count, or how outputs correlate
_FEWEST_FOR_CORRELATION = 4  # runs
_KEY_DIGITS = 1e11  # steps that agree so far are one


class Failure(NamedTuple):
    """Some exploratory runs of a probe failed."""

    line: int
    side: int
    step: float
    n_runs: int
    n_failed: int


@dataclass(frozen=True)
class Record:
    """Probes are numbered as they arrive, and the first is x itself."""

    n_runs: Array  # for each line, and last at x
    numbers: Mapping[tuple[int, float, int], int] = field(default_factory=lambda: {(AT_X, 0, 0): 0})
    probes: Array = field(default_factory=lambda: np.array([[AT_X, 0.0, 0, 0]]))  # see `_numbered`
    moments: Moments | None = None  # (probes, channels, outputs)
    failures: tuple[Failure, ...] = ()
    is_flaky: bool = False  # the oracle fails now and then even at steps that are known to work
    is_count: Array | bool = True  # for each output, whether it has only been a whole number
    # Sums of the correlations between the outputs' noise, weighted by their degrees of freedom: of
    # values under AT_X, and of each line's readings within a run.
    correlations: Mapping[int, Array] = field(default_factory=dict)

    @cached_property
    def centre(self) -> Moments | None:
        """Of the evaluations at x, once one has succeeded."""
        if self.moments is None or not self.moments.n[0, 0].any():
            return None
        return Moments(*(part[0, 0] for part in self.moments))

    @cached_property
    def noise(self) -> PooledNoise:
        """Of one evaluation, from the repeats along all lines."""
        assert self.moments is not None
        k = self.moments.n.shape[2]
        return pooled_noise(Moments(*(part[:, VALUES].reshape(-1, k) for part in self.moments)))

    @cached_property
    def alive(self) -> Array:
        """The outputs that have had a value."""
        assert self.moments is not None
        return (self.centre.n if self.centre else self.moments.n.max(axis=(0, 1))) > 0

    @cached_property
    def by_line(self) -> tuple[Array, Array, Array]:
        """The probes that have worked, by line and distance; where each line starts; its number."""
        line, distance = self.probes[:, 0].astype(int), np.abs(self.probes[:, 1])
        counts = np.zeros(len(line)) if self.moments is None else self.moments.n.max(axis=(1, 2))
        order = np.lexsort([-counts, line])
        rank = np.arange(len(line)) - np.searchsorted(line[order], line[order])
        order = order[(rank < MOST_PROBES) & (counts[order] > 0) & (line[order] >= 0)]
        order = order[np.lexsort([distance[order], line[order]])]
        sizes = np.bincount(line[order], minlength=len(self.n_runs) - 1)
        return order, np.cumsum(sizes) - sizes, sizes

    @cached_property
    def proven(self) -> Array:
        """``(lines, 2)``: the furthest below and above x at which the oracle has worked."""
        proven, rows = np.zeros((len(self.n_runs) - 1, 2)), self.by_line[0]
        if self.moments is not None:
            line, far, other, is_paired = self.probes[rows].T
            works = self.moments.n[rows].max(axis=2) > 0
            ends = np.column_stack([far, other]) * np.where(
                is_paired[:, None], works[:, 2:3], works[:, VALUES]
            )
            np.maximum.at(proven, line.astype(int), np.column_stack([-ends.min(1), ends.max(1)]))
        return proven

    def added(self, runs: Stretches) -> Record:
        sizes, values = np.diff(runs.starts, append=len(runs.values)), runs.values
        on_lines = runs.line >= AT_X
        n_runs = self.n_runs.copy()
        np.add.at(n_runs, runs.line[on_lines], sizes[on_lines])
        record = replace(self, n_runs=n_runs)
        if np.isnan(values.sum()):
            record = record._with_failures(runs, sizes)
            if np.isnan(values).all():
                return record

        samples = np.ascontiguousarray(values.transpose(1, 2, 0))
        if runs.weights.any():
            # Term by term, so that equal values cancel exactly.
            weights = runs.weights.transpose(1, 2, 0).repeat(sizes, axis=2)[:, :, None]
            samples = np.concatenate([samples, (weights * samples).sum(axis=1)])
        numbers, probes, cells = self._numbered(runs, len(samples))
        seen = moments_of_stretches(samples, runs.starts)
        new = Moments(*(part.transpose(2, 0, 1)[cells >= 0] for part in seen))
        k, n_cells = values.shape[2], _CHANNELS * len(probes)
        old = np.zeros((len(Moments._fields), n_cells, k))
        if self.moments is not None:
            old[:, : _CHANNELS * len(self.probes)] = np.reshape(self.moments, (len(old), -1, k))
        moments = pool([Moments(*old), new], np.append(np.arange(n_cells), cells[cells >= 0]))
        # A matrix product's last digit depends on a row's place in the batch. That is no noise.
        level = np.maximum(np.abs(moments.mean), np.abs(moments.mean[0]))
        moments.deviation[moments.deviation < ROUNDING * level] = 0
        sample = values[:: len(values) // _SAMPLE + 1]
        return replace(
            record,
            numbers=numbers,
            probes=probes,
            moments=Moments(*(part.reshape(-1, _CHANNELS, k) for part in moments)),
            is_count=self.is_count & ~(sample % 1 > 0).max(axis=(0, 1)),
            correlations=self._correlations(runs, samples, sizes) if k > 1 else {},
        )

    def _numbered(self, runs: Stretches, width: int) -> tuple[dict, Array, Array]:
        """The numbers and the probes, with any new ones, and the cell of each sample, or -1.

        A probe is its line, its two offsets, and whether its readings are taken within a run.
        """
        e, is_paired = runs.offsets.shape[1], runs.weights[:, 0].any(axis=1, keepdims=True)
        offsets = np.hstack([runs.offsets, np.ones((len(runs.line), width - e))])
        is_value, distance = np.arange(width) < e, np.abs(offsets)
        far = np.where(is_paired, runs.probe[:, :1], distance)
        other = np.where(is_paired, runs.probe[:, 1:], -distance)
        channels = np.where(is_paired, offsets != far, offsets < 0) * (offsets != 0)
        channels = np.where(is_value, channels, np.arange(width) - e + READINGS.start)
        # The values of a mixed or a direct run are no values along its line.
        has_values = ~is_paired | (np.abs(runs.weights[:, 0, :1]) % 0.5 == 0) & (e > 1)
        is_used = np.where(is_value, has_values, is_paired) & (runs.line >= AT_X)[:, None]
        line = np.where(offsets == 0, AT_X, runs.line[:, None])
        table = np.stack(np.broadcast_arrays(line, far, other, is_paired), axis=2)[is_used]
        off_x = table[:, 0] >= 0
        keys = (np.log(np.abs(table[:, 1]) + ~off_x) * _KEY_DIGITS).round() * off_x
        kinds = (table[:, 3] * (3 + np.sign(table[:, 1]) + 6 * (table[:, 2] != 0))) * off_x
        numbers, cells = dict(self.numbers), np.full(is_used.shape, -1)
        keys = zip(table[:, 0].tolist(), keys.tolist(), kinds.tolist())
        rows = np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)
        probes = np.zeros((len(numbers), table.shape[1]))
        probes[rows], probes[: len(self.probes)] = table, self.probes
        cells[is_used] = _CHANNELS * rows + channels[is_used]
        return numbers, probes, cells

    def _with_failures(self, runs: Stretches, sizes: Array) -> Record:
        """A failure on one side rules out stepping both ways, but not the other way alone."""
        is_nan = np.isnan(runs.values)
        alive = ~is_nan.all(axis=(0, 1)) if self.moments is None else self.alive
        failed = (is_nan[..., alive] if is_nan.shape[2] > 1 and alive.any() else is_nan).max(axis=2)
        n_failed = np.add.reduceat(failed.any(axis=1), runs.starts, dtype=int)
        blamed = np.logical_or.reduceat(failed, runs.starts) * np.sign(runs.offsets)
        failures = list(self.failures)
        for g in np.flatnonzero((n_failed > 0) & runs.exploratory & (runs.line >= 0)).tolist():
            sides, step = set(blamed[g].astype(int).tolist()) - {0}, np.abs(runs.offsets[g]).max()
            for side in sorted({0} | (sides if len(sides) == 1 else set())):
                failures.append(Failure(runs.line[g], side, step, sizes[g], n_failed[g]))
        is_flaky = self.is_flaky or bool(n_failed[~runs.exploratory].any())
        return replace(self, failures=tuple(failures), is_flaky=is_flaky)

    def _correlations(self, runs: Stretches, samples: Array, sizes: Array) -> dict[int, Array]:
        sums, e, k = dict(self.correlations), runs.offsets.shape[1], samples.shape[1]
        if k * k * len(self.n_runs) > MOST_OUTPUT_PAIRS:
            return sums
        for g in np.flatnonzero((sizes >= _FEWEST_FOR_CORRELATION) & (runs.line >= AT_X)).tolist():
            own = samples[..., runs.starts[g] : runs.starts[g] + min(sizes[g], _SAMPLE)]
            is_paired = runs.weights[g].any()
            key = int(runs.line[g]) if is_paired else AT_X
            sums[key] = sums.get(key, 0) + _correlation(own[e : e + 1] if is_paired else own[:e])
        return sums


def _correlation(samples: Array) -> Array:
    """Of ``(samples, outputs, runs)`` values, times their degrees of freedom."""
    moments = moments_of(samples)
    varied = moments.deviation > 0
    scores = np.nan_to_num(samples - moments.mean[..., None])
    scores /= np.where(varied, moments.deviation, np.inf)[..., None]
    correlations = (
        correlation_of(scores @ scores.swapaxes(1, 2)) * varied[:, None] * varied[..., None]
    )
    return correlations.sum(axis=0) * (samples.shape[2] - 1)
