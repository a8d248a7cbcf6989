"""The marginal effects of a model: one effect at every row, and a forest plot of the averages."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.effects.result import MarginalEffects
from skbv.inputs.columns import kind_of
from skbv.plots import _canvas as canvas
from skbv.plots._entries import interval, matching, quantity, tuples
from skbv.plots._rankings import forest
from skbv.results.estimate import Estimate
from skbv.results.grouping import read_column, read_groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 5_000  # more only hide each other
_MOST_BARS = 100
_MOST_GROUPS = 10  # the colours of matplotlib's cycle


def plot_forest(result: MarginalEffects, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each average effect with its interval. Effects of unlike sizes get a logarithmic scale.

    Parameters
    ----------
    result : MarginalEffects
        As `skbv.marginal_effects` returns it, or a difference between its groups.
    level : float, default=0.95
        Of the intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(result, MarginalEffects):
        raise TypeError(f"result must come from marginal_effects; got {type(result).__name__}.")
    table = result.to_frame(level)
    table = table.set_index(list(table.columns[:-4]))
    table["gap"] = np.where(np.isinf(table["high"]), "no bounds: too few rows or refits", "")
    table["must_show"] = table["value"].abs() > table["high"] - table["value"]
    return forest(ax, table, _averages_title(result, level))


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
    """One input's effect at each row as a dot, and its average as a line within its interval.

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
    by_row = result.by_row
    assert result._rows is not None
    (_, groups, table), k = result._rows, len(result._outputs)
    position = _position(by_row.columns, entry)
    entry = by_row.columns[position]
    if against is None:
        against = next(label for label in table.columns if table.name(label) == entry[0])
    along = read_column("against", against, table.index, table)
    # The table of averages runs over the groups just before the outputs.
    places = np.arange(len(result._values)).reshape(-1, groups.max() + 1, k)
    averages = result.to_frame(level).iloc[places[position // k, :, position % k]]
    effects, title = by_row.iloc[:, position].to_numpy(), _averages_title(result, level)
    ax = _draw(ax, along, effects, None, groups, result._groups, averages, title)
    ax.set_ylabel(canvas.texts([entry])[0], usetex=False)
    return ax


def _plot_gradient(
    result: Estimate, entry: Any, against: Any, by: Any, weights: Any, level: float, ax: Axes | None
) -> Axes:
    choices, points = result.average().to_frame().index, result._layout.points
    rows: Any = result._layout.rows
    position = _position(choices, entry)
    own = slice(position, None, len(choices))
    if against is not None:
        along = read_column("against", against, rows, points)
    elif points is None or result._layout.inputs is None:
        along = pd.Series(range(len(rows)), name="row")
    else:
        i = position % points.size
        along = points.to_frame().iloc[:, points.positions[i]].rename(points.names[i])
    slopes, margins = np.ravel(result)[own], None
    if len(slopes) <= _MOST_BARS:
        margins = result.to_frame(level)["high"].replace(np.inf, np.nan).to_numpy()[own] - slopes
    averages = result.average(by, weights).to_frame(level).iloc[own]
    title = f"average, with numerical error ({interval(result, level)})"
    ax = _draw(ax, along, slopes, margins, *read_groups(by, rows, points), averages, title)
    ax.set_ylabel(f"{quantity(result)}: {canvas.texts(choices)[position]}", usetex=False)
    return ax


def _draw(
    ax: Axes | None,
    along: pd.Series,
    effects: Array,
    margins: Array | None,
    groups: Array,
    labels: pd.Index | None,
    averages: pd.DataFrame,
    title: str,
) -> Axes:
    """`averages` and `labels` have a row for each group, and the others one for each row of X."""
    if len(averages) > _MOST_GROUPS:
        raise ValueError(
            f"by makes {len(averages):,} groups, and {_MOST_GROUPS} can be told apart. Merge some, "
            "as with pandas.cut, or pass that column as against."
        )
    is_drawn = np.isfinite(effects) & along.notna().to_numpy()
    is_drawn &= np.random.default_rng(0).random(len(effects)) * is_drawn.sum() < _MOST_DOTS
    is_ordered = kind_of(along) in ("number", "time", "date")
    x = (along if is_ordered else along.astype(str)).to_numpy()
    ax, lines = canvas.axes(ax), []
    names = ["all rows"] if labels is None else canvas.texts(labels)
    for group, (name, mean) in enumerate(zip(names, averages.itertuples())):
        rows, colour = is_drawn & (groups == group), f"C{group}"
        look: dict[str, Any] = {"fmt": "o", "markersize": 3, "elinewidth": 0.8, "alpha": 0.5}
        bars = None if margins is None else margins[rows]
        ax.errorbar(x[rows], effects[rows], bars, color=colour, **look)
        lines.append(ax.axhline(mean.value, color=colour, label=f"{name}: {mean.value:.3g}"))
        if np.isfinite(mean.high):
            ax.axhspan(mean.low, mean.high, color=colour, alpha=0.2, linewidth=0)
    ax.axhline(0, **canvas.guide())
    above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
    canvas.legend(ax, lines, title=title, ncols=3, columnspacing=1, handlelength=1, **above)
    ax.set_xlabel("" if along.name is None else canvas.texts([along.name])[0], usetex=False)
    return ax


def _position(choices: pd.Index, entry: Any) -> int:
    """Of the first choice that begins with `entry`."""
    return 0 if entry is None else int(matching(tuples(choices), entry, "entry")[0].argmax())


def _averages_title(result: MarginalEffects, level: float) -> str:
    return "average effect" + f", with {100 * level:g}% interval" * bool(result.n_refits)
