"""The one round of runs that a block of rows makes at the pilot's steps.

Each row makes a few runs at x, and then the same number along each input. Under noise those take
two or three multiples of the main step, with repeats. An exact staircase gains nothing from a
repeat, so there each run has a step of its own.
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
    """The state of `PilotedRows`."""

    domain: Domain  # with the (m, p) rows as its x
    moves: Array  # (m, p, s, 2), up and down
    warped_moves: Array  # the same, in the coordinate in which the slope is taken
    is_made: Array  # (m, runs), False along an input that the row lacks
    values: Array | None = None  # (m, runs, 2, k), once the round is over


class PilotedRows:
    """The `BlockProcedure`, for the `domain` at any of the rows and the strategy's `side`.

    It `is_possible` if the pilot has seen every input, and the runs fit the budget and the memory.
    """

    def __init__(self, domain: Domain, side: int, budget: int) -> None:
        self._domain, self._side, p, n_pairs = domain, side, len(domain.x), budget // 2
        # There are `_counts` runs at each of the `_factors` times the main step.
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
        """Return the row of each run and the one batch, or None once it has been made."""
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
        """Return the stacked answer, and which rows it settles."""
        values: Any = state.values
        (m, p), k, k_at_pilot = state.domain.x.shape, values.shape[3], len(self._domain.start.noise)  # type: ignore[arg-type]
        if k != k_at_pilot and not np.isnan(values).all():
            raise OracleOutputError(
                f"The oracle gave {k} outputs, but {k_at_pilot} at the pilot's rows. "
                "Call fit again."
            )
        at_x, off_x = np.split(values, [self._n_at_x], axis=1)
        at_x = at_x[:, :, : 2 - self._domain.crn].reshape(m, -1, k)  # Paired values count once.
        differences = (off_x[:, :, 0] - off_x[:, :, 1]).reshape(m, p, -1, k)
        return infer(state.domain, state.warped_moves, self._counts, differences, at_x)
