"""Every run along one coordinate, in constant memory, as a table of readings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbv._adaptive.centre import Centre
from skbv._adaptive.ladder import Ladder, Probe, Stencil, stencil
from skbv._adaptive.noise import allow_for_rare_events, independent_variances, paired_variances
from skbv._adaptive.observations import Moments, Readings
from skbv._typing import Array

_DOUBLE_EPS, _SINGLE_EPS = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
_SAMPLE = 64  # runs: enough to tell whether an output is a count


@dataclass(frozen=True)
class Table:
    """The readings of some probes. The first is the centre's, if evaluations there are pooled."""

    probes: list[Probe]
    outputs: list[Readings]
    rungs: Array  # (n,), -inf for the centre
    gains: Array  # (n, probes): what one run of a probe adds to each reading's count
    quotients: Array  # (probes, n): the difference quotient of each probe, in readings
    paired_squares: Array | None  # (probes, k): a run's mean squared quotient, under pairing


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
        self._whole = centre.origin % 1 == 0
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
        if self._whole.any():
            self._whole &= ~(values[:_SAMPLE] % 1 > 0).any(axis=(0, 1))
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

    def table(self, probes: list[Probe]) -> Table:
        """The readings of these probes, made or not."""
        forms = [self.stencil(probe.side) for probe in probes]
        owner, channel, moments = self._gather(probes, forms)
        rungs = np.array([probe.rung for probe in probes], dtype=float)
        steps = self.ladder.step(rungs)
        offsets = (steps[:, None] * [form.offsets for form in forms])[owner]
        coefficients = np.array([form.channels for form in forms])[owner, channel]
        per_step = np.array([form.quotient for form in forms]) / steps[:, None] ** self.derivative
        gains = (owner[:, None] == np.arange(len(probes))).astype(float)
        quotients = (gains * per_step[owner, channel, None]).T
        rungs, log_steps = rungs[owner], np.log(steps[owner])
        if not self._crn:  # each reading is of one evaluation
            offsets = offsets[np.arange(len(owner)), channel, None]
            coefficients = np.ones_like(offsets)

        count, mean, squares = moments
        dof = (count - 1).clip(0).sum(axis=0)
        if self._pools_centre:
            offsets[0] = 0
        floor = self._rounding(offsets, mean) ** 2
        squares[squares <= 10 * floor * count] = 0  # mere rounding would hide rare jumps
        if self._pools_centre:
            gains[0] = [form.offsets[-1] == 0 for form in forms]
            quotients[:, 0] = gains[0] * per_step[:, -1]
            rungs[0], log_steps[0] = -np.inf, log_steps[1:].min()
            variance = independent_variances(moments, offsets, log_steps)
        else:
            variance = self._paired_variances(moments, channel, log_steps)
            dof /= len(forms[0].offsets)
        allow_for_rare_events(variance, moments, self._whole)

        is_level = self._crn & (channel == channel.max())
        exact = (variance <= 10 * floor)[~is_level].all(axis=0)
        degrees = range(int(self.direct), self.derivative + 1)
        columns = zip(mean.T, count.T, variance.T, floor.T, np.where(exact, np.inf, dof.clip(1)))
        outputs = [Readings(offsets, coefficients, *column, degrees) for column in columns]
        paired_squares = None
        if self._crn:
            mean_square = (mean**2 + squares / count.clip(1))[channel == self.derivative - 1]
            paired_squares = mean_square * (quotients**2).sum(axis=1, keepdims=True)
        return Table(probes, outputs, rungs, gains, quotients, paired_squares)

    def _gather(self, probes: list[Probe], forms: list[Stencil]) -> tuple[Array, Array, Array]:
        """Each reading's probe (-1 for the centre) and channel, and the moments of them all."""
        rows = [(-1, 0)] if self._pools_centre else []
        moments = [self.centre.moments.table] if self._pools_centre else []
        for index, (probe, form) in enumerate(zip(probes, forms)):
            size = len(form.offsets) - (self._pools_centre and form.offsets[-1] == 0)
            rows += [(index, channel) for channel in range(size)]
            known = self._moments.get(probe) or Moments((size, len(self.centre.origin)))
            moments.append(known.table)
        owner, channel = np.array(rows).T
        return owner, channel, np.concatenate(moments, axis=1)

    def _paired_variances(self, moments: Array, channel: Array, log_steps: Array) -> Array:
        # A `Direct` oracle has no centre, and was repeated at the first rung instead.
        first = self.ladder.step(self.ladder.first)
        guess = self.centre.variance * (first**2 if self.direct else 1)
        relative, power = log_steps - np.log(first), self._direct_power or 0
        variance = paired_variances(moments, channel, relative, guess, power, self._whole)
        if self._crn and (silent := ~variance[channel == 0].any(axis=0)).any():
            # These steps may lie on a plateau. Noise seen at any other step still counts.
            variance[:, silent] = np.maximum(variance, self._loudest_seen())[:, silent]
        return variance

    def _loudest_seen(self) -> Array:
        """Each output's largest variance of a paired difference, rounding aside."""
        count, mean, squares = np.stack([m.table for m in self._moments.values()], axis=1)
        variance = squares[:, 0] / count[:, 0].clip(1)
        size = np.abs(mean).max(axis=1) + np.abs(self.centre.origin) + self.centre.variance**0.5
        return np.where(variance > (10 * self._eps * size) ** 2, variance, 0).max(axis=0)

    @property
    def _eps(self) -> Array:
        # A count fits in a float32 too, but is not rounded to one.
        is_count = self._whole & (np.abs(self.centre.origin) < 2**24)
        return np.where(self._single_precision & ~is_count, _SINGLE_EPS, _DOUBLE_EPS)

    def _rounding(self, offsets: Array, mean: Array) -> Array:
        reach = np.abs(offsets).max(axis=1, keepdims=True)
        if self.direct:
            return 2 * _DOUBLE_EPS * np.maximum(np.abs(mean), 1e-100 * reach)
        # Rounding x + step moves the value too, by the slope times x's last digit.
        slope = np.abs(mean[[reach.argmax()]]) / reach.max()
        size = np.abs(self.centre.origin) + np.abs(mean) + slope * abs(self._x)
        size = np.maximum(size, np.maximum(1e-16 * size.max(axis=0), 1e-100))
        return np.maximum(self._eps * size, self.roughness)
