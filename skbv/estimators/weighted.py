"""The scikit-learn classes that estimate a derivative by a weighted sum of difference quotients.

Each *run* gives one noisy quotient, and a `Schedule` gives the runs their steps and weights.
`WeightedEstimator` is the base class, which turns a subclass's schedule into the procedure that
makes the runs. `TwoDecayWeightedFD` has the schedule with the least *risk ratio*: the worst ratio
of its mean squared error to that of the *baseline*, which is the plain mean at one step.
`MinimaxCalibrator` computes that schedule alone, without an oracle.

The method is that of Lam, Zhang and Zhang (arXiv 1902.04673, Section 5), which is "the paper"
below. `skbv.estimators.weighted_sum` has the formulas and defines their symbols.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from skbv._checks import check_budget, check_limit, check_positive
from skbv._typing import Array
from skbv._warn import warn
from skbv.adaptive.first_rounds import AfterLadder, ladder_for
from skbv.adaptive.ladder.procedure import Ladder
from skbv.adaptive.piloted.pooling import pooled_start
from skbv.base.estimator import GradientEstimator
from skbv.base.problem import Method, Problem
from skbv.estimators.auto_step.procedure import AutoStep, pilot_budget
from skbv.estimators.auto_step.refit import refit
from skbv.estimators.blocks import blocks_of
from skbv.estimators.design import Design, Scheduler
from skbv.estimators.fixed_runs import FixedRuns
from skbv.estimators.piloted import shared_choice
from skbv.estimators.procedure import WeightedSum
from skbv.estimators.resumed import resumed_weights
from skbv.estimators.sides import check_room, within_bounds
from skbv.estimators.weighted_sum import Schedule, calibrate
from skbv.exceptions import CalibrationWarning
from skbv.inputs.domain import Domain
from skbv.inputs.per_input import read_sizes
from skbv.inputs.points import Points
from skbv.inputs.start import Start
from skbv.results.inference import Inference
from skbv.study.plan import Block
from skbv.theory import asymptotic_two_decay_ratio

# The points of one run may hold this many numbers, as those of central differences in 5,000 inputs
# do.
_MOST_RUN_FLOATS = 50_000_000
_KEPT_SCHEDULES = 4  # Few schedules are cached, since each holds a weight for every run.


@dataclass(eq=False, repr=False, kw_only=True)
class WeightedEstimator(GradientEstimator):
    """Base class for the estimators ``sum(weights_[j] * quotient(step[j]))``, equation (21).

    For another weighting, subclass it as a dataclass and write `schedule`. It takes the parameters
    of `GradientEstimator`, and these.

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
        One for each run. They sum to 1. With `pilot_rows`, the first runs may have a weight of 0:
        they take a wider step, to check each row's bias.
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

    _refit = refit

    @abstractmethod
    def schedule(self, n: int, q1: float, q2: float, n0: float) -> Schedule:
        """Return the steps and weights for n runs. Each subclass defines its own.

        Parameters
        ----------
        n : int
            The number of runs.
        q1, q2 : float
            The orders of the bias and of the noise. An input beside a bound may have ``q1 = 1``.
        n0 : float
            The estimator's own, or one that a pilot is trying.

        Returns
        -------
        Schedule
            With n weights that sum to 1.
        """

    def _settings(self) -> dict[str, float]:
        """Return the settings that `schedule` takes by name, and that a pilot may change."""
        return {"n0": check_positive("n0", self.n0, or_zero=True)}

    def _sizes(self, points: Points) -> dict[str, Array]:
        """Return the checked d of each input under the key "d", or nothing for ``d="auto"``."""
        if isinstance(self.d, str):
            if self.d != "auto":
                raise ValueError(f"d must be 'auto' or a number above 0; got d={self.d!r}.")
            return {}
        if isinstance(self.d, float):
            return {"d": np.full(points.size, check_positive("d", self.d))}
        return {"d": read_sizes("d", self.d, points)}

    def _designer(self, problem: Problem) -> Callable[[Domain], Design]:
        """Return a function that gives the `Design` of the runs at a point.

        That design ignores the bounds. For ``d="auto"``, its d is a placeholder of 1, and its
        number of runs leaves out the evaluations of the *pilot*, which comes first and chooses d.
        """
        strategy, budget = problem.strategy, problem.budget
        q1 = check_positive("q1", strategy.q1 if self.q1 is None else self.q1)
        q2 = check_positive("q2", strategy.q2 if self.q2 is None else self.q2, or_zero=True)
        # A two-sided strategy has a bias of first order where a bound forces it to one side.
        make, one_sided_q1 = lru_cache(_KEPT_SCHEDULES)(self.schedule), q1 if strategy.side else 1.0
        is_chosen = problem.start.d is not None
        scheduler = Scheduler(make, q1, one_sided_q1, q2, self._settings(), has_checks=is_chosen)
        # Common random numbers may halve q2 or take it nearly to 0, so a pilot considers those
        # orders too.
        shares = (1 / 2, 1 / 16) if problem.crn and self.q2 is None else ()
        others = tuple(replace(scheduler, q2=share * q2) for share in shares)
        names = ["delta"] if problem.is_direct else map(str, problem.points.names)
        d_by_name = dict(zip(names, problem.sizes.get("d", ())))

        def design(site: Domain) -> Design:
            d = np.array([d_by_name.get(name, 1.0) for name in site.names])
            one_run = Design(
                site,
                strategy,
                scheduler,
                n_runs=1,
                sides=np.full(len(d), strategy.side),
                d=d,
                alternatives=others,
                whole_side=strategy.side,
                is_chosen=is_chosen,
            )
            run_size, remedy = max(one_run.run_size, 1), "strategy='spsa', whose runs take 2"
            what = "numbers in the points of one run"
            check_limit(run_size * problem.points.size, _MOST_RUN_FLOATS, what, f"Use {remedy}.")
            pilot = 0 if d_by_name else pilot_budget(strategy, max(len(d), 1), budget, site.start)
            if budget < run_size + pilot:
                extra = f", and d='auto' needs {pilot} more to choose the step" if pilot else ""
                raise ValueError(
                    f"budget={budget} is too small: one run takes {run_size} evaluations{extra}. "
                    f"Raise the budget to at least {run_size + pilot}, or use {remedy}. In a loop, "
                    "d='auto' with warm_start=True needs a budget of 2."
                )
            return replace(one_run, n_runs=(budget - pilot) // run_size)

        return design

    def _method(self, problem: Problem, next_pause: Callable[[int], int] | None = None) -> Method:
        """Return the procedure for each point, and any faster way to run many points or calls.

        `iter_estimates` passes `next_pause`, which says after how many runs it wants the next
        estimate.
        """
        designer, budget = self._designer(problem), problem.budget
        usual = designer(problem.site(0, with_gaps=True))
        widest = usual.scheduler(usual.n_runs, False).widest  # This checks the subclass's settings.

        def with_numeric_d(site: Domain) -> WeightedSum:
            design = within_bounds(designer(site), budget) if problem.is_bounded else designer(site)
            if problem.is_bounded or problem.sizes.keys() & {"min_step", "max_step"}:
                check_room(design)
            design.check_rounding()
            return WeightedSum(design, budget, problem.max_rounds, next_pause)

        def with_pilot(site: Domain) -> AutoStep:
            return AutoStep(WeightedSum(designer(site), budget, problem.max_rounds, next_pause))

        def ladder(site: Domain) -> Ladder | None:
            plain = ladder_for(site, problem.strategy, budget, problem.max_rounds)
            return plain and replace(plain, d_per_step=1 / widest)

        if "d" not in problem.sizes:
            # An oracle without noise needs no weighted sum. So a *ladder* goes first if it can,
            # which extrapolates from a geometric sequence of steps. Only the points at which it
            # fails go on to the pilot.
            if next_pause or not (first := ladder(usual.site)):
                return Method(with_pilot)
            blocks = [Block(np.arange(len(problem.x)), first)]
            return Method(lambda site: AfterLadder(site, ladder(site), with_pilot), blocks)
        if len(problem.x) > 1 and not problem.is_direct:
            return Method(with_numeric_d, blocks_of(problem, designer))
        # There is one point, or else the strategy is `Direct`, whose runs are the same at every
        # point.
        procedure = with_numeric_d(problem.site(0))
        design = procedure.design
        if design.n_runs > design.runs_per_batch or problem.is_direct or problem.is_hessian:
            return Method(lambda site: procedure)
        return Method(lambda site: procedure, fixed_runs=partial(FixedRuns, design, usual))

    def _from_pilot(self, problem: Problem, answers: Sequence[Inference]) -> tuple[Start, dict]:
        """Return the `Start` and the parameters for all rows, from the pilot rows' `answers`.

        The pilot rows are the few points that `fit` has estimated first. If they give no schedule
        and d to share, each row chooses its own, with their steps as hints.
        """
        if params := shared_choice(self, problem, answers):
            return replace(problem.start, d=params["d"]), params
        return pooled_start(answers, problem.start), {}

    def _set_attributes(self, problem: Problem) -> Schedule:  # type: ignore[override]
        """Set the fitted attributes, and return the schedule that they describe."""
        piloted: Any = problem.estimator
        design = piloted._designer(problem)(problem.site(0, with_gaps=True))
        schedule = design.scheduler(design.n_runs, False)
        weights, risk_ratio = schedule.weights, schedule.risk_ratio
        if self.checkpoint is not None and (resumed := resumed_weights(problem)):
            schedule, weights, risk_ratio = resumed
        self.n_runs_, self.eta_ = len(weights), schedule.eta
        self.weights_, self.risk_ratio_ = weights, risk_ratio
        return schedule


@dataclass(eq=False, repr=False)
class MinimaxCalibrator(BaseEstimator):
    """The weights and step inflation with the least worst-case risk ratio at a given budget.

    This is Theorem 8 of the paper, with equations (23) and (24), solved exactly for n runs.

    Parameters
    ----------
    q1, q2 : float, default=2 and 1
        The orders of the bias and of the noise.
    K : float, default=2.0
        The largest inflation allowed.
    n0 : float, default=0
        Run j has step ``eta_ * d * (j + n0) ** -alpha``.

    Attributes
    ----------
    eta_ : float
        The inflation, at most `K`.
    weights_ : ndarray of shape (n,)
        With ``t = (j + n0) ** -alpha``, ``(lambda1_ * t**q1 + lambda2_) * t ** (2 * q2)``.
    lambda1_, lambda2_ : float
    a_ : float
        ``sum(weights_ * (j + n0) ** (-alpha * q1))``, to which the bias is proportional.
    risk_ratio_ : float
        The worst ratio of the leading-order MSE to the baseline's, with n runs.

    Examples
    --------
    >>> from skbv import MinimaxCalibrator
    >>> calibrator = MinimaxCalibrator(K=2).fit(10_000)
    >>> round(calibrator.risk_ratio_, 3), round(calibrator.asymptotic_risk_ratio_, 3)
    (0.354, 0.167)
    """

    q1: float = 2
    q2: float = 1
    K: float = 2.0
    n0: float = 0

    def fit(self, n: float, y: Any = None) -> Self:
        """Calibrate for a number of runs.

        Parameters
        ----------
        n : int
            The number of runs.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted calibrator.
        """
        q1, K = (check_positive(name, getattr(self, name)) for name in ("q1", "K"))
        q2, n0 = (check_positive(name, getattr(self, name), or_zero=True) for name in ("q2", "n0"))
        solution = calibrate(check_budget(n, "n"), q1, q2, K, n0)
        self.eta_, self.weights_, self.a_ = solution.eta, solution.weights, solution.a
        self.lambda1_, self.lambda2_ = solution.lambda1, solution.lambda2
        self.risk_ratio_ = solution.risk_ratio
        return self

    @property
    def asymptotic_risk_ratio_(self) -> float:
        """The limit of `risk_ratio_`, equation (22), which no real budget attains."""
        return asymptotic_two_decay_ratio(self.q1, self.q2, K=self.K)


@dataclass(eq=False, repr=False, kw_only=True)
class TwoDecayWeightedFD(WeightedEstimator):
    """Runs at shrinking steps, weighted to beat `BaselineFD` whatever the bias and noise.

    The first, widest runs get negative weights, which cancel most of the bias (Theorem 8). It takes
    the parameters of `WeightedEstimator`, and these.

    Parameters
    ----------
    K : float, default=2.0
        The largest inflation of the steps. Higher lowers the risk ratio, but relies on the bias
        model at wider steps. With ``d="auto"`` it is a cap.
    eta : float, optional
        Overrides the inflation, and leaves the weights as calibrated.

    Attributes
    ----------
    calibrator_ : MinimaxCalibrator

    Warns
    -----
    CalibrationWarning
        In `fit`, if a numeric `d` or `eta` comes with a `risk_ratio_` above 1.

    Examples
    --------
    >>> from skbv import TwoDecayWeightedFD
    >>> def noisy_cube(x, rng):
    ...     return x**3 + 0.1 * rng.standard_normal()
    >>> fd = TwoDecayWeightedFD(noisy_cube, d=0.5, budget=20_000, random_state=0).fit(1.0)
    >>> round(float(fd.estimate()), 1), round(fd.risk_ratio_, 2)
    (3.0, 0.35)
    """

    K: float = 2.0
    eta: float | None = None

    def _settings(self) -> dict[str, float]:
        return super()._settings() | {"K": check_positive("K", self.K)}

    def schedule(self, n: int, q1: float, q2: float, n0: float, K: float = 2.0) -> Schedule:
        solution = calibrate(n, q1, q2, K, n0)
        if self.eta is not None:
            return Schedule(solution.weights, check_positive("eta", self.eta), q1, q2, n0)
        return Schedule(
            solution.weights, solution.eta, q1, q2, n0, known_risk_ratio=solution.risk_ratio
        )

    def _set_attributes(self, problem: Problem) -> Schedule:  # type: ignore[override]
        own, K = super()._set_attributes(problem), problem.estimator.K
        n = self.n_runs_ - own.n_checks
        self.calibrator_ = MinimaxCalibrator(own.q1, own.q2, K, own.n0).fit(n)
        # With d="auto", K and n0 are only limits on what a pilot or a loop chooses.
        if self.risk_ratio_ > 1 + 1e-9 and (not isinstance(self.d, str) or self.eta is not None):
            remedy = "Raise K or the budget, lower n0" if self.eta is None else "Set eta=None"
            warn(
                f"With {self.n_runs_} runs, K={self.K}, n0={self.n0} and eta={self.eta_:.3g}, the "
                f"worst-case risk ratio is {self.risk_ratio_:.3g}: above 1, so the baseline is "
                f"the safer choice. {remedy}, or use BaselineFD.",
                CalibrationWarning,
            )
        return own
