"""An estimator applied to some points with one seed: all that determines a result."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from skbv._calls.oracle import Caller
from skbv._checks import (
    check_budget,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    draw_seed,
)
from skbv._core import limits
from skbv._core.bounds import read_bounds
from skbv._core.domain import Domain
from skbv._core.estimate import Estimate
from skbv._core.evaluations import Batch
from skbv._core.hints import read_integrality, read_x_scale, whole_bounds
from skbv._core.inference import Inference, with_fixed
from skbv._core.layout import Layout
from skbv._core.outputs import Outputs
from skbv._core.points import Points
from skbv._procedures.fixed import AllFixed
from skbv._procedures.protocol import Procedure
from skbv._runtime.embedding import Beside, Embedding, InsideBox
from skbv._runtime.plan import BasePlan, Conclusion
from skbv._runtime.run import Run, RunOptions
from skbv._store.header import Header, find_subclass, read_points, write_header
from skbv._typing import Array, RandomStateLike
from skbv._warn import warn
from skbv.exceptions import BiasModelWarning, FailedRunsWarning, OracleOutputError
from skbv.strategies import Central, Direct, Hessian, Strategy, get_strategy

if TYPE_CHECKING:
    from skbv._api.base import GradientEstimator

ProcedureFactory = Callable[[Domain], Procedure[Any, Inference]]

_MOST_DOUBTS = 5
# These say how to get values, not which are wanted, so a resumed run may change them.
_NOT_STORED = ("oracle", "call_with", "n_jobs", "timeout", "checkpoint", "progress", "random_state")


class Plan(BasePlan):
    """Building one validates every setting, at every row, and calls nothing."""

    kind: ClassVar[str] = "estimate"
    result_type: ClassVar[type] = Inference

    def __init__(
        self, estimator: GradientEstimator, points: Points, seed: int = 0, *, prepare: bool = True
    ) -> None:
        self.estimator, self.points, self.seed = copy.copy(estimator), points, seed
        self.budget = check_budget(estimator.budget)
        # With strategy="auto" the procedure may leave the axes, along which it starts.
        self.is_auto = estimator._may_choose_strategy and _is_auto(estimator.strategy)
        self.strategy = Central() if self.is_auto else get_strategy(estimator.strategy)
        self.is_direct = isinstance(self.strategy, Direct)
        self.is_hessian = isinstance(self.strategy, Hessian)
        limits.check_points(*points.values.shape, is_hessian=self.is_hessian)
        self.crn = check_flag("crn", estimator.crn)
        self.skip_failures = (
            check_choice("on_failure", estimator.on_failure, ("raise", "skip")) == "skip"
        )
        rounds, timeout = estimator.max_rounds, estimator.timeout
        self.max_rounds = None if rounds is None else check_count("max_rounds", rounds)
        if self.max_rounds:
            limits.check_rounds(self.budget, points.size, self.max_rounds)
        self.timeout = None if timeout is None else check_positive("timeout", timeout)
        self.x_scale = read_x_scale(estimator.x_scale, points)
        self.integrality = read_integrality(estimator.integrality, points)
        box = read_bounds(estimator.bounds, points)
        self.x, self.box = box.admit(points), whole_bounds(box, self.integrality)
        self.free = np.array([True]) if self.is_direct else self.box.free
        delta = Points(np.zeros((1, 1)), many=False, scalar=True)
        self.per_coordinate = estimator._per_coordinate(delta if self.is_direct else points)
        self._names = [str(name) for name, free in zip(points.names, self.free) if free]
        self.build: ProcedureFactory = lambda site: AllFixed()
        if prepare and self.n_free:
            self.build = self.estimator._prepare(self)

    @property
    def n_free(self) -> int:
        return int(self.free.sum())

    def free_part(self, name: str) -> Array | None:
        """A setting that has a number for each input, for the free inputs."""
        return self.per_coordinate[name][self.free] if name in self.per_coordinate else None

    def site(self, row: int) -> Domain:
        if self.is_direct:
            zero = np.zeros(1)
            return Domain(zero, zero, zero + np.inf, ["delta"], crn=False)
        free = self.free
        return Domain(
            self.x[row, free],
            self.box.low[free],
            self.box.high[free],
            self._names,
            self.crn,
            x_scale=None if self.x_scale is None else self.x_scale[free],
            integrality=self.integrality[free] if self.integrality[free].any() else None,
        )

    def procedure(self, row: int) -> Procedure[Any, Any]:
        return self.build(self.site(row))

    def embedding(self, row: int) -> Embedding:
        x = self.x[row]
        return Beside(x) if self.is_direct else InsideBox(x, self.box, self.integrality)

    def caller(self, args: tuple[Any, ...] = ()) -> Caller:
        return Caller(
            self.estimator.oracle,
            self.points,
            vectorized=self.estimator.vectorized,
            call_with=self.estimator.call_with,
            crn=self.crn,
            takes_delta=self.is_direct,
            integrality=self.integrality,
            args=args,
        )

    def run(self, random_state: RandomStateLike = None, args: tuple[Any, ...] = ()) -> Run:
        """Seeded by `random_state`, or else by the estimator's."""
        estimator, caller = self.estimator, self.caller(args)
        random_state = estimator.random_state if random_state is None else random_state
        self.seed = draw_seed(random_state)
        options = RunOptions(
            n_jobs=estimator.n_jobs,
            timeout=self.timeout,
            checkpoint=estimator.checkpoint,
            progress=estimator.progress,
            seed_is_given=isinstance(random_state, Integral),
        )
        return Run(self, caller, options)

    def header(self) -> Header:
        settings = {k: v for k, v in self.estimator.get_params().items() if k not in _NOT_STORED}
        settings |= {name: values.tolist() for name, values in self.per_coordinate.items()}
        fields: Any = self.strategy
        strategy = [type(self.strategy).__name__, dataclasses.asdict(fields)]
        settings |= {
            "budget": self.budget,
            "strategy": "auto" if self.is_auto else strategy,
            "bounds": list(zip(_or_none(self.box.low), _or_none(self.box.high))),
            "x_scale": None if self.x_scale is None else _or_none(self.x_scale),
            "integrality": self.integrality.tolist() if self.integrality.any() else None,
        }
        name = type(self.estimator).__name__
        return write_header(self.kind, name, settings, self.seed, self.points)

    @classmethod
    def from_header(cls, header: Header) -> Self:
        return cls(read_estimator(header), read_points(header), int(header["seed"]))

    def check_outputs(self, outputs: Outputs) -> None:
        n_rows, p = self.x.shape
        n_entries = 1 if self.is_direct else p * (p + 1) // 2 if self.is_hessian else p
        try:
            limits.check_outputs(outputs.width, n_rows, n_entries, p, self.budget)
        except ValueError as error:
            raise OracleOutputError(*error.args) from None

    def continuing(self, header: Header) -> Self:
        """In format 1 the default strategy was central, so a run under it keeps to the axes."""
        was_default = "format_1_budget" in header and header["settings"]["strategy"][0] == "Central"
        if not (self.is_auto and was_default and header["kind"] == self.kind):
            return self
        estimator = copy.copy(self.estimator).set_params(strategy="central")
        return type(self)(estimator, self.points, self.seed)

    def released_runs(
        self, row: int, points: Array, values: Array
    ) -> tuple[int, Iterator[Batch]] | None:
        return self.estimator._released_runs(self, row, points, values) if self.n_free else None

    def released_stop(self, result: Inference) -> bool:
        return self.estimator._released_stop(result)

    def warn_of_failures(self, conclusions: Sequence[Conclusion]) -> None:
        if n_skipped := sum(row.n_skipped for row in conclusions):
            n_evaluations = sum(row.n_evaluations for row in conclusions)
            warn(_failures_message(n_skipped, n_evaluations), FailedRunsWarning)

    def finish(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> Any:
        """The estimate, with at most one warning of each kind."""
        self.warn_of_failures(conclusions)
        doubts = [
            f"Row {row}: {doubt}" if self.points.many else doubt
            for row, conclusion in enumerate(conclusions)
            for doubt in dict.fromkeys(conclusion.result.doubts)
        ]
        if doubts:
            if len(doubts) > _MOST_DOUBTS:
                doubts[_MOST_DOUBTS:] = [f"({len(doubts) - _MOST_DOUBTS} more like these.)"]
            warn("\n".join(doubts), BiasModelWarning)
        return self.assemble(conclusions, outputs)

    def assemble(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> Estimate:
        points, symmetric = self.points, self.is_hessian
        has_inputs = not (points.scalar or self.is_direct)
        layout = Layout(
            rows=_axis(points.index, len(self.x)) if points.many else None,
            outputs=outputs,
            inputs=_axis(points.columns, points.size) if has_inputs else None,
            labelled=points.columns is not None or outputs.labelled,
            symmetric=symmetric,
        )
        is_gradient = not self.is_direct and self.strategy.derivative == 1
        return Estimate(
            [
                with_fixed(_with_failures(row), self.free, symmetric=symmetric)
                for row in conclusions
            ],
            layout,
            self.x if is_gradient else None,
            sum(row.n_evaluations for row in conclusions),
            sum(row.n_failed for row in conclusions),
        )


def _failures_message(n_skipped: int, n_evaluations: int) -> str:
    return (
        f"{n_skipped} of {n_evaluations} evaluations failed, and their runs were left out. If "
        "failures are tied to the outcome (long runs timing out, say), they bias the estimate."
    )


def _with_failures(row: Conclusion) -> Inference:
    """So that the diagnostics keep this warning too."""
    if not row.n_skipped:
        return row.result
    message = _failures_message(row.n_skipped, row.n_evaluations)
    return dataclasses.replace(row.result, doubts=[*row.result.doubts, message])


def read_estimator(header: Header) -> GradientEstimator:
    """Without an oracle. It takes those of the header's settings that are its parameters."""
    from skbv._api.base import GradientEstimator  # which imports this module

    estimator = find_subclass(GradientEstimator, header["estimator"])(None)
    settings = {k: v for k, v in header["settings"].items() if k in estimator.get_params()}
    if not _is_auto(settings["strategy"]):
        name, fields = settings["strategy"]
        settings["strategy"] = find_subclass(Strategy, name)(**fields)
    return type(estimator)(None, **settings)


def _is_auto(strategy: Any) -> bool:
    return isinstance(strategy, str) and strategy.lower() == "auto"


def _or_none(values: Array) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]


def _axis(labels: pd.Index | None, size: int) -> pd.Index:
    return pd.RangeIndex(size) if labels is None else labels
