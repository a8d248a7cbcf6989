"""Every run along one coordinate, in constant memory, with a model of its noise."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from skbv._adaptive.ladder import Ladder, Probe, Stencil, stencil
from skbv._adaptive.observations import Moments, Readings
from skbv._methods.variances import closeness_of, fit_power, smooth_variances
from skbv._typing import Array

_EPS = {False: float(np.finfo(np.float64).eps), True: float(np.finfo(np.float32).eps)}


class Centre:
    """The evaluations at ``x`` itself, which all coordinates share."""

    def __init__(self, values: Array) -> None:
        self.origin = np.nan_to_num(np.fmax.reduce(values))  # taken off every value
        self.alive = ~np.isnan(values).all(axis=0)
        self.flaky = bool(np.isnan(values[:, self.alive]).any())
        self.moments = Moments((1, len(self.origin)))
        self.moments.add(values[:, None] - self.origin)
        self.repeats_exactly = not self.moments.table[2].any()

    def level(self) -> tuple[Array, Array]:
        """The mean at x, and its standard error."""
        count, mean, _ = self.moments.table[:, 0]
        return np.where(count, self.origin + mean, np.nan), np.sqrt(self.variance / count.clip(1))

    @property
    def variance(self) -> Array:
        count, _, squares = self.moments.table[:, 0]
        return squares / (count - 1).clip(1)


@dataclass(frozen=True)
class Table:
    """The readings of some probes. The first is the centre's, if evaluations there are pooled."""

    probes: list[Probe]
    outputs: list[Readings]
    rungs: Array  # (n,), -inf for the centre
    gains: Array  # (n, probes): what one run of a probe adds to each reading's count
    quotients: Array  # (probes, n): the difference quotient of each probe, in readings


