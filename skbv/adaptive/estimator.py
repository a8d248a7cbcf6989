"""The estimator with nothing to tune."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from skbv._checks import check_positive
from skbv.adaptive.first_rounds import AfterLadder, ladder_for, piloted_rows_for
from skbv.adaptive.ladder.procedure import Ladder
from skbv.adaptive.lines import Setting
from skbv.adaptive.pace import Policy, Tolerance
from skbv.adaptive.piloted import lessons
from skbv.adaptive.procedure import Adaptive, least_budget
from skbv.base.estimator import GradientEstimator
from skbv.base.plan import Plan, ProcedureFactory
from skbv.inputs.domain import Domain
from skbv.inputs.start import Start
from skbv.results.inference import Inference
from skbv.stats.limits import LEAST_ULPS
from skbv.strategies import Strategy
from skbv.study.protocol import BlockProcedure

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
    atol: float | None = None
    rtol: float | None = None

    _may_choose_strategy: ClassVar[bool] = True
    _rounds_grow: ClassVar[bool] = True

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

        def model(site: Domain) -> Adaptive:
            # A tolerance must hold for every output, so every output has a say in the steps.
            return Adaptive(Setting(site, plan.strategy, bool(policy.tolerance)), policy)

        return lambda site: AfterLadder(site, self._ladder(plan, site), model)

    def _ladder(self, plan: Plan, site: Domain) -> Ladder | None:
        return ladder_for(site, plan.strategy, plan.budget, plan.max_rounds)

    def _first_rounds(self, plan: Plan) -> BlockProcedure[Any] | None:
        site = plan.site(0, with_gaps=True)
        # A tolerance ends each row's work in its own time, so it has no fixed design.
        rows = None if self._tolerance() else piloted_rows_for(site, plan.strategy, plan.budget)
        return rows or self._ladder(plan, site)

    def _lessons(self, answers: Sequence[Inference], start: Start) -> Start:
        return lessons(answers, start)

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
