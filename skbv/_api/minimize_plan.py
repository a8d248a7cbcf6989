"""A minimization from one point with one seed, and its result with the labels put on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult

from skbv._api.base import GradientEstimator
from skbv._api.plan import Plan, read_estimator
from skbv._checks import check_count, check_flag, check_positive
from skbv._core.outputs import Outputs
from skbv._core.points import Points, per_coordinate
from skbv._procedures.descent import Descent, Minimum, Settings, Standstill, Template
from skbv._procedures.protocol import Procedure
from skbv._runtime.plan import Conclusion, call_size
from skbv._store import header as headers
from skbv._typing import Array
from skbv.exceptions import OracleOutputError

_LEAST_BUDGET = 20  # a round that leads to a step, and one that checks it


@dataclass(frozen=True)
class Options:
    """The settings that `minimize` does not share with the estimators, as the user gave them."""

    template: bool
    maximize: Any
    max_step: Any
    tol: Any
    maxiter: Any


class MinimizePlan(Plan):
    """The estimator carries the settings that `minimize` shares with the estimators."""

    kind: ClassVar[str] = "minimize"
    result_type: ClassVar[type] = Minimum

    def __init__(
        self, estimator: GradientEstimator, points: Points, seed: int, options: Options
    ) -> None:
        if points.many:
            raise ValueError(f"x0 must be one point; got shape {points.values.shape}. Flatten it.")
        super().__init__(estimator, points, seed, prepare=False)
        if self.is_direct or self.strategy.derivative != 1:
            raise ValueError(
                f"minimize needs gradients, and strategy={self.strategy!r} gives none. Use "
                "'central', 'forward', 'backward', 'spsa', 'gaussian' or 'sphere'."
            )
        if self.budget < _LEAST_BUDGET:
            raise ValueError(
                f"budget={self.budget} is too small to make a step and check it. Raise it to at "
                f"least {_LEAST_BUDGET}."
            )
        if self.max_rounds == 1:
            raise ValueError("max_rounds=1 leaves no round to check a step. Raise it to 2 or more.")
        tol, maxiter = options.tol, options.maxiter
        self.options = Options(
            options.template,
            check_flag("maximize", options.maximize),
            None if options.max_step is None else self._read_max_step(options.max_step).tolist(),
            None if tol is None else check_positive("tol", tol, or_zero=True),
            None if maxiter is None else check_count("maxiter", maxiter),
        )

    def _read_max_step(self, given: Any) -> Array:
        max_step = per_coordinate("max_step", given, self.points)
        least = np.where(self.integrality, 1, np.spacing(np.abs(self.x[0])))
        for i in np.flatnonzero(self.free & (max_step < least))[:1]:
            raise ValueError(
                f"max_step={max_step[i]:g} cannot move {self.points.names[i]}, whose least step is "
                f"{least[i]:g}. Raise it, or fix that input by its bounds."
            )
        return max_step

    def header(self) -> headers.Header:
        header = super().header()
        own = {f"descent_{name}": value for name, value in vars(self.options).items()}
        return header | {"settings": header["settings"] | own}

    @classmethod
    def from_header(cls, header: headers.Header) -> Self:
        stored = (header["settings"][f"descent_{name}"] for name in Options.__annotations__)
        points = headers.read_points(header)
        return cls(read_estimator(header), points, int(header["seed"]), Options(*stored))

    @property
    def call_size(self) -> int:
        return call_size(self.budget // 16, self.points.size)  # about the size of a late round

    def procedure(self, row: int) -> Procedure[Any, Minimum]:
        options = self.options
        if not self.n_free:
            return Standstill(options.maximize)
        template = Template(self.strategy, self.free_part("d"), self.free_part("max_step"))
        settings = Settings(
            self.site(row),
            maximize=options.maximize,
            tol=options.tol,
            maxiter=options.maxiter,
            max_rounds=self.max_rounds,
            max_step=None if options.max_step is None else np.array(options.max_step)[self.free],
            template=template if options.template and not self.is_auto else None,
        )
        return Descent(settings)

    def check_outputs(self, outputs: Outputs) -> None:
        if outputs.width != 1:
            raise OracleOutputError(
                f"minimize needs one number from fun; got {outputs}. Combine them into one cost."
            )

    def finish(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> OptimizeResult:
        self.warn_of_failures(conclusions)
        return self.summarize(conclusions[0])

    def summarize(self, conclusion: Conclusion) -> OptimizeResult:
        minimum, result = conclusion.result, self.best(conclusion)
        result.update(success=minimum.success, status=int(not minimum.success))
        result.update(message=minimum.message, n_failed=conclusion.n_failed)
        result.update(history=self._history(minimum))
        return result

    def best(self, conclusion: Conclusion) -> OptimizeResult:
        point = conclusion.result.best
        return OptimizeResult(
            x=self._present(point.x, self.x[0]),
            fun=self._sign * point.fun,
            fun_stderr=point.fun_stderr,
            gain=point.gain,
            gain_stderr=point.gain_stderr,
            resolution=point.resolution,
            jac=self._present(self._sign * point.gradient, 0.0),
            jac_stderr=self._present(point.gradient_stderr, 0.0),
            nfev=conclusion.n_evaluations,
            nit=len(conclusion.result.history),
        )

    @property
    def _sign(self) -> int:
        return -1 if self.options.maximize else 1

    def _history(self, minimum: Minimum) -> pd.DataFrame:
        rows = minimum.history
        measures = pd.DataFrame(
            {
                "nfev": np.array([row.n_evaluations for row in rows], dtype=int),
                "fun": [self._sign * row.fun for row in rows],
                "fun_stderr": [row.fun_stderr for row in rows],
            }
        )
        names = [f"x_{name}" if name in measures else name for name in self.points.names]
        x = np.reshape([self._whole(row.x, self.x[0]) for row in rows], (-1, len(names)))
        table = pd.concat([measures, pd.DataFrame(x, columns=names)], axis=1)
        return table.rename_axis("iteration")

    def _whole(self, free_part: Array, fixed: Array | float) -> Array:
        whole = np.array(np.broadcast_to(fixed, self.points.size))
        whole[self.free] = free_part
        return whole

    def _present(self, free_part: Array, fixed: Array | float) -> Any:
        points, whole = self.points, self._whole(free_part, fixed)
        if points.columns is not None:
            return pd.Series(whole, index=points.columns)
        return whole[0] if points.scalar else whole
