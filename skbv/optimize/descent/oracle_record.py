"""What the optimizer has learned of the simulator (the *oracle*): where it fails, and its noise.

Each *round* of evaluations, which lie at and around a current point (the *centre*), updates an
`OracleRecord`. The search reads it to decide how to treat failures, and whether to trust values as
exact. A *statistic* is the objective, or the quantity that a stochastic constraint limits. A
*check* is a round that tests a candidate for the minimum.

A failure, or a value so high that it can only be a penalty, marks the *edge* of the oracle's
domain. Once one point has both worked and failed, the oracle is *erratic*, and failures are taken
as random.

The fitted model cannot show what could be gained along an edge. If the objective is convex, though,
a move gains no more than the opposite move loses. The points are sampled in opposite pairs, so the
highest value around the centre, less the value at the centre, bounds that gain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize import settings
from skbv.optimize.descent.rare_events import RareEvents, likeliest
from skbv.optimize.descent.rounds import Round
from skbv.optimize.surrogate.outliers import Outliers
from skbv.optimize.surrogate.statistics import Mean, Statistic


@dataclass(frozen=True)
class OracleRecord:
    """The record so far. `with_failures` and `with_noise` return it after one more round."""

    worked_in: tuple[Array, Array]  # the corners of the box around all the points that have worked
    poles: Array  # (p,), marks the inputs whose step onto a bound was rejected
    beyond: Array  # (n, p), the latest points that lay past the edge
    events: Sequence[RareEvents]  # for each statistic
    are_binary: Sequence[bool]  # for each stochastic constraint: all its values were 0 or 1
    edge: float = np.inf  # In the last round, a value above this counted as a failure.
    worst: float = np.nan  # the highest value up to `edge`, in the last round that had any
    edge_gain: float = 0.0  # the bound on the gain along an edge, or 0 if none is near the centre
    has_varied: bool = False  # Not all values have been the same.
    has_failed: bool = False
    is_erratic: bool = False
    is_noisy: bool = False  # Repeats of a point have differed.
    has_checked: bool = False  # Some round was a check.
    # These are the events in the difference between x0 and the centre, under common random numbers.
    paired_events: RareEvents = field(default_factory=RareEvents)
    outliers: Outliers = field(default_factory=Outliers)

    @classmethod
    def empty(cls, x: Array, n_constraints: int) -> OracleRecord:
        """Return the record before any round, for a start at x."""
        events, are_binary = [RareEvents()] * (1 + n_constraints), [True] * n_constraints
        return cls((x, x), np.zeros_like(x, bool), np.empty((0, len(x))), events, are_binary)

    def with_failures(self, round_: Round, gain: float, *, has_worked: bool) -> OracleRecord:
        """Return the record with the failures and penalties of a round of the objective.

        `gain` is the search's improvement on its start so far. `has_worked` says that the oracle
        has worked at this centre in an earlier round.
        """
        values, lowest = round_.values, np.fmin.reduce(round_.at_centre, initial=np.inf)
        edge, centre_works = penalty_level(values, lowest, abs(gain)), lowest < np.inf
        works, has_failed = values <= edge, np.isnan(values)
        worst = values[works].max() if works.any() else self.worst
        centre_varies = (has_worked or centre_works) and not works[round_.is_central].all()
        is_erratic, is_beyond = self.is_erratic or centre_varies, round_.is_drawn & ~works
        beyond = np.vstack([round_.points[is_beyond], self.beyond])[: settings.MOST_OUTLIERS]
        # The earlier bound is kept after a check, and after one more round at the same noisy
        # centre, since these have too few points to rule an edge out.
        edge_gain = self.edge_gain * (round_.is_check or (has_worked and self.is_noisy))
        if round_.is_drawn.any() and centre_works:
            is_near = (abs(beyond - round_.x) <= settings.EDGE_WIDTHS * round_.widths).all(axis=1)
            highest = values[round_.is_drawn & works].max(initial=lowest)
            edge_gain = max(edge_gain, (highest - lowest) * is_near.any())
        corners = np.vstack([*self.worked_in, round_.points[~has_failed]])
        return replace(
            self,
            worked_in=(corners.min(axis=0), corners.max(axis=0)),
            beyond=beyond,
            edge=edge,
            worst=worst,
            edge_gain=0.0 if is_erratic else edge_gain,
            has_varied=self.has_varied or abs(worst - self.worst) > 0,
            has_failed=self.has_failed or bool(has_failed.any()),
            is_erratic=is_erratic,
        )

    def with_noise(self, rounds: list[Round], domain: Domain) -> OracleRecord:
        """Return the record with the noise that a round's repeats show.

        `rounds` holds that one round as values of each statistic, the objective first.
        """
        own, *others = rounds
        events = [*map(RareEvents.after, self.events, rounds)]
        is_noisy = any(_differ(one.at_centre) or seen.n_events for one, seen in zip(rounds, events))
        # Under common random numbers, ordinary noise may cancel in the difference between x0 and
        # the centre while rare events do not.
        paired_events = replace(self.paired_events, scale=events[0].scale)
        if domain.crn and own.is_check:
            gains = own.gains_over(domain.x)
            if len(gains := gains[~np.isnan(gains)]) > 2:
                size = np.nanmax(abs(own.at_centre))
                paired_events = paired_events.with_repeats(
                    (gains - np.median(gains))[:, None], size
                )
        return replace(
            self,
            are_binary=[was and one.is_binary for was, one in zip(self.are_binary, others)],
            events=events,
            paired_events=paired_events,
            has_varied=self.has_varied or not all(one.is_flat for one in rounds),
            is_noisy=self.is_noisy or is_noisy,
            has_checked=self.has_checked or own.is_check,
        )

    @property
    def suspects(self) -> list[Array]:
        """The points that may have had a rare event, the likeliest first."""
        return [one.x for one in likeliest(one for seen in self.events for one in seen.suspects)]

    def noise_floors(self, objective: Statistic) -> list[Array]:
        """Return, for each statistic, the standard deviations that rare events give its outputs.

        A fit assumes at least this much noise, even if its own data have no event. A constraint on
        a probability gets 0, since its limit implies its noise.

        An objective that is one output's mean gets 0 until the first check, because the ordinary
        values locate the minimum better in a region that is free to shrink. It also gets 0 if its
        outliers are symmetric (*balanced*) and events of both signs have been seen.
        """
        seen, *others = self.events
        own = seen.noise_sd
        if isinstance(objective, Mean):
            are_balanced = self.outliers.are_balanced and 0 < seen.n_above < seen.n_events
            applies = self.has_checked and not are_balanced
            own = np.hypot(own, self.paired_events.noise_sd) * applies
        pairs = zip(others, self.are_binary)
        return [own, *(np.zeros(1) if is_binary else one.noise_sd for one, is_binary in pairs)]


def penalty_level(values: Array, base: float, gain: float) -> float:
    """Return the level above which a value can only be a penalty.

    It is ``base + PENALTY_FACTOR * scale``. The scale is the lower quartile of the values' nonzero
    distances from `base`, or else `gain`, a change that is known to be real, if that is larger.
    """
    changes = np.abs(values - base)
    changes = np.sort(changes[changes > 0])
    if not len(changes):
        return np.inf
    return base + settings.PENALTY_FACTOR * np.fmax(changes[len(changes) // 4], gain)


def _differ(repeats: Array) -> bool:
    """Return whether the repeats that did not fail have more than one value."""
    return len(np.unique(repeats[~np.isnan(repeats)])) > 1
