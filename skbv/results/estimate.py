"""What every estimator returns."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from skbv._checks import check_level
from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import BiasModelWarning, OracleOutputError
from skbv.inputs.outputs import read_one
from skbv.results import chain_rule
from skbv.results.average import Pool, average
from skbv.results.display import as_html, as_text
from skbv.results.grouping import read_groups, read_weights
from skbv.results.inference import Inference
from skbv.results.intervals import half_width
from skbv.results.layout import Layout
from skbv.results.rows import RowAnswers

_MOST_LINES = 40  # in a printed table
_TREND = "A trend is the slope across the steps of a staircase, as from a tree model or rounding."
_AVERAGE = (
    "This leaves out the sampling error of the rows and of any fit: it is no test of an effect.\n"
    "For a fitted model, skbv.marginal_effects(model, X, y) gives intervals that include those."
)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A gradient, and how far to trust it. Estimators make these; you never need to.

    A scalar ``x`` gives scalars, p inputs give shape ``(p,)``, outputs of shape ``s`` give
    ``(*s, p)``, and m rows add a leading axis. With labels, these are a Series or a DataFrame,
    whose index stacks all axes but the last; ``np.asarray(result)`` keeps the axes apart.

    Attributes
    ----------
    n_evaluations : int
        Oracle evaluations spent, over all rows, failed ones included.
    n_failed : int
        Evaluations that raised, or returned NaN or inf in any output.

    Examples
    --------
    >>> import skbv
    >>> result = skbv.gradient(lambda x: x["a"] * x["b"], {"a": 2, "b": 3}, call_with="pandas")
    >>> result.value.round(6).to_dict()
    {'a': 3.0, 'b': 2.0}
    """

    _answers: Sequence[Inference]
    _layout: Layout
    _x: Array | None  # None unless the values are first derivatives
    n_evaluations: int
    n_failed: int
    _refit: chain_rule.Refit | None = field(default=None, kw_only=True)

    @property
    def value(self) -> Any:
        """The estimate."""
        return self._layout.present(self._stack("value"))

    @property
    def stderr(self) -> Any:
        """The standard error from sampling noise alone."""
        return self._layout.present(self._stack("stderr"))

    @property
    def bias(self) -> Any:
        """The estimated bias of `value`; NaN where the design cannot see it."""
        return self._layout.present(self._stack("bias"))

    @property
    def total_stderr(self) -> Any:
        """The standard error of ``value - bias``: the noise, and what is unknown of the bias."""
        return self._layout.present(self._stack("total_stderr"))

    @property
    def covers_bias(self) -> bool:
        """Whether every interval allows for bias. If not, those with a NaN `bias` cover noise."""
        return not (np.isnan(self._stack("bias")) & ~np.isnan(self._stack("value"))).any()

    @property
    def covariance(self) -> Any:
        """The noise's covariance between inputs: a ``(p, p)`` for each row and output."""
        return self._layout.present_pairs(self._stack("covariance"))

    @property
    def step(self) -> Any:
        """Each input's step: the widest, or for `AdaptiveFD` the one that weighs most."""
        return self._layout.by_input().present(self._stack("step"))

    @property
    def d(self) -> Any:
        """Each input's ``d``, given or chosen, to pass as ``d=``. None for `AdaptiveFD`."""
        d = self._stack("d")
        return None if d is None else self._layout.by_input().present(d)

    @property
    def output(self) -> Estimate:
        """An `Estimate` of the oracle's mean at ``x`` itself, from the same evaluations."""
        layout = replace(self._layout, inputs=None, symmetric=False, scalar_name="mean")
        answers = self._rows.map(lambda _, part: _level_of(part))
        return Estimate(answers, layout, None, self.n_evaluations, self.n_failed)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """What was learned about the simulator, as a table with the index of `to_frame`.

        ``noise`` is the standard deviation of one evaluation, and ``grain`` that of any roughness
        which repeats exactly, as rounding does. ``scale`` is the length over which the mean bends.
        ``fits`` says whether the data fit the model behind the interval, ``trend`` whether the
        slope is the trend of a staircase, and ``warning`` keeps what any warning said. What the
        design cannot show is missing.
        """
        rows = self._rows.map(lambda _, part: replace(part, diagnostics=_diagnostics_of(part)))
        first, *others = (part.diagnostics for _, part in rows.parts)
        shared = [name for name in first if all(name in other for other in others)]
        table = self._tidy({name: rows.gather(partial(_column, name)) for name in shared})
        return table.astype({"fits": "boolean", "trend": bool})

    @property
    def params(self) -> dict[str, Any]:
        """What ``d="auto"`` chose, to pass back as arguments and so pay for the pilot only once.

        They are ``d``, ``n0``, ``q2`` and, for `TwoDecayWeightedFD`, ``K``. Of several rows they
        are the first's. It is empty for `AdaptiveFD`.
        """
        first = self._answers[0]
        if first.d is None:
            return {}
        d = replace(self._layout, rows=None).by_input().present(first.d[None])
        return {"d": d} | first.chosen

    @property
    def risk_ratio(self) -> Any:
        """The paper's worst-case ratio for the schedule that ran. None for `AdaptiveFD`.

        It compares with a baseline that has the same ``d`` and ``n0``, where the bias law holds.
        `BaselineFD` with ``d="auto"`` finds a step of its own, so this is no gain over that: for
        such a comparison, use `compare`.
        """
        ratio = self._stack("risk_ratio")
        return None if ratio is None else self._layout.present(ratio)

    def confidence_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """``(low, high)`` around `value`, allowing for noise, for `bias`, and for few runs.

        No interval can cover for every function. This one assumes that the function is about as
        smooth below the steps that were tried as it is among them.

        Parameters
        ----------
        level : float, default=0.95
            The chance that an interval holds the truth, for each entry on its own.

        Returns
        -------
        low, high
            Each in the form of `value`.
        """
        low, high = self._interval(level)
        return self._layout.present(low), self._layout.present(high)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A tidy table, with a row for each entry of `value`.

        Parameters
        ----------
        level : float, default=0.95
            Of the interval from ``low`` to ``high``.

        Returns
        -------
        DataFrame
            ``value``, ``stderr``, ``bias``, ``low``, ``high`` and ``step``, by row, output and
            input.
        """
        value, (low, high) = self._stack("value"), self._interval(level)
        columns = {
            "value": value,
            "stderr": self._stack("stderr"),
            "bias": self._stack("bias"),
            "low": low,
            "high": high,
            "step": np.broadcast_to(self._entry_steps()[:, None], value.shape),
        }
        return self._tidy(columns)

    def average(self, by: Any = None, weights: Any = None) -> Estimate:
        """The mean over the rows.

        Its interval is of numerical error alone: the oracle's noise, which averages away, and the
        bias, which does not. For one that covers the sampling error of the rows and of a fitted
        model, use `marginal_effects`. Missing entries are left out.

        Parameters
        ----------
        by : label, array, Series, or a list of them, optional
            Average each group of rows: by a column of ``X``, a level of its index, or a value for
            each row. Rows that lack the value are a group too.
        weights : label, array or Series, optional
            A weight for each row, 0 or above.

        Returns
        -------
        Estimate
            Like that at one point, or with a row for each group.

        Examples
        --------
        >>> import pandas as pd
        >>> import skbv
        >>> shops = pd.DataFrame({"price": [1.0, 2.0, 6.0], "town": ["a", "a", "b"]})
        >>> result = skbv.gradient(lambda x: x["price"] ** 2, shops, call_with="pandas")
        >>> result.average(by="town").value["price"].round(3).to_dict()
        {'a': 3.0, 'b': 12.0}
        """
        layout = self._layout
        if layout.rows is None:
            raise ValueError("average needs rows of points, and this estimate is at one point.")
        groups, labels = read_groups(by, layout.rows, layout.points)
        weights = read_weights(weights, layout.rows, layout.points)
        stacked, x = average(self._rows, groups, weights, layout.points), self._x
        n_groups = len(stacked.value)
        if x is not None:
            x = Pool(x, groups, weights, n_groups).mean(x)
        kind = Elasticities if isinstance(self, Elasticities) else Estimate
        layout = replace(layout, rows=labels, points=None, is_average=True)
        answers = RowAnswers([(np.arange(n_groups), stacked)], {})
        return kind(answers, layout, x, self.n_evaluations, self.n_failed)

    def compose(self, func: Callable[[Any], Any]) -> Estimate:
        """The gradient of a function of the outputs' means, such as their ratio.

        Averaging each evaluation's own ratio is biased; this is not. It runs no simulation, and the
        interval allows for the covariance between outputs and for the uncertainty of their means.

        Parameters
        ----------
        func : callable
            Takes the means in the form that the oracle returns, with a Series for a dict of
            numbers. Returns whatever an oracle may: one statistic or several. It must be continuous
            near the means and have no noise. It may have kinks, as ``np.interp`` and ``max`` do.

        Returns
        -------
        Estimate
            Its `output` is the statistic itself.

        Warns
        -----
        BiasModelWarning
            If a denominator may be zero, or `func` is otherwise undefined within the uncertainty
            of the means. That statistic's intervals are then infinite. Also if one seems to have
            a kink or a jump that the noise hid in the outputs.

        Examples
        --------
        >>> import skbv
        >>> def shop(price, rng):
        ...     visits = rng.poisson(100)
        ...     return {"visits": visits, "sales": rng.binomial(visits, 1 / (1 + price))}
        >>> result = skbv.gradient(shop, 1.0, budget=4000, bounds=(0, None), random_state=0)
        >>> conversion = result.compose(lambda y: y["sales"] / y["visits"])
        >>> round(float(conversion.output), 1), -0.3 < float(conversion) < -0.2
        (0.5, True)
        """
        if self._x is None:
            raise ValueError("compose needs a gradient, and this estimate is not one.")
        if not callable(func):
            raise TypeError(f"func must be a function of the output means; got func={func!r}.")
        means = self._layout.outputs
        try:
            with np.errstate(all="ignore"):
                statistics = read_one(func(means.present(self._answers[0].level)))[1]
        except OracleOutputError as error:
            raise ValueError(str(error).replace("The oracle", "func")) from None
        except ZeroDivisionError as error:
            raise ValueError(
                "func divides by a mean that is 0. Compose another statistic."
            ) from error

        def function(level: Array) -> Array:
            try:
                return statistics.align(*read_one(func(means.present(level))))
            except (ArithmeticError, ValueError):  # outside its domain, as math.log is at -1
                return np.full(statistics.width, np.nan)

        answers = [chain_rule.compose(answer, function, self._refit) for answer in self._answers]
        new = {text for answer in answers for text in answer.doubts}
        new -= {text for answer in self._answers for text in answer.doubts} - {chain_rule.UNSTABLE}
        if new:
            warn("\n".join(sorted(new)), BiasModelWarning)
        labelled = self._layout.labelled or statistics.labelled
        layout = replace(self._layout, outputs=statistics, labelled=labelled)
        return replace(self, _answers=answers, _layout=layout)

    def elasticities(self) -> Estimate:
        """``gradient * x / f(x)``: the percent change in the output for 1% in each input.

        ``f(x)`` is `output`, and its uncertainty enters the errors by the delta method.

        Returns
        -------
        Estimate
            With NaN for an output whose mean cannot be told from 0.
        """
        if (x := self._x) is None:
            raise ValueError("Elasticities need a gradient, and this estimate is not one.")
        answers = self._rows.map(lambda rows, part: chain_rule.elasticities(part, x[rows]))
        return Elasticities(answers, self._layout, None, self.n_evaluations, self.n_failed)

    def quotients(self) -> pd.DataFrame:
        """The evidence: the mean quotient at each step, its stderr, and the fitted bias curve.

        Returns
        -------
        DataFrame
            ``step``, ``n_runs``, ``quotient``, ``stderr`` and ``fitted``. The index is that of
            `to_frame`, with each entry repeated for each of its steps.
        """
        tables, entries = [], []
        is_blank = np.isnan(self._stack("value"))
        m, k, p = is_blank.shape
        shown = itertools.product(range(m), range(k), self._layout.unfold(np.arange(p)))
        for entry, (row, output, column) in enumerate(shown):
            # Rows that share a block have a curve even for an input that they lack.
            if not is_blank[row, :, column].all() and (curve := self._answers[row].curves[column]):
                own = (curve.n_runs, curve.quotients, curve.stderr, curve.fitted)
                table = np.column_stack([curve.steps, *(part[:, output] for part in own)])
                tables.append(table[np.argsort(curve.steps)])
                entries += [entry] * len(table)
        return pd.DataFrame(
            np.concatenate([np.empty((0, 5)), *tables]),
            index=self._layout.tidy_index()[np.array(entries, dtype=int)],
            columns=["step", "n_runs", "quotient", "stderr", "fitted"],
        ).astype({"n_runs": int})

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._layout.as_array(self._stack("value")), dtype=dtype)

    def __float__(self) -> float:
        values = self._stack("value")
        if values.size != 1:
            raise TypeError(f"This estimate holds {values.size} numbers; use its value attribute.")
        return float(values.item())

    def __repr__(self) -> str:
        return as_text(self._caption(), self._display(), self._notes(), _MOST_LINES)

    def _repr_html_(self) -> str:
        return as_html(self._caption(), self._display(), self._notes(), _MOST_LINES)

    def _display(self) -> pd.DataFrame:
        shown, rows = self, self._layout.rows
        if rows is not None and len(rows) > 2 * _MOST_LINES:  # Intervals for all would be slow.
            ends = np.r_[:_MOST_LINES, -_MOST_LINES:0]
            answers = [self._answers[row] for row in ends]
            shown = replace(self, _answers=answers, _layout=replace(self._layout, rows=rows[ends]))
        table = shown.to_frame()[["value", "stderr", "low", "high"]]
        if self._layout.is_average:
            table = table[["value"]].assign(**{"numerical error": table["high"] - table["value"]})
        if self._stack("is_trend").any():
            table["trend"] = shown.diagnostics["trend"].to_numpy()
        return table.rename_axis([None]) if table.index.nlevels == 1 else table

    def _caption(self) -> str:
        failed = f" ({self.n_failed:,} failed)" if self.n_failed else ""
        covers = "noise and bias" if self.covers_bias else "noise only, not bias"
        # A seed fixed inside the oracle looks noise-free too.
        if self.covers_bias and np.isinf(self._stack("dof")).all():
            covers = "rounding and bias, since no noise was seen"
        claim = "the numerical error covers" if self._layout.is_average else "95% intervals cover"
        kind = type(self).__name__
        return f"{kind} from {self.n_evaluations:,} evaluations{failed}; {claim} {covers}"

    def _notes(self) -> list[str]:
        return [_TREND] * bool(self._stack("is_trend").any()) + [_AVERAGE] * self._layout.is_average

    @property
    def _rows(self) -> RowAnswers:
        return RowAnswers.of(self._answers)

    def _stack(self, field: str) -> Array:
        return self._rows.gather(attrgetter(field))

    def _tidy(self, columns: dict[str, Array]) -> pd.DataFrame:
        table = {name: self._layout.unfold(values).ravel() for name, values in columns.items()}
        return pd.DataFrame(table, index=self._layout.tidy_index())

    def _entry_steps(self) -> Array:
        """A mixed derivative has two steps, and shows their geometric mean."""
        steps = self._stack("step")
        if not self._layout.symmetric:
            return steps
        first, second = np.triu_indices(steps.shape[1])
        return np.sqrt(steps[:, first]) * np.sqrt(steps[:, second])

    def _interval(self, level: float) -> tuple[Array, Array]:
        bias, stderr, dof = map(self._stack, ("bias", "total_stderr", "dof"))
        width = half_width(bias, stderr, dof, check_level(level))
        return self._stack("value") - width, self._stack("value") + width


class Elasticities(Estimate):
    """Slopes in the logarithms, which `input_uncertainty` takes with relative variances."""


def _level_of(answer: Inference) -> Inference:
    """The mean at x, as if it were the slope in one input."""
    stderr = answer.level_stderr[..., None]
    bias = np.zeros_like(stderr) if answer.level_bias is None else answer.level_bias[..., None]
    return replace(
        answer,
        value=answer.level[..., None],
        stderr=answer.level_noise[..., None],
        bias=bias,
        total_stderr=stderr,
        dof=np.fmin.reduce(answer.dof, axis=-1, keepdims=True, initial=np.inf),
        step=np.full((*stderr.shape[:-2], 1), np.nan),
        curves=[None],
        correlation=None,
        d=None,
        risk_ratio=None,
        diagnostics={},
        bias_doubt=None,
    )


def _column(name: str, answer: Inference) -> Array:
    return answer.diagnostics[name]


def _diagnostics_of(answer: Inference) -> dict[str, Array]:
    blank = np.full(answer.value.shape, np.nan)
    columns = dict.fromkeys(("noise", "grain", "scale", "fits"), blank) | dict(answer.diagnostics)
    columns["trend"] = answer.is_trend
    said = np.array(columns.pop("warning", np.full(blank.shape, "")), dtype=object)
    if answer.doubts and (general := " ".join(answer.general_doubts)):
        said = np.where(said == "", general, said + " " + general)
    return columns | {"warning": said}
