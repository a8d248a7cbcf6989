"""What the paper's four estimators share. Each adds only its steps and weights."""

from __future__ import annotations

import copy
import os
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skbv._checks import check_positive
from skbv._typing import Array
from skbv.base.estimator import GradientEstimator
from skbv.base.plan import Plan, ProcedureFactory
from skbv.estimators.auto_step.procedure import AutoStep, pilot_budget
from skbv.estimators.schedule import Schedule, Scheduler
from skbv.estimators.stencils import with_whole_inputs
from skbv.estimators.weighted_sum.design import Design
from skbv.estimators.weighted_sum.procedure import NOTE, Pauses, WeightedSum, batches_of
from skbv.estimators.weighted_sum.recognition import recognise, released_n_runs
from skbv.estimators.weighted_sum.rows import WeightedRows, suits_blocks
from skbv.estimators.weighted_sum.sides import sides_at
from skbv.evaluation import limits
from skbv.evaluation.evaluations import Batch
from skbv.exceptions import CheckpointError
from skbv.inputs.domain import Domain
from skbv.inputs.points import Points, per_coordinate
from skbv.results.inference import Inference
from skbv.results.rows import group_rows
from skbv.strategies import RandomDirections
from skbv.study.plan import open_journal
from skbv.study.protocol import BlockDesign
from skbv.study.store.header import difference

_MOST_OF_BOX = 0.4  # for a step that must fit one way or the other at every row
_FEWEST_ROWS = 32  # for blocks; fewer gain little, and alone they are the same to the last digit


