"""An estimator's settings, checked against the points at which a gradient is wanted.

A `Problem` stands between an estimator and the loop in `skbv.study.run`, which evaluates the user's
simulator (the *oracle*). It checks every setting before anything is evaluated, and afterwards
assembles the labelled `Estimate` and gives its warnings. Its terms are these:

- A *row* is one of the points, that is, a row of the user's X. There are p inputs and k outputs.
- A *procedure* chooses one row's evaluations, round by round, and infers the slopes from them. It
  sees only the *free* inputs: those that equal bounds do not fix, and that are not NaN in that row.
  The result has the slope 0 for a fixed input, and NaN for a missing one.
- A *site* is a row's free inputs with their bounds and limits on the steps, as a `Domain`.
- A *block* is a set of rows whose first rounds are computed together in arrays, for speed. A row
  that is in no block, or that its block leaves unfinished, is handled *alone*.
- Under the strategy `Direct`, ``oracle(x, delta)`` returns a biased estimate itself. Then x never
  moves, and the procedure sees delta as its only input.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import compress
from numbers import Integral
from operator import itemgetter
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
from skbv.results.integer_inputs import with_ends
from skbv.results.layout import Layout
from skbv.results.rows import RowAnswers, doubted_rows, doubts_at
from skbv.stats.limits import LEAST_ULPS
from skbv.strategies import Central, Direct, Hessian, Strategy, get_strategy
from skbv.study.embedding import Beside, Embedding, InsideBox
from skbv.study.plan import BasePlan, Block, BlockConclusion, Conclusion, Header
from skbv.study.protocol import Procedure
from skbv.study.run import Run, RunOptions

# These limits keep a call within 4 GB of memory. A call that exceeds one is refused at once, and
# not when the memory runs out.
_MOST_INPUTS = 20_000
_MOST_HESSIAN_INPUTS = 200  # One estimate of a Hessian needs 2p² points of p floats.
_MOST_DERIVATIVES = 10_000_000  # A block's result takes 0.1 to 0.3 kB for each derivative.
_MOST_AT_A_POINT = 400_000  # Fitting one row's model takes 4 kB for each derivative.
_MOST_ROWS_ALONE = 200_000  # The result of a row alone takes about 10 kB,
_MOST_INPUTS_ALONE = 1_000_000  # and 1.5 kB more for each input,
_MOST_DERIVATIVES_ALONE = 4_000_000  # and 0.5 kB for each derivative.
# This many floats take 2 GB. The values of one round may fill it, and the points that await
# evaluation may fill a half, or in a study a quarter.
MOST_HELD_FLOATS = 2**28
# An objective that is a function of the outputs' means keeps all of a row's points and values, and
# copies them often. This limits how many numbers those are.
_MOST_KEPT = 2**25
_IN_PARTS = "Pass the rows in parts; each row's result is the same either way."
_FEWER_INPUTS = "Pass only the inputs whose effect you need, and keep the rest inside the oracle."

_MAX_STEP_IS_LOST = (
    "max_step={max_step:g} is lost to rounding when added to {name} = {x:g}. Raise it, or leave it "
    "None."
)
_MAX_STEP_IS_BELOW_UNIT = (
    "max_step={max_step:g} leaves {name}, a whole number, no room to move. Raise it to {order} or "
    "more."
)
_MIN_STEP_IS_ABOVE_MAX = (
    "min_step={min_step:g} is above max_step={max_step:g} for {name}. Lower the one, or raise the "
    "other."
)
_NO_THIRD_VALUE = (
    "A second derivative needs three values of {name}, and its bounds ({low:g}, {high:g}) hold "
    "two. Widen them, or leave it out of inputs."
)
_FAILURES_MAY_BIAS = (
    "and their runs were left out. If failures are tied to the outcome (long runs timing out, "
    "say), they bias the estimate."
)

_MOST_WARNINGS = 5  # One BiasModelWarning quotes at most this many warnings.
_DELTA = Points(np.zeros((1, 1)), many=False, scalar=True)  # the one input that `Direct` moves


class Method(NamedTuple):
    """The procedures by which an estimator solves a problem."""

    procedure: Callable[[Domain], Procedure[Any, Inference]]  # It makes the procedure for a site.
    blocks: Sequence[Block] = ()  # the rows whose first rounds are made together
    # If there is one row and all its evaluations are fixed in advance, this returns their design
    # for the fast path of `jac`. See `skbv.base.loops.shortcut.Runs`.
    fixed_runs: Callable[[], Any] | None = None


@dataclass(eq=False, repr=False)
class Parameters(BaseEstimator):
    """The parameters that `GradientEstimator` describes, and the methods that subclasses define."""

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
    # This fits the estimator's model afresh to a weighted sum of the outputs, if it can. See
    # `skbv.results.chain_rule.Refit`.
    _refit: ClassVar[Any] = None

    def _method(self, problem: Problem) -> Method:
        """Check this class's own settings against the problem, and return how to solve it."""
        raise TypeError(
            f"{type(self).__name__} is a base class. Use a subclass, such as AdaptiveFD."
        )

    def _sizes(self, points: Points) -> dict[str, Array]:
        """Return, as arrays, this class's own settings that take a number for each input."""
        return {}

    def _most_tracked(self, n_inputs: int) -> float:
        """Return the largest budget for which `warm_start` takes steps from earlier calls.

        With a larger budget, a call does better to search for its own steps.
        """
        return np.inf

    def _from_pilot(self, problem: Problem, answers: Sequence[Inference]) -> tuple[Start, dict]:
        """Pool the `answers` at the few rows that `pilot_rows` had estimated in full.

        Return the `Start` from which every row then chooses its steps, and any parameters of the
        estimator that the pilot has chosen.
        """
        return problem.start, {}


