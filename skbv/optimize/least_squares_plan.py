"""A checked call of `least_squares`, and the standard errors and the test of fit in its result.

The search minimizes ``r'r / 2``, where ``r = L^-1 (m - y)`` are the residuals of the simulator's
means m from the observations y, and ``L L'`` is the covariance that `sigma` gives, or else the
identity. It hands back a `Regression`, which holds r and its Jacobian J at the best point. This
module turns that into a `Fit`.

The *misfit* is the least value of ``r'r``, less what the simulator's noise adds to it on average.
Its degrees of freedom, `dof`, are the number of observations less the number of directions in the
parameters that they determine. The parameters' covariance is the sum of a part from the simulator's
noise, and of this part from the errors in the data::

    with sigma:       (J'J)^-1                   and the misfit gets a chi-square test
    without sigma:    (J'J)^-1 * misfit / dof    as in curve_fit; infinite unless dof > 0
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special
from scipy.optimize import Bounds, OptimizeResult

from skbv._typing import Array
from skbv._warn import warn
from skbv.base.problem import Parameters
from skbv.exceptions import FitWarning
from skbv.inputs.labels import product
from skbv.inputs.outputs import Outputs
from skbv.inputs.per_input import read_bounds
from skbv.inputs.points import Points, read_points
from skbv.optimize import settings
from skbv.optimize.fit import Fit
from skbv.optimize.observations import Observations, Residuals
from skbv.optimize.plan import Options, SearchPlan
from skbv.optimize.surrogate.parameter_errors import Regression
from skbv.optimize.surrogate.statistics import Statistic, SumOfSquares
from skbv.stats.limits import EPS
from skbv.study.plan import Conclusion


class LeastSquaresPlan(SearchPlan):
    """A search whose objective is half the sum of the squared mean residuals."""

    kind: ClassVar[str] = "least_squares"

    @classmethod
    def of_call(cls, x0: Any, **given: Any) -> Self:
        """Return the plan for a call, whose `bounds` may also be ``(lows, highs)``."""
        given["observed"] = Observations.read(given["observed"], given["sigma"])
        if (bounds := given["bounds"]) is not None:
            bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
            box = read_bounds(bounds, read_points(x0, one_point=True), as_in_curve_fit=True)
            given["bounds"] = Bounds(box.low, box.high)
        return super().of_call(x0, **given)

    def __init__(self, estimator: Parameters, points: Points, seed: int, options: Options) -> None:
        super().__init__(estimator, points, seed, options)
        self._has_sigma = options.observed.sigma is not None
        if not 0 < (n := len(self.space.domain.x)) <= settings.MOST_PARAMETERS:
            raise ValueError(
                f"least_squares fits 1 to {settings.MOST_PARAMETERS} parameters, but the bounds "
                f"and equalities leave {n} free."
            )

    def _objective(self, outputs: Outputs) -> Statistic:
        """Return the sum of squares, and keep the matched observations for the result."""
        self._residuals = Residuals(self.options.observed, outputs)
        return SumOfSquares(self._residuals.of_outputs)

    def finish(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> OptimizeResult:
        """Return the fit, with a warning if its errors cannot be trusted."""
        fit = super().finish(conclusions, outputs)
        if warnings := _warnings(fit):
            warn(" ".join(warnings), FitWarning)
        return fit

    def summarize(self, conclusion: Conclusion) -> OptimizeResult:
        """Return the whole fit. It gives no warning, but adds the text of any to its message."""
        fit = super().summarize(conclusion)
        fit.history = fit.history.rename(columns={"fun": "cost", "fun_stderr": "cost_stderr"})
        fit.message = " ".join([fit.message, *_warnings(fit)])
        if fit.dof <= 0 and len(fit.fun) and not self._has_sigma:
            fit.message += " No observations are left over to show the data's error: give sigma."
        return fit

    def best(self, conclusion: Conclusion) -> OptimizeResult:
        """Return the fields that a callback gets, with the residuals and the parameters' errors."""
        points, regression = self.points, conclusion.result.best.regression
        fit = Fit(super().best(conclusion), dof=0, p_value=np.nan, undetermined=[])
        del fit["jac_stderr"]
        logged = np.broadcast_to(self.options.log_scale or False, points.size)
        fit.update(_names=points.names, _form=points.form, _logged=logged, _dof=0)
        if not (regression and self.outputs):  # No round has been fitted yet.
            empty, unknown = np.empty(0), np.full((self.free.sum(),) * 2, np.nan)
            fit.update(self._errors(unknown, unknown), fun=empty, fun_stderr=empty, jac=empty)
            fit.cost = np.nan
            return fit

        data, is_lost = regression.data_covariance, _is_undetermined(regression)
        fit.dof = dof = len(regression.residuals) - regression.determined.shape[1]
        if self._has_sigma:
            fit.p_value = _p_value(regression, dof) if dof > 0 else np.nan
        elif dof > 0:
            data, fit._dof = data * max(regression.misfit, 0) / dof, dof
        else:
            data = np.full_like(data, np.inf)
        # An undetermined parameter has an infinite variance, and covariances that are NaN.
        lost = np.where(is_lost[:, None] | is_lost, np.where(np.diag(is_lost), np.inf, np.nan), 0)
        fit.update(
            **self._residual_fields(regression),
            **self._errors(data + lost, regression.simulation_covariance + lost),
            undetermined=[points.names[i] for i in np.flatnonzero(self.free)[is_lost]],
        )
        return fit

    def _residual_fields(self, regression: Regression) -> dict[str, Any]:
        """Return the fields that have an entry for each observation, labelled as those are."""
        residuals, layout, root = self._residuals, self._residuals.layout, self._residuals.root
        fun, stderr = regression.residuals.copy(), regression.residual_stderr.copy()
        jac = self.space.with_fixed(regression.jacobian, 0.0)
        # `root` is L, or only its diagonal. The norms of L's rows are the observations' standard
        # errors.
        sigma = root if root.ndim == 1 else np.linalg.norm(root, axis=1)
        labels = product(layout.indexes)[residuals.is_present] if layout.labelled else None
        is_labelled = layout.labelled or self.points.is_labelled
        return {
            "fitted": residuals.present(residuals.to_outputs(fun)),
            "observed": layout.present(residuals.observed),
            "sigma": residuals.present(sigma) if self._has_sigma else None,
            "fun": pd.Series(fun, labels) if layout.labelled else fun,
            "fun_stderr": pd.Series(stderr, labels) if layout.labelled else stderr,
            "jac": pd.DataFrame(jac, labels, self.points.names) if is_labelled else jac,
            "cost": float(fun @ fun / 2),
        }

    def _errors(self, data: Array, simulation: Array) -> dict[str, Any]:
        """Return `x_cov` and the three kinds of standard error, labelled as x0 is.

        The arguments are the parts of the free parameters' covariance that come from the data and
        from the simulation. A parameter that its bounds fix gets 0.
        """
        total, labels = data + simulation, self.points.columns
        covariance = np.zeros((self.points.size,) * 2)
        covariance[np.ix_(self.free, self.free)] = total
        parts = {"x_stderr": total, "x_stderr_data": data, "x_stderr_simulation": simulation}
        stderrs = {name: self._present(np.sqrt(c.diagonal().clip(0))) for name, c in parts.items()}
        x_cov = pd.DataFrame(covariance, labels, labels) if self.points.is_labelled else covariance
        return {"x_cov": x_cov, **stderrs}


