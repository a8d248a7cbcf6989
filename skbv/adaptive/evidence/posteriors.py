"""The current posterior of every derivative, which is updated after each round of runs.

A *slice* is one output along one direction through x. `Posteriors` fits the Gaussian process of
`adaptive.model` to each slice's *contrasts*, the differences of values that the `Record` of runs
gives. The choice of the next steps and the final report both read the result.

Each slice is fitted alone. Its posterior is a mixture, whose weights are stored without the prior
for the *length scale*, the distance over which the function bends. So they give a likelihood for
each input's length. `Population.given` turns the other inputs' likelihoods into that input's prior,
which reweighs the mixture without a new fit. Log lengths are in *octaves*, ``log2(length)``.

If there are very many outputs, only a few *steer*, that is, are fitted in every round to choose the
steps. The rest are fitted once, for the report.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.directions import Directions
from skbv.adaptive.evidence.record import Record
from skbv.adaptive.evidence.reduction import contrasts_of
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.lengths import LengthPrior
from skbv.adaptive.model.posterior import Posterior, fit
from skbv.adaptive.model.shapes import IS_LAW
from skbv.adaptive.settings import LENGTH, SEARCH

# Slices are fitted in chunks, so that the arrays stay in the processor's cache. The squares of
# their numbers of steps sum to about this in each chunk.
_CHUNK = 3000
_MOST_KEPT = 8  # The contrasts of this many chunks are kept after a fit.


class Slices(NamedTuple):
    """Arrays with an entry for each fitted slice, which is their first axis."""

    direction: Array
    output: Array
    unit: Array  # the unit in which the fit measures the values
    dof: Array  # the noise variance's degrees of freedom, which are infinite without noise
    has_no_signal: Array  # No contrast shows a significant change.
    table: Array  # `Posterior.table`, with the slices on its first axis

    def take(self, rows: Array) -> Slices:
        return Slices(*(part[rows] for part in self))


@dataclass(frozen=True)
class Posteriors:
    """The fits to one record."""

    directions: Directions
    record: Record
    slices: Slices | None = None  # in order of direction
    # These are the contrasts that the fit has built already, keyed by their directions and outputs.
    _contrasts: dict[bytes, Contrasts] = field(default_factory=dict, compare=False)

    def updated(self, directions: Directions, record: Record, changed: Array) -> Posteriors:
        """Return the posteriors for a new record, with the `changed` directions fitted again.

        `changed` holds the numbers of those directions. The other directions keep their fits.
        """
        changed = changed[record.by_direction.sizes[changed] > 0]
        if not len(changed):
            return Posteriors(directions, record, self.slices)
        # The fit takes its priors from the posteriors so far, but with the new `directions`.
        before = self
        if directions is not self.directions:
            before = Posteriors(directions, self.record, self.slices)
        fitted = list(before.fitted(record, *_steering(record, directions, changed)))
        kept = {_key(part.direction, part.output): made for part, made in fitted[:_MOST_KEPT]}
        parts = [part for part, _ in fitted]
        if self.slices and len(changed) < directions.setting.n_directions:
            parts.append(self.slices.take(~np.isin(self.slices.direction, changed)))
        if not parts:
            return Posteriors(directions, record)
        slices = Slices(*map(np.concatenate, zip(*parts)))
        in_order = slices.take(np.lexsort((slices.output, slices.direction)))
        return Posteriors(directions, record, in_order, kept)

    def fitted(
        self, record: Record, direction: Array, output: Array
    ) -> Iterator[tuple[Slices, Contrasts]]:
        """Fit these outputs along these directions, and yield each chunk's fits and contrasts.

        A slice is left out if failed evaluations have left it no contrast.
        """
        for rows in chunks(record, direction):
            contrasts = contrasts_of(record, self.directions, direction[rows], output[rows])
            if not (usable := contrasts.is_present.max(axis=(1, 2))).all():
                rows, contrasts = rows[usable], contrasts.take(usable)
            if len(rows):
                facts = contrasts.unit, contrasts.dof, contrasts.has_no_signal
                table = self.fit(contrasts, direction[rows])
                yield Slices(direction[rows], output[rows], *facts, table), contrasts

    def fit(self, contrasts: Contrasts, direction: Array) -> Array:
        """Return the `Slices.table` for any contrasts along these directions."""
        focus = self._focus[direction] - np.log2(contrasts.step_unit)
        return fit(contrasts, self.prior_in_units(direction), focus).swapaxes(0, 1)

    def posterior_of(self, direction: Array, table: Array) -> Posterior:
        """Weigh the components of a fit by the current prior for the lengths of its directions."""
        return Posterior.under(table.swapaxes(0, 1), self.prior_in_units(direction))

    @property
    def fitted_slices(self) -> Slices:
        """`slices`, for callers that know that there are some."""
        assert self.slices is not None
        return self.slices

    def contrasts(self, rows: Array) -> Contrasts:
        """Return the contrasts of these slices, in the units of their fits."""
        slices = self.fitted_slices
        direction, output = slices.direction[rows], slices.output[rows]
        made = self._contrasts.get(_key(direction, output))
        return made or contrasts_of(
            self.record, self.directions, direction, output, slices.unit[rows]
        )

    @cached_property
    def posterior(self) -> Posterior:
        """The posterior of all the `slices`."""
        return self.posterior_of(self.fitted_slices.direction, self.fitted_slices.table)

    @cached_property
    def target_unit(self) -> Array:
        """The factor from each slice's `posterior` to the user's units."""
        slices, directions = self.fitted_slices, self.directions
        return slices.unit / directions.step_unit[slices.direction] ** directions.setting.degree

    @cached_property
    def prior(self) -> LengthPrior:
        """The prior for each direction's length, given the data along the other axes."""
        setting = self.directions.setting
        axes = setting.population.alone
        if self.slices and setting.p > 1:
            own = self.slices.take(self.slices.direction < setting.p)
            inputs, starts = np.unique(own.direction, return_index=True)
            likelihood = self._length_likelihood(own, inputs, starts)
            has_no_signal = np.minimum.reduceat(own.has_no_signal, starts)
            axes = setting.population.given(inputs, likelihood, has_no_signal)
        return self.directions.prior(axes) if len(setting.pairs) else axes

    def _length_likelihood(self, slices: Slices, inputs: Array, starts: Array) -> Array:
        """Return the ``(inputs, octaves)`` likelihood of each input's length.

        Each output's likelihood is scaled to a maximum of 1, and these are summed. `starts` says
        where each input's slices begin.
        """
        grid = self.directions.setting.population.alone
        shift = np.log2(self.directions.step_unit[slices.direction, None])
        posterior = Posterior(slices.table.swapaxes(0, 1), np.empty(0))
        found, is_law = posterior.components, IS_LAW[posterior.hypotheses.shape.astype(int)]
        # A component that is a power law in the distance to a bound stands for any long length. As
        # evidence for other inputs, it counts only for lengths near that distance.
        high = np.where(is_law, found.low + 2 * LENGTH.in_sight, found.high)
        weights = np.exp(found.log_weight - found.log_weight.max(axis=1, keepdims=True))
        likelihood = grid.likelihood(found.low + shift, high + shift, weights)
        likelihood = np.add.reduceat(likelihood / likelihood.max(1, keepdims=True), starts)
        # Every likelihood slightly favours lengths far beyond its steps, which are simpler. Over
        # many inputs that would add up to a false certainty, so it is capped at its best value
        # among the lengths that the steps can see.
        widest = np.log2(self.record.proven[inputs].max(axis=1, keepdims=True) + 1e-300)
        in_sight = likelihood * (grid.octaves < widest + LENGTH.in_sight / 2)
        return np.minimum(likelihood, in_sight.max(axis=1, keepdims=True) + 1e-3)

    def prior_in_units(self, direction: Array) -> LengthPrior:
        """Return `prior` for these directions, with lengths in each direction's `step_unit`."""
        shift = np.log2(self.directions.step_unit[direction, None])
        return self.prior.take(direction)._replace(shift=shift)

    @cached_property
    def is_fitted(self) -> Array:
        """Whether each direction has a fitted slice."""
        return self.any_slice(slice(None))

    @cached_property
    def is_exact(self) -> Array:
        """Whether each direction is fitted, and none of its slices has noise."""
        if not self.slices:
            return self.is_fitted
        return self.is_fitted & ~self.any_slice(np.isfinite(self.slices.dof))

    def any_slice(self, which: Array | slice) -> Array:
        """Return whether each direction has one of the slices that `which` picks from `slices`."""
        found = np.zeros(self.directions.setting.n_directions, bool)
        if self.slices:
            found[self.slices.direction[which]] = True
        return found

    @cached_property
    def length(self) -> Array:
        """Each direction's length scale, which is that of the output that bends soonest."""
        return 2.0 ** self._lengths(LENGTH.usual_quantile)

    @cached_property
    def _focus(self) -> Array:
        """Each direction's median log length, on which the next fit centres its grid."""
        return self._lengths(0.5)

    def _lengths(self, level: float) -> Array:
        """Return this quantile of each direction's log length, from the prior if it has no fit."""
        octaves = np.full(self.directions.setting.n_directions, np.nan)
        if self.slices:
            lengths = self.posterior.quantile(self.posterior.bend, level)
            direction = self.slices.direction
            np.fmin.at(octaves, direction, np.log2(lengths * self.directions.step_unit[direction]))
        if (is_unknown := np.isnan(octaves)).any():
            octaves[is_unknown] = self.prior.quantiles(np.array([level]))[is_unknown, 0]
        return octaves


