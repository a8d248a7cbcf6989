"""One input's effect at every row of a table, as dots around the average of each group."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skbv.effects.result import MarginalEffects
from skbv.inputs.columns import kind_of
from skbv.plots import _canvas as canvas
from skbv.plots._entries import interval, margins, matching, quantity
from skbv.plots._rankings import averages_title
from skbv.results.estimate import Estimate
from skbv.results.grouping import read_column, read_groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 5_000  # More would only hide each other.
_MOST_BARS = 100  # rows whose own intervals are drawn
_MOST_GROUPS = 10  # the colours of matplotlib's cycle


def plot_effects(
    result: MarginalEffects | Estimate,
    entry: Any = None,
    *,
    against: Any = None,
    by: Any = None,
    weights: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw one input's effect at each row as a dot, and its average as a line within a band.

    Past 5,000 rows, the dots are a sample; the average is always of all rows. Up to 100 rows of an
    `~skbv.Estimate` have their own intervals drawn.

    Parameters
    ----------
    result : MarginalEffects or Estimate
        From `skbv.marginal_effects`, or a gradient at rows of points.
    entry : label, optional
        The input; by default the first. Where it has several effects, a column of
        ``result.by_row``, or for a gradient ``(output, input)``.
    against : label, array or Series, optional
        What runs along the horizontal axis, in the forms of `by`. By default, the input itself.
    by, weights : optional
        As for `~skbv.Estimate.average`. Each of up to 10 groups has its own colour and average.
        Marginal effects keep the groups and weights with which they were made.
    level : float, default=0.95
        Of the intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if isinstance(result, Estimate):
        return _plot_gradient(result, entry, against, by, weights, level, ax)
    if not isinstance(result, MarginalEffects):
        raise TypeError(f"result must be an Estimate or effects; got {type(result).__name__}.")
    if by is not None or weights is not None:
        raise ValueError("These effects are averaged already. Give marginal_effects the groups.")
    by_row, X = result.by_row, result._table
    position = matching(by_row.columns, entry, "entry").argmax()
    entry = by_row.columns[position]
    if against is None:
        against = next(label for label in X.columns if X.name(label) == entry[0])
    dots = pd.DataFrame({"value": by_row.iloc[:, position], "group": result._row_groups})
    along = read_column("against", against, X.index, X)
    # The table of averages runs over the groups just before the outputs.
    places = np.moveaxis(np.arange(result._values.size).reshape(result._values.shape), -2, -1)
    averages = result.to_frame(level).iloc[places.reshape(by_row.shape[1], -1)[position]]
    ax = _draw(ax, along, dots, averages, result._groups, averages_title(result, level))
    canvas.describe(ax, y=canvas.text(entry))
    return ax


def _plot_gradient(
    result: Estimate, entry: Any, against: Any, by: Any, weights: Any, level: float, ax: Axes | None
) -> Axes:
    """Do as `plot_effects` does, for a gradient at rows."""
    choices, points = result.average().to_frame().index, result._layout.points
    rows: Any = result._layout.rows
    position = matching(choices, entry, "entry").argmax()
    own = slice(position, None, len(choices))  # its place among the entries of each row or group
    if against is not None:
        along = read_column("against", against, rows, points)
    elif points is None or result._layout.inputs is None:
        along = pd.Series(range(len(rows)), name="row")
    else:
        i = position % points.size
        along = points.to_frame().iloc[:, points.positions[i]].rename(points.names[i])
    groups, labels = read_groups(by, rows, points)
    dots = pd.DataFrame({"value": np.ravel(result)[own], "group": groups})
    if len(dots) <= _MOST_BARS:
        dots["margin"] = margins(result.to_frame(level)).to_numpy()[own]
    averages = result.average(by, weights).to_frame(level).iloc[own]
    title = f"average, with numerical error ({interval(result, level)})"
    ax = _draw(ax, along, dots, averages, labels, title)
    canvas.describe(ax, y=f"{quantity(result)}: {canvas.text(choices[position])}")
    return ax


def _draw(
    ax: Axes | None,
    along: pd.Series,
    dots: pd.DataFrame,
    averages: pd.DataFrame,
    labels: pd.Index | None,
    title: str,
) -> Axes:
    """Draw the `dots` against `along`, and a line for each of the groups' `averages`.

    `dots` has each row's ``value`` and ``group``, and perhaps its ``margin``.
    """
    if len(averages) > _MOST_GROUPS:
        raise ValueError(
            f"by makes {len(averages):,} groups, and {_MOST_GROUPS} can be told apart. Merge some, "
            "as with pandas.cut, or pass that column as against."
        )
    if kind_of(along) not in ("number", "time", "date"):
        along = along.map(canvas.text, na_action="ignore")
    dots = dots.assign(x=along.to_numpy()).dropna(subset=["x", "value"])
    if len(dots) > _MOST_DOTS:
        dots = dots.sample(_MOST_DOTS, random_state=0)
    ax, lines = canvas.axes(ax), []
    names = ["all rows"] if labels is None else canvas.texts(labels)
    for group, (name, mean) in enumerate(zip(names, averages.itertuples())):
        own, colour = dots[dots["group"] == group], f"C{group}"
        x, y, bars = own["x"], own["value"], own.get("margin")
        ax.errorbar(x, y, bars, fmt="o", color=colour, markersize=3, elinewidth=0.8, alpha=0.5)
        lines.append(ax.axhline(mean.value, color=colour, label=f"{name}: {mean.value:.3g}"))
        if np.isfinite(mean.high):
            ax.axhspan(mean.low, mean.high, color=colour, alpha=0.2, linewidth=0)
    ax.axhline(0, **canvas.ink())
    above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
    canvas.legend(ax, lines, title=title, ncols=3, columnspacing=1, handlelength=1, **above)
    canvas.describe(ax, x="" if along.name is None else canvas.text(along.name))
    return ax