@dataclass(eq=False, repr=False, kw_only=True)
class WeightedEstimator(GradientEstimator):
    """The base of the paper's four: ``sum(weights_[j] * quotient(step[j]))``.

    It takes the parameters of `GradientEstimator`, and these.

    Parameters
    ----------
    d : "auto", float, or one for each input, default="auto"
        The conventional step is ``d * (n + n0) ** -alpha`` for n runs, with
        ``alpha = 1 / (2 * (q1 + q2))``. ``"auto"`` spends part of the budget to choose it, and the
        result's ``params`` hold its choice. An input that a numeric `d` would take past a bound
        steps the other way only.
    n0 : float, default=0
        Narrows the first steps, at the cost of most of the two-decay estimator's gain. With
        ``d="auto"`` it is a floor.
    q1, q2 : float, optional
        The orders of the bias and of the noise; by default the strategy's. With ``d="auto"`` and
        ``crn=True`` the pilot may find a lower `q2`, for which the weights are then recalibrated.

    Attributes
    ----------
    n_runs_ : int
        The number of runs in the weighted sum.
    weights_ : ndarray
        One for each run. They sum to 1.
    eta_ : float
        The inflation of the steps.
    risk_ratio_ : float
        The worst ratio, over all B and sigma, of the leading-order MSE to that of the baseline
        with the same ``d``, at this budget. If `checkpoint` holds runs from a smaller budget,
        this and `weights_` are for the steps that were, and will be, really taken.
        With ``d="auto"`` and no `pilot_rows`, all four describe the schedule before a pilot has
        chosen, and the result's ``risk_ratio`` is that of the one that ran.
    """

    d: Any = "auto"
    n0: float = 0
    q1: float | None = None
    q2: float | None = None

    @abstractmethod
    def _schedule(self, n: int, q1: float, q2: float, n0: float) -> Schedule:
        """The steps and weights for n runs."""

    def _per_coordinate(self, points: Points) -> dict[str, Array]:
        if isinstance(self.d, str):
            if self.d != "auto":
                raise ValueError(f"d must be 'auto' or a number above 0; got d={self.d!r}.")
            return {}
        return {"d": per_coordinate("d", self.d, points)}

    def _n_runs(self, plan: Plan) -> int:
        p = max(plan.n_free, 1)
        run_size = with_whole_inputs(plan.strategy, plan.site(0).is_whole).run_size(p)
        limits.check_run(run_size, plan.points.size)
        pilot = (
            0
            if "d" in plan.per_coordinate
            else pilot_budget(plan.strategy, p, plan.budget, plan.start)
        )
        if plan.budget < run_size + pilot:
            extra = f", and d='auto' needs {pilot} more to choose the step" if pilot else ""
            raise ValueError(
                f"budget={plan.budget} is too small: one run takes {run_size} evaluations{extra}. "
                f"Raise the budget to at least {run_size + pilot}, or use strategy='spsa', whose "
                "runs take 2."
            )
        return (plan.budget - pilot) // run_size

    def _scheduler(self, plan: Plan) -> Scheduler:
        q1 = check_positive("q1", plan.strategy.q1 if self.q1 is None else self.q1)
        q2 = check_positive("q2", plan.strategy.q2 if self.q2 is None else self.q2)
        one_sided_q1 = q1 if plan.strategy.side else 1.0
        return Scheduler(self._schedule, q1, one_sided_q1, q2, self._settings())

    def _settings(self) -> dict[str, float]:
        """What `_schedule` takes by name, and a pilot may change."""
        return {"n0": check_positive("n0", self.n0, or_zero=True)}

    def _designer(self, plan: Plan) -> Callable[[Domain], Design]:
        """With ``d="auto"``, the design's d is 1 until a pilot replaces it."""
        n_runs, scheduler, d = self._n_runs(plan), self._scheduler(plan), plan.free_part("d")
        scheduler(n_runs, False)
        # Common random numbers take q2 to a half of the strategy's, or towards 0.
        shares = (1 / 2, 1 / 16) if plan.crn and self.q2 is None else ()
        others = tuple(scheduler.with_note({"q2": share * scheduler.q2}) for share in shares)

        is_bounded = _is_bounded(plan)

        def design(site: Domain) -> Design:
            sides = site.open_sides(plan.strategy.side)
            steps = np.ones_like(site.x) if d is None else d
            whole_side = plan.strategy.side
            usual = Design(
                site, plan.strategy, scheduler, n_runs, sides, steps, others, whole_side=whole_side
            )
            if d is None or not is_bounded:
                return usual
            fitted = replace(usual, sides=sides_at(usual, site.x[None], plan.budget)[0])
            return replace(fitted, n_runs=plan.budget // fitted.run_size)

        return design

    def _prepare(self, plan: Plan, pauses: Pauses | None = None) -> ProcedureFactory:
        design = self._designer(plan)

        def weighted_sum(site: Domain) -> WeightedSum:
            return WeightedSum(design(site), plan.budget, plan.max_rounds, pauses)

        if "d" not in plan.per_coordinate:
            return lambda site: AutoStep(weighted_sum(site))
        is_chosen = plan.start.bias is not None
        for rows, shared in self._shared_designs(plan):
            # Each check is of one input, and fails first at its lowest or its highest value.
            x = np.asfortranarray(_free_inputs(plan, rows))  # whose columns reduce far faster
            for extreme in (x.min(axis=0), x.max(axis=0))[: len(rows)]:
                replace(shared, site=replace(shared.site, x=extreme)).check()
        return lambda site: replace(weighted_sum(site), doubts_grain=not is_chosen)

    def _shared_choice(self, plan: Plan, answers: Sequence[Inference]) -> dict[str, Any]:
        """The schedule of the median row, at the median widest steps of the rows that chose it."""
        chosen = [(answer.chosen, answer.step) for answer in answers if answer.chosen]
        if not chosen:
            return {}
        params = sorted((own for own, _ in chosen), key=lambda own: own["n0"])[len(chosen) // 2]
        widest = pd.DataFrame([step for own, step in chosen if own == params]).median().to_numpy()
        if not plan.is_direct:
            width = (plan.box.high - plan.box.low) / plan.strategy.reach
            widest = np.where(plan.box.free, np.minimum(widest, _MOST_OF_BOX * width), 1)
        if np.isnan(widest).any():
            return {}
        numeric = copy.copy(self).set_params(**params, d=1.0)
        unit = Plan(numeric, plan.points, prepare=False)
        schedule = numeric._scheduler(unit)(numeric._n_runs(unit), False)
        d = np.maximum(
            widest / schedule.widest, plan.per_coordinate.get("min_step", 0) / schedule.narrowest
        )
        return params | {"d": d}

    def _shared_designs(self, plan: Plan) -> list[tuple[Array, Design]]:
        """With a numeric d, the rows that step alike, and their design at the first of them."""
        design, groups = self._designer(plan), [np.arange(len(plan.x))]
        if len(plan.x) > 1 and _is_bounded(plan):
            first = replace(design(plan.site(0)), n_runs=self._n_runs(plan))
            first = replace(first, sides=np.zeros_like(first.sides))
            groups = group_rows(sides_at(first, _free_inputs(plan, groups[0]), plan.budget))
        return [(rows, design(plan.site(rows[0]))) for rows in groups]

    def _block_designs(self, plan: Plan) -> Iterable[tuple[Array, BlockDesign]]:
        if "d" not in plan.per_coordinate or len(plan.points.values) < _FEWEST_ROWS:
            return ()
        shared = self._shared_designs(plan)
        return [(rows, WeightedRows(design)) for rows, design in shared if suits_blocks(design)]

    def _released_runs(
        self, plan: Plan, row: int, points: Array, values: Array
    ) -> tuple[int, Iterator[Batch]] | None:
        design, rng = self._designer(plan)(plan.site(row)), plan.streams(row).rng(0)
        if "d" in plan.per_coordinate:
            return 0, batches_of(design, 0, design.n_runs, 0, rng)
        design = replace(design, n_runs=released_n_runs(plan.strategy, plan.n_free, plan.budget))
        if not (found := recognise(design, plan.budget, points, rng)):
            return None
        start, design = found
        at_x = np.ma.masked_invalid(values[:start][(points[:start] == design.site.x).all(axis=1)])
        if isinstance(plan.strategy, RandomDirections) and len(at_x):
            design = replace(design, offset=at_x.mean(axis=0).filled(0))
        before = plan.budget - design.n_runs * design.run_size
        return start, batches_of(design, 0, design.n_runs, before, rng)

    def _calibrate(self, plan: Plan) -> None:
        schedule = self._scheduler(plan)(self._n_runs(plan), False)
        steps = None
        if notes := [note[NOTE] for note in _stored_notes(plan) if NOTE in note]:
            weighted_sum = WeightedSum(self._designer(plan)(plan.site(0)), plan.budget)
            schedule, steps = weighted_sum.steps_after(notes) or (schedule, None)
        self.n_runs_, self.eta_ = schedule.n_runs, schedule.inflation
        self.weights_, self.risk_ratio_ = (
            (schedule.weights, schedule.risk_ratio())
            if steps is None
            else schedule.solved_for(steps)
        )


def _is_bounded(plan: Plan) -> bool:
    site = plan.site(0)
    return not plan.is_direct and bool(np.isfinite([site.low, site.high]).any())


def _free_inputs(plan: Plan, rows: Array) -> Array:
    x = plan.x if len(rows) == len(plan.x) else plan.x[rows]
    return np.zeros((1, 1)) if plan.is_direct else x if plan.free.all() else x[:, plan.free]


def _stored_notes(plan: Plan) -> list[Mapping[str, Any]]:
    """Those of the first row in this run's checkpoint. `estimate` reports any trouble with it."""
    path = plan.estimator.checkpoint
    if not isinstance(path, str | os.PathLike):
        return []
    with suppress(CheckpointError, OSError), open_journal(path, read_only=True) as journal:
        if stored := journal.header:
            ours = plan.header() | {"seed": stored["seed"], "args": stored.get("args")}
            if not difference(stored, ours, plan.may_change):
                fits = journal.n_proposed() <= plan.budget
                return [request.batch.note for request in journal.requests(0) if fits]
    return []
