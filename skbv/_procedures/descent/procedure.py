"""The descent: sample an ellipsoid, fit a surface, step, and reshape the ellipsoid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skbv._core.evaluations import Batch, Evaluations
from skbv._models.surfaces.tails import mean_and_stderr
from skbv._procedures.descent.adaptation import first_ellipsoid
from skbv._procedures.descent.design import least_size
from skbv._procedures.descent.proposal import next_round
from skbv._procedures.descent.reading import Round
from skbv._procedures.descent.settings import Settings
from skbv._procedures.descent.state import Aim, Iterate, Row, State
from skbv._procedures.descent.terrain import Terrain
from skbv._procedures.descent.update import absorb_round
from skbv._procedures.descent.verdict import Minimum, best_supported, verdict
from skbv._typing import Array

_STANDSTILL_REPEATS = 100  # for a standard error that is a tenth of the noise


@dataclass(frozen=True)
class Descent:
    settings: Settings

    def start(self) -> State:
        x, size = self.settings.domain.x, least_size(self.settings.domain)
        aim, unseen = Aim(x, first_ellipsoid(self.settings, x), size, size), Iterate.unseen(x)
        return State(aim, Terrain((x, x), np.zeros(len(x), bool)), unseen, unseen, unseen)

    def absorb(self, state: State, evaluations: Sequence[Evaluations]) -> State:
        round_ = Round.read(evaluations, maximize=self.settings.maximize)
        if not round_.batches:
            return state
        state = replace(state, n_evaluations=state.n_evaluations + len(round_.values))
        state = absorb_round(self.settings, state, round_)
        best = best_supported(state)
        row = Row(state.n_evaluations, best.x, best.fun, best.fun_stderr)
        return replace(state, history=(*state.history, row))

    def propose(self, state: State, remaining: int, rng: np.random.Generator) -> list[Batch]:
        return next_round(self.settings, state, remaining, rng)

    def infer(self, state: State) -> Minimum:
        return Minimum(best_supported(state), state.history, *verdict(self.settings, state))


@dataclass(frozen=True)
class Standstill:
    """With no input free to move, only the value is left to measure. The state is the values."""

    maximize: bool

    def start(self) -> Array:
        return np.empty(0)

    def absorb(self, state: Array, evaluations: Sequence[Evaluations]) -> Array:
        return np.concatenate([state, *(batch.values[..., 0].ravel() for batch in evaluations)])

    def propose(self, state: Array, remaining: int, rng: np.random.Generator) -> list[Batch]:
        n = 0 if len(state) else min(remaining, _STANDSTILL_REPEATS)
        return [Batch(np.empty((n, 1, 0)))] if n else []

    def infer(self, state: Array) -> Minimum:
        fun, stderr = mean_and_stderr(-state if self.maximize else state)
        none = np.empty(0)
        best = Iterate(none, fun, stderr, none, none, gain=0.0, gain_stderr=0.0, resolution=0.0)
        return Minimum(best, (), True, "Every input is fixed by its bounds.")
