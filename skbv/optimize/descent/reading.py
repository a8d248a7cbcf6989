"""What a round's evaluations say by themselves, before any surface is fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Evaluations
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.figures import Figure, Mean, pseudovalues
from skbv.stats.limits import ROUNDING

# A batch's role, as its note has it. One with none is drawn from the ellipsoid.
PROBES, START, TEMPLATE = "probes", "start", "template"

# A value this many times further above the centre's than is usual is a penalty, and no height.
_PENALTY = 1e4


@dataclass(frozen=True)
class Runs:
    points: Array  # (runs, evaluations, inputs)
    values: Array  # (runs, evaluations), with NaN for a failure
    role: str | None
    columns: Array | None = None  # (runs, evaluations, outputs), if the figure is no plain mean

    def at(self, x: Array) -> Array:
        return (self.points == x).all(axis=2)


@dataclass(frozen=True)
class Round:
    """As it bears on one figure."""

    batches: list[Runs]

    @classmethod
    def read(cls, evaluations: Sequence[Evaluations], figure: Figure) -> Round:
        points, roles = [b.points for b in evaluations], [b.note.get("role") for b in evaluations]
        columns = [figure.columns(batch.values) for batch in evaluations]
        if isinstance(figure, Mean):
            return cls(list(map(Runs, points, (part[..., 0] for part in columns), roles)))
        flat, at = (np.vstack([np.concatenate(b) for b in part]) for part in (columns, points))
        works, values = np.isfinite(flat).all(axis=1), np.full(len(flat), np.nan)
        places = np.unique(at, axis=0, return_inverse=True)[1].ravel()
        for place in np.unique(places[works]):
            repeats = works & (places == place)
            values[repeats] = pseudovalues(figure, flat[repeats])
        if (is_undefined := works & ~np.isfinite(values)).any():  # as a ratio is, with no events
            values[is_undefined] = figure.values(flat[works].mean(axis=0)[None])
        parts = np.split(values, np.cumsum([batch.size for batch in evaluations])[:-1])
        shaped = (part.reshape(batch.shape[:2]) for part, batch in zip(parts, points))
        return cls(list(map(Runs, points, shaped, roles, columns)))

    @cached_property
    def points(self) -> Array:
        return np.concatenate([b.points.reshape(-1, b.points.shape[2]) for b in self.batches])

    @cached_property
    def values(self) -> Array:
        return np.concatenate([batch.values.ravel() for batch in self.batches])

    @property
    def is_check(self) -> bool:
        return any(batch.role in (PROBES, START) for batch in self.batches)

    @property
    def is_flat(self) -> bool:
        return bool((self.values == self.values[0]).all())

    @property
    def are_events(self) -> bool:
        return bool(np.isin(self.values[~np.isnan(self.values)], (0, 1)).all())

    def rounding_at(self, x: Array) -> float:
        return float(ROUNDING * np.fmax.reduce(np.abs(self.values_at(x))))

    def centre(self, expected: Array) -> Array:
        """The point that the round is about: its first if that is repeated, or as expected."""
        first = self.points[0]
        return first.copy() if len(self.values_at(first)) > 1 else expected

    def widths(self, x: Array) -> Array:
        """Those of the ellipsoid that it was drawn from, roughly; 0 where it does not show."""
        drawn = [b.points[~b.at(x)] - x for b in self.batches if b.role is None]
        moves = np.concatenate([np.zeros((1, len(x))), *drawn])
        return np.hypot.reduce(moves, axis=0) / np.sqrt(max(len(moves) - 1, 1))

    def values_at(self, x: Array) -> Array:
        return self.values[(self.points == x).all(axis=1)]

    def differences(self, x: Array, other: Array) -> Array:
        """The value at `other` less that at x, from each run that has both."""
        found = []
        for batch in self.batches:
            here, there = batch.at(x), batch.at(other)
            both = np.flatnonzero(here.any(axis=1) & there.any(axis=1))
            at_x, at_other = (batch.values[both, at.argmax(axis=1)[both]] for at in (here, there))
            found.append(at_other - at_x)
        return np.concatenate(found)

    def penalty_level(self, level: float, gain: float) -> float:
        """Above it a value is as good as a failure. `gain` is a change that is known to be real."""
        sizes = np.abs(self.values - level)
        sizes = np.sort(sizes[sizes > 0])
        return (
            level + _PENALTY * float(np.fmax(sizes[len(sizes) // 4], gain))
            if len(sizes)
            else np.inf
        )

    @property
    def probes(self) -> Runs | None:
        """Each run has the centre, and then all the probes."""
        return next((b for b in self.batches if b.role == PROBES and b.points.shape[1] > 1), None)

    def rows(self, *, paired: bool, edge: float | None, worst: float) -> Contrasts:
        """Given an `edge`, failures and values above it count as the worst of the others.

        The edge of the domain then looks like a kink, which the descent can follow. Where there are
        no others they count as `worst`. With no `edge`, or several outputs, they are left out.
        """
        parts = []
        for batch in self.batches:
            values = batch.values
            if batch.columns is not None:
                works = values <= (np.inf if edge is None else edge)
                columns = np.where(works[..., None], batch.columns, np.nan)
                parts.append(Contrasts.of_runs(batch.points, columns, paired=paired))
                continue
            if edge is not None and not (works := values <= edge).all():
                known = np.where(works, values, np.nan)
                filler = np.fmax.reduce(known, axis=1 if paired else None, keepdims=True)
                filler = filler if paired else np.where(np.isnan(filler), worst, filler)
                values = known if batch.role == PROBES else np.where(works, values, filler)
            parts.append(Contrasts.of_runs(batch.points, values[..., None], paired=paired))
        return Contrasts.joined(parts)
