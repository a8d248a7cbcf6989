"""`Estimate`, which every estimator returns: a gradient, its errors, and the user's labels.

It holds one `Inference`, with the slopes and errors as plain arrays, for each of the m points at
which the gradient was wanted. Those points are the *rows*. Inside, arrays have the shape
``(m, k, p)`` of rows, outputs and inputs, even where the user has only one of each. A `Layout`
gives them the user's shapes and labels on the way out.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skbv._checks import check_level
from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import BiasModelWarning, OracleOutputError
from skbv.inputs.outputs import Outputs, read_one
from skbv.results import chain_rule
from skbv.results.average import GroupMeans, average, joint_weights, membership
from skbv.results.derivatives import Function
from skbv.results.display import Printable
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
class Estimate(Printable):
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
    _x: Array | None  # (m, p), the points; None unless the values are first derivatives
    n_evaluations: int
    n_failed: int
    # This is the estimator's way to fit a weighted sum of the outputs, for `compose`.
    _refit: chain_rule.Refit | None = field(default=None, kw_only=True)
    _most_lines: ClassVar[int] = _MOST_LINES

    @property
    def value(self) -> Any:
        """The estimate."""
        return self._present("value")

    @property
    def stderr(self) -> Any:
        """The standard error from sampling noise alone."""
        return self._present("stderr")

    @property
    def bias(self) -> Any:
        """The estimated bias of `value`; NaN where the steps that were taken cannot reveal it."""
        return self._present("bias")

    @property
    def total_stderr(self) -> Any:
        """The standard error of ``value - bias``: the noise, and what is unknown of the bias."""
        return self._present("total_stderr")

    @property
    def covers_bias(self) -> bool:
        """Whether every interval allows for bias. One whose `bias` is NaN covers only the noise."""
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
        return self._layout.by_input().present(self._stack("d"))

    @property
    def output(self) -> Estimate:
        """An `Estimate` of the oracle's mean at ``x`` itself, from the same evaluations."""
        layout = replace(self._layout, inputs=None, symmetric=False, scalar_name="mean")
        answers = self._rows.map(lambda _, part: _mean_as_slope(part))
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
        parts = [part.diagnostics for _, part in self._rows.parts]
        shared = [name for name in parts[0] if all(name in part for part in parts)]
        names = ["noise", "grain", "scale", "fits", *shared]
        columns = {name: self._rows.gather(partial(_diagnostic, name)) for name in names}
        # It is added again as the last column, with the general warnings.
        columns.pop("warning", None)
        columns |= {"trend": self._stack("is_trend"), "warning": self._stack("warnings")}
        table = self._layout.tidy(columns)
        return table.astype({"fits": "boolean", "trend": bool})

    @property
    def params(self) -> dict[str, Any]:
        """What ``d="auto"`` chose, to pass back as arguments and so pay for the pilot only once.

        The keys are ``d``, ``n0``, ``q2`` and, for `TwoDecayWeightedFD`, ``K``. With several rows,
        the values are those of the first row. The dict is empty for `AdaptiveFD`.
        """
        first = self._answers[0]
        if first.d is None:
            return {}
        d = replace(self._layout, rows=None).by_input().present(first.d[None])
        return {"d": d} | first.chosen

    @property
    def risk_ratio(self) -> Any:
        """The worst-case mean squared error of the steps and weights used, over the baseline's.

        The baseline has the same ``d`` and ``n0``, and the bias is assumed to follow its power law
        in the step. `BaselineFD` with ``d="auto"`` finds a step of its own, so the ratio is not the
        gain over that estimator: for such a comparison, use `compare`. It is None for `AdaptiveFD`.
        """
        return self._present("risk_ratio")

    def confidence_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return ``(low, high)`` around `value`, allowing for noise, `bias` and few runs.

        No interval can cover for every function. This one assumes that the function is about as
        smooth below the steps that were tried as it is among them.

        Parameters
        ----------
        level : float, default=0.95
            The probability that an interval holds the truth, for each entry on its own.

        Returns
        -------
        low, high
            Each in the form of `value`.
        """
        low, high = self._interval(level)
        return self._layout.present(low), self._layout.present(high)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return a tidy table, with a row for each entry of `value`.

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
        columns = {name: self._stack(name) for name in ("value", "stderr", "bias")}
        low, high = self._interval(level)
        step = self._stack("step")
        if self._layout.symmetric:  # A mixed derivative shows the geometric mean of its two steps.
            first, second = np.triu_indices(step.shape[1])
            step = np.sqrt(step[:, first]) * np.sqrt(step[:, second])
        step = np.broadcast_to(step[:, None], low.shape)
        return self._layout.tidy(columns | {"low": low, "high": high, "step": step})

    def average(self, by: Any = None, weights: Any = None) -> Estimate:
        """Return the mean over the rows.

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
        weights, n_groups = weights / weights.max(), groups.max() + 1
        members = membership(groups, weights, n_groups)
        stacked = average(self._rows, members, joint_weights(groups, weights, layout.points))
        x = None if self._x is None else GroupMeans(members, self._x).value
        kind = Elasticities if isinstance(self, Elasticities) else Estimate
        layout = replace(layout, rows=labels, points=None, is_average=True)
        answers = RowAnswers([(np.arange(n_groups), stacked)], {})
        return kind(answers, layout, x, self.n_evaluations, self.n_failed)

    def compose(self, func: Callable[[Any], Any]) -> Estimate:
        """Return the gradient of a function of the outputs' means, such as their ratio.

        Averaging each evaluation's own ratio is biased; this is not. It runs no simulation, and the
        interval allows for the covariance between outputs and for the uncertainty of their means.
        In an integer or boolean input, the function is differenced between the means at both ends.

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
        function, statistics = _read_func(func, self._layout.outputs, self._answers[0].level)
        answers = [chain_rule.compose(answer, function, self._refit) for answer in self._answers]
        # The estimator has given the outputs' own warnings already. A pole is reported every time.
        new = {text for answer in answers for text in answer.doubts}
        new -= {text for answer in self._answers for text in answer.doubts} - {chain_rule.UNSTABLE}
        if new:
            warn("\n".join(sorted(new)), BiasModelWarning)
        labelled = self._layout.labelled or statistics.labelled
        layout = replace(self._layout, outputs=statistics, labelled=labelled)
        return replace(self, _answers=answers, _layout=layout)

    def elasticities(self) -> Estimate:
        """Return ``gradient * x / f(x)``, the percent change in the output for 1% in each input.

        ``f(x)`` is `output`, and its uncertainty enters the errors by the delta method. For an
        integer or boolean input, ``gradient`` is its difference at a step of 1.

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
        """Return the mean quotient at each step, its stderr, and the fitted bias curve.

        Returns
        -------
        DataFrame
            ``step``, ``n_runs``, ``quotient``, ``stderr`` and ``fitted``. The index is that of
            `to_frame`, with each entry repeated for each of its steps.
        """
        inputs = self._layout.unfold(np.arange(len(self._answers[0].curves)))
        shown = itertools.product(self._answers, range(self._layout.outputs.width), inputs)
        tables, entries = [np.empty((0, 5))], []
        for entry, (answer, output, i) in enumerate(shown):
            # Rows that were estimated together have a curve even for an input whose value is
            # missing.
            if (curve := answer.curves[i]) and not np.isnan(answer.value[:, i]).all():
                own = (curve.n_runs, curve.quotients, curve.stderr, curve.fitted)
                table = np.column_stack([curve.steps, *(part[:, output] for part in own)])
                tables.append(table[np.argsort(curve.steps)])
                entries += [entry] * len(table)
        return pd.DataFrame(
            np.concatenate(tables),
            index=self._layout.tidy_index().take(entries),
            columns=["step", "n_runs", "quotient", "stderr", "fitted"],
        ).astype({"n_runs": int})

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._layout.as_array(self._stack("value")), dtype=dtype)

    def __float__(self) -> float:
        values = self._stack("value")
        if values.size != 1:
            raise TypeError(f"This estimate holds {values.size} numbers; use its value attribute.")
        return float(values.item())

    def _summary(self) -> tuple[str, pd.DataFrame, list[str]]:
        """Return the caption, the table and the notes that are printed."""
        shown, rows, notes = self, self._layout.rows, []
        if rows is not None and len(rows) > 2 * _MOST_LINES:  # Intervals for all would be slow.
            ends = np.r_[:_MOST_LINES, -_MOST_LINES:0]
            answers = [self._answers[row] for row in ends]
            shown = replace(self, _answers=answers, _layout=replace(self._layout, rows=rows[ends]))
        table = shown.to_frame().drop(columns=["bias", "step"])
        if self._layout.is_average:
            table = table[["value"]].assign(**{"numerical error": table["high"] - table["value"]})
            notes = [_AVERAGE]
        if self._stack("is_trend").any():
            table["trend"] = shown.diagnostics["trend"].to_numpy()
            notes = [_TREND, *notes]
        if table.index.nlevels == 1:
            table = table.rename_axis([None])
        return self._caption(), table, notes

    def _caption(self) -> str:
        """Return a line that says what was spent, and which errors the intervals cover."""
        failed = f" ({self.n_failed:,} failed)" if self.n_failed else ""
        if not self.covers_bias:
            covers = "noise only, not bias"
        # An oracle that fixes its own seed also shows no noise, so the caption claims no more than
        # that.
        elif np.isinf(self._stack("dof")).all():
            covers = "rounding and bias, since no noise was seen"
        else:
            covers = "noise and bias"
        claim = "the numerical error covers" if self._layout.is_average else "95% intervals cover"
        kind = type(self).__name__
        return f"{kind} from {self.n_evaluations:,} evaluations{failed}; {claim} {covers}"

    @property
    def _rows(self) -> RowAnswers:
        """The inferences, in the form that can gather an array from all rows at once."""
        return RowAnswers.of(self._answers)

    def _stack(self, name: str) -> Array:
        """Return an attribute of the `Inference` at each row, with a leading axis of rows."""
        return self._rows.gather(name)

    def _present(self, name: str) -> Any:
        """Return a ``(k, p)`` attribute of the `Inference` at each row, in the user's form."""
        return self._layout.present(self._stack(name))

    def _interval(self, level: float) -> tuple[Array, Array]:
        """Return the ``(m, k, p)`` lower and upper ends of the intervals."""
        value, bias, stderr, dof = map(self._stack, ("value", "bias", "total_stderr", "dof"))
        width = half_width(bias, stderr, dof, check_level(level))
        return value - width, value + width


