"""A checked call of `minimize`, and the labelled result that is made from its search.

A *plan* holds all that decides which points are evaluated: x0, the settings and the seed. The loop
in `skbv.study.run` asks it for a *procedure*, the object that proposes each round of points and
takes in their values. Here that is the trust-region search `Descent`. The procedure always
minimizes, and sees only the *free* inputs, which are those that equal bounds do not fix. The plan
then restores the fixed inputs, the labels and the objective's sign, in SciPy's result.

A plan can also be written as the JSON header of a checkpoint or a saved study, and be rebuilt from
one. `LeastSquaresPlan` extends it for `least_squares`.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult

from skbv._checks import check_budget, check_count, check_flag, check_positive
from skbv._typing import Array
from skbv.base import headers
from skbv.base.problem import Parameters, Problem, read_estimator
from skbv.exceptions import CheckpointError, OracleOutputError
from skbv.inputs.labels import hashable
from skbv.inputs.outputs import Outputs
from skbv.inputs.per_input import read_flags, read_sizes
from skbv.inputs.points import Points, read_points
from skbv.objective.choice import check_choice_of_output, read_function, read_position
from skbv.optimize import constraints, earlier_runs, settings
from skbv.optimize.constraint_report import infeasibility_message, report
from skbv.optimize.constraints import KnownConstraint, OutputConstraint
from skbv.optimize.descent.problem import SearchProblem, Template
from skbv.optimize.descent.procedure import AllInputsFixed, Descent
from skbv.optimize.descent.state import Minimum
from skbv.optimize.descent.stochastic_constraints import StochasticConstraint
from skbv.optimize.observations import Observations
from skbv.optimize.search_space import SearchSpace
from skbv.optimize.surrogate.statistics import FunctionOfMeans, Mean, Statistic
from skbv.study.plan import Conclusion, EarlierRuns, Header
from skbv.study.protocol import Procedure
from skbv.study.store import functions_in_files
from skbv.study.tables.runs import read_runs


@dataclass(frozen=True)
class Options:
    """The arguments that a search does not share with the estimators. A file stores each.

    A plan takes them as the user gave them, and keeps a checked copy.
    """

    maximize: Any = False
    max_step: Any = None
    tol: Any = None
    xatol: Any = None
    maxiter: Any = None
    log_scale: Any = None
    objective: Any = None
    constraints: Any = None
    observed: Any = None  # the `Observations` of `least_squares`
    template: bool = False  # The user gave an `estimator`, whose runs are to be part of each round.


class SearchPlan(Problem):
    """A call of `minimize`, checked without running the simulator.

    `BasePlan` describes the methods that the evaluation loop calls. The attribute `estimator` holds
    the parameters that a search shares with the gradient estimators, such as `bounds`. It is a copy
    of the user's `estimator` argument, called the *template*, if there is one, and otherwise a
    plain `Parameters`. `outputs` is the shape and labels of what the simulator returns, once known.
    """

    kind: ClassVar[str] = "minimize"
    result_type: ClassVar[type] = Minimum
    typical_rounds: ClassVar[int] = 16

    @classmethod
    def of_call(cls, x0: Any, **given: Any) -> Self:
        """Return the plan for the arguments of a public function, such as `minimize`.

        An argument that is not None overrides the template's parameter of the same name.
        """
        estimator, budget = given["estimator"], check_budget(given.pop("budget"))
        if not isinstance(estimator, Parameters | None):
            raise TypeError(
                f"estimator must be one of skbv's, such as AdaptiveFD(None); got {estimator!r}."
            )
        own = {one.name: given.pop(one.name) for one in fields(Options) if one.name in given}
        shared = Parameters(None) if estimator is None else copy.copy(estimator)
        if own.get("objective") is None:
            own["objective"] = shared.objective
        shared.set_params(oracle=given.get("fun"), budget=budget, objective=None)
        for name in given.keys() & shared.get_params(deep=False).keys():
            if (value := given[name]) is not None:
                setattr(shared, name, list(value) if isinstance(value, Iterator) else value)
        options = Options(**own, template=estimator is not None)
        plan = cls(shared, read_points(x0, one_point=True), 0, options)
        if (runs := given["runs"]) is not None:
            plan.earlier_runs = plan.read_runs(runs)
        return plan

    def __init__(self, estimator: Parameters, points: Points, seed: int, options: Options) -> None:
        if points.many:
            raise ValueError(f"x0 must be one point; got {len(points.values)} rows. Pass one row.")
        super().__init__(estimator, points, seed, prepare=False)
        if self.is_direct or self.strategy.derivative != 1:
            raise ValueError(
                f"{self.kind} needs gradients, and strategy={self.strategy!r} gives none. Use "
                "'central', 'forward', 'backward', 'spsa', 'gaussian' or 'sphere'."
            )
        if self.budget < settings.LEAST_BUDGET:
            raise ValueError(
                f"budget={self.budget} is too small to make a step and check it. Raise it to at "
                f"least {settings.LEAST_BUDGET}."
            )
        if self.max_rounds == 1:
            raise ValueError("max_rounds=1 leaves no round to check a step. Raise it to 2 or more.")
        check_choice_of_output("objective", options.objective)
        self.x0 = self.x[0]
        is_logged = self._read_log_scale(options.log_scale)
        tol, xatol, maxiter = options.tol, options.xatol, options.maxiter
        self.options = replace(
            options,
            maximize=check_flag("maximize", options.maximize),
            max_step=self._read_max_step(options.max_step),
            tol=None if tol is None else check_positive("tol", tol, or_zero=True),
            xatol=None if xatol is None else check_positive("xatol", xatol, or_zero=True),
            maxiter=None if maxiter is None else check_count("maxiter", maxiter),
            log_scale=is_logged.tolist() if is_logged.any() else None,
            constraints=constraints.as_list(options.constraints),
        )
        self._sign = -1 if options.maximize else 1
        self.constraints = constraints.read_constraints(self.options.constraints, points)
        known = [one for one in self.constraints if isinstance(one, KnownConstraint)]
        self.space = SearchSpace(self.x0, self.free, self.site(0), is_logged[self.free], known)
        self.outputs: Outputs | None = None

    def _read_log_scale(self, given: Any) -> Array:
        """Return a mask of the inputs that are searched on a logarithmic scale."""
        flags = read_flags("log_scale", given, self.points)
        if (is_bad := flags & (self.x0 <= 0)).any():
            i = is_bad.argmax()
            raise ValueError(
                f"log_scale needs positive inputs, but {self.points.names[i]!r} starts at "
                f"{self.x0[i]:g}. Start it above 0, or take it out of log_scale."
            )
        return flags

    def _read_max_step(self, given: Any) -> Any:
        """Return `max_step` as a checked list with an entry for each input, or else None."""
        if given is None:
            return None
        max_step = read_sizes("max_step", given, self.points, np.inf)
        least = np.where(self.integrality, 1, np.spacing(np.abs(self.x0)))
        if (is_bad := self.free & (max_step < least)).any():
            i = is_bad.argmax()
            raise ValueError(
                f"max_step={max_step[i]:g} cannot move {self.points.names[i]}, whose least step is "
                f"{least[i]:g}. Raise it, or fix that input by its bounds."
            )
        return max_step.tolist()

    def read_runs(self, table: Any, **keywords: Any) -> EarlierRuns:
        """Return the runs of a table that lie in the search space."""
        runs = read_runs(table, self.points.names, **keywords)
        if self.outputs:  # If the outputs are known, columns that do not match are refused now.
            earlier_runs.in_layout(runs, self.outputs)
        return earlier_runs.within_space(runs, self.space)

    def _stored_options(self) -> dict[str, Any]:
        """Return the options as plain JSON, under the keys that a file has for them."""
        options = self.options
        stored = vars(options) | {
            "objective": functions_in_files.describe(options.objective),
            "constraints": [*map(constraints.to_json, self.constraints)] or None,
            "observed": options.observed and options.observed.to_json(),
        }
        return {f"descent_{name}": value for name, value in stored.items()}

    def header(self) -> Header:
        """Return what a file keeps of the call.

        A file cannot hold the functions in `objective` or `constraints`, so they are kept in this
        process's memory, where `from_header` looks for them.
        """
        header = super().header()
        header["settings"] |= self._stored_options()
        functions = {"objective": self.options.objective, "constraints": self.options.constraints}
        return functions_in_files.remember(header, functions)

    @classmethod
    def from_header(cls, header: Header) -> Self:
        """Return the plan that a file's header describes, without an oracle."""
        stored = {f.name: header["settings"].get(f"descent_{f.name}") for f in fields(Options)}
        stored |= functions_in_files.recall(header) or {
            "objective": hashable(stored["objective"]),
            "constraints": [*map(constraints.from_json, stored["constraints"] or [])],
        }
        if observed := stored["observed"]:
            stored["observed"] = Observations.from_json(observed)
        points, seed = headers.read_points(header), int(header["seed"])
        return cls(read_estimator(header), points, seed, Options(**stored))

    def continuing(self, header: Header) -> Self:
        """Return the plan with which this call resumes from a checkpoint that has this header.

        The file may come from an earlier release, and the plan then takes that release's defaults.
        """
        if header["kind"] != self.kind or len(header["x"][0]) != self.points.size:
            return self
        for name, value in self._stored_options().items():
            if name not in header["settings"] and value is not None:
                raise CheckpointError(
                    f"The checkpoint belongs to another run: it has no {name}, and this one has. "
                    "Repeat the original call, or use another path."
                )
        estimator, points = headers.as_released(self, header)
        # Up to format 3 of the file, a search without a template kept its shared settings in an
        # `AdaptiveFD`. So the estimator is rebuilt from the file, and given the settings of this
        # call.
        if not self.options.template:
            ours = estimator.get_params(deep=False)
            del ours["strategy"]
            estimator = read_estimator(header).set_params(**ours)
        plan = type(self)(estimator, points, self.seed, self.options)
        plan.earlier_runs = self.earlier_runs
        return plan

    def procedure(self, row: int) -> Procedure[Any, Minimum]:
        """Return the procedure that makes the search. `row` is always 0, since x0 is one point."""
        self._problem = self._problem_for(self.outputs)
        # The procedure looks the problem up each time, since `check_outputs` will replace it.
        kind = Descent if len(self.space.domain.x) else AllInputsFixed
        return kind(lambda: self._problem)

    def check_outputs(self, outputs: Outputs) -> None:
        """Read the objective and the stochastic constraints against the oracle's outputs."""
        if outputs != self.outputs:
            self._problem, self.outputs = self._problem_for(outputs), outputs

    def _problem_for(self, outputs: Outputs | None) -> SearchProblem:
        """Return the problem that the optimizer solves, in the coordinates of the search.

        The objective and each stochastic constraint are a `Statistic`, which is an output's mean or
        a function of the means. They cannot be built until a successful evaluation has shown the
        layout of the `outputs`. Until then a plain mean stands in for each, which does no harm,
        since it is applied only to evaluations that failed.
        """
        options, space, template, runs = self.options, self.space, None, self.earlier_runs
        if options.template and not self.is_auto:
            d, most = map(self.sizes.get, ("d", "max_step"))
            template = Template(self.strategy, space.steps(d, None), space.steps(most))
        objective = self._objective(outputs) if outputs else Mean()
        stochastic = [
            StochasticConstraint(_statistic(constraints.OUTPUT_NAME, c.output, outputs), c.lb, c.ub)
            for c in self.constraints
            if isinstance(c, OutputConstraint)
        ]
        return SearchProblem(
            space.domain if len(space.domain.x) else space.inputs,
            objective,
            stochastic,
            space.feasible,
            self.budget,
            maximize=options.maximize,
            tol=options.tol,
            xatol=space.steps(options.xatol or None, None),
            maxiter=options.maxiter or np.inf,
            max_rounds=self.max_rounds or np.inf,
            max_step=space.steps(options.max_step),
            template=template,
            is_random=self.estimator.oracle is not None and bool(self.caller().randomness),
            earlier_runs=earlier_runs.as_evaluations(runs, space, outputs) if runs else None,
            coordinates=space.coordinates,
        )

    def _objective(self, outputs: Outputs) -> Statistic:
        """Return the statistic to minimize."""
        if self.options.objective is not None:
            return _statistic("objective", self.options.objective, outputs, self._sign)
        if outputs.width != 1:
            raise OracleOutputError(
                f"minimize needs one number from fun; got {outputs}. Set objective= to one of "
                "them, or to a function of their means. To match them to data, use "
                "skbv.least_squares: a sum of squares of single runs would also minimize their "
                "variance."
            )
        return Mean(0, self._sign)

    def finish(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> OptimizeResult:
        """Return the result, with a warning if any evaluations failed."""
        self.warn_of_failures(conclusions)
        return self.summarize(*conclusions)

    def summarize(self, conclusion: Conclusion) -> OptimizeResult:
        """Return the whole result, and give no warning."""
        minimum, result = conclusion.result, self.best(conclusion)
        table, of_constraints = report(self.constraints, self.space, minimum)
        success, message, rounds = minimum.success, minimum.message, minimum.history
        if not (table.holds.all() or np.isnan(minimum.best.fun)):
            success, message = False, infeasibility_message(table)
        measures = pd.DataFrame(
            [(entry.n_evaluations, self._sign * entry.fun, entry.fun_stderr) for entry in rounds],
            columns=["nfev", "fun", "fun_stderr"],
        )
        names = [f"x_{name}" if name in measures else name for name in self.points.names]
        x = np.reshape([self.space.with_fixed(entry.x) for entry in rounds], (-1, len(names)))
        parts = [measures, pd.DataFrame(x, columns=names), pd.DataFrame(of_constraints)]
        result.update(
            success=success,
            status=int(not success),
            message=message,
            n_failed=conclusion.n_failed,
            constraints=table,
            history=pd.concat(parts, axis=1).rename_axis("iteration"),
        )
        return result

    def best(self, conclusion: Conclusion) -> OptimizeResult:
        """Return the fields that describe the best point so far, which are what a callback gets."""
        point = conclusion.result.best
        return OptimizeResult(
            x=self.points.present(self.space.with_fixed(point.x)),
            fun=float(self._sign * point.fun),
            fun_stderr=float(point.fun_stderr),
            gain=float(point.gain),
            gain_stderr=float(point.gain_stderr),
            resolution=float(point.left_to_gain),
            jac=self._present(self._sign * point.gradient),
            jac_stderr=self._present(point.gradient_stderr),
            nfev=conclusion.n_evaluations,
            nit=len(conclusion.result.history),
        )

    def _present(self, of_free: Array) -> Any:
        """Return a number for each free input in the form of x0, with 0 for a fixed input."""
        return self.points.present(self.space.with_fixed(of_free, 0.0))


def _statistic(name: str, choice: Any, outputs: Outputs | None, sign: int = 1) -> Statistic:
    """Return the statistic for the user's choice of an output, or of a function of the means.

    It is multiplied by `sign`, which is -1 for an objective that is to be maximized. Error messages
    call the choice `name`.
    """
    if outputs is None:
        return Mean()
    if not callable(choice):
        return Mean(read_position(name, choice, outputs), sign)
    function = read_function(name, choice, outputs)
    return FunctionOfMeans(lambda means: sign * function(means))
