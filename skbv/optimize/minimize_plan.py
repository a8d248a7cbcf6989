"""A minimization from one point with one seed, and its result with the labels put on."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult

from skbv._checks import check_budget, check_count, check_flag, check_positive
from skbv._typing import Array, Oracle
from skbv.adaptive.estimator import AdaptiveFD
from skbv.base.estimator import GradientEstimator
from skbv.base.plan import Plan, read_estimator
from skbv.exceptions import CheckpointError, OracleOutputError
from skbv.inputs.hints import read_integrality
from skbv.inputs.labels import hashable
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.inputs.points import Points, per_coordinate, read_points
from skbv.optimize import constraints, functions_in_files
from skbv.optimize.constraint_report import infeasibility_message, report
from skbv.optimize.constraints import KnownConstraint, OutputConstraint
from skbv.optimize.descent.problem import SearchProblem, Template
from skbv.optimize.descent.procedure import Descent, FixedPoint
from skbv.optimize.descent.state import Minimum
from skbv.optimize.known_constraints import KnownRows
from skbv.optimize.objective import (
    AwaitingOutputs,
    Figure,
    Limit,
    Mean,
    check_choice_of_output,
    read_figure,
    read_limits,
)
from skbv.optimize.search_space import SearchSpace
from skbv.study.plan import Conclusion, call_size
from skbv.study.protocol import Procedure
from skbv.study.run import Run
from skbv.study.store import header as headers

_LEAST_BUDGET = 20  # a round that leads to a step, and one that checks it


@dataclass(frozen=True)
class Options:
    """The settings that a search does not share with the estimators, as the user gave them."""

    maximize: Any = False
    max_step: Any = None
    tol: Any = None
    maxiter: Any = None
    log_scale: Any = None
    objective: Any = None
    constraints: Any = None
    template: bool = False


class MinimizePlan(Plan):
    """The estimator carries the settings that `minimize` shares with the estimators."""

    kind: ClassVar[str] = "minimize"
    result_type: ClassVar[type] = Minimum

    @classmethod
    def of_call(
        cls,
        x0: Any,
        template: GradientEstimator | None,
        options: Options,
        *,
        oracle: Oracle | None,
        budget: float,
        **given: Any,
    ) -> Self:
        """The `given` settings that are not None override the template's."""
        if not isinstance(template, GradientEstimator | None):
            raise TypeError(
                f"estimator must be one of skbv's, such as AdaptiveFD(None); got {template!r}."
            )
        if isinstance(given["bounds"], Iterable) and not isinstance(given["bounds"], Sized):
            given["bounds"] = list(given["bounds"])
        settings = AdaptiveFD(None) if template is None else copy.copy(template)
        settings.set_params(oracle=oracle, budget=check_budget(budget))
        settings.set_params(**{name: value for name, value in given.items() if value is not None})
        points = read_points(x0, one_point=True)
        return cls(settings, points, 0, replace(options, template=template is not None))

    def __init__(
        self, estimator: GradientEstimator, points: Points, seed: int, options: Options
    ) -> None:
        if points.many:
            raise ValueError(f"x0 must be one point; got {len(points.values)} rows. Pass one row.")
        super().__init__(estimator, points, seed, prepare=False)
        if self.is_direct or self.strategy.derivative != 1:
            raise ValueError(
                f"{self.kind} needs gradients, and strategy={self.strategy!r} gives none. Use "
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
            check_flag("maximize", options.maximize),
            None if options.max_step is None else self._read_max_step(options.max_step).tolist(),
            None if tol is None else check_positive("tol", tol, or_zero=True),
            None if maxiter is None else check_count("maxiter", maxiter),
            None if options.log_scale is None else self._read_log_scale(options.log_scale),
            options.objective,
            constraints.as_list(options.constraints) or None,
            options.template,
        )
        check_choice_of_output("objective", options.objective)
        self.constraints = constraints.read_constraints(self.options.constraints or [], points)
        self.simulated = [one for one in self.constraints if isinstance(one, OutputConstraint)]
        _check_simulated(self.simulated)
        self.space = self._search_space()
        self._outputs: Outputs | None = None
        self._run: Run | None = None

    def _read_log_scale(self, given: Any) -> list[bool] | None:
        zeros = replace(self.points, values=0 * self.points.values)
        try:
            flags = read_integrality(given, zeros)
        except ValueError as error:
            raise ValueError(str(error).replace("integrality", "log_scale")) from None
        for i in np.flatnonzero(flags & (self.x[0] <= 0))[:1]:
            raise ValueError(
                f"log_scale needs positive inputs, but {self.points.names[i]!r} starts at "
                f"{self.x[0, i]:g}. Start it above 0, or take it out of log_scale."
            )
        return flags.tolist() if flags.any() else None

    def _search_space(self) -> SearchSpace:
        options, site = self.options, self.site(0)
        logged = np.broadcast_to(options.log_scale or False, len(self.free))[self.free]
        if (counts := logged & site.is_whole).any():  # they keep their scale, and start as wide
            hints = np.nan * site.x if site.x_scale is None else site.x_scale
            hints = np.where(counts & np.isnan(hints), site.x, hints)
            site = replace(site, low=np.where(counts, site.low.clip(1), site.low), x_scale=hints)
        known = [one for one in self.constraints if isinstance(one, KnownConstraint)]
        return SearchSpace(
            site, KnownRows(known, self.x[0], self.free, site) if known else None, logged & ~counts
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

    def _stored_options(self) -> dict[str, Any]:
        return vars(self.options) | {
            "objective": functions_in_files.describe(self.options.objective),
            "constraints": list(map(constraints.to_json, self.constraints)) or None,
        }

    def header(self) -> headers.Header:
        header = super().header()
        own = {f"descent_{name}": value for name, value in self._stored_options().items()}
        header |= {"settings": header["settings"] | own}
        if functions_in_files.function_names(own):
            return functions_in_files.remember(header, self.options)
        return header

    @classmethod
    def _read_options(cls, header: headers.Header) -> Options:
        stored = {name: header["settings"].get(f"descent_{name}") for name in vars(Options())}
        if functions_in_files.function_names(stored):
            live = functions_in_files.recall(header, f"{cls.kind}_study")
            return replace(
                Options(**stored), objective=live.objective, constraints=live.constraints
            )
        options = Options(**stored)
        objective, stored_constraints = options.objective, options.constraints or []
        return replace(
            options,
            objective=hashable(objective),
            constraints=list(map(constraints.from_json, stored_constraints)),
        )

    @classmethod
    def from_header(cls, header: headers.Header) -> Self:
        points, seed = headers.read_points(header), int(header["seed"])
        return cls(read_estimator(header), points, seed, cls._read_options(header))

    def continuing(self, header: headers.Header) -> Self:
        """A setting that the file's release lacked was not in force."""
        for name, value in self._stored_options().items():
            is_new = header["kind"] == self.kind and f"descent_{name}" not in header["settings"]
            if is_new and value is not None:
                raise CheckpointError(
                    f"The checkpoint belongs to another run: it has no {name}, and this one has. "
                    "Repeat the original call, or use another path."
                )
        return self

    def run(self, *args: Any, **keywords: Any) -> Run:
        self._run = super().run(*args, **keywords)
        return self._run

    @property
    def call_size(self) -> int:
        return call_size(self.budget // 16, self.points.size)  # about the size of a late round

    def procedure(self, row: int) -> Procedure[Any, Minimum]:
        if self._is_plain:
            return self._procedure(NUMBER)
        return AwaitingOutputs(self._procedure, self._known_outputs)

    @property
    def _is_plain(self) -> bool:
        return self.options.objective is None and not self.simulated

    def _known_outputs(self) -> Outputs | None:
        """A run that resumes has them from its file, and shows them to no `check_outputs`."""
        is_resumed = self._run and self._run.outputs is not NUMBER
        return self._outputs or (self._run.outputs if self._run and is_resumed else None)

    def _procedure(self, outputs: Outputs | None) -> Procedure[Any, Minimum]:
        options, space, chart = self.options, self.space, self.space.coordinates
        objective, limits = Mean(), tuple(Limit(Mean(), c.lb, c.ub) for c in self.simulated)
        steps = [
            self.free_part("d"),
            self.free_part("max_step"),
            None if options.max_step is None else np.array(options.max_step)[self.free],
        ]
        if chart:
            steps = [None if step is None else chart.steps(step) for step in steps]
        d, most, max_step = steps
        settings = SearchProblem(
            space.domain,
            self._objective(outputs) if outputs else objective,
            read_limits(self.simulated, outputs) if outputs else limits,
            space.feasible,
            self.budget,
            maximize=options.maximize,
            tol=options.tol,
            maxiter=options.maxiter or np.inf,
            max_rounds=self.max_rounds or np.inf,
            max_step=np.inf if max_step is None else max_step,
            template=Template(self.strategy, d, np.inf if most is None else most)
            if options.template and not self.is_auto
            else None,
            logged=chart.logged if chart else False,
        )
        if not len(space.domain.x):
            return FixedPoint(replace(settings, domain=space.inputs))
        return Descent(settings, chart)

    def _objective(self, outputs: Outputs) -> Figure:
        if (choice := self.options.objective) is None and outputs.width != 1:
            raise OracleOutputError(
                f"minimize needs one number from fun; got {outputs}. Set objective= to one of "
                "them, or to a function of their means. To match them to data, use "
                "skbv.least_squares: a sum of squares of single runs would also minimize their "
                "variance."
            )
        if choice is None:
            return Mean(0, self._sign)
        return read_figure("objective", choice, outputs, self._sign)

    def check_outputs(self, outputs: Outputs) -> None:
        if outputs != self._outputs:
            self._objective(outputs)
            read_limits(self.simulated, outputs)
            self._outputs = outputs

    def finish(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> OptimizeResult:
        self.warn_of_failures(conclusions)
        return self.summarize(conclusions[0])

    def summarize(self, conclusion: Conclusion) -> OptimizeResult:
        minimum, result = conclusion.result, self.best(conclusion)
        table, columns = report(self.constraints, self.space, minimum)
        success, message = minimum.success, minimum.message
        if not (table.holds.all() or np.isnan(minimum.best.fun)):
            success, message = False, infeasibility_message(table)
        result.update(success=success, status=int(not success), message=message)
        result.update(n_failed=conclusion.n_failed, constraints=table)
        result.update(history=self._history(minimum, columns))
        return result

    def best(self, conclusion: Conclusion) -> OptimizeResult:
        point = conclusion.result.best
        return OptimizeResult(
            x=self._present(point.x, self.x[0]),
            fun=self._sign * point.fun,
            fun_stderr=point.fun_stderr,
            gain=point.gain,
            gain_stderr=point.gain_stderr,
            resolution=point.left_to_gain,
            jac=self._present(self._sign * point.gradient, 0.0),
            jac_stderr=self._present(point.gradient_stderr, 0.0),
            nfev=conclusion.n_evaluations,
            nit=len(conclusion.result.history),
        )

    @property
    def _sign(self) -> int:
        return -1 if self.options.maximize else 1

    def _history(self, minimum: Minimum, of_constraints: pd.DataFrame) -> pd.DataFrame:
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
        table = pd.concat([measures, pd.DataFrame(x, columns=names), of_constraints], axis=1)
        return table.rename_axis("iteration")

    def _whole(self, free_part: Array, fixed: Array | float) -> Array:
        whole = np.array(np.broadcast_to(fixed, self.points.size))
        whole[self.free] = free_part
        return whole

    def _present(self, free_part: Array, fixed: Array | float) -> Any:
        return self.points.present(self._whole(free_part, fixed))


def _check_simulated(simulated: list[OutputConstraint]) -> None:
    for one in simulated:
        check_choice_of_output("The output of an OutputConstraint", one.output)
        for other in simulated:
            if one.output == other.output and one.lb >= other.ub:
                raise ValueError(
                    f"The constraints on {one.output!r} contradict each other: one has "
                    f"lb={one.lb:g}, and another ub={other.ub:g}. Check their limits."
                )
