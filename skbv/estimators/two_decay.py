"""The paper's minimax weighted estimator, and its calibration."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

from sklearn.base import BaseEstimator

from skbv._checks import check_budget, check_positive
from skbv._warn import warn
from skbv.base.plan import Plan
from skbv.estimators.schedule import Schedule
from skbv.estimators.weighted import WeightedEstimator
from skbv.exceptions import CalibrationWarning
from skbv.theory import asymptotic_two_decay_ratio
from skbv.theory._weighted import calibrate


@dataclass(eq=False, repr=False)
class MinimaxCalibrator(BaseEstimator):
    """The weights and step inflation with the least worst-case risk ratio at a given budget.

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
    asymptotic_risk_ratio_ : float
        Its limit, which no real budget attains.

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
        q1, q2, K = (check_positive(name, getattr(self, name)) for name in ("q1", "q2", "K"))
        n0 = check_positive("n0", self.n0, or_zero=True)
        solution = calibrate(check_budget(n, "n"), q1, q2, K, n0)
        self.eta_, self.weights_, self.a_ = solution.eta, solution.weights, solution.a
        self.lambda1_, self.lambda2_ = solution.lambda1, solution.lambda2
        self.risk_ratio_ = solution.risk_ratio
        self.asymptotic_risk_ratio_ = asymptotic_two_decay_ratio(q1, q2, K=K)
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class TwoDecayWeightedFD(WeightedEstimator):
    """Runs at shrinking steps, weighted to beat `BaselineFD` whatever the bias and noise.

    The first, widest runs get negative weights, which cancel most of the bias. It takes the
    parameters of `WeightedEstimator`, and these.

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
        In `fit`, if `risk_ratio_` is above 1.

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

    def _schedule(self, n: int, q1: float, q2: float, n0: float, K: float = 2.0) -> Schedule:
        calibrator = MinimaxCalibrator(q1, q2, K, n0).fit(n)
        if self.eta is not None:
            return Schedule(calibrator.weights_, check_positive("eta", self.eta), q1, q2, n0)
        risk = calibrator.risk_ratio_
        return Schedule(calibrator.weights_, calibrator.eta_, q1, q2, n0, calibrated_risk=risk)

    def _calibrate(self, plan: Plan) -> None:
        super()._calibrate(plan)
        schedule = self._scheduler(plan)(self.n_runs_, False)
        orders = schedule.bias_order, schedule.noise_order
        self.calibrator_ = MinimaxCalibrator(*orders, self.K, self.n0).fit(self.n_runs_)
        if self.risk_ratio_ > 1 + 1e-9:
            remedy = "Raise K or the budget, lower n0" if self.eta is None else "Set eta=None"
            warn(
                f"With {self.n_runs_} runs, K={self.K}, n0={self.n0} and eta={self.eta_:.3g}, the "
                f"worst-case risk ratio is {self.risk_ratio_:.3g}: above 1, so the baseline is "
                f"the safer choice. {remedy}, or use BaselineFD.",
                CalibrationWarning,
            )
