"""The posteriors of the curves that steer, once the inputs have taught each other."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.lines import Lines
from skbv.adaptive.model.lengths import IN_SIGHT, LengthPrior
from skbv.adaptive.model.posterior import Posterior, fit
from skbv.adaptive.model.readings import Readings
from skbv.adaptive.model.shapes import IS_LAW
from skbv.adaptive.record import Record
from skbv.adaptive.table import readings_of

MOST_STEERING_OUTPUTS = 6
_CHUNK = 3000  # curves times their probes squared: more would fall out of the processor's cache
_MOST_KEPT = 8  # chunks of readings
_USUAL_LEVEL = 0.4  # the quantile of the length to go by: too short costs less than too long


class Curves(NamedTuple):
    """Arrays with an entry for each fitted curve, which is their first axis."""

    line: Array
    output: Array
    unit: Array
    dof: Array
    is_silent: Array  # no reading has shown any change
    table: Array  # of `Posterior`

    def take(self, rows: Array) -> Curves:
        return Curves(*(part[rows] for part in self))


@dataclass(frozen=True)
class Beliefs:
    lines: Lines
    record: Record
    curves: Curves | None = None  # in order of line
    # Those of this record that the fit has made already, by their lines and outputs.
    _readings: dict[bytes, Readings] = field(default_factory=dict, compare=False)

    def updated(self, lines: Lines, record: Record, changed: Array) -> Beliefs:
        """With the `changed` lines fitted again, from where the last fit left them."""
        changed = changed[record.by_line[2][changed] > 0]
        if not len(changed):
            return Beliefs(lines, record, self.curves)
        before = self if lines is self.lines else Beliefs(lines, self.record, self.curves)
        fitted = list(before.fitted(record, *_steering(record, lines, changed)))
        made = {_key(part.line, part.output): readings for part, readings in fitted[:_MOST_KEPT]}
        parts = [part for part, _ in fitted]
        if self.curves and len(changed) < lines.setting.n_lines:
            parts.append(self.curves.take(~np.isin(self.curves.line, changed)))
        curves = Curves(*map(np.concatenate, zip(*parts))) if parts else None
        return Beliefs(lines, record, curves and curves.take(np.lexsort(curves[1::-1])), made)

    def fitted(
        self, record: Record, line: Array, output: Array
    ) -> Iterator[tuple[Curves, Readings]]:
        """In chunks, and without the curves for which failures have left no reading."""
        for rows in chunks(record, line):
            readings = readings_of(record, self.lines, line[rows], output[rows])
            if not (usable := readings.is_present.max(axis=(1, 2))).all():
                rows, readings = rows[usable], readings.take(usable)
            if len(rows):
                facts = readings.unit, readings.dof, readings.is_silent
                yield (
                    Curves(line[rows], output[rows], *facts, self.fit(readings, line[rows])),
                    readings,
                )

    def fit(self, readings: Readings, line: Array) -> Array:
        """The `Curves.table` of other readings along these lines."""
        focus = self._focus[line] - np.log2(readings.step_unit)
        return fit(readings, self.prior_in_units(line), focus).swapaxes(0, 1)

    def posterior_of(self, line: Array, table: Array) -> Posterior:
        return Posterior.under(table.swapaxes(0, 1), self.prior_in_units(line))

    def readings(self, rows: Array) -> Readings:
        assert self.curves is not None
        line, output, unit = (part[rows] for part in self.curves[:3])
        made = self._readings.get(_key(line, output))
        return made or readings_of(self.record, self.lines, line, output, unit)

    @cached_property
    def posterior(self) -> Posterior:
        assert self.curves is not None
        return self.posterior_of(self.curves.line, self.curves.table)

    @cached_property
    def prior(self) -> LengthPrior:
        """For each line's length, with what the other axes have shown."""
        population, curves = self.lines.setting.population, self.curves
        axes = population.alone
        if curves and len(axes.mass) > 1:
            own = curves.take(curves.line < len(axes.mass))
            inputs, starts = np.unique(own.line, return_index=True)
            shift = np.log2(self.lines.step_unit[own.line, None])
            posterior = Posterior(own.table.swapaxes(0, 1), np.empty(0))
            found, is_law = posterior.components, IS_LAW[posterior.hypotheses.shape.astype(int)]
            # A law allows any long length, but inputs that follow laws speak for their poles'.
            high = np.where(is_law, found.low + 2 * IN_SIGHT, found.high)
            weights = np.exp(found.log_weight - found.log_weight.max(axis=1, keepdims=True))
            likelihood = axes.likelihood(found.low + shift, high + shift, weights)
            likelihood = np.add.reduceat(likelihood / likelihood.max(1, keepdims=True), starts)
            # Every line leans a little to lengths far beyond its steps, for their simplicity. Over
            # many inputs that would add up to a certainty that no reading has earned.
            widest = np.log2(self.record.proven[inputs].max(axis=1, keepdims=True) + 1e-300)
            in_sight = likelihood * (axes.octaves < widest + IN_SIGHT / 2)
            likelihood = np.minimum(likelihood, in_sight.max(axis=1, keepdims=True) + 1e-3)
            axes = population.given(inputs, likelihood, np.minimum.reduceat(own.is_silent, starts))
        return self.lines.prior(axes) if len(self.lines.rectangles) else axes

    def prior_in_units(self, line: Array) -> LengthPrior:
        return self.prior.take(line)._replace(shift=np.log2(self.lines.step_unit[line, None]))

    @cached_property
    def is_fitted(self) -> Array:
        return self.any_curve(slice(None))

    @cached_property
    def is_exact(self) -> Array:
        """For each line: no curve of it has noise."""
        if not self.curves:
            return self.is_fitted
        return self.is_fitted & ~self.any_curve(np.isfinite(self.curves.dof))

    def any_curve(self, which: Array | slice) -> Array:
        """For each line, whether it has one of these curves."""
        found = np.zeros(self.lines.setting.n_lines, bool)
        if self.curves:
            found[self.curves.line[which]] = True
        return found

    @cached_property
    def length(self) -> Array:
        """For each line, that of the output that bends soonest."""
        return 2.0 ** self._lengths(_USUAL_LEVEL)

    @cached_property
    def _focus(self) -> Array:
        return self._lengths(0.5)

    def _lengths(self, level: float) -> Array:
        octaves = np.full(self.lines.setting.n_lines, np.nan)
        if self.curves:
            lengths = self.posterior.quantile(self.posterior.bend, level)
            line = self.curves.line
            np.fmin.at(octaves, line, np.log2(lengths * self.lines.step_unit[line]))
        if (is_unknown := np.isnan(octaves)).any():
            octaves[is_unknown] = self.prior.quantiles(np.array([level]))[is_unknown, 0]
        return octaves


