"""One entry at every row, beside its average: the marginal effects of a model."""

from __future__ import annotations

import reprlib
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skbv.plots import _canvas as canvas
from skbv.plots._entries import interval, quantity
from skbv.results.estimate import Estimate
from skbv.results.grouping import read_column, read_groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 5_000  # more only hide each other
_MOST_BARS = 100
_MOST_GROUPS = 10  # the colours of matplotlib's cycle


def plot_effects(
    result: Estimate,
    entry: Any = None,
    *,
    against: Any = None,
    by: Any = None,
    weights: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """One input's slope at each row as a dot, and its average as a line within its interval.

    Up to 100 rows have their own intervals drawn. Past 5,000, the dots are a sample; the average
    is always of all rows.

    Parameters
    ----------
    result : Estimate
        With rows.
    entry : label, optional
        The input, or ``(output, input)``; by default the first.
    against : label, array or Series, optional
        What runs along the horizontal axis, in the forms of `by`. By default, the input itself.
    by, weights : optional
        As for `~skbv.Estimate.average`. Each of up to 10 groups has its own colour and average.
    level : float, default=0.95
        Of the intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(result, Estimate):
        raise TypeError(f"result must be an Estimate; got {type(result).__name__}.")
    layout, choices = result._layout, list(result.average().to_frame().index)
    assert layout.rows is not None  # or it would have no average
    entry = choices[0] if entry is None else entry
    if entry not in choices:
        raise ValueError(f"Nothing to draw for {entry=}; use one of {reprlib.repr(choices)}.")
    own = slice(position := choices.index(entry), None, len(choices))
    groups, labels = read_groups(by, layout.rows, layout.points)
    if labels is not None and len(labels) > _MOST_GROUPS:
        raise ValueError(
            f"by makes {len(labels):,} groups, and {_MOST_GROUPS} can be told apart. Merge some, "
            "as with pandas.cut, or pass that column as against."
        )
    averages = result.average(by, weights).to_frame(level).iloc[own]
    along, slopes = _horizontal(result, position, against), np.ravel(result)[own]
    is_drawn = np.isfinite(slopes) & along.notna().to_numpy()
    is_drawn &= np.random.default_rng(0).random(len(slopes)) * is_drawn.sum() < _MOST_DOTS
    margins = None
    if len(slopes) <= _MOST_BARS:
        margins = result.to_frame(level)["high"].replace(np.inf, np.nan).to_numpy()[own] - slopes

    ax, lines = canvas.axes(ax), []
    names = ["all rows"] if labels is None else canvas.texts(labels)
    for group, (name, mean) in enumerate(zip(names, averages.itertuples())):
        rows, colour = is_drawn & (groups == group), f"C{group}"
        look: dict[str, Any] = {"fmt": "o", "markersize": 3, "elinewidth": 0.8, "alpha": 0.5}
        bars = None if margins is None else margins[rows]
        ax.errorbar(along[rows].to_numpy(), slopes[rows], bars, color=colour, **look)
        lines.append(ax.axhline(mean.value, color=colour, label=f"{name}: {mean.value:.3g}"))
        if np.isfinite(mean.high):
            ax.axhspan(mean.low, mean.high, color=colour, alpha=0.2, linewidth=0)
    ax.axhline(0, **canvas.guide())
    above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
    title = f"average, with {interval(result, level)}"
    canvas.legend(ax, lines, title=title, ncols=3, columnspacing=1, handlelength=1, **above)
    ax.set_xlabel("" if along.name is None else canvas.texts([along.name])[0], usetex=False)
    ax.set_ylabel(f"{quantity(result)}: {canvas.texts([entry])[0]}", usetex=False)
    return ax


def _horizontal(result: Estimate, position: int, against: Any) -> pd.Series:
    """Without an input to go by, the rows' own order."""
    layout, points = result._layout, result._layout.points
    assert layout.rows is not None
    if against is not None:
        column = read_column("against", against, layout.rows, points)
        is_ordered = pd.api.types.is_numeric_dtype(column) or column.dtype.kind == "M"
        return column if is_ordered else column.astype(str).where(column.notna())
    if points is None or layout.inputs is None:
        return pd.Series(range(len(layout.rows)), name="row")
    at = position % points.size
    if points.holds("time", "date")[at]:
        return pd.to_datetime(points.to_frame().iloc[:, points.positions[at]])
    return pd.Series(points.values[:, at], name=points.names[at])
