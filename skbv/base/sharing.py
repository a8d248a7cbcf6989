"""What one point or a few rows teach the others: `pilot_rows` and `warm_start`."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skbv._checks import check_count
from skbv._typing import Array
from skbv.adaptive.model.experience import if_readable, pooled
from skbv.base.plan import Plan, Plannable
from skbv.exceptions import BiasModelWarning
from skbv.inputs.points import Points
from skbv.inputs.start import Start
from skbv.results.inference import Inference, remainder
from skbv.strategies import Direct

_SPREADS = 2.0  # standard deviations of the rows: about the length over which a fitted model bends
_REMEMBERED = 16  # points of a loop
# After so many points a loop tries fixed steps. It then keeps to the kind that gave smaller errors,
# but for every so many points, as fixed steps learn nothing. They are worth this much for speed.
_FIRST_POINTS, _RETRY, _SPEED = 4, {True: 6, False: 20}, 1.1


@dataclass
class Memory:
    """Kept apart from the estimator, whose own attributes only `fit` may set."""

    start: Start = field(default_factory=Start)  # the pilot's
    params: dict[str, Any] = field(default_factory=dict)  # those that the pilot chose
    lessons: list[Array] = field(default_factory=list)  # the experiences of the last warm points
    experience: Array | None = None  # and their pool
    errors: dict[bool, Array] = field(
        default_factory=dict
    )  # the latest, by whether steps were fixed
    n_points: int = 0  # since the steps last failed to suit

    def plan(self, estimator: Plannable, points: Points, *, warm: bool, seed: int = 0) -> Plan:
        start = self.start if estimator.pilot_rows else Start()
        if warm and start.experience is None and start.bias is None:
            start = Start(self.experience, self._should_fix_steps(), learns=True)
        # `jac` takes any point, also one unlike those before.
        known = self.params.get("d") if start.experience is None else start.experience[0]
        n_inputs = 1 if isinstance(estimator.strategy, Direct) else points.size
        if known is not None and len(known) != n_inputs:
            start = Start(learns=warm)
        if start.bias is not None:
            estimator = copy.copy(estimator).set_params(**self.params)
        return Plan(estimator, points, seed, start=start)

    def learn(self, start: Start, answers: Sequence[Inference]) -> None:
        rows = np.linspace(0, len(answers) - 1, min(len(answers), _REMEMBERED)).astype(int)
        answers = [answers[row] for row in rows]
        new = _experiences(answers)
        is_stale = bool(new) and start.fixes_steps and True in self.errors
        if is_stale or (new and self.lessons and new[0].shape != self.lessons[0].shape):
            self.lessons, self.errors, self.n_points = self.lessons[-1:] * is_stale, {}, 0
        self.errors[not new], self.n_points = answers[0].total_stderr, self.n_points + 1
        if new:
            self.lessons = [*self.lessons, *new][-_REMEMBERED:]
            self.experience = pooled(self.lessons)

    def _should_fix_steps(self) -> bool:
        if self.n_points < _FIRST_POINTS or len(self.errors) < 2:
            return self.n_points >= _FIRST_POINTS
        fixed, free = (np.log(self.errors[kind] + 1e-300) for kind in (True, False))
        is_better = bool(np.nansum(fixed - free - np.log(_SPEED)) < 0)
        return is_better != (self.n_points % _RETRY[is_better] == 0)


def run_pilot(estimator: Plannable, plan: Plan) -> Memory:
    """On rows that are spread evenly through the table, so that a resumed fit finds the same."""
    if estimator.pilot_rows is None:
        return Memory()
    n_rows = min(check_count("pilot_rows", estimator.pilot_rows), len(plan.x))
    if "d" in plan.per_coordinate or not plan.n_free:  # there is nothing to choose
        return Memory()
    if estimator.oracle is None:
        raise ValueError(
            f"pilot_rows={estimator.pilot_rows} has fit run the oracle, but oracle=None. Give an "
            "oracle, or set pilot_rows=None."
        )
    rows = np.unique(((np.arange(n_rows) + 0.5) * len(plan.x) / n_rows).astype(int))
    pilot = copy.copy(estimator).set_params(pilot_rows=None)
    if pilot.checkpoint is not None:
        pilot.checkpoint = f"{os.fspath(pilot.checkpoint)}.pilot"
    if plan.is_auto:
        pilot.strategy = "central"
    pilot.x_scale = _hints(plan)
    own = Plan(pilot, plan.points.take(rows), start=Start(learns=True))
    with warnings.catch_warnings(action="ignore", category=BiasModelWarning):
        answers = list(own.run().result()._answers)
    if not (params := estimator._shared_choice(own, answers)):
        known = _experiences(answers)
        return Memory(Start(pooled(known) if known else None, fixes_steps=True))
    biases = np.array([np.hypot(a.bias, remainder(a.total_stderr, a.stderr)) for a in answers])
    bias = np.ma.median(np.ma.masked_invalid(biases), axis=0).filled(np.nan)
    return Memory(Start(bias=bias), params)


def _experiences(answers: Sequence[Inference]) -> list[Array]:
    return [own for answer in answers if (own := if_readable(answer.experience)) is not None]


def _hints(plan: Plan) -> Any:
    """Where the user gave no x_scale, the rows' spread."""
    if plan.is_direct or len(plan.x) == 1:
        return plan.estimator.x_scale
    hints = _SPREADS * pd.DataFrame(plan.x).std().to_numpy()
    if plan.x_scale is not None:
        hints = np.where(np.isnan(plan.x_scale), hints, plan.x_scale)
    return {name: hint for name, hint in zip(plan.points.names, hints.tolist()) if hint > 0} or None
