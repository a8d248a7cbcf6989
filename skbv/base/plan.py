"""An estimator applied to some points with one seed: all that determines a result."""

from __future__ import annotations

import copy
import dataclasses
import json
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from skbv._checks import (
    check_budget,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    draw_seed,
)
from skbv._typing import Array, RandomStateLike
from skbv._warn import warn
from skbv.base.fixed import AllFixed
from skbv.base.parameters import Parameters
from skbv.estimators.refit import refit
from skbv.evaluation import limits
from skbv.evaluation.evaluations import Batch
from skbv.evaluation.oracle import Caller
from skbv.exceptions import BiasModelWarning, FailedRunsWarning, OracleOutputError
from skbv.inputs.bounds import read_bounds
from skbv.inputs.domain import Domain
from skbv.inputs.hints import read_integrality, read_x_scale, whole_bounds
from skbv.inputs.outputs import Outputs
from skbv.inputs.per_input import read_sizes
from skbv.inputs.points import Points
from skbv.inputs.start import Start
from skbv.results.estimate import Estimate
from skbv.results.inference import Inference
from skbv.results.layout import Layout
from skbv.results.rows import (
    RowAnswers,
    blanked,
    doubted_rows,
    doubts_at,
    group_rows,
    unknown,
    with_fixed_inputs,
)
from skbv.strategies import Central, Direct, Hessian, Strategy, get_strategy
from skbv.study.embedding import Beside, Embedding, InsideBox
from skbv.study.plan import BasePlan, Block, BlockConclusion, Conclusion
from skbv.study.protocol import BlockDesign, BlockProcedure, Procedure
from skbv.study.run import Run, RunOptions
from skbv.study.store import codec
from skbv.study.store.header import Header, find_subclass, read_points, write_header

ProcedureFactory = Callable[[Domain], Procedure[Any, Inference]]

_MOST_DOUBTS = 5
# These say how to get values, not which are wanted, so a resumed run may change them.
_NOT_STORED: tuple[str, ...] = (
    "oracle",
    "call_with",
    "n_jobs",
    "timeout",
    "checkpoint",
    "progress",
    "random_state",
)
# These say how to read X, and the header has what was read.
_NOT_STORED += ("inputs", "one_point")
# And these say where the start comes from, and the header has the start.
_NOT_STORED += ("pilot_rows", "warm_start")


class Plannable(Parameters, metaclass=ABCMeta):
    """What a plan asks of an estimator."""

    _may_choose_strategy: ClassVar[bool] = False  # whether it takes strategy="auto"
    _rounds_grow: ClassVar[bool] = False  # or else they share the budget evenly

    @abstractmethod
    def _prepare(self, plan: Plan) -> ProcedureFactory:
        """Check this class's own settings against the plan, and say how to run one point."""

    def _block_designs(self, plan: Plan) -> Iterable[tuple[Array, BlockDesign]]:
        """Rows of the plan whose first round is fixed in advance, with the design that they share.

        Their inputs that are free to move are the same. Any other rows go one by one.
        """
        return ()

    def _first_rounds(self, plan: Plan) -> BlockProcedure[Any] | None:
        """What all rows do together before any goes on alone, whichever inputs they lack."""
        return None

    def _lessons(self, answers: Sequence[Inference], start: Start) -> Start:
        """`start`, with the steps and the noise levels that these answers pass on."""
        return start

    def _calibrate(self, plan: Plan) -> None:
        """Set this class's own fitted attributes."""

    def _shared_choice(self, plan: Plan, answers: Sequence[Inference]) -> dict[str, Any]:
        """Parameters for all later rows, from the answers at a pilot's."""
        return {}

    def _released_runs(
        self, plan: Plan, row: int, points: Array, values: Array
    ) -> tuple[int, Iterator[Batch]] | None:
        """See `BasePlan.released_runs`."""
        return None

    def _released_stop(self, result: Inference) -> bool:
        """See `BasePlan.released_stop`."""
        return False

    def _per_coordinate(self, points: Points) -> dict[str, Array]:
        """The settings that take a number for each input, as arrays."""
        return {}


