"""Read one round of the optimizer's evaluations as values of the objective or of a constraint.

A *round* is a list of batches that were evaluated together, at and around a current point (the
*centre*). A batch holds *runs*, each a group of evaluations that share a seed under common random
numbers. `Round` flattens them, picks out the repeats of the centre, and builds the data for the
local regression. There are p inputs.

The objective and each stochastic constraint are *statistics*: functions of the means of k
*columns*, which are computed from the simulator's outputs. Each evaluation gets one value of the
statistic. For the mean of an output it is that output. For any other statistic it is a jackknife
pseudovalue among the repeats of its point.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Evaluations
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.matrices import lengths
from skbv.optimize.surrogate.statistics import Mean, Statistic, pseudovalues
from skbv.stats.limits import ROUNDING

# A batch's metadata stores its role. DECADES tries inputs at powers of ten times their start.
# PROBES moves one input at a time from a candidate for the minimum, and START repeats that
# candidate, the start or an earlier point. TEMPLATE follows the design of a gradient estimator. A
# batch with no role repeats the centre or is drawn from the ellipsoid around it.
DECADES, PROBES, START, TEMPLATE = "decades", "probes", "start", "template"


class Round:
    """The evaluations of all a round's batches, in flat arrays.

    Attributes
    ----------
    points, columns, values : arrays of shape ``(size, p)``, ``(size, k)`` and ``(size,)``
        `columns` are what the statistic's surface is fitted to. A failure has the value NaN.
    batches, roles : lists
        The positions of each batch's evaluations in those arrays, ``(runs, evaluations)``, and the
        batch's role.
    x : ``(p,)`` array
        The centre. It is the first point if that is repeated, and otherwise the `expected` one.
    at_centre : array
        The values at x.
    is_central, is_drawn : ``(size,)`` arrays
        They mark the evaluations at x, and those that were drawn from the ellipsoid.
    is_check, is_flat, is_binary : bool
        Whether the round checks a point, has one value throughout, or has only 0 and 1.
    """

    def __init__(
        self, batches: Sequence[Evaluations], statistic: Statistic, expected: Array
    ) -> None:
        self.points = np.vstack([one.points.reshape(one.size, -1) for one in batches])
        outputs = np.vstack([one.values.reshape(one.size, -1) for one in batches])
        self.columns, self._is_mean = statistic.columns(outputs), isinstance(statistic, Mean)
        self.values = _values(statistic, self.points, self.columns)
        self.batches, self.size = [], 0
        for one in batches:
            self.batches.append(self.size + np.arange(one.size).reshape(len(one.points), -1))
            self.size += one.size
        self.roles = [one.note.get("role") for one in batches]
        first = self.points[0].copy()
        self.x = first if len(self.values_at(first)) > 1 else expected
        self.is_central = self._is_at(self.x)
        self.at_centre = self.values[self.is_central]
        has_role = np.repeat([*map(bool, self.roles)], [one.size for one in batches])
        self.is_drawn = ~(has_role | self.is_central)
        self.is_check = PROBES in self.roles or START in self.roles
        self.is_flat = not np.ptp(self.values)
        self.is_binary = bool(np.isin(self.values[~np.isnan(self.values)], (0, 1)).all())

    def _is_at(self, x: Array) -> Array:
        """Return a mask of the evaluations at x."""
        return (self.points == x).all(axis=1)

    def values_at(self, x: Array) -> Array:
        """Return the values of all the evaluations at x."""
        return self.values[self._is_at(x)]

    @property
    def rounding(self) -> float:
        """The rounding error of a value at the centre."""
        return ROUNDING * np.fmax.reduce(np.abs(self.at_centre))

    @property
    def widths(self) -> Array:
        """The root mean square move of each input among the drawn points, or 0 without any."""
        moves = self.points[self.is_drawn] - self.x
        return lengths(moves.T) / np.sqrt(len(moves) or 1)

    @property
    def probes(self) -> Array | None:
        """The positions of the PROBES batch, or None. Each run has the centre, then the probes."""
        pairs = zip(self.batches, self.roles)
        return next((one for one, role in pairs if role == PROBES and one.shape[1] > 1), None)

    def gains_over(self, other: Array) -> Array:
        """Return the value at `other` less that at the centre, from each run that has both."""
        # A run is known by the position of its first evaluation.
        runs = np.concatenate([one[:, 0].repeat(one.shape[1]) for one in self.batches])
        here, there = runs[self.is_central], runs[self._is_at(other)]
        _, at_here, at_there = np.intersect1d(here, there, return_indices=True)
        return self.values_at(other)[at_there] - self.at_centre[at_here]

    def rows(self, paired: bool, edge: float | None = None, worst: float = np.nan) -> Contrasts:
        """Return the rows of the regression, as contrasts within each run if the runs are `paired`.

        Failed evaluations are left out. If an `edge` is given, values above it count as failures
        too.

        With an `edge`, and for the mean of an output, failures other than probes are filled in
        instead. In a paired run they take the highest value that worked in that run, if any did.
        Otherwise they take the highest in their batch, or `worst` if the whole batch failed. The
        boundary of the region in which the simulator works then looks like a kink, which the search
        can follow.
        """
        works, parts = self.values[:, None] <= (np.inf if edge is None else edge), []
        for batch, role in zip(self.batches, self.roles):
            columns = np.where(works[batch], self.columns[batch], np.nan)
            if self._is_mean and edge is not None and role != PROBES:
                highest = np.fmax.reduce(columns, axis=1 if paired else None, keepdims=True)
                filler = highest if paired else np.nan_to_num(highest, nan=worst)
                columns = np.where(works[batch], columns, filler)
            parts.append(Contrasts.of_runs(self.points[batch], columns, paired=paired))
        return Contrasts.joined(*parts)


def _values(statistic: Statistic, points: Array, columns: Array) -> Array:
    """Return the statistic's value for each evaluation, or NaN for one that failed."""
    if isinstance(statistic, Mean):
        return columns[:, 0]
    works, values = np.isfinite(columns).all(axis=1), np.full(len(points), np.nan)
    places = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    for place in np.unique(places[works]):
        repeats = works & (places == place)
        values[repeats] = pseudovalues(statistic, columns[repeats])
    # A few repeats may leave the statistic undefined, as when the denominator of a ratio is still
    # 0. They then get the statistic of the means over the whole round.
    if (is_undefined := works & ~np.isfinite(values)).any():
        values[is_undefined] = statistic.values(columns[works].mean(axis=0, keepdims=True))
    return values
