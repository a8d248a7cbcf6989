"""`AdaptiveFD`, the finite-difference estimator that chooses its own steps.

This module checks the estimator's settings and decides which procedures do the work. All points of
x first go together through a cheap method, if one applies: extrapolation for an oracle without
noise (`ladder`), or a fixed design at steps that were found at a few other points (`piloted`). Any
point that is left unfinished goes on alone in `procedure`, which chooses steps round by round from
a Gaussian process, the *step model*.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skbv._checks import check_limit, check_positive
from skbv.adaptive.directions import Setting
from skbv.adaptive.first_rounds import AfterLadder, ladder_for, piloted_rows_for
from skbv.adaptive.ladder.procedure import Ladder
from skbv.adaptive.pace import Policy, Tolerance
from skbv.adaptive.piloted.pooling import pooled_start
from skbv.adaptive.procedure import Adaptive, least_budget
from skbv.adaptive.refit import refit
from skbv.base.estimator import GradientEstimator
from skbv.base.problem import MOST_HELD_FLOATS, Method, Problem
from skbv.inputs.domain import Domain
from skbv.inputs.start import Start
from skbv.results.inference import Inference
from skbv.strategies import Strategy
from skbv.study.plan import Block

# With ``warm_start=True``, a call takes its steps from the earlier calls of a loop. With more than
# this many evaluations for each input, the step model is more accurate, even though it has to
# search.
_MOST_TRACKED = 500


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
    >>> abs(float(result) - 1) < 0.1, result.n_evaluations < 1000
    (True, True)
    """

    strategy: str | Strategy = "auto"
    atol: float | None = None
    rtol: float | None = None

    _may_choose_strategy: ClassVar[bool] = True
    _refit = refit

    def _method(self, problem: Problem) -> Method:
        """Check the budget, and return the procedures for all points at once and for each alone.

        A point runs alone only if the shared rounds leave it unfinished.
        """
        # A site is the `Domain` of one point: its free inputs, with their bounds and step limits.
        site, strategy, budget = problem.site(0, with_gaps=True), problem.strategy, problem.budget
        if budget < (least := least_budget(strategy, len(site.x))):
            others = (
                ", or use strategy='spsa', whose runs take 2 evaluations. In a loop, "
                "warm_start=True needs a budget of 2"
            )
            raise ValueError(
                f"budget={budget} is too small to measure the noise and make one run. Raise "
                f"it to at least {least}{others if strategy.derivative == 1 else ''}."
            )
        # The last round may take most of the budget, and several copies of it are held in memory.
        if problem.max_rounds:
            check_limit(
                budget * (problem.points.size + 1),
                MOST_HELD_FLOATS // 4,
                "numbers in the points and values of AdaptiveFD with max_rounds",
                "Set max_rounds=None, lower the budget, or use TwoDecayWeightedFD.",
            )
        policy = Policy(problem.is_auto, self._tolerance(), problem.max_rounds)

        def model(site: Domain) -> Adaptive:
            # A tolerance must hold for every output, so every output has a say in the steps.
            return Adaptive(Setting(site, strategy, bool(policy.tolerance)), policy)

        def ladder(site: Domain) -> Ladder | None:
            return ladder_for(site, strategy, budget, problem.max_rounds)

        # Each point meets a tolerance after a different number of runs, so no fixed design will do.
        piloted = None if policy.tolerance else piloted_rows_for(site, strategy, budget)
        first = piloted or ladder(site)
        blocks = [Block(np.arange(len(problem.x)), first)] if first else []
        return Method(lambda site: AfterLadder(site, ladder(site), model), blocks)

    def _most_tracked(self, n_inputs: int) -> float:
        """Return the largest budget at which a loop takes its steps from its earlier calls.

        It is 0 if there is a tolerance, since only the step model can stop once that is met.
        """
        return 0 if self._tolerance() else _MOST_TRACKED * n_inputs

    def _from_pilot(self, problem: Problem, answers: Sequence[Inference]) -> tuple[Start, dict]:
        return pooled_start(answers, problem.start), {}

    def _tolerance(self) -> Tolerance | None:
        if self.atol is None and self.rtol is None:
            return None
        atol = check_positive("atol", self.atol or 0, or_zero=True)
        return Tolerance(atol, check_positive("rtol", self.rtol or 0, or_zero=True))
