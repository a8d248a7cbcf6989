"""The estimator with nothing to tune."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from skbv._checks import check_positive
from skbv._typing import Array
from skbv.adaptive.lines import Setting
from skbv.adaptive.pace import Policy, Tolerance
from skbv.adaptive.procedure import Adaptive, least_budget
from skbv.adaptive.rows import LearnedFirst, LearnedRows
from skbv.base.estimator import GradientEstimator
from skbv.base.plan import Plan, ProcedureFactory
from skbv.inputs.domain import Domain
from skbv.inputs.points import Points, per_coordinate
from skbv.results.inference import Inference
from skbv.stats.limits import LEAST_ULPS
from skbv.strategies import Strategy
from skbv.study.protocol import BlockDesign, Procedure

# Format 1 marks no run as finished. One without noise had stopped by this relative error.
_RELEASED_EXACT = 1e-6
_RELEASED_LEVEL = 1e-10  # or by this absolute one, where every slope is 0
_RELEASED_WIDTH = 1.5  # today's intervals may be so many times as wide as it took them to be


@dataclass(eq=False, repr=False, kw_only=True)
class AdaptiveFD(GradientEstimator):
    """Chooses the steps as the runs arrive, and combines them to cancel the bias.

    It takes the parameters of `GradientEstimator`, and these.

    Parameters
    ----------
    strategy : str or Strategy, default="auto"
        ``"auto"`` moves several inputs at once where the data show that it pays, and otherwise
        takes central differences. ``"central"`` keeps to the axes. The others are those of
        `GradientEstimator`.
    max_step : float, or one for each input, optional
        The furthest that an input may move. Without it or `bounds`, steps widen for as long as the
        function looks straight.
    atol, rtol : float, optional
        Stop once every 95% interval's half-width is at most ``atol + rtol * abs(value)``. An
        oracle without noise stops early without them.

    Examples
    --------
    >>> import numpy as np
    >>> from skbv import AdaptiveFD
    >>> def noisy_sine(x, rng):
    ...     return np.sin(x) + 0.1 * rng.standard_normal()
    >>> result = AdaptiveFD(noisy_sine, rtol=0.05, random_state=0).fit(0.0).estimate()
    >>> round(float(result), 1), result.n_evaluations < 1000
    (1.0, True)
    """

    strategy: str | Strategy = "auto"
    max_step: Any = None
    atol: float | None = None
    rtol: float | None = None

    _may_choose_strategy: ClassVar[bool] = True
    _rounds_grow: ClassVar[bool] = True

    def _per_coordinate(self, points: Points) -> dict[str, Array]:
        if self.max_step is None:
            return {}
        return {"max_step": per_coordinate("max_step", self.max_step, points)}

    def _prepare(self, plan: Plan) -> ProcedureFactory:
        least, max_step = least_budget(plan.strategy, plan.n_free), plan.free_part("max_step")
        if plan.budget < least:
            spsa = ", or use strategy='spsa', whose runs take 2 evaluations"
            raise ValueError(
                f"budget={plan.budget} is too small to measure the noise and make one run. Raise "
                f"it to at least {least}{spsa if plan.strategy.derivative == 1 else ''}."
            )
        if max_step is not None and not plan.is_direct:
            x, site = plan.x[:, plan.free], plan.site(0)
            for row, i in np.argwhere(max_step < LEAST_ULPS * np.spacing(np.abs(x)))[:1]:
                raise ValueError(
                    f"max_step={max_step[i]:g} is lost to rounding when added to "
                    f"{site.names[i]} = {x[row, i]:g}. Raise it, or leave it None."
                )
            for i in np.flatnonzero(site.is_whole & (max_step < plan.strategy.derivative))[:1]:
                raise ValueError(
                    f"max_step={max_step[i]:g} leaves {site.names[i]}, a whole number, no room to "
                    f"move. Raise it to {plan.strategy.derivative} or more."
                )
        if max_step is not None and (min_step := plan.free_part("min_step")) is not None:
            for i in np.flatnonzero(min_step > max_step)[:1]:
                raise ValueError(
                    f"min_step={min_step[i]:g} is above max_step={max_step[i]:g} for "
                    f"{plan.site(0).names[i]}. Lower the one, or raise the other."
                )
        policy = Policy(plan.is_auto, self._tolerance(), plan.max_rounds)
        design = self._learned_rows(plan)

        def procedure(site: Domain) -> Procedure[Any, Inference]:
            adaptive = Adaptive(self._setting(plan, site), policy)
            return LearnedFirst(design, adaptive) if design else adaptive

        return procedure

    def _setting(self, plan: Plan, site: Domain) -> Setting:
        max_step = plan.free_part("max_step")
        limits = np.full(plan.n_free, np.inf) if max_step is None else max_step
        # A tolerance must hold for every output, so every output has a say in the steps.
        return Setting(site, plan.strategy, limits, bool(self._tolerance()))

    def _learned_rows(self, plan: Plan) -> LearnedRows | None:
        """A tolerance ends each row's work in its own time, so it has no fixed design."""
        if not plan.start.fixes_steps or self._tolerance():
            return None
        return LearnedRows.if_suited(self._setting(plan, plan.site(0)), plan.budget)

    def _block_designs(self, plan: Plan) -> Iterable[tuple[Array, BlockDesign]]:
        design = self._learned_rows(plan)
        return [(np.arange(len(plan.x)), design)] if design else ()

    def _released_stop(self, result: Inference) -> bool:
        alive = ~np.isnan(result.value)
        value, error, dof = result.value[alive], result.total_stderr[alive], result.dof[alive]
        is_level = np.isinf(dof).all() and np.all(np.abs(value) + error <= _RELEASED_LEVEL)
        is_exact = is_level or np.all(error <= _RELEASED_EXACT * np.abs(value).max())
        tolerance = self._tolerance()
        return bool(
            is_exact or (tolerance and tolerance.is_met(value, error / _RELEASED_WIDTH, dof).all())
        )

    def _tolerance(self) -> Tolerance | None:
        if self.atol is None and self.rtol is None:
            return None
        atol = check_positive("atol", self.atol or 0, or_zero=True)
        return Tolerance(atol, check_positive("rtol", self.rtol or 0, or_zero=True))