class Elasticities(Estimate):
    """Slopes in the logarithms, which `input_uncertainty` takes with relative variances."""


def _read_func(func: Any, outputs: Outputs, level: Array) -> tuple[Function, Outputs]:
    """Return the user's `func` as a map from k means to r statistics, and the statistics' layout.

    `func` is first called at the ``(k,)`` estimated means `level`, and any error that it raises
    there reaches the user. At other means, an arithmetic error or a ValueError gives NaN.
    """
    if not callable(func):
        raise TypeError(f"func must be a function of the output means; got func={func!r}.")
    try:
        with np.errstate(all="ignore"):
            _, statistics = read_one(func(outputs.present(level)))
    except OracleOutputError as error:
        raise ValueError(str(error).replace("The oracle", "func")) from None
    except ZeroDivisionError as error:
        raise ValueError("func divides by a mean that is 0. Compose another statistic.") from error

    def function(means: Array) -> Array:
        try:
            return statistics.align(*read_one(func(outputs.present(means))))
        except (ArithmeticError, ValueError):  # It is outside its domain, as math.log is at -1.
            return np.full(statistics.width, np.nan)

    return function, statistics


def _mean_as_slope(answer: Inference) -> Inference:
    """Return an inference whose value is the mean at x, as if that were the slope in one input.

    This lets `Estimate.output` reuse all the code for intervals, averages and printing.
    """
    return replace(
        answer,
        value=answer.level[..., None],
        stderr=answer.level_noise[..., None],
        bias=answer.known_level_bias[..., None],
        total_stderr=answer.level_stderr[..., None],
        dof=np.fmin.reduce(answer.dof, axis=-1, keepdims=True, initial=np.inf),
        step=np.full((*answer.level.shape[:-1], 1), np.nan),
        curves=[None],
        correlation=None,
        d=None,
        risk_ratio=None,
        diagnostics={},
        bias_doubt=None,
        span=None,
    )


def _diagnostic(name: str, answer: Inference) -> Array:
    """Return one ``(k, p)`` column of the diagnostics, or NaN if the design cannot show it."""
    return answer.diagnostics.get(name, np.full(answer.value.shape, np.nan))
