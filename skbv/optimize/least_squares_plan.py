"""A calibration from one point with one seed, and the fields of its result.

With `sigma`, the parameters' covariance from the data is ``(J'J)^-1``, and the misfit is tested.
Without it, that covariance is scaled by the misfit per degree of freedom, as in ``curve_fit``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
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
from skbv.optimize.observations import Matched, Observations
from skbv.optimize.plan import Options, SearchPlan
from skbv.optimize.surrogate.parameter_errors import Regression
from skbv.optimize.surrogate.statistics import Statistic, SumOfSquares
from skbv.study.plan import Conclusion


class LeastSquaresPlan(SearchPlan):
    kind: ClassVar[str] = "least_squares"

    @classmethod
    def of_call(cls, x0: Any, *args: Any, **given: Any) -> Self:
        given["observed"] = Observations.read(given["observed"], given.pop("sigma"))
        if (bounds := given["bounds"]) is not None:
            bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
            box = read_bounds(bounds, read_points(x0, one_point=True), as_in_curve_fit=True)
            given["bounds"] = Bounds(box.low, box.high)
        return super().of_call(x0, *args, **given)

    def __init__(self, estimator: Parameters, points: Points, seed: int, options: Options) -> None:
        if isinstance(options.observed, dict):  # It comes from a file.
            options = replace(options, observed=Observations.from_json(options.observed))
        super().__init__(estimator, points, seed, options)
        self.observations: Observations = options.observed
        if not 0 < (n := len(self.space.domain.x)) <= settings.MOST_PARAMETERS:
            raise ValueError(
                f"least_squares fits 1 to {settings.MOST_PARAMETERS} parameters, but the bounds "
                f"and equalities leave {n} free."
            )

    def _statistic(self, outputs: Outputs) -> Statistic:
        return SumOfSquares(self.observations.matched(outputs).residuals)

    def finish(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> OptimizeResult:
        result = super().finish(conclusions, outputs)
        if notes := self._warnings(result):
            warn(" ".join(notes), FitWarning)
        return result

    def summarize(self, conclusion: Conclusion) -> OptimizeResult:
        result = super().summarize(conclusion)
        result.history = result.history.rename(columns={"fun": "cost", "fun_stderr": "cost_stderr"})
        notes = self._warnings(result)
        if result.dof <= 0 and self.observations.sigma is None and np.size(result.fun) > 0:
            notes.append("No observations are left over to show the data's error: give sigma.")
        result.message = " ".join([result.message, *notes])
        return result

    def best(self, conclusion: Conclusion) -> OptimizeResult:
        fit, regression = Fit(super().best(conclusion)), conclusion.result.best.regression
        del fit["jac_stderr"]
        logged = np.broadcast_to(self.options.log_scale or False, self.points.size)
        fit.update(_names=self.points.names, _form=self.points.form, _logged=logged, _dof=0)
        fit.update(dof=0, p_value=np.nan, undetermined=[])
        if not (regression and self.outputs):  # No round has been fitted yet.
            fit.update(dict.fromkeys(["fun", "fun_stderr", "jac"], np.empty(0)), cost=np.nan)
            fit.update(self._errors(*[np.full((self.free.sum(),) * 2, np.nan)] * 2))
            return fit
        data, is_lost = regression.data_covariance, _undetermined(regression)
        fit.dof = dof = len(regression.residuals) - regression.determined.shape[1]
        if self.observations.sigma is not None:
            fit.p_value = _p_value(regression, dof) if dof > 0 else np.nan
        elif dof > 0:
            data, fit._dof = data * max(regression.misfit, 0) / dof, dof
        else:
            data = np.full_like(data, np.inf)
        lost = np.where(is_lost[:, None] | is_lost, np.where(np.diag(is_lost), np.inf, np.nan), 0)
        fit.update(
            **self._residuals(regression, self.observations.matched(self.outputs)),
            **self._errors(data + lost, regression.simulation_covariance + lost),
            undetermined=[self.points.names[i] for i in np.flatnonzero(self.free)[is_lost]],
        )
        return fit

    def _residuals(self, regression: Regression, matched: Matched) -> dict[str, Any]:
        fun, stderr = regression.residuals.copy(), regression.residual_stderr.copy()
        jac = np.zeros((len(fun), self.points.size))
        jac[:, self.free] = regression.jacobian
        cost, layout, root = float(fun @ fun / 2), matched.layout, matched.root
        sigma = root if root.ndim == 1 else np.linalg.norm(root, axis=1)
        fields = {
            "fitted": matched.in_layout(matched.means(fun)),
            "observed": layout.present(matched.values),
            "sigma": None if self.observations.sigma is None else matched.in_layout(sigma),
        }
        labels = product(layout.indexes)[matched.present] if layout.labelled else None
        if labels is not None:
            fun, stderr = pd.Series(fun, labels), pd.Series(stderr, labels)
        if labels is not None or self.points.is_labelled:
            jac = pd.DataFrame(jac, labels, self.points.names)
        return fields | {"fun": fun, "fun_stderr": stderr, "jac": jac, "cost": cost}

    def _errors(self, data: Array, simulation: Array) -> dict[str, Any]:
        covariance: Any = np.zeros((self.points.size,) * 2)
        covariance[np.ix_(self.free, self.free)] = data + simulation
        if self.points.is_labelled:
            labels = self.points.columns
            covariance = pd.DataFrame(covariance, labels, labels)
        parts = {"": data + simulation, "_data": data, "_simulation": simulation}
        return {"x_cov": covariance} | {
            f"x_stderr{name}": self._present(np.sqrt(part.diagonal().clip(0)))
            for name, part in parts.items()
        }

    def _warnings(self, result: OptimizeResult) -> list[str]:
        notes = []
        if names := [repr(name) for name in result.undetermined]:
            what = f"tell {' and '.join(names)} apart" if names[1:] else f"determine {names[0]}"
            notes.append(
                f"The data cannot {what}: some change moves no output by more than the "
                "simulation's error, so the standard error is infinite. Fix a parameter by its "
                "bounds, add data that depend on it, or if the simulator is noisy raise the budget."
            )
        if result.p_value < settings.FIT_LEVEL:
            notes.append(
                f"The model does not fit data of the stated sigma: chi-square is "
                f"{2 * result.cost:.4g} on {result.dof} degrees of freedom, so the errors of the "
                "parameters are too small. Check the model, sigma and the start."
            )
        return notes


def _undetermined(regression: Regression) -> Array:
    """Marks the parameters that move further along a lost direction than its error explains."""
    lost, seen = (
        np.linalg.norm(m, axis=1) for m in (regression.undetermined, regression.determined)
    )
    ratios = lost / (seen + np.finfo(float).eps * lost + np.finfo(float).tiny)
    return (ratios > 0) & (ratios >= min(settings.Z_CLEAR, ratios.max() / 2))


def _p_value(regression: Regression, dof: int) -> float:
    """That of the least sum of squares, in which the data and the simulation both have a part.

    Satterthwaite's approximation takes it as a scaled chi-square with the same mean and variance.
    """
    mean, squares = dof + regression.misfit_noise, regression.misfit + regression.misfit_noise
    scale = (2 * dof + regression.misfit_variance) / (2 * mean)
    return float(special.chdtrc(mean / scale, max(squares, 0) / scale))
