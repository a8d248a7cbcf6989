"""What the rounds so far have shown of where the oracle works, and of its noise.

A failure, or a value so high that it can only be a penalty, marks the edge of the domain. Once one
point has both worked and failed, failures are taken as chance instead.

No surface shows what could be gained along such an edge. If the function is convex, though, a move
gains no more than the opposite move loses. So the highest value around the centre bounds that gain.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from operator import attrgetter

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.descent.rare_events import RareEvents
from skbv.optimize.descent.rounds import Round
from skbv.optimize.surrogate.outliers import Outliers
from skbv.optimize.surrogate.statistics import Mean, Statistic


@dataclass(frozen=True)
class OracleRecord:
    proven: tuple[Array, Array]  # the box around all the points that have worked
    poles: Array  # marks the inputs that had to be taken back from a bound
    are_events: tuple[bool, ...]  # for each stochastic constraint: all its values were 0 or 1
    events: tuple[RareEvents, ...]  # for each statistic
    beyond: Array  # the latest points that lay past the edge
    edge: float = np.inf  # In the last round, a value above this counted as a failure.
    worst: float = np.nan  # the highest other value, in the last round that had any
    edge_gain: float = 0.0  # the most that the edge may hide, if it is near the centre
    has_varied: bool = False  # Not all values have been the same.
    has_failed: bool = False
    is_erratic: bool = False  # A point has both worked and failed.
    is_noisy: bool = False  # Repeats of a point have differed.
    has_checked: bool = False  # Some round was a check.
    paired_events: RareEvents = field(default_factory=RareEvents)  # in gains, under shared seeds
    outliers: Outliers = field(default_factory=Outliers)

    def with_failures(self, round_: Round, gain: float, *, has_worked: bool) -> OracleRecord:
        """The record with the failures and penalties of the objective's round.

        `gain` is that of the search so far. `has_worked` says that the centre has done so before.
        """
        values, lowest = round_.values, np.fmin.reduce(round_.at_centre, initial=np.inf)
        edge = penalty_level(values, lowest, abs(gain))
        works, has_failed = values <= edge, np.isnan(values)
        worst = values[works].max() if works.any() else self.worst
        centre_varies = (has_worked or lowest < np.inf) and not works[round_.is_central].all()
        is_erratic, is_beyond = self.is_erratic or centre_varies, round_.is_drawn & ~works
        beyond = np.vstack([round_.points[is_beyond], self.beyond])[: settings.MOST_OUTLIERS]
        # A check has too few points to rule an edge out, as has one more round at a noisy x.
        edge_gain = self.edge_gain * (round_.is_check or (has_worked and self.is_noisy))
        if round_.is_drawn.any() and lowest < np.inf:
            is_near = (abs(beyond - round_.x) <= settings.EDGE_WIDTHS * round_.widths).all(axis=1)
            highest = values[round_.is_drawn & works].max(initial=lowest)
            edge_gain = max(edge_gain, (highest - lowest) * is_near.any())
        corners = np.vstack([*self.proven, round_.points[~has_failed]])
        return replace(
            self,
            proven=(corners.min(axis=0), corners.max(axis=0)),
            beyond=beyond,
            edge=edge,
            worst=worst,
            edge_gain=0.0 if is_erratic else edge_gain,
            has_varied=self.has_varied or abs(worst - self.worst) > 0,
            has_failed=self.has_failed or bool(has_failed.any()),
            is_erratic=is_erratic,
        )

    def with_noise(self, rounds: list[Round], paired: Array) -> OracleRecord:
        """The record with the repeats of a round that has been read for each statistic.

        `paired` holds the round's measurements of the gain under shared seeds, if it has any.
        """
        own, *others = rounds
        events = tuple(map(RareEvents.after, self.events, rounds))
        is_noisy = any(_differ(one.at_centre) or seen.n_events for one, seen in zip(rounds, events))
        paired_events = replace(self.paired_events, scale=events[0].scale)
        if len(paired := paired[~np.isnan(paired)]) > 2:
            level = np.nanmax(abs(own.at_centre))
            paired_events = paired_events.counting((paired - np.median(paired))[:, None], level)
        return replace(
            self,
            are_events=tuple(was and one.are_events for was, one in zip(self.are_events, others)),
            events=events,
            paired_events=paired_events,
            has_varied=self.has_varied or not all(one.is_flat for one in rounds),
            is_noisy=self.is_noisy or is_noisy,
            has_checked=self.has_checked or own.is_check,
        )

    @property
    def suspects(self) -> list[Array]:
        """The points that may have had a rare event, the likeliest first."""
        suspects = (one for seen in self.events for one in seen.suspects)
        points = [one.x for one in sorted(suspects, key=attrgetter("typicality"))]
        return points[: settings.MOST_SUSPECTS]

    def least_noises(self, statistics: list[Statistic]) -> list[Array]:
        """The noise that rare events have shown in each statistic other than a probability.

        For an objective that is one output's mean, it holds from the first check on, and not for
        outliers that are balanced. Before that check, the other values locate the minimum better in
        an ellipsoid that is free to shrink.
        """
        seen, *others = self.events
        own = seen.noise
        if isinstance(statistics[0], Mean):
            are_balanced = self.outliers.are_balanced and 0 < seen.n_above < seen.n_events
            own = np.hypot(own, self.paired_events.noise) * (self.has_checked and not are_balanced)
        return [
            own,
            *(np.zeros(1) if are else one.noise for one, are in zip(others, self.are_events)),
        ]


def penalty_level(values: Array, level: float, gain: float) -> float:
    """Far above `level`, by the round's usual change or by a `gain` that is known to be real."""
    changes = np.abs(values - level)
    changes = np.sort(changes[changes > 0])
    if not len(changes):
        return np.inf
    return level + settings.PENALTY * np.fmax(changes[len(changes) // 4], gain)


def _differ(repeats: Array) -> bool:
    return len(np.unique(repeats[~np.isnan(repeats)])) > 1
