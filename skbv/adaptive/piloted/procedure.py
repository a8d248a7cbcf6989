"""The single round of runs that many points make at the steps that a pilot has chosen.

A *row* is one point of the table x, and a *run* is a pair of evaluations. A pilot has already
estimated a few rows in full, and has left a *main step* for each input in ``domain.start``. Each
row now makes a few runs at x itself, and then an equal number of runs along each input.
`piloted.report` turns their values into slopes.

If the oracle is noisy, the runs along an input are repeats at two or three multiples of the main
step, so that the bias can be estimated. A staircase without noise, such as a tree model, gains
nothing from a repeat, so there each run has a step of its own.

Shapes are written with m rows, p inputs, s distinct steps and k outputs.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.piloted.report import infer
from skbv.adaptive.piloted.steps import moves_of
from skbv.adaptive.search.orders import apportion
from skbv.adaptive.settings import PILOTED
from skbv.evaluation.evaluations import Batch, Evaluations, runs_per_round
from skbv.exceptions import OracleOutputError
from skbv.inputs.domain import Domain
from skbv.results.inference import Inference


class Rows(NamedTuple):
    """The state of `PilotedRows`: the design for m rows and, after the round, its values."""

    domain: Domain  # with the (m, p) rows as its x
    moves: Array  # (m, p, s, 2), how far each step moves its input up and down
    # These are the same moves in the coordinate in which the slope is fitted. That coordinate is
    # logarithmic near a lone bound; see `piloted.steps`.
    warped_moves: Array
    is_made: Array  # (m, runs), False for the runs along an input whose value is missing
    values: Array | None = None  # (m, runs, 2, k), once the round is over


class PilotedRows:
    """A `BlockProcedure` that estimates the gradients of many rows from one round of runs.

    `domain` describes the inputs at any one of the rows. `side` is 0 for central differences, 1 for
    forward and -1 for backward ones. `budget` is the number of evaluations for each row.

    Attributes
    ----------
    size : int
        The number of evaluations that each row makes.
    is_possible : bool
        Whether the design can be used. The pilot must have found a step for every input, the budget
        must allow two runs along each input, and a row's runs must fit in the memory of one round.
    """

    def __init__(self, domain: Domain, side: int, budget: int) -> None:
        self._domain, self._side, p, n_pairs = domain, side, len(domain.x), budget // 2
        # Along each input, `_counts[j]` runs are made at `_factors[j]` times the main step. Under
        # noise, about sqrt(budget) / 8 runs are set aside for x itself.
        if np.any(domain.start.noise):
            n_runs = (n_pairs - max(math.isqrt(budget) // 8, 1)) // p
            first = int(n_runs < PILOTED.fewest_for_narrowest)
            self._factors, shares = np.array([PILOTED.steps, PILOTED.shares])[:, first:]
            self._counts = 1 + apportion(shares[None], np.array([n_runs - len(shares)]))[0]
            self._n_at_x = n_pairs - n_runs * p
        else:
            n_runs = min((n_pairs - 1) // p, PILOTED.most_distinct)
            self._factors = np.geomspace(*PILOTED.distinct_steps, n_runs)
            self._counts, self._n_at_x = np.ones(n_runs, int), 1
        self._n_runs, self.size = n_runs, 2 * (self._n_at_x + p * n_runs)
        steps: Any = domain.start.steps
        fits_memory = self.size <= 2 * runs_per_round(2, p)
        self.is_possible = n_runs >= 2 and fits_memory and not np.isnan(steps).any()

    def start(self, x: Array) -> Rows:
        domain, has_input = replace(self._domain, x=x), ~np.isnan(x).repeat(self._n_runs, axis=1)
        is_made = np.pad(has_input, [(0, 0), (self._n_at_x, 0)], constant_values=True)
        return Rows(domain, *moves_of(domain, self._side, self._factors), is_made)

    def propose(self, state: Rows) -> tuple[Array, Batch] | None:
        """Return the row to which each run belongs and the batch of all runs, or None if done."""
        if state.values is not None:
            return None
        (m, p), is_made = state.domain.x.shape, state.is_made
        points = np.tile(state.domain.x, self.size).reshape(m, -1, 2, p)
        moves = state.moves.repeat(self._counts, axis=2) * [1, -1]
        for i, along_input in enumerate(np.split(points[:, self._n_at_x :], p, axis=1)):
            along_input[..., i] += moves[:, i]
        points = points.reshape(-1, 2, p) if is_made.all() else points[is_made]  # to save a copy
        return is_made.nonzero()[0], Batch(points)

    def absorb(self, state: Rows, places: Array, evaluations: Evaluations) -> Rows:
        values = np.full(state.is_made.shape + evaluations.values.shape[1:], np.nan)
        values[state.is_made] = evaluations.values
        return state._replace(values=values)

    def infer(self, state: Rows) -> tuple[Inference, Array]:
        """Return the results of all rows, and an ``(m,)`` mask of those that need no more runs."""
        values: Any = state.values
        (m, p), k, k_at_pilot = state.domain.x.shape, values.shape[3], len(self._domain.start.noise)  # type: ignore[arg-type]
        if k != k_at_pilot and not np.isnan(values).all():
            raise OracleOutputError(
                f"The oracle gave {k} outputs, but {k_at_pilot} at the pilot's rows. "
                "Call fit again."
            )
        at_x, off_x = np.split(values, [self._n_at_x], axis=1)
        # Under common random numbers the two evaluations of a run at x share their seed, so only
        # one of them is counted.
        at_x = at_x[:, :, : 2 - self._domain.crn].reshape(m, -1, k)
        differences = (off_x[:, :, 0] - off_x[:, :, 1]).reshape(m, p, -1, k)
        return infer(state.domain, state.warped_moves, self._counts, differences, at_x)
