"""Noise that comes in rare events, which a window of recent rounds would soon forget.

An oracle with such noise gives the same value at most repeats of a point. Once k of n repeats have
differed from the others, most recently by the vector d, no later fit has less noise than::

    d * sqrt(k / n)

An event at a point that was evaluated only once looks like lack of fit. So the evaluations that
stood out most from their rounds are kept as suspects, and each check runs their points again.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.descent.rounds import Round
from skbv.optimize.surrogate.ellipsoid import lengths, rms
from skbv.optimize.surrogate.samples import middle
from skbv.stats.limits import ROUNDING


class Suspect(NamedTuple):
    typicality: float  # its round's median change from the centre, over its own
    x: Array
    columns: Array


@dataclass(frozen=True)
class RareEvents:
    """The record for one statistic, in terms of the columns that its surface is fitted to."""

    n_repeats: int = 0
    n_events: int = 0
    n_above: int = 0  # the events that raised the first column
    size: Array = field(default_factory=lambda: np.zeros(1))  # d, or 0 for ordinary noise
    scale: float = 0.0  # a typical change of the columns, in the first round that had any
    suspects: tuple[Suspect, ...] = ()

    @property
    def noise(self) -> Array:
        """The least standard deviation of each column."""
        rate = self.n_events / (self.n_repeats or 1)
        return self.size * rate**0.5 * (rate <= settings.RARE)

    def after(self, round_: Round) -> RareEvents:
        works = np.isfinite(round_.values)
        points, columns = round_.points[works], round_.columns[works]
        if not len(repeats := round_.columns[works & round_.is_central]):
            return self
        usual = middle(repeats)
        changes = lengths(columns - usual)
        replays = [columns[(points == one.x).all(axis=1)] - one.columns for one in self.suspects]
        record = replace(self, scale=self.scale or middle(changes))
        record = record.counting(np.vstack([repeats - usual, *replays]), lengths(usual))

        most, suspects = changes.argmax(), self.suspects
        if changes[most] > settings.LEAST_EVENT * record.scale and not round_.is_check:
            suspects += (Suspect(middle(changes) / changes[most], points[most], columns[most]),)
        kept = sorted(suspects, key=attrgetter("typicality"))[: settings.MOST_SUSPECTS]
        return replace(record, suspects=() if record.n_events else tuple(kept))

    def counting(self, deviations: Array, level: float) -> RareEvents:
        """With more repeats, given as their deviations from a usual value of this size."""
        sizes = lengths(deviations)
        is_event = sizes > settings.LEAST_EVENT * self.scale + 4 * ROUNDING * level
        n_repeats, n_events = self.n_repeats + len(sizes), self.n_events + is_event.sum()
        n_above, size = self.n_above + sum(deviations[is_event, 0] > 0), self.size
        if (
            is_event.any()
        ):  # d has the direction of the largest event, and the size of a typical one.
            size = deviations[sizes.argmax()] * rms(sizes[is_event] / sizes.max())
            size *= n_events <= max(settings.RARE * n_repeats, 1)
        return replace(self, n_repeats=n_repeats, n_events=n_events, n_above=n_above, size=size)