class Plan(BasePlan):
    """Building one validates every setting, at every row, and calls nothing."""

    kind: ClassVar[str] = "estimate"
    result_type: ClassVar[type] = Inference

    def __init__(
        self,
        estimator: Plannable,
        points: Points,
        seed: int = 0,
        *,
        start: Start | None = None,
        prepare: bool = True,
    ) -> None:
        self.estimator, self.points, self.seed = copy.copy(estimator), points, seed
        self.start = start or Start()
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
            if prepare and estimator._rounds_grow:
                limits.check_growing_rounds(self.budget, points.size)
        self.timeout = None if timeout is None else check_positive("timeout", timeout)
        self.x_scale = read_x_scale(estimator.x_scale, points)
        self.integrality = read_integrality(estimator.integrality, points)
        box = read_bounds(estimator.bounds, points)
        self.x, self.box = box.admit(points), whole_bounds(box, self.integrality)
        self._missing = np.zeros((len(self.x), 1), bool) if self.is_direct else np.isnan(self.x)
        self._has_gaps = bool(self._missing.any())
        self.free = np.array([True]) if self.is_direct else self.box.free
        if self._has_gaps:
            self.free = self.free & ~self._missing.all(axis=0)
        delta = Points(np.zeros((1, 1)), many=False, scalar=True)
        moved = delta if self.is_direct else points
        self.per_coordinate = estimator._per_coordinate(moved)
        for name, unset in ("min_step", 0.0), ("max_step", np.inf):
            if (given := getattr(estimator, name)) is not None:
                self.per_coordinate[name] = read_sizes(name, given, moved, unset)
        self.build: ProcedureFactory = lambda site: AllFixed()
        # Rows that lack some inputs have fewer to move, so each such pattern has a plan of its own.
        self._parts: dict[bytes, Plan] = {}
        self._designs: list[Block] = []
        if prepare:
            self._prepare()
            if self.n_free and (first := self.estimator._first_rounds(self)):
                self._designs = [Block(np.arange(len(self.x)), first)]
            n_alone = len(self.x) - sum(len(block.rows) for block in self._designs)
            limits.check_rows_alone(n_alone, points.size)

    def _prepare(self) -> None:
        if self._has_gaps and len(patterns := group_rows(self._missing)) > 1:
            parts = [self._part(rows) for rows in patterns]
            for rows, part in zip(patterns, parts):
                self._parts[self._missing[rows[0]].tobytes()] = part
                self._designs += [Block(rows[own], design) for own, design in part._designs]
        elif self.n_free:
            self.build = self.estimator._prepare(self)
            self._designs = [Block(*pair) for pair in self.estimator._block_designs(self)]

    def _part(self, rows: Array) -> Plan:
        part = copy.copy(self)
        part.x, part.free, part._has_gaps = self.x[rows], self._free_at(rows[0]), False
        part._parts, part._designs = {}, []
        part._prepare()
        return part

    def _free_at(self, row: int) -> Array:
        return self.free & ~self._missing[row] if self._has_gaps else self.free

    @property
    def n_free(self) -> int:
        return int(self.free.sum())

    def free_part(self, name: str) -> Array | None:
        """A setting that has a number for each input, for the free inputs."""
        return self.per_coordinate[name][self.free] if name in self.per_coordinate else None

    def site(self, row: int, *, with_gaps: bool = False) -> Domain:
        least, most = map(self.per_coordinate.get, ("min_step", "max_step"))
        if self.is_direct:
            zero = np.zeros(1)
            return Domain(
                zero, zero, zero + np.inf, ["delta"], False, None, None, least, self.start, most
            )
        free = self.box.free if with_gaps else self._free_at(row)
        return Domain(
            self.x[row, free],
            self.box.low[free],
            self.box.high[free],
            list(map(str, compress(self.points.names, free))),
            self.crn,
            x_scale=None if self.x_scale is None else self.x_scale[free],
            integrality=self.integrality[free] if self.integrality[free].any() else None,
            min_step=None if least is None else least[free],
            start=self.start.of_inputs(free),
            max_step=None if most is None else most[free],
        )

    def procedure(self, row: int) -> Procedure[Any, Any]:
        plan = self._parts[self._missing[row].tobytes()] if self._parts else self
        return plan.build(self.site(row))

    def embedding(self, row: int | Array) -> Embedding:
        x = self.x[row]
        return Beside(x) if self.is_direct else InsideBox(x, self.box, self.integrality)

    def blocks(self) -> Iterable[Block]:
        return self._designs

    def stream_keys(self, rows: int | Array) -> Array:
        x, keys = self.x[rows], self.points.keys
        if self._has_gaps:
            x = np.where(np.isnan(x), np.nan, x)  # a NaN may have any of many bit patterns
        return x if keys is None else np.concatenate([x, keys[rows, None]], axis=-1)

    def has_gap(self, row: int) -> bool:
        keys = self.points.keys
        return bool(np.isnan(self.x[row]).any() or (keys is not None and keys[row] < 0))

    @property
    def others(self) -> pd.DataFrame | None:
        return self.points.others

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
        header = write_header(self.kind, name, settings, self.seed, self.points)
        is_cold = all(part is None for part in vars(self.start).values())
        return (
            header
            if is_cold
            else header | {"start": json.loads(json.dumps(codec.encode(self.start)))}
        )

    @classmethod
    def from_header(cls, header: Header) -> Self:
        return cls(
            read_estimator(header),
            read_points(header),
            int(header["seed"]),
            start=_read_start(header),
        )

    def check_outputs(self, outputs: Outputs) -> None:
        n_rows, p = self.x.shape
        n_entries = 1 if self.is_direct else p * (p + 1) // 2 if self.is_hessian else p
        n_alone = n_rows - sum(len(block.rows) for block in self._designs)
        try:
            limits.check_outputs(outputs.width, n_alone, n_entries, p, self.budget)
            limits.check_all_entries(outputs.width, n_rows, n_entries)
        except ValueError as error:
            raise OracleOutputError(*error.args) from None

    def continuing(self, header: Header) -> Self:
        """It starts as the file's run did. In format 1 the default strategy kept to the axes."""
        if header["kind"] != self.kind or len(header["x"][0]) != self.points.size:
            return self
        estimator = copy.copy(self.estimator)
        was_default = "format_1_budget" in header and header["settings"]["strategy"][0] == "Central"
        if self.is_auto and was_default:
            estimator.set_params(strategy="central")
        elif header.get("start") == self.header().get("start"):
            return self
        return type(self)(estimator, self.points, self.seed, start=_read_start(header))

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
        if n_undefined := sum(row.result is None for row in conclusions):
            warn(
                f"The oracle gave no value at {n_undefined:,} rows that have a gap, so all "
                "their slopes are NaN. Fill in the gaps, or have the oracle do so.",
                FailedRunsWarning,
            )

    def finish(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> Any:
        """The estimate, with at most one warning of each kind."""
        self.warn_of_failures(conclusions)
        said, n_doubts = self._first_doubts(conclusions, outputs)
        doubts = [f"Row {row}: {doubt}" if self.points.many else doubt for row, doubt in said]
        if n_doubts > _MOST_DOUBTS:
            doubts.append(f"({n_doubts - _MOST_DOUBTS:,} more like these.)")
        if doubts:
            warn("\n".join(doubts), BiasModelWarning)
        return self.assemble(conclusions, outputs)

    def _first_doubts(
        self, conclusions: Sequence[Conclusion], outputs: Outputs
    ) -> tuple[list[tuple[int, str]], int]:
        """With their rows, and how many there are in all. Those of a row in a block are one."""
        alone = self._alone(conclusions, outputs)
        said = [(row, doubt) for row, one in alone for doubt in dict.fromkeys(one.result.doubts)]
        n_doubts = len(said)
        for block in (one for one in conclusions if isinstance(one, BlockConclusion)):
            n_doubts += len(places := doubted_rows(block.result))
            for place in places[:_MOST_DOUBTS].tolist():
                said.append((block.rows[place], " ".join(doubts_at(block.result, place))))
        return sorted(said, key=lambda pair: pair[0])[:_MOST_DOUBTS], n_doubts

    def assemble(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> Estimate:
        points, symmetric = self.points, self.is_hessian
        has_inputs = not (points.scalar or self.is_direct)
        layout = Layout(
            rows=_axis(points.index, len(self.x)) if points.many else None,
            outputs=outputs,
            inputs=_axis(points.columns, points.size) if has_inputs else None,
            labelled=points.is_labelled or outputs.labelled,
            symmetric=symmetric,
            form=points.form,
            points=points if points.many else None,
        )
        is_gradient = not self.is_direct and self.strategy.derivative == 1
        alone = {
            row: self._for_all_inputs(_with_failures(one), row)
            for row, one in self._alone(conclusions, outputs)
        }
        blocks = [
            (one.rows, self._for_block(one.result, one.rows[0]))
            for one in conclusions
            if isinstance(one, BlockConclusion)
        ]
        return Estimate(
            RowAnswers(blocks, alone),
            layout,
            self.x if is_gradient else None,
            sum(row.n_evaluations for row in conclusions),
            sum(row.n_failed for row in conclusions),
            _refit=refit,
        )

    def _alone(
        self, conclusions: Sequence[Conclusion], outputs: Outputs
    ) -> Iterator[tuple[int, Conclusion]]:
        """The rows that no block answers for, whose conclusions come in their order."""
        is_alone = np.ones(len(self.x), bool)
        for one in conclusions:
            if isinstance(one, BlockConclusion):
                is_alone[one.rows] = False
        alone = (one for one in conclusions if not isinstance(one, BlockConclusion))
        for row, one in zip(np.flatnonzero(is_alone).tolist(), alone):
            if one.result is None:
                n_free = int(self._free_at(row).sum())
                one = dataclasses.replace(
                    one, result=unknown(outputs.width, n_free, symmetric=self.is_hessian)
                )
            yield row, one

    def _for_block(self, result: Inference, row: int) -> Inference:
        if result.step.shape[1] == self.box.free.sum() and not self.is_direct:
            return with_fixed_inputs(result, self.box.free, symmetric=self.is_hessian)
        return self._for_all_inputs(result, row)

    def _for_all_inputs(self, result: Inference, row: int) -> Inference:
        """For all inputs: 0 for those that are fixed, and NaN for those that the row lacks."""
        result = with_fixed_inputs(result, self._free_at(row), symmetric=self.is_hessian)
        return blanked(result, self._missing[row], symmetric=self.is_hessian)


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


def read_estimator(header: Header) -> Any:
    """Without an oracle. It takes those of the header's settings that are its parameters."""
    estimator = find_subclass(Plannable, header["estimator"])(None)
    settings = {k: v for k, v in header["settings"].items() if k in estimator.get_params()}
    if not _is_auto(settings["strategy"]):
        name, fields = settings["strategy"]
        settings["strategy"] = find_subclass(Strategy, name)(**fields)
    return type(estimator)(None, **settings)


def _read_start(header: Header) -> Start:
    return codec.decode(header["start"], Start) if "start" in header else Start()


def _is_auto(strategy: Any) -> bool:
    return isinstance(strategy, str) and strategy.lower() == "auto"


def _or_none(values: Array) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]


def _axis(labels: pd.Index | None, size: int) -> pd.Index:
    return pd.RangeIndex(size) if labels is None else labels
