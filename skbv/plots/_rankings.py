"""One line for each entry: dots with intervals, and the tornado."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skbv._checks import check_count
from skbv.plots import _canvas as canvas
from skbv.plots._entries import entries, gaps, interval, matching, quantity, tuples
from skbv.results.estimate import Elasticities, Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_sensitivities(result: Estimate, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each entry with its interval. Values of unlike sizes get a logarithmic scale.

    To compare inputs that have different units, use `plot_tornado`; for a matrix, `plot_heatmap`.

    Parameters
    ----------
    result : Estimate
        Of any shape.
    level : float, default=0.95
        Of the intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    table = entries(result, level)
    return forest(ax, table, f"{quantity(result)}, with {interval(result, level)}")


def plot_tornado(
    result: Estimate,
    output: Any = None,
    *,
    top: int | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Elasticities as bars, from the largest down. Those that noise could explain are pale.

    Parameters
    ----------
    result : Estimate
        A gradient, or its `~skbv.Estimate.elasticities`.
    output : label, optional
        The output to show; with rows, the row or ``(row, output)``. By default all of them.
    top : int, optional
        Show only this many.
    level : float, default=0.95
        Of the intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if isinstance(result, Estimate) and not isinstance(result, Elasticities):
        result = result.elasticities()
    table = entries(result, level)
    if output is not None:
        chosen, depth = matching(tuples(table.index), output, "output")
        table = table[chosen]
        if table.index.nlevels > depth:
            table = table.droplevel(list(range(depth)))
    if table["value"].isna().all():
        reasons = "; ".join(gaps(table["gap"]))
        raise ValueError(f"There are no elasticities to draw ({reasons}). Use plot_sensitivities.")
    table = table.sort_values("value", key=np.abs, ascending=False, kind="stable")
    table = table.iloc[: None if top is None else check_count("top", top)]

    ax, rows = _with_rows(ax, table), range(len(table))
    bars = ax.barh(rows, table["value"], 0.7, color=np.where(table["value"] < 0, "C1", "C0"))
    for bar, is_clear in zip(bars, table["is_clear"]):
        bar.set_alpha(1 if is_clear else 0.35)
    ink = {"ecolor": canvas.style("text.color"), "elinewidth": 1}
    ax.errorbar(table["value"], rows, xerr=_margins(table), fmt="none", **ink)
    ax.use_sticky_edges = False
    _finish(ax, table, f"% change in the output for 1% in the input\n{interval(result, level)}")
    if output is not None:
        ax.set_title(canvas.texts([output])[0], usetex=False)
    return ax


def forest(ax: Axes | None, table: pd.DataFrame, label: str) -> Axes:
    """A dot with its interval for each row of a table like that of `entries`."""
    ax = _with_rows(ax, table)
    ax.errorbar(table["value"], range(len(table)), xerr=_margins(table), fmt="o", capsize=3)
    _finish(ax, table, label)
    return ax


def _with_rows(ax: Axes | None, table: pd.DataFrame) -> Axes:
    width = canvas.width_of(canvas.texts(table.index))
    return canvas.axes(ax, width=max(width + 30, 2.6 * width), height=1.6 * len(table) + 6)


def _margins(table: pd.DataFrame) -> pd.Series:
    return (table["high"] - table["value"]).replace(np.inf, np.nan)


def _finish(ax: Axes, table: pd.DataFrame, label: str) -> None:
    ax.axvline(0, **canvas.guide())
    for row in np.flatnonzero(np.isinf(table["high"])).tolist():  # an interval without ends
        ax.axhline(row, linestyle=":", **canvas.guide())
    canvas.label_rows(ax, canvas.texts(table.index))
    size = ax.get_yticklabels()[0].get_fontsize() if len(table) else None
    look: dict[str, Any] = {"fontsize": size, "style": "italic", "usetex": False, "clip_on": True}
    for row in map(int, ax.get_yticks()):  # those whose labels were not thinned out
        if gap := table["gap"].iloc[row]:
            ax.text(0.01, row, gap, transform=ax.get_yaxis_transform(), va="bottom", **look)
    ax.set_xlabel(label, usetex=False)
    if linear := canvas.linear_range(table.loc[table["must_show"], "value"].to_numpy()):
        ax.set_xscale("symlog", linthresh=linear)
        ax.autoscale(axis="x")
        limits = ax.get_xlim()
        ax.set_xticks(canvas.decades(linear, np.abs(limits).max(), most=4))
        ax.set_xlim(limits)
    elif ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=6)