class Problem(BasePlan):
    """Everything that determines an estimate. Building one checks every setting at every row.

    `start` is what other points have shown about the steps. Without `prepare`, the settings of the
    estimator's own class are left unchecked, and `method` is only a placeholder. Warnings are
    passed to the function `report`.

    Attributes
    ----------
    x : ndarray of shape (rows, p)
        The inputs, with NaN where a row lacks one.
    free : ndarray of shape (p,)
        True for the inputs that bounds do not fix. Under `Direct` the one input is delta.
    sizes : dict of ndarray
        Those of the step size ``d``, ``min_step`` and ``max_step`` that the user gave, each with an
        entry for each input.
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
        self._read_settings()
        self._read_inputs()
        self._check_limits()
        self.method = Method(lambda site: AllFixed())
        if self.start.call:  # Under warm_start, earlier calls have chosen this one's evaluations.
            runs = TrackedRuns(Call(**self.start.call), self.site(0))
            self.method, self.least_call = Method(lambda site: runs), LEAST_CALL
        elif prepare and self.free.any():
            self.method = self.estimator._method(self)
            self.check_rows_alone(self._n_rows_alone)

    def prepared(self, **start: Any) -> Problem:
        """Return the same problem with its `method`, and with any changes to its `Start`."""
        changed = replace(self.start, **start)
        return Problem(self.estimator, self.points, self.seed, start=changed, report=self.report)

    def _read_settings(self) -> None:
        """Check and keep the settings that are the same for all inputs."""
        estimator = self.estimator
        self.budget, self.crn = check_budget(estimator.budget), check_flag("crn", estimator.crn)
        # With strategy="auto" the procedure starts with central differences along the axes, and may
        # later move several inputs at once.
        self.is_auto = estimator._may_choose_strategy and str(estimator.strategy).lower() == "auto"
        self.strategy = Central() if self.is_auto else get_strategy(estimator.strategy)
        self.is_direct = isinstance(self.strategy, Direct)
        self.is_hessian = isinstance(self.strategy, Hessian)
        self.objective: Objective | None = None
        if estimator.objective is not None and self.kind == "estimate":
            self.objective = Objective(estimator.objective, self.strategy, type(estimator)._refit)
            if self.objective.is_function:
                # A function of the means is estimated through pseudo-values, which need differences
                # along the axes. A file cannot hold the function, so it does not keep the results
                # either.
                self.is_auto = self.keeps_results = False
        on_failure = check_choice("on_failure", estimator.on_failure, ("raise", "skip"))
        self.skip_failures = on_failure == "skip"
        rounds, timeout = estimator.max_rounds, estimator.timeout
        self.timeout = None if timeout is None else check_positive("timeout", timeout)
        self.max_rounds = None if rounds is None else check_count("max_rounds", rounds)

    def _read_inputs(self) -> None:
        """Check and keep the settings that have a value for each input."""
        estimator, points, p = self.estimator, self.points, self.points.size
        self.x, self.x_scale, self.integrality = points.values, None, np.zeros(p, bool)
        self.box = Box(np.full(p, -np.inf), np.full(p, np.inf))
        hints = estimator.bounds, estimator.x_scale, estimator.integrality, points.kinds
        if any(hint is not None for hint in hints):
            self.x_scale = read_x_scale(estimator.x_scale, points)
            self.integrality = read_integrality(estimator.integrality, points)
            box = read_bounds(estimator.bounds, points)
            self.x, self.box = box.admit(points), whole_bounds(box, self.integrality)
        self.free = np.array([True]) if self.is_direct else self.box.low < self.box.high
        self.is_bounded = not self.is_direct and np.isfinite([self.box.low, self.box.high]).any()
        self._has_gaps = np.isnan(self.x).any()
        moved = _DELTA if self.is_direct else points
        self.sizes = estimator._sizes(moved)
        for name, unset in ("min_step", 0.0), ("max_step", np.inf):
            if (given := getattr(estimator, name)) is not None:
                self.sizes[name] = read_sizes(name, given, moved, unset)

    def _check_limits(self) -> None:
        """Refuse a job that is too large for memory, or an input that has no room to move."""
        p = self.points.size
        check_limit(p, _MOST_INPUTS, "inputs", _FEWER_INPUTS)
        check_limit(p * self.is_hessian, _MOST_HESSIAN_INPUTS, "inputs of a Hessian", _FEWER_INPUTS)
        check_limit(self.x.size, _MOST_DERIVATIVES, "rows times inputs", _IN_PARTS)
        if self.max_rounds:
            n_floats = self.budget * (p + 1) // self.max_rounds
            remedy = "Raise max_rounds, or lower the budget."
            check_limit(n_floats, MOST_HELD_FLOATS // 2, "numbers in one round", remedy)
        if self.kind != "estimate" or not self.free.any():
            return
        site, order = self.site(0, with_gaps=True), self.strategy.derivative
        if order == 1 and site.max_step is None:
            return
        most = self.sizes.get("max_step", np.full(p, np.inf))[self.free]
        size = site.x if self.is_direct else np.fmax.reduce(np.abs(self.x[:, self.free]))
        faults = {
            _MAX_STEP_IS_LOST: most < LEAST_ULPS * np.spacing(size),
            _MAX_STEP_IS_BELOW_UNIT: site.is_whole & (most < order),
            _MIN_STEP_IS_ABOVE_MAX: site.least_step > most,
            _NO_THIRD_VALUE: site.is_whole & (site.high - site.low < order),
        }
        for message, is_faulty in faults.items():
            if is_faulty[i := is_faulty.argmax()]:
                raise ValueError(
                    message.format(
                        name=site.names[i],
                        x=size[i],
                        low=site.low[i],
                        high=site.high[i],
                        min_step=site.least_step[i],
                        max_step=most[i],
                        order=order,
                    )
                )

    @property
    def _n_rows_alone(self) -> int:
        """The number of rows that are in no block."""
        return len(self.x) - sum(len(block.rows) for block in self.blocks())

    def site(self, row: int, *, with_gaps: bool = False) -> Domain:
        """Return a row's free inputs, with their bounds and the limits on their steps.

        With `with_gaps`, inputs that are NaN in this row are included too.
        """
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
        """Return a mask of the inputs that are NaN in the row. The delta of `Direct` never is."""
        return np.zeros(1, bool) if self.is_direct else np.isnan(self.x[row])

    def caller(self, args: tuple[Any, ...] = ()) -> Caller:
        """Return what calls the oracle, or a fitted model's prediction, with these arguments."""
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
        """Return the `Run` that will evaluate this problem, and set `seed` for it.

        The seed comes from `random_state`, or if that is None from the estimator's. `args` are
        further arguments for the oracle, and `options` are fields of `RunOptions`.
        """
        estimator, caller = self.estimator, self.caller(args)
        random_state = estimator.random_state if random_state is None else random_state
        self.seed = draw_seed(random_state)
        how = estimator.n_jobs, self.timeout, estimator.checkpoint, estimator.progress
        return Run(self, caller, RunOptions(*how, isinstance(random_state, Integral), **options))

    # What follows is the interface that `BasePlan` describes.

    def procedure(self, row: int) -> Procedure[Any, Any]:
        site = self.site(row)
        procedure: Any = self.method.procedure(site) if len(site.x) else AllFixed()
        # Under warm_start the next steps are learned from all the outputs. The procedure must then
        # keep them all, and `assemble` applies the objective afterwards.
        if self.objective and not self.start.call:
            return self.objective.procedure(procedure, site)
        return procedure

    def blocks(self) -> Sequence[Block]:
        if not self.objective:
            return self.method.blocks
        # A block cannot apply an objective that is a function of the means, so it is used for one
        # only if it will finish just the rows that have no noise. That is so unless `d` is given,
        # or a pilot has found noise or roughness (`grain`) and fixed the steps for it.
        is_fixed = "d" in self.sizes or np.any(self.start.noise) or np.any(self.start.grain)
        return self.objective.blocks(self.method.blocks, are_exact=not is_fixed)

    def embedding(self, row: int | Array) -> Embedding | None:
        """Return the map from a procedure's points to the oracle's, or None if they are equal."""
        if self.is_direct:
            return Beside(self.x[row])
        is_plain = not (self.is_bounded or self._has_gaps or self.integrality.any())
        return None if is_plain else InsideBox(self.x[row], self.box, self.integrality)

    def streams(self, row: int) -> Streams:
        """Return a row's random streams. They follow from the seed and the row's own values."""
        x, keys = self.x[row], self.points.keys
        if self._has_gaps:
            x = np.where(np.isnan(x), np.nan, x)  # A NaN may have any of many bit patterns.
        return Streams(self.seed, x if keys is None else np.append(x, keys[row]))

    def has_gap(self, row: int) -> bool:
        keys = self.points.keys  # A key below 0 marks a missing value in a passthrough column.
        return bool(np.isnan(self.x[row]).any() or (keys is not None and keys[row] < 0))

    def header(self) -> Header:
        return headers.header_of(self)

    @classmethod
    def from_header(cls, header: Header) -> Self:
        estimator, start = read_estimator(header), headers.read_start(header)
        return cls(estimator, headers.read_points(header), int(header["seed"]), start=start)

    def continuing(self, header: Header) -> Self:
        """Return the problem with which this call resumes from a checkpoint that has this header.

        It takes the file's `Start`, and the defaults of the release that began the file.
        """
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
        """Refuse outputs that are too many for memory, and check any objective against them."""
        (n_rows, p), k = self.x.shape, outputs.width
        at_a_point = k * (1 if self.is_direct else p * (p + 1) // 2 if self.is_hessian else p)
        n_values = k * min(self.budget, ROUND_FLOATS // max(p, 8))
        n_kept = self.budget * (p + k) * bool(self.objective and self.objective.is_function)
        n_alone = self._n_rows_alone * at_a_point
        for count, most, what, other_remedy in [
            (n_kept, _MOST_KEPT, "numbers kept for an objective", ", or lower the budget"),
            (at_a_point, _MOST_AT_A_POINT, "derivatives at one point", ""),
            (n_alone, _MOST_DERIVATIVES_ALONE, "derivatives", ", or pass fewer rows"),
            (n_values, MOST_HELD_FLOATS, "values in one round", ", or lower the budget"),
            (n_rows * at_a_point, _MOST_DERIVATIVES, "derivatives", ", or pass fewer rows"),
        ]:
            remedy = f"The oracle returned {k:,} outputs: return fewer{other_remedy}."
            check_limit(count, most, what, remedy, OracleOutputError)
        if self.objective:
            self.objective.read(outputs)

    def finish(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> Any:
        """Return the estimate, with at most one warning of each kind."""
        self.warn_of_failures(conclusions)
        estimate = self.assemble(conclusions, outputs)
        self._warn_of_bias(estimate._answers)  # type: ignore[arg-type]
        return estimate

    def _warn_of_bias(self, answers: RowAnswers) -> None:
        """Give one `BiasModelWarning` that quotes the first few of the rows' warnings.

        It ends with a count of the rest. Warnings about failed evaluations are left out, since
        `warn_of_failures` gives those.
        """
        texts = [
            (row, text)
            for row, answer in answers.alone.items()
            for text in dict.fromkeys(answer.doubts)
            if not text.endswith(_FAILURES_MAY_BIAS)
        ]
        n_more = len(texts) - _MOST_WARNINGS
        for rows, stacked in answers.blocks:  # A row in a block counts once.
            n_more += len(places := doubted_rows(stacked))
            texts += [(rows[i], " ".join(doubts_at(stacked, i))) for i in places[:_MOST_WARNINGS]]
        first = sorted(texts, key=itemgetter(0))[:_MOST_WARNINGS]
        if lines := [f"Row {row}: {text}" if self.points.many else text for row, text in first]:
            more = f"\n({n_more:,} more like these.)" if n_more > 0 else ""
            self.report("\n".join(lines) + more, BiasModelWarning)

    def warn_of_failures(self, conclusions: Sequence[Conclusion]) -> None:
        """Warn of any runs that were left out, and of any rows that have no value at all."""
        if any(row.n_skipped for row in conclusions):
            self.report(_failures_message(*conclusions), FailedRunsWarning)
        if n_undefined := sum(row.result is None for row in conclusions):
            self.report(
                f"The oracle gave no value at {n_undefined:,} rows that have a gap, so all "
                "their slopes are NaN. Fill in the gaps, or have the oracle do so.",
                FailedRunsWarning,
            )

    def assemble(self, conclusions: Sequence[Conclusion], outputs: Outputs) -> Estimate:
        """Return the labelled estimate, with 0 for fixed inputs and NaN for missing ones."""
        points, symmetric = self.points, self.is_hessian
        is_alone, blocks, singles = np.ones(len(self.x), bool), [], []
        for one in conclusions:
            if isinstance(one, BlockConclusion):
                is_alone[one.rows] = False
                stacked = with_fixed_inputs(one.result, self.free, symmetric=symmetric)
                blocks.append((one.rows, stacked))
            else:
                singles.append(one)
        width, rows = 1 if self.objective else outputs.width, np.flatnonzero(is_alone).tolist()
        alone = {row: self._answer(row, one, width) for row, one in zip(rows, singles)}
        answers = RowAnswers(blocks, alone)
        is_gradient = self.strategy.derivative == 1 and not self.is_direct
        if is_gradient and self.integrality.any():
            is_moved, side = self.integrality & self.free, self.strategy.side
            whole = Domain(self.x, self.box.low, self.box.high, [], self.crn, integrality=is_moved)
            answers = answers.map(
                lambda rows, part: with_ends(part, replace(whole, x=self.x[rows]), side)
            )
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
            self.x if is_gradient else None,
            sum(row.n_evaluations for row in conclusions),
            sum(row.n_failed for row in conclusions),
            _refit=type(self.estimator)._refit,
        )

    def _answer(self, row: int, conclusion: Conclusion, width: int) -> Inference:
        """Return the answer for all the inputs and `width` outputs, at a row handled alone."""
        missing, symmetric = self._missing(row), self.is_hessian
        free = self.free & ~missing
        answer = conclusion.result or unknown(width, free.sum(), symmetric=symmetric)
        if conclusion.n_skipped:  # The diagnostics keep this warning too.
            answer = replace(answer, doubts=[*answer.doubts, _failures_message(conclusion)])
        if free.all():
            return answer
        answer = with_fixed_inputs(answer, free, symmetric=symmetric)
        return blanked(answer, missing, symmetric=symmetric)


def read_estimator(header: Header) -> Any:
    """Return a file's estimator, without an oracle."""
    return headers.read_estimator(header, Parameters)


def _failures_message(*rows: Conclusion) -> str:
    """Return the warning about the runs that these rows have left out."""
    n_skipped = sum(row.n_skipped for row in rows)
    n_evaluations = sum(row.n_evaluations for row in rows)
    return f"{n_skipped} of {n_evaluations} evaluations failed, {_FAILURES_MAY_BIAS}"


def _axis(labels: pd.Index | None, size: int) -> pd.Index:
    """Return the labels, or the positions if there are none."""
    return pd.RangeIndex(size) if labels is None else labels