class Tally:
    def __init__(
        self,
        ladder: Ladder,
        centre: Centre,
        x: float,
        *,
        derivative: int,
        crn: bool,
        direct_power: float | None,
    ) -> None:
        self.ladder, self.centre, self.derivative = ladder, centre, derivative
        self._x, self._crn, self._direct_power = x, crn, direct_power
        self.direct = direct_power is not None
        self._pools_centre = not (crn or self.direct)
        self._moments: dict[Probe, Moments] = {}
        self._single_precision = np.ones(len(centre.origin), dtype=bool)
        self.roughness = np.zeros(len(centre.origin))  # noise that is the same on every call

    @property
    def probes(self) -> list[Probe]:
        return sorted(probe for probe in self._moments if self.ladder.allows(probe))

    def stencil(self, side: int) -> Stencil:
        return stencil(side, self.derivative, self._crn, self.direct)

    def n_runs(self, probe: Probe) -> float:
        return self._moments[probe].table[0, 0].max() if probe in self._moments else 0

    def add(self, probe: Probe, values: Array) -> None:
        """Take in ``(runs, evaluations, outputs)`` values."""
        form, first = self.stencil(probe.side), values[0]
        if self._single_precision.any():
            with np.errstate(over="ignore"):
                self._single_precision &= ~(abs(first.astype(np.float32) - first) > 0).any(axis=0)
        if self.direct:
            values = values * self.ladder.step(probe.rung)
        else:
            values = values - self.centre.origin
        if self._crn:
            values = np.tensordot(form.channels, values, (1, 1)).swapaxes(0, 1)
        elif self._pools_centre and form.offsets[-1] == 0:
            self.centre.moments.add(values[:, -1:])
            values = values[:, :-1]
        if probe not in self._moments:
            self._moments[probe] = Moments(values.shape[1:])
        self._moments[probe].add(values)

    def table(self, probes: Iterable[Probe]) -> Table:
        probes = list(probes)
        size, k = len(self.stencil(self.ladder.sides[0]).offsets), len(self.centre.origin)
        rows: list[tuple[int, int]] = [(-1, 0)] if self._pools_centre else []  # (probe, channel)
        moments = [self.centre.moments.table] if self._pools_centre else []
        forms = [self.stencil(probe.side) for probe in probes]
        for index, (probe, form) in enumerate(zip(probes, forms)):
            own = size - (self._pools_centre and form.offsets[-1] == 0)
            rows += [(index, channel) for channel in range(own)]
            known = self._moments.get(probe)
            moments.append(known.table if known else np.zeros((3, own, k)))
        owner, channel = np.array(rows).T
        count, mean, squares = np.concatenate(moments, axis=1)

        rungs = np.array([probe.rung for probe in probes], dtype=float)
        steps = self.ladder.step(rungs)
        offsets = (steps[:, None] * [form.offsets for form in forms])[owner]
        coefficients = np.array([form.channels for form in forms])[owner, channel]
        per_step = np.array([form.quotient for form in forms]) / steps[:, None] ** self.derivative
        gains = (owner[:, None] == np.arange(len(probes))).astype(float)
        quotients = (gains * per_step[owner, channel, None]).T
        rungs, log_steps = rungs[owner], np.log(steps[owner])
        if not self._crn:
            offsets, coefficients = (
                offsets[np.arange(len(owner)), channel, None],
                np.ones((len(owner), 1)),
            )
        if self._pools_centre:
            gains[0] = [form.offsets[-1] == 0 for form in forms]
            quotients[:, 0] = gains[0] * per_step[:, -1]
            offsets[0], rungs[0], log_steps[0] = 0, -np.inf, log_steps[1:].min()

        dof = (count - 1).clip(0)
        if self._pools_centre:
            same_side = offsets * offsets.T >= 0
            closeness = closeness_of(log_steps) * np.where(same_side, 1, 0.3)
            variance = smooth_variances(log_steps, squares, dof, closeness)
            # A quiet spot far away is no better guide to the slope than the model that links them.
            variance = np.maximum(variance, variance[0] / 10)
        else:
            variance = self._paired_variances(channel, log_steps, mean, squares, count)
        variance = self._allow_for_rare_events(variance, mean, count)
        floor = self._rounding(offsets, mean) ** 2
        total_dof = dof.sum(axis=0) / (1 if self._pools_centre else size)
        exact = (variance <= 10 * floor)[channel < size - 1 if self._crn else slice(None)].all(
            axis=0
        )
        total_dof = np.where(exact, np.inf, total_dof.clip(1))
        degrees = range(int(self.direct), self.derivative + 1)
        outputs = [
            Readings(offsets, coefficients, *columns, float(total_dof[j]), degrees)
            for j, columns in enumerate(zip(mean.T, count.T, variance.T, floor.T))
        ]
        return Table(probes, outputs, rungs, gains, quotients)

    def _paired_variances(
        self, channel: Array, log_steps: Array, mean: Array, squares: Array, count: Array
    ) -> Array:
        """Under common random numbers a difference's noise shrinks with the step: measure how."""
        variance, dof = np.empty_like(squares), (count - 1).clip(0)
        last = channel.max()  # the level itself, or a `Direct` oracle's one value
        for index in range(last, -1, -1):
            own = channel == index
            logs = log_steps[own] - np.log(self.ladder.step(self.ladder.first))
            ties = (squares[own] == 0) & (mean[own] == 0)
            power = np.array(self._direct_power or 0)
            if index < last:
                power = fit_power(logs, squares[own], dof[own], range(2 * index + 3))
                # Runs whose evaluations all agree betray jumps, which no narrow step escapes.
                power = np.where((ties & (dof[own] > 2)).any(axis=0), np.minimum(power, 1), power)
            trend = np.exp(np.outer(logs, power).clip(-400, 400))
            found = smooth_variances(logs, squares[own] / trend, dof[own])
            variance[own] = np.where(dof[own].any(axis=0), found, self._first_variance()) * trend
            if index < last:
                silent = ~squares[own].any(axis=0) & (ties & (count[own] > 0)).any(axis=0)
                one_event = variance[channel == last].max(axis=0) / (dof[own].sum(axis=0) + 2)
                variance[own] = np.where(silent, one_event, variance[own])
        return variance

    def _first_variance(self) -> Array:
        """The centre's. A `Direct` oracle has no centre, and was repeated at the first rung."""
        size = self.ladder.step(self.ladder.first) if self.direct else 1.0
        return self.centre.variance * size**2

    def _allow_for_rare_events(self, variance: Array, mean: Array, count: Array) -> Array:
        """An output that has never varied between repeats may be a count of something rare."""
        for j in np.flatnonzero(~variance.any(axis=0)):
            levels = np.unique(np.abs(mean[count[:, j] > 0, j]))
            whole = not (levels % 1).any() and self.centre.origin[j] % 1 == 0
            two_valued = len(levels) == 2 and levels[0] == 0 and np.count_nonzero(count[:, j]) > 3
            if whole or two_valued:
                event = levels[levels > 0].min() if levels.any() else 1.0
                variance[:, j] = event**2 / (count[:, j].sum() + 2)
        return variance

    def _rounding(self, offsets: Array, mean: Array) -> Array:
        reach = np.abs(offsets).max(axis=1, keepdims=True)
        if self.direct:
            return 2 * _EPS[False] * np.maximum(np.abs(mean), 1e-100 * reach)
        eps = np.where(self._single_precision, _EPS[True], _EPS[False])
        # Rounding x + step moves the value too, by the slope times x's last digit.
        slope = np.abs(mean[[reach.argmax()]]) / reach.max()
        size = np.abs(self.centre.origin) + np.abs(mean) + slope * abs(self._x)
        size = np.maximum(size, np.maximum(1e-16 * size.max(axis=0), 1e-100))
        return np.maximum(eps * size, self.roughness)