def chunks(record: Record, direction: Array) -> list[Array]:
    """Split the positions of these slices into groups with about the same number of steps."""
    sizes = record.by_direction.sizes[direction]
    order = sizes.argsort(kind="stable")
    groups = ((sizes[order] + 2) ** 2).cumsum() // _CHUNK
    starts = [*np.flatnonzero(groups[1:] > groups[:-1]) + 1]
    return [order[a:b] for a, b in zip([0, *starts], [*starts, len(direction)]) if b]


def _key(direction: Array, output: Array) -> bytes:
    return direction.tobytes() + output.tobytes()


def _steering(record: Record, directions: Directions, changed: Array) -> tuple[Array, Array]:
    """Return the directions and the outputs of the steering slices of `changed` directions.

    Usually these are all the outputs that have had a value. If there are too many, they are ranked
    by the second contrast's share of the change, which for a slope runs from the straightest to the
    most curved. An evenly spaced few are taken, from those that show a change as far as possible.
    """
    alive = np.flatnonzero(record.alive)
    if len(alive) <= SEARCH.most_steering_outputs or directions.setting.steers_by_all_outputs:
        return changed.repeat(len(alive)), np.tile(alive, len(changed))
    outputs = []
    for direction in changed.tolist():
        contrasts = contrasts_of(record, directions, np.full(len(alive), direction), alive)
        sizes = contrasts.least.max(axis=1).clip(0)
        has_no_signal = ~sizes.any(axis=1)
        bends = sizes[:, 1] / (sizes.sum(axis=1) + 1e-300)
        order = np.lexsort([bends, contrasts.is_exact, has_no_signal])
        last = max((~has_no_signal).sum(), SEARCH.most_steering_outputs) - 1
        ranks = np.linspace(0, last, SEARCH.most_steering_outputs).round().astype(int)
        outputs.append(alive[order[ranks]])
    return changed.repeat(SEARCH.most_steering_outputs), np.concatenate(outputs)
