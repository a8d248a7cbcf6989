"""An estimator's settings, checked against some points: all that determines a result but a seed."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import compress
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skbv._checks import (
    check_budget,
    check_choice,
    check_count,
    check_flag,
    check_limit,
    check_positive,
    draw_seed,
)
from skbv._typing import Array, RandomStateLike
from skbv._warn import warn
from skbv.base import headers
from skbv.base.fixed import AllFixed
from skbv.base.loops.call import LEAST_CALL, Call, TrackedRuns
from skbv.evaluation.evaluations import ROUND_FLOATS
from skbv.evaluation.oracle import Caller
from skbv.evaluation.streams import Streams
from skbv.exceptions import BiasModelWarning, FailedRunsWarning, OracleOutputError
from skbv.inputs.domain import Domain
from skbv.inputs.models import Response
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.inputs.per_input import (
    Box,
    read_bounds,
    read_integrality,
    read_sizes,
    read_x_scale,
    whole_bounds,
)
from skbv.inputs.points import Points
from skbv.inputs.start import Start
from skbv.objective.procedures import Objective
from skbv.results.estimate import Estimate
from skbv.results.fixed_inputs import blanked, unknown, with_fixed_inputs
from skbv.results.inference import Inference
from skbv.results.layout import Layout
from skbv.results.rows import RowAnswers, doubted_rows, doubts_at
from skbv.stats.limits import LEAST_ULPS
from skbv.strategies import Central, Direct, Hessian, Strategy, get_strategy
from skbv.study.embedding import Beside, Embedding, InsideBox
from skbv.study.plan import BasePlan, Block, BlockConclusion, Conclusion, Header
from skbv.study.protocol import Procedure
from skbv.study.run import Run, RunOptions

# The largest jobs, which fit in 4 GB. Past them an error comes at once, not when memory ends.
_MOST_INPUTS = 20_000
_MOST_HESSIAN_INPUTS = 200  # a run has 2p² points of p floats
_MOST_DERIVATIVES = 10_000_000  # in blocks, a result takes 0.1 to 0.3 kB for each
_MOST_ROWS_ALONE = 200_000  # outside them, a row's result takes about 10 kB
_MOST_INPUTS_ALONE = 1_000_000  # and 1.5 kB more for each input
_MOST_AT_A_POINT = 400_000  # derivatives; fitting takes 4 kB for each
_MOST_ALONE = 4_000_000  # derivatives over all rows outside blocks; a result keeps 0.5 kB for each
MOST_HELD_FLOATS = 2**28  # 2 GB: the values of one round, or twice the points that are out
_MOST_KEPT = 2**25  # points and values of one row, which a function's pseudo-values copy often
_IN_PARTS = "Pass the rows in parts; each row's result is the same either way."
_FEWER_INPUTS = "Pass only the inputs whose effect you need, and keep the rest inside the oracle."

_MOST_WARNINGS = 5  # in the text of one BiasModelWarning
_DELTA = Points(np.zeros((1, 1)), many=False, scalar=True)  # the one input that `Direct` moves


class Method(NamedTuple):
    """How an estimator solves a problem."""

    procedure: Callable[[Domain], Procedure[Any, Inference]]  # for one row
    blocks: Sequence[Block] = ()  # the rows whose first rounds are made together
    # For one point, if all the runs are fixed in advance: see `skbv.base.loops.shortcut.Runs`.
    fixed_runs: Callable[[], Any] | None = None


@dataclass(eq=False, repr=False)
class Parameters(BaseEstimator):
    """The parameters that `GradientEstimator` describes, and what a problem asks of its class."""

    oracle: Any
    _: KW_ONLY
    budget: float = 10_000
    strategy: str | Strategy = "central"
    inputs: Any = None
    one_point: bool = False
    bounds: Any = None
    x_scale: Any = None
    min_step: Any = None
    max_step: Any = None
    integrality: Any = None
    objective: Any = None
    pilot_rows: int | None = None
    warm_start: bool = False
    vectorized: bool = False
    call_with: str = "array"
    crn: bool = False
    on_failure: str = "raise"
    timeout: float | None = None
    n_jobs: int | None = None
    max_rounds: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | str = "auto"
    random_state: RandomStateLike = None

    _may_choose_strategy: ClassVar[bool] = False  # whether it takes strategy="auto"
    _refit: ClassVar[Any] = None  # see `skbv.results.chain_rule.Refit`

    def _method(self, problem: Problem) -> Method:
        """Check this class's own settings against the problem, and say how to solve it."""
        raise TypeError(
            f"{type(self).__name__} is a base class. Use a subclass, such as AdaptiveFD."
        )

    def _sizes(self, points: Points) -> dict[str, Array]:
        """This class's own settings that take a number for each input, as arrays."""
        return {}

    def _most_tracked(self, n_inputs: int) -> float:
        """The largest budget at which a loop's earlier calls choose better steps than a search."""
        return np.inf

    def _from_pilot(self, problem: Problem, answers: Sequence[Inference]) -> tuple[Start, dict]:
        """What the answers at a pilot's rows pass on to all rows, and any parameters for them."""
        return problem.start, {}