def chunks(record: Record, line: Array) -> list[Array]:
    """Positions among these curves, in groups with about the same number of probes."""
    sizes = record.by_line[2][line]
    order = sizes.argsort(kind="stable")
    groups = ((sizes[order] + 2) ** 2).cumsum() // _CHUNK
    starts = [*np.flatnonzero(groups[1:] > groups[:-1]) + 1]
    return [order[a:b] for a, b in zip([0, *starts], [*starts, len(line)]) if b]


def _key(line: Array, output: Array) -> bytes:
    return line.tobytes() + output.tobytes()


def _steering(record: Record, lines: Lines, changed: Array) -> tuple[Array, Array]:
    """Of very many outputs, a spread of those that respond, from the most bent to the least."""
    alive = np.flatnonzero(record.alive)
    if len(alive) <= MOST_STEERING_OUTPUTS or lines.setting.steers_by_all_outputs:
        return changed.repeat(len(alive)), np.tile(alive, len(changed))
    outputs = []
    for line in changed.tolist():
        readings = readings_of(record, lines, np.full(len(alive), line), alive)
        sizes = readings.least.max(axis=1).clip(0)
        is_silent = ~sizes.any(axis=1)
        bends = sizes[:, 1] / (sizes.sum(axis=1) + 1e-300)
        order = np.lexsort([bends, readings.is_exact, is_silent])
        last = max((~is_silent).sum(), MOST_STEERING_OUTPUTS) - 1
        outputs.append(
            alive[order[np.linspace(0, last, MOST_STEERING_OUTPUTS).round().astype(int)]]
        )
    return changed.repeat(MOST_STEERING_OUTPUTS), np.concatenate(outputs)
