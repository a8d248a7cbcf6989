"""Keep a lasting estimate of noise that comes in rare events, such as an occasional breakdown.

A simulator with such noise gives the same value at most repeats of a point. The optimizer fits only
its latest rounds of evaluations, which may hold no event, and so would take the simulator for
exact. `RareEvents` counts over the whole search. Suppose that m of n repeats have differed from the
usual value at their point, most recently by the vector d. The standard deviation of the noise is
then taken to be at least::

    d * sqrt(m / n)

`oracle_record` decides which fits get this floor. It is dropped if ``m / n`` exceeds
``settings.RARE_RATE``, since each fit then sees the noise for itself.

An event at a point that was evaluated only once looks like lack of fit. So until an event has been
seen, the evaluations that stood out most from their rounds are kept as *suspects*. Their points are
run again in each round that checks a candidate for the minimum.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.descent.rounds import Round
from skbv.optimize.surrogate.matrices import lengths, rms
from skbv.optimize.surrogate.samples import upper_median
from skbv.stats.limits import ROUNDING


class Suspect(NamedTuple):
    """An evaluation that may have had a rare event."""

    # Each evaluation of a round differs by some distance from the value at the round's centre. This
    # is the median of those distances over that of the suspect, so it is small for an unusual one.
    typicality: float
    x: Array
    # These are the k values that the evaluation gave.
    columns: Array


def likeliest(suspects: Iterable[Suspect]) -> list[Suspect]:
    """Return as many suspects as a check runs again, the least typical first."""
    return sorted(suspects, key=lambda one: one.typicality)[: settings.MOST_SUSPECTS]


@dataclass(frozen=True)
class RareEvents:
    """The events of the objective or of a constraint, in the k outputs (*columns*) it uses."""

    n_repeats: int = 0  # n
    n_events: int = 0  # m
    n_above: int = 0  # the number of events that raised the first column
    size: Array = field(default_factory=lambda: np.zeros(1))  # d, or 0 for ordinary noise
    scale: float = 0.0  # the median change from the centre, in the first round where that is not 0
    suspects: Sequence[Suspect] = ()

    @property
    def noise_sd(self) -> Array:
        """The floor ``d * sqrt(m / n)`` for each column, or 0 if the events are not rare.

        It keeps the signs of d, which say how the columns move together.
        """
        rate = self.n_events / (self.n_repeats or 1)
        return self.size * rate**0.5 * (rate <= settings.RARE_RATE)

    def after(self, round_: Round) -> RareEvents:
        """Return the record updated with a round's repeats of its centre and of the suspects."""
        works = np.isfinite(round_.values)
        points, columns = round_.points[works], round_.columns[works]
        if not len(repeats := round_.columns[works & round_.is_central]):
            return self
        usual = upper_median(repeats)
        changes = lengths(columns - usual)
        replays = [columns[(points == one.x).all(axis=1)] - one.columns for one in self.suspects]
        record = replace(self, scale=self.scale or upper_median(changes))
        record = record.with_repeats(np.vstack([repeats - usual, *replays]), lengths(usual))
        most, suspects = changes.argmax(), self.suspects
        if changes[most] > settings.LEAST_EVENT * record.scale and not round_.is_check:
            typicality = upper_median(changes) / changes[most]
            suspects = likeliest([*suspects, Suspect(typicality, points[most], columns[most])])
        return replace(record, suspects=() if record.n_events else suspects)

    def with_repeats(self, deviations: Array, usual_size: float) -> RareEvents:
        """Return the record with more repeats, given as ``(n, k)`` deviations from a usual value.

        `usual_size` is the size of that value, which says how much of a deviation is rounding.
        """
        sizes = lengths(deviations)
        is_event = sizes > settings.LEAST_EVENT * self.scale + 4 * ROUNDING * usual_size
        n_repeats, n_events = self.n_repeats + len(sizes), self.n_events + is_event.sum()
        n_above, size = self.n_above + sum(deviations[is_event, 0] > 0), self.size
        if is_event.any():
            # d has the direction of the largest event, and the size of a typical one.
            size = deviations[sizes.argmax()] * rms(sizes[is_event] / sizes.max())
            size *= n_events <= max(settings.RARE_RATE * n_repeats, 1)
        return replace(self, n_repeats=n_repeats, n_events=n_events, n_above=n_above, size=size)
