"""The descent: sample an ellipsoid, fit a surface, step, and reshape the ellipsoid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.optimize.descent.adaptation import first_ellipsoid
from skbv.optimize.descent.chart import Chart
from skbv.optimize.descent.design import least_size, repeats
from skbv.optimize.descent.proposal import MOST_REPEATS, next_round
from skbv.optimize.descent.reading import Round
from skbv.optimize.descent.settings import Settings
from skbv.optimize.descent.state import Aim, Iterate, Row, State
from skbv.optimize.descent.terrain import Terrain
from skbv.optimize.descent.update import absorb_round
from skbv.optimize.descent.verdict import Minimum, best_supported, verdict
from skbv.optimize.surrogate.tails import mean_and_stderr


@dataclass(frozen=True)
class Descent:
    settings: Settings

    def start(self) -> State:
        x, size = self.settings.domain.x, least_size(self.settings.domain)
        aim, unseen = Aim(x, first_ellipsoid(self.settings, x), size, size), Iterate.unseen(x)
        terrain = Terrain(
            (x, x), np.zeros(len(x), bool), are_events=(True,) * len(self.settings.limits)
        )
        return State(aim, terrain, unseen, unseen, unseen)

    def absorb(self, state: State, evaluations: Sequence[Evaluations]) -> State:
        if not (evaluations := [batch for batch in evaluations if batch.size]):
            return state
        rounds = [Round.read(evaluations, figure) for figure in self.settings.figures]
        state = replace(state, n_evaluations=state.n_evaluations + len(rounds[0].values))
        state = absorb_round(self.settings, state, rounds)
        best = best_supported(state)
        row = Row(state.n_evaluations, best.x, best.fun, best.fun_stderr, best.limits)
        return replace(state, history=(*state.history, row))

    def propose(self, state: State, remaining: int, rng: np.random.Generator) -> list[Batch]:
        return next_round(self.settings, state, remaining, rng)

    def infer(self, state: State) -> Minimum:
        return Minimum(best_supported(state), state.history, *verdict(self.settings, state))


@dataclass(frozen=True)
class Charted:
    """A descent in the chart's coordinates, which takes and gives points of the inputs."""

    descent: Descent
    chart: Chart

    def start(self) -> State:
        return self.descent.start()

    def absorb(self, state: State, evaluations: Sequence[Evaluations]) -> State:
        known = [state.start.x, state.last.x, state.aim.x]
        read = [replace(b, points=self.chart.to_coordinates(b.points, known)) for b in evaluations]
        return self.descent.absorb(state, read)

    def propose(self, state: State, remaining: int, rng: np.random.Generator) -> list[Batch]:
        batches = self.descent.propose(state, remaining, rng)
        return [replace(batch, points=self._inputs(batch.points)) for batch in batches]

    def infer(self, state: State) -> Minimum:
        """Of the slope, only the part along the linear equalities is known."""
        best = (minimum := self.descent.infer(state)).best
        tangents = self.chart.tangents(best.x)
        scales = np.abs(tangents).max(axis=0)
        inverse = np.linalg.pinv(tangents / scales) / scales[:, None]
        best = replace(
            best,
            x=self._inputs(best.x),
            gradient=best.gradient @ inverse,
            gradient_stderr=np.sqrt(best.gradient_stderr**2 @ inverse**2),
            regression=best.regression and best.regression.mapped(tangents, inverse),
        )
        history = tuple(replace(row, x=self._inputs(row.x)) for row in minimum.history)
        return replace(minimum, best=best, history=history)

    def _inputs(self, points: Array) -> Array:
        return self.chart.to_inputs(points).clip(self.chart.inputs.low, self.chart.inputs.high)


@dataclass(frozen=True)
class Standstill:
    """With nothing free to move, only the figures are left to measure. The state is the batches."""

    settings: Settings

    def start(self) -> list[Evaluations]:
        return []

    def absorb(self, state: list[Evaluations], new: Sequence[Evaluations]) -> list[Evaluations]:
        return [*state, *new]

    def propose(self, state: list[Evaluations], left: int, rng: np.random.Generator) -> list[Batch]:
        n = 0 if state else min(left, MOST_REPEATS)
        return [Batch(repeats(self.settings.domain.x, n))] if n else []

    def infer(self, state: list[Evaluations]) -> Minimum:
        settings, x = self.settings, self.settings.domain.x
        if not state:
            return Minimum(Iterate.unseen(x), (), False, "x0 has no value yet.")
        own, *others = (Round.read(state, figure) for figure in settings.figures)
        limits = tuple(
            limit.measure(one.values, are_events=one.are_events)
            for limit, one in zip(settings.limits, others)
        )
        best = Iterate(x, *mean_and_stderr(own.values), 0 * x, 0 * x, 0.0, 0.0, 0.0, limits=limits)
        return Minimum(best, (), best.is_feasible, "Every input is fixed by bounds or equalities.")
