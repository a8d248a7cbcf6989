"""The order of work under ``d="auto"``: a pilot, and then the runs of the weighted sum.

The estimate is a weighted sum of difference quotients, whose steps are proportional to a factor d.
The *pilot* is the procedure of `skbv.adaptive`, which fits a Bayesian model of the function near x.
`choose_design` takes d and the weights from that fit, and the runs of the sum get the rest of the
budget. Of a budget of n evaluations for p inputs, the pilot gets

    factor * min(0.3 * n, p * (n / p) ** 0.72),

so that its share falls as the budget grows. The factor is 1, times 1.7 for random directions, and
times 0.6 if steps that suited other points are known. `pilot_budget` also keeps the result above
the least that a pilot needs, and leaves room for one run of the sum.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skbv.adaptive.directions import Setting
from skbv.adaptive.ladder.procedure import AT_X, NOTE
from skbv.adaptive.pace import Policy
from skbv.adaptive.procedure import LEAST_AT_X, Adaptive, least_budget
from skbv.adaptive.state import State
from skbv.estimators.auto_step.choice import choose_design
from skbv.estimators.auto_step.errors import with_pilot
from skbv.estimators.procedure import SumState, WeightedSum, is_weighted
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.inputs.start import Start
from skbv.results.inference import Inference
from skbv.strategies import Hessian, RandomDirections, Second, Strategy
from skbv.study.protocol import TooFewEvaluations

# This caps the pilot's share of a small budget, before the factors below, so that the sum keeps
# enough runs.
_LARGEST_SHARE = 0.3
_PILOT_POWER = 0.72  # See the module's docstring.
# Along random directions the pilot's slopes also reduce the noise of the later runs, so a larger
# pilot pays.
_DIRECTIONAL_FACTOR = 1.7
# A pilot that is given the steps that suited other points need not search for their order of
# magnitude.
_HINTED_FACTOR = 0.6


def pilot_budget(strategy: Strategy, p: int, budget: int, start: Start) -> int:
    """Return the number of evaluations for the pilot, by the formula in the module's docstring."""
    is_random = isinstance(strategy, RandomDirections)
    factor = _DIRECTIONAL_FACTOR if is_random else 1.0
    factor *= 1 if start.steps is None else _HINTED_FACTOR
    wanted = factor * min(_LARGEST_SHARE * budget, p * (budget / p) ** _PILOT_POWER)
    least = LEAST_AT_X if is_random else least_budget(_pilot_strategy(strategy), p)
    return max(least, min(int(wanted), budget - strategy.run_size(p)))


def _pilot_strategy(strategy: Strategy) -> Strategy:
    """Return the pilot's strategy. Each input has one d, so a Hessian's diagonal is enough."""
    return Second() if type(strategy) is Hessian else strategy


@dataclass(frozen=True)
class AutoState:
    """The states of the pilot and of the weighted sum."""

    pilot: State
    sum: SumState
    # Before the pilot, a *ladder* of geometrically spaced steps may have tested whether the oracle
    # is free of noise. This counts its evaluations away from x, which the pilot has taken over.
    n_on_ladder: int = 0


@dataclass(frozen=True)
class AutoStep:
    """The `Procedure` for one point: it proposes evaluations, absorbs them, and gives the answer.

    The design in `weighted_sum` has the planned number of runs. Its sides and its d are
    placeholders until the pilot has chosen them.
    """

    weighted_sum: WeightedSum

    @cached_property
    def _pilot(self) -> Adaptive:
        """The pilot's procedure. If rounds are limited to two or more, it leaves one to the sum."""
        design, rounds = self.weighted_sum.design, self.weighted_sum.max_rounds
        setting = Setting(design.site, _pilot_strategy(design.strategy))
        return Adaptive(setting, Policy(max_rounds=rounds and max(rounds - 1, 1)))

    def start(self) -> AutoState:
        return AutoState(self._pilot.start(), self.weighted_sum.start())

    def absorb(self, state: AutoState, evaluations: Sequence[Evaluations]) -> AutoState:
        """Give the weighted runs to the sum, and all others to the pilot."""
        pilot = state.pilot
        if others := [batch for batch in evaluations if not is_weighted(batch)]:
            pilot = self._pilot.absorb(pilot, others)
        on_ladder = sum(batch.size for batch in others if batch.note.get(NOTE, AT_X) != AT_X)
        summed = self.weighted_sum.absorb(state.sum, evaluations)
        return AutoState(pilot, summed, state.n_on_ladder + on_ladder)

    def propose(self, state: AutoState, remaining: int, rng: np.random.Generator) -> list[Batch]:
        """Propose the pilot's rounds while it wants any, and then the weighted runs."""
        weighted_sum, design = self.weighted_sum, self.weighted_sum.design
        if rounds := weighted_sum.max_rounds:
            weighted_sum = replace(weighted_sum, max_rounds=max(rounds - state.pilot.n_rounds, 1))
        if state.sum.totals:
            return weighted_sum.propose(state.sum, remaining, rng)
        # The pilot is owed what is left of its share, and the rest is reserved for the runs of the
        # sum. The ladder's evaluations do not count against that share, so they reduce the runs of
        # the sum.
        planned = design.n_runs * design.run_size
        owed = weighted_sum.budget - planned - state.pilot.n_evaluations + state.n_on_ladder
        reserved = min(planned, remaining, max(remaining - owed, design.run_size))
        pilot = self._pilot.propose(state.pilot, remaining - reserved, rng)
        if pilot and rounds != 1:
            return pilot
        if reserved < design.run_size:
            return []
        # With one round in all, the steps come from the prior, and the pilot only checks them.
        design = choose_design(replace(design, n_runs=reserved // design.run_size), state.pilot)
        return [*pilot, *weighted_sum.propose(state.sum, reserved, rng, design)]

    def infer(self, state: AutoState) -> Inference:
        """Return the weighted sum with its errors, or the pilot's answer if the sum lacks runs.

        A Hessian's pilot covers only the diagonal, so it cannot stand in for the sum.
        """
        try:
            runs = self.weighted_sum.infer(state.sum)
        except TooFewEvaluations:
            if isinstance(self.weighted_sum.design.strategy, Hessian):
                raise
            pilot = self._pilot.infer(state.pilot)
            return replace(pilot, d=choose_design(self.weighted_sum.design, state.pilot).d)
        assert state.sum.totals is not None
        return with_pilot(runs, state.sum.totals.design, state.pilot)