def _warnings(fit: OptimizeResult) -> list[str]:
    """Return the sentences of a `FitWarning` on undetermined parameters or a poor fit, if any."""
    warnings = []
    if names := [repr(name) for name in fit.undetermined]:
        what = f"tell {' and '.join(names)} apart" if names[1:] else f"determine {names[0]}"
        warnings.append(
            f"The data cannot {what}: some change moves no output by more than the "
            "simulation's error, so the standard error is infinite. Fix a parameter by its "
            "bounds, add data that depend on it, or if the simulator is noisy raise the budget."
        )
    if fit.p_value < settings.FIT_LEVEL:
        warnings.append(
            f"The model does not fit data of the stated sigma: chi-square is "
            f"{2 * fit.cost:.4g} on {fit.dof} degrees of freedom, so the errors of the "
            "parameters are too small. Check the model, sigma and the start."
        )
    return warnings


def _is_undetermined(regression: Regression) -> Array:
    """Return a mask of the parameters that the data do not determine.

    A direction in the parameters is undetermined if a move along it changes the residuals by no
    more than the simulation's error. The regression gives a basis of those directions and a basis
    of the others, with each vector as long as the least move that the simulation resolves.

    A parameter's ratio is the norm of its components in the first basis over that in the second. It
    is marked if the ratio is at least `Z_CLEAR`, or at least half the largest ratio. The second
    rule ensures that some parameter is named whenever a direction is undetermined.
    """
    in_undetermined = np.linalg.norm(regression.undetermined, axis=1)
    in_determined = np.linalg.norm(regression.determined, axis=1)
    ratios = in_undetermined / (in_determined + EPS * in_undetermined + np.finfo(float).tiny)
    return (ratios > 0) & (ratios >= min(settings.Z_CLEAR, ratios.max() / 2))


def _p_value(regression: Regression, dof: int) -> float:
    """Return the p-value of the least sum of squares, under the hypothesis that the model is right.

    The data's errors alone would make that sum a chi-square on `dof` degrees of freedom. The
    simulator's noise adds `misfit_noise` to its mean and `misfit_variance` to its variance.
    Satterthwaite's approximation takes it as a scaled chi-square with the resulting two moments.
    """
    mean, squares = dof + regression.misfit_noise, regression.misfit + regression.misfit_noise
    scale = (2 * dof + regression.misfit_variance) / (2 * mean)
    return float(special.chdtrc(mean / scale, max(squares, 0) / scale))
