"""What a round's evaluations say of one statistic by themselves, before any surface is fitted.

Each evaluation gets one value. For the mean of an output it is that output. For any other statistic
it is a jackknife pseudovalue among the repeats of its point.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Evaluations
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.ellipsoid import lengths
from skbv.optimize.surrogate.statistics import Mean, Statistic, pseudovalues
from skbv.stats.limits import ROUNDING

# The roles of batches, as their notes store them. A batch with none is drawn from the ellipsoid.
DECADES, PROBES, START, TEMPLATE = "decades", "probes", "start", "template"


@dataclass(frozen=True)
class Runs:
    """One batch."""

    points: Array  # (runs, evaluations, inputs)
    columns: Array  # (runs, evaluations, outputs): what the statistic's surface is fitted to
    values: Array  # (runs, evaluations), with NaN for a failure
    role: str

    def at(self, x: Array) -> Array:
        return (self.points == x).all(axis=2)


class Round:
    """Its centre `x` is its first point if that is repeated, and otherwise the `expected` one."""

    def __init__(
        self, evaluations: Sequence[Evaluations], statistic: Statistic, expected: Array
    ) -> None:
        columns = [statistic.columns(batch.values) for batch in evaluations]
        self.points = _flat([batch.points for batch in evaluations])
        self.columns, self._is_mean = _flat(columns), isinstance(statistic, Mean)
        self.values = _values(statistic, self.points, self.columns)
        sizes = [batch.size for batch in evaluations]
        parts = np.split(self.values, np.cumsum(sizes))
        self.batches = [
            Runs(batch.points, own, values.reshape(own.shape[:2]), batch.note.get("role", ""))
            for batch, own, values in zip(evaluations, columns, parts)
        ]
        first = self.points[0].copy()
        self.x = first if len(self.values_at(first)) > 1 else expected
        self.is_central = (self.points == self.x).all(axis=1)
        self.at_centre = self.values[self.is_central]
        roles = np.repeat([batch.role for batch in self.batches], sizes)
        self.is_drawn = (roles == "") & ~self.is_central  # from the ellipsoid
        self.is_check = PROBES in roles or START in roles
        self.is_flat = not np.ptp(self.values)
        self.are_events = bool(np.isin(self.values[~np.isnan(self.values)], (0, 1)).all())

    def values_at(self, x: Array) -> Array:
        return self.values[(self.points == x).all(axis=1)]

    @property
    def rounding(self) -> float:
        """The rounding error of a value at the centre."""
        return ROUNDING * np.fmax.reduce(np.abs(self.at_centre))

    @property
    def widths(self) -> Array:
        """Roughly those of the ellipsoid that it was drawn from, or 0 where they do not show."""
        moves = self.points[self.is_drawn] - self.x
        return lengths(moves.T) / np.sqrt(len(moves) or 1)

    def gains_over(self, other: Array) -> Array:
        """The value at `other` less that at the centre, from each run that has both."""
        gains = []
        for batch in self.batches:
            here, there = batch.at(self.x), batch.at(other)
            both = np.flatnonzero(here.any(axis=1) & there.any(axis=1))
            at_x, at_other = (batch.values[both, at[both].argmax(axis=1)] for at in (here, there))
            gains.append(at_other - at_x)
        return np.concatenate(gains)

    @property
    def probes(self) -> Runs | None:
        """The batch in which each run has the centre, and then all the probes."""
        return next((b for b in self.batches if b.role == PROBES and b.points.shape[1] > 1), None)

    def rows(self, *, paired: bool, edge: float | None, worst: float) -> Contrasts:
        """The rows for the regression. Without an `edge`, failures are left out.

        With one, values above it count as failures too. For the mean of an output, all these
        take the worst of the other values, or `worst` if there are none. The edge of the domain
        then looks like a kink, which the descent can follow.
        """
        parts = []
        for batch in self.batches:
            works = batch.values[..., None] <= (np.inf if edge is None else edge)
            columns = np.where(works, batch.columns, np.nan)
            if self._is_mean and edge is not None and batch.role != PROBES:
                highest = np.fmax.reduce(columns, axis=1 if paired else None, keepdims=True)
                filler = highest if paired else np.nan_to_num(highest, nan=worst)
                columns = np.where(works, columns, filler)
            parts.append(Contrasts.of_runs(batch.points, columns, paired=paired))
        return Contrasts.joined(parts)


def _flat(batches: list[Array]) -> Array:
    return np.vstack([b.reshape(b.shape[0] * b.shape[1], b.shape[2]) for b in batches])


def _values(statistic: Statistic, points: Array, columns: Array) -> Array:
    if isinstance(statistic, Mean):
        return columns[:, 0]
    works, values = np.isfinite(columns).all(axis=1), np.full(len(points), np.nan)
    places = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    for place in np.unique(places[works]):
        repeats = works & (places == place)
        values[repeats] = pseudovalues(statistic, columns[repeats])
    # A few runs may leave it undefined, as they do a ratio whose denominator has had no event.
    if (is_undefined := works & ~np.isfinite(values)).any():
        values[is_undefined] = statistic.values(columns[works].mean(axis=0, keepdims=True))
    return values