class Problem(BasePlan):
    """Building one checks every setting, at every row, and calls nothing.

    Without `prepare` it leaves the estimator's own settings unchecked, and has no `method` yet.
    Its warnings go to `report`.
    """

    kind: ClassVar[str] = "estimate"
    result_type: ClassVar[type] = Inference
    others: pd.DataFrame | None = None

    def __init__(
        self,
        estimator: Parameters,
        points: Points,
        seed: int = 0,
        *,
        start: Start | None = None,
        prepare: bool = True,
        report: Callable[[str, type[Warning]], None] = warn,
    ) -> None:
        self.estimator, self.points, self.seed = copy.copy(estimator), points, seed
        self.start, self.report, self.others = start or Start(), report, points.others
        (n_rows, p), strategy = points.values.shape, estimator.strategy
        self.budget = check_budget(estimator.budget)
        # With strategy="auto" the procedure may leave the axes, along which it starts.
        self.is_auto = estimator._may_choose_strategy and str(strategy).lower() == "auto"
        self.strategy = Central() if self.is_auto else get_strategy(strategy)
        self.objective: Objective | None = None
        if estimator.objective is not None and self.kind == "estimate":
            self._take_objective()
        self.is_direct = isinstance(self.strategy, Direct)
        self.is_hessian = isinstance(self.strategy, Hessian)
        check_limit(p, _MOST_INPUTS, "inputs", _FEWER_INPUTS)
        check_limit(p * self.is_hessian, _MOST_HESSIAN_INPUTS, "inputs of a Hessian", _FEWER_INPUTS)
        check_limit(n_rows * p, _MOST_DERIVATIVES, "rows times inputs", _IN_PARTS)
        self.crn = check_flag("crn", estimator.crn)
        on_failure = check_choice("on_failure", estimator.on_failure, ("raise", "skip"))
        self.skip_failures = on_failure == "skip"
        rounds, timeout = estimator.max_rounds, estimator.timeout
        self.timeout = None if timeout is None else check_positive("timeout", timeout)
        self.max_rounds = None if rounds is None else check_count("max_rounds", rounds)
        if self.max_rounds:
            n_floats = self.budget * (p + 1) // self.max_rounds
            remedy = "Raise max_rounds, or lower the budget."
            check_limit(n_floats, MOST_HELD_FLOATS // 2, "numbers in one round", remedy)

        self.x, self.x_scale, self.integrality = points.values, None, np.zeros(p, bool)
        self.box = Box(np.full(p, -np.inf), np.full(p, np.inf))
        hints = estimator.bounds, estimator.x_scale, estimator.integrality, points.kinds
        if any(hint is not None for hint in hints):
            self.x_scale = read_x_scale(estimator.x_scale, points)
            self.integrality = read_integrality(estimator.integrality, points)
            box = read_bounds(estimator.bounds, points)
            self.x, self.box = box.admit(points), whole_bounds(box, self.integrality)
        # The inputs that the procedures move, unless a row lacks them.
        self.free = np.array([True]) if self.is_direct else self.box.low < self.box.high
        self.is_bounded = not self.is_direct and np.isfinite([self.box.low, self.box.high]).any()
        self._has_gaps = bool(np.isnan(self.x).any())
        moved = _DELTA if self.is_direct else points
        self.sizes = estimator._sizes(moved)
        for name, unset in ("min_step", 0.0), ("max_step", np.inf):
            if (given := getattr(estimator, name)) is not None:
                self.sizes[name] = read_sizes(name, given, moved, unset)

        self.method = Method(lambda site: AllFixed())
        if self.kind == "estimate" and "max_step" in self.sizes and self.free.any():
            self._check_max_step()
        is_binary = self.free & self.integrality & (self.box.high - self.box.low < 2)
        if self.strategy.derivative == 2 and is_binary[i := is_binary.argmax()]:
            raise ValueError(
                f"A second derivative needs three values of {points.names[i]}, and its bounds "
                f"({self.box.low[i]:g}, {self.box.high[i]:g}) hold two. Widen them, or leave it "
                "out of inputs."
            )
        if self.start.call:
            runs = TrackedRuns(Call(**self.start.call), self.site(0))
            self.method = Method(lambda site: runs)
            self.least_call = LEAST_CALL
        elif prepare and self.free.any():
            self.method = self.estimator._method(self)
            self.check_rows_alone(n_rows - sum(len(block.rows) for block in self.blocks()))

    def prepared(self, **start: Any) -> Problem:
        """The same problem with its `method`, and with any changes to its `Start`."""
        changed = replace(self.start, **start)
        return Problem(self.estimator, self.points, self.seed, start=changed, report=self.report)

    def _take_objective(self) -> None:
        estimator = self.estimator
        self.objective = Objective(estimator.objective, self.strategy, type(estimator)._refit)
        if self.objective.is_function:
            # Pseudo-values need runs along the axes, which are all kept while a row is at work.
            self.is_auto = self.keeps_results = False

    def _check_max_step(self) -> None:
        site, most = self.site(0, with_gaps=True), self.sizes["max_step"][self.free]
        size = site.x if self.is_direct else np.fmax.reduce(np.abs(self.x[:, self.free]))
        faults = {
            "max_step={0:g} is lost to rounding when added to {1} = {2:g}. Raise it, or leave it "
            "None.": most < LEAST_ULPS * np.spacing(size),
            "max_step={0:g} leaves {1}, a whole number, no room to move. Raise it to {3} or "
            "more.": site.is_whole & (most < self.strategy.derivative),
            "min_step={4:g} is above max_step={0:g} for {1}. Lower the one, or raise the "
            "other.": site.least_step > most,
        }
        for message, is_faulty in faults.items():
            if is_faulty[i := is_faulty.argmax()]:
                order, least = self.strategy.derivative, site.least_step[i]
                raise ValueError(message.format(most[i], site.names[i], size[i], order, least))

    def free_part(self, name: str) -> Array | None:
        """A setting that has a number for each input, for the free inputs."""
        return self.sizes[name][self.free] if name in self.sizes else None

    def site(self, row: int, *, with_gaps: bool = False) -> Domain:
        """A row's free inputs, without those that it lacks unless `with_gaps`."""
        free = self.free if with_gaps else self.free & ~self._missing(row)
        sizes = {name: self.sizes[name][free] for name in self.sizes.keys() - {"d"}}
        if self.is_direct:
            zero = np.zeros(1)
            return Domain(zero, zero, zero + np.inf, ["delta"], False, start=self.start, **sizes)
        return Domain(
            self.x[row, free],
            self.box.low[free],
            self.box.high[free],
            list(map(str, compress(self.points.names, free))),
            self.crn,
            x_scale=None if self.x_scale is None else self.x_scale[free],
            integrality=self.integrality[free] if self.integrality[free].any() else None,
            start=self.start if free.all() else self.start.of_inputs(free),
            **sizes,
        )

    def _missing(self, row: int) -> Array:
        return np.zeros(1, bool) if self.is_direct else np.isnan(self.x[row])

    def caller(self, args: tuple[Any, ...] = ()) -> Caller:
        estimator, points = self.estimator, self.points
        oracle, vectorized, call_with = estimator.oracle, estimator.vectorized, estimator.call_with
        if hasattr(oracle, "fit") and not callable(oracle):
            oracle, vectorized = Response(oracle), True
            call_with = "pandas" if points.is_labelled else "array"
        return Caller(
            oracle,
            points,
            vectorized=vectorized,
            call_with=call_with,
            crn=self.crn,
            takes_delta=self.is_direct,
            integrality=self.integrality,
            args=args,
        )

    def run(
        self, random_state: RandomStateLike = None, args: tuple[Any, ...] = (), **options: Any
    ) -> Run:
        """Seeded by `random_state`, or else by the estimator's. `options` are of `RunOptions`."""
        estimator, caller = self.estimator, self.caller(args)
        random_state = estimator.random_state if random_state is None else random_state
        self.seed = draw_seed(random_state)
        how = estimator.n_jobs, self.timeout, estimator.checkpoint, estimator.progress
        return Run(self, caller, RunOptions(*how, isinstance(random_state, Integral), **options))

    # What follows is the interface that `BasePlan` describes.

    def procedure(self, row: int) -> Procedure[Any, Any]:
        site = self.site(row)
        procedure: Any = self.method.procedure(site) if len(site.x) else AllFixed()
        # A loop's tracker learns from all the outputs.
        if self.objective and not self.start.call:
            return self.objective.procedure(procedure, site)
        return procedure

    def blocks(self) -> Sequence[Block]:
        if not self.objective:
            return self.method.blocks
        # With neither a d nor a pilot that met noise, the blocks settle exact rows alone.
        is_fixed = "d" in self.sizes or np.any(self.start.noise) or np.any(self.start.grain)
        return self.objective.blocks(self.method.blocks, are_exact=not is_fixed)

    def embedding(self, row: int | Array) -> Embedding | None:
        if self.is_direct:
            return Beside(self.x[row])
        is_plain = not (self.is_bounded or self._has_gaps or self.integrality.any())
        return None if is_plain else InsideBox(self.x[row], self.box, self.integrality)

    def stream_keys(self, rows: int | Array) -> Array:
        x, keys = self.x[rows], self.points.keys
        if self._has_gaps:
            x = np.where(np.isnan(x), np.nan, x)  # a NaN may have any of many bit patterns
        return x if keys is None else np.concatenate([x, keys[rows, None]], axis=-1)

    def streams(self, row: int) -> Streams:
        return Streams(self.seed, self.stream_keys(row))

    def has_gap(self, row: int) -> bool:
        keys = self.points.keys
        return bool(np.isnan(self.x[row]).any() or (keys is not None and keys[row] < 0))

    def header(self) -> Header:
        return headers.header_of(self)

    @classmethod
    def from_header(cls, header: Header) -> Self:
        estimator, start = read_estimator(header), headers.read_start(header)
        return cls(estimator, headers.read_points(header), int(header["seed"]), start=start)

    def continuing(self, header: Header) -> Self:
        """It starts as the file's run did, and keeps any defaults of the file's release."""
        if header["kind"] != self.kind or len(header["x"][0]) != self.points.size:
            return self
        estimator, points = headers.as_released(self, header)
        start = headers.read_start(header)
        return type(self)(estimator, points, self.seed, start=start, report=self.report)

    def check_rows_alone(self, n_rows: int) -> None:
        remedy = f"{_IN_PARTS} Along the axes, pilot_rows or a numeric d allows more."
        check_limit(n_rows, _MOST_ROWS_ALONE, "rows", remedy)
        check_limit(n_rows * self.points.size, _MOST_INPUTS_ALONE, "rows times inputs", remedy)

    def check_outputs(self, outputs: Outputs) -> None:
        (n_rows, p), k = self.x.shape, outputs.width
        at_a_point = k * (1 if self.is_direct else p * (p + 1) // 2 if self.is_hessian else p)
        n_alone = n_rows - sum(len(block.rows) for block in self.blocks())
        n_values = k * min(self.budget, ROUND_FLOATS // max(p, 8))
        n_kept = self.budget * (p + k) * bool(self.objective and self.objective.is_function)
        for count, most, what, other_remedy in [
            (n_kept, _MOST_KEPT, "numbers kept for an objective", ", or lower the budget"),
            (at_a_point, _MOST_AT_A_POINT, "derivatives at one point", ""),
            (n_alone * at_a_point, _MOST_ALONE, "derivatives", ", or pass fewer rows"),
            (n_values, MOST_HELD_FLOATS, "values in one round", ", or lower the budget"),
            (n_rows * at_a_point, _MOST_DERIVATIVES, "derivatives", ", or pass fewer rows"),
        ]:
            remedy = f"The oracle returned {k:,} outputs: return fewer{other_remedy}."
            check_limit(count, most, what, remedy, OracleOutputError)
        if self.objective:
            self.objective.read(outputs)

    def finish(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> Any:
        """The estimate, with at most one warning of each kind."""
        self.warn_of_failures(conclusions)
        estimate = self.assemble(conclusions, outputs)
        answers: Any = estimate._answers
        # A row in a block counts once, and only the first few of those are spelt out.
        failures = {_failures_message(one) for one in conclusions if one.n_skipped}
        said = [
            (row, text)
            for row, one in answers.alone.items()
            for text in dict.fromkeys(one.doubts)
            if text not in failures
        ]
        n_more = len(said) - _MOST_WARNINGS
        for rows, stacked in answers.blocks:
            n_more += len(places := doubted_rows(stacked))
            said += [(rows[i], " ".join(doubts_at(stacked, i))) for i in places[:_MOST_WARNINGS]]
        said = sorted(said, key=lambda pair: pair[0])[:_MOST_WARNINGS]
        lines = [f"Row {row}: {text}" if self.points.many else text for row, text in said]
        if lines:
            more = f"\n({n_more:,} more like these.)" if n_more > 0 else ""
            self.report("\n".join(lines) + more, BiasModelWarning)
        return estimate

    def warn_of_failures(self, conclusions: Sequence[Conclusion]) -> None:
        if any(row.n_skipped for row in conclusions):
            self.report(_failures_message(*conclusions), FailedRunsWarning)
        if n_undefined := sum(row.result is None for row in conclusions):
            self.report(
                f"The oracle gave no value at {n_undefined:,} rows that have a gap, so all "
                "their slopes are NaN. Fill in the gaps, or have the oracle do so.",
                FailedRunsWarning,
            )

    def assemble(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> Estimate:
        """The estimate for all inputs: 0 for those that are fixed, and NaN for those missing."""
        points, symmetric = self.points, self.is_hessian
        is_alone, blocks, alone = np.ones(len(self.x), bool), [], {}
        for one in conclusions:
            if isinstance(one, BlockConclusion):
                is_alone[one.rows] = False
                blocks.append(
                    (one.rows, with_fixed_inputs(one.result, self.free, symmetric=symmetric))
                )
        width = 1 if self.objective else outputs.width
        singles = (one for one in conclusions if not isinstance(one, BlockConclusion))
        for row, one in zip(np.flatnonzero(is_alone).tolist(), singles):
            missing = self._missing(row)
            free = self.free & ~missing
            answer = one.result or unknown(width, free.sum(), symmetric=symmetric)
            if one.n_skipped:  # the diagnostics keep this warning too
                answer = replace(answer, doubts=[*answer.doubts, _failures_message(one)])
            if not free.all():
                answer = with_fixed_inputs(answer, free, symmetric=symmetric)
                answer = blanked(answer, missing, symmetric=symmetric)
            alone[row] = answer
        answers = RowAnswers(blocks, alone)
        if self.objective:
            answers = self.objective.of_rows(answers, are_raw=bool(self.start.call))
            outputs = NUMBER
        layout = Layout(
            rows=_axis(points.index, len(self.x)) if points.many else None,
            outputs=outputs,
            inputs=None if points.scalar or self.is_direct else _axis(points.columns, points.size),
            labelled=points.is_labelled or outputs.labelled,
            symmetric=symmetric,
            form=points.form,
            points=points if points.many else None,
        )
        return Estimate(
            answers,
            layout,
            self.x if self.strategy.derivative == 1 and not self.is_direct else None,
            sum(row.n_evaluations for row in conclusions),
            sum(row.n_failed for row in conclusions),
            _refit=type(self.estimator)._refit,
        )


def read_estimator(header: Header) -> Any:
    """A file's estimator, without an oracle."""
    return headers.read_estimator(header, Parameters)


def _failures_message(*rows: Conclusion) -> str:
    n_skipped, n_evaluations = (
        sum(row.n_skipped for row in rows),
        sum(row.n_evaluations for row in rows),
    )
    return (
        f"{n_skipped} of {n_evaluations} evaluations failed, and their runs were left out. If "
        "failures are tied to the outcome (long runs timing out, say), they bias the estimate."
    )


def _axis(labels: pd.Index | None, size: int) -> pd.Index:
    return pd.RangeIndex(size) if labels is None else labels
