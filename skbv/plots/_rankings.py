"""Plots with one line for each entry: dots with their intervals, and the tornado's bars."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skbv._checks import check_count
from skbv.effects.result import MarginalEffects
from skbv.plots import _canvas as canvas
from skbv.plots._entries import entries, gaps, interval, margins, matching, parts, quantity
from skbv.results.estimate import Elasticities, Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DOTS: dict[str, Any] = {"fmt": "o", "capsize": 3}


def plot_sensitivities(result: Estimate, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw each entry with its interval. Values of unlike sizes get a logarithmic scale.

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
    return _lines(ax, table, f"{quantity(result)}, with {interval(result, level)}")


def plot_forest(result: MarginalEffects, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw each average effect with its interval. Effects of unlike sizes get a logarithmic scale.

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
    table = result._indexed(level)
    value, margin = table["value"], margins(table)
    table = table.assign(
        margin=margin,
        firm=value.where(abs(value) > margin),
        gap=np.where(np.isinf(table["high"]), "no bounds: too few rows or refits", ""),
    )
    return _lines(ax, table, averages_title(result, level))


def averages_title(result: MarginalEffects, level: float) -> str:
    """Return what is drawn of marginal effects, which have no intervals without refits."""
    return (
        f"average effect, with {100 * level:g}% interval" if result.n_refits else "average effect"
    )


def plot_tornado(
    result: Estimate,
    output: Any = None,
    *,
    top: int | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw elasticities as bars, from the largest down. Those that noise could explain are pale.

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
    table = table[matching(table.index, output, "output")]
    if output is not None and table.index.nlevels > (depth := len(parts(output))):
        table = table.droplevel(list(range(depth)))  # The title names the output.
    if table["value"].isna().all():
        reasons = "; ".join(gaps(table["gap"]))
        raise ValueError(f"There are no elasticities to draw ({reasons}). Use plot_sensitivities.")
    table = table.sort_values("value", key=np.abs, ascending=False, kind="stable")
    if top is not None:
        table = table.head(check_count("top", top))

    label = f"% change in the output for 1% in the input\n{interval(result, level)}"
    ax, value = _lines(ax, table, label, fmt="none", **canvas.ink(1)), table["value"]
    colours = [
        ("C1" if x < 0 else "C0", 1 if is_clear else 0.35)
        for x, is_clear in zip(value, table["is_clear"])
    ]
    ax.use_sticky_edges = False
    ax.barh(range(len(table)), value, 0.7, color=colours)
    canvas.describe(ax, title=output)
    return ax


def _lines(ax: Axes | None, table: pd.DataFrame, label: str, **look: Any) -> Axes:
    """Draw each row of a table like that of `entries` as a dot and an interval, from the top down.

    A row that lacks either says why. `label` goes below, and any `look` replaces that of dots.
    """
    names = canvas.texts(table.index)
    n, letters = len(names), canvas.width_of(names)
    ax = canvas.axes(ax, width=max(letters + 30, 2.6 * letters), height=1.6 * n + 6)
    ax.errorbar(table["value"], range(n), xerr=table["margin"], **look or _DOTS)
    ax.axvline(0, **canvas.ink())
    width, height = canvas.size_of(ax)
    canvas.label_ticks(ax.yaxis, names, height, depth=width / 2)
    ax.set_ylim(n - 0.5, -0.5)
    across = ax.get_yaxis_transform()
    unbounded = np.flatnonzero(np.isinf(table["high"]))
    ax.hlines(unbounded, 0, 1, linestyle=":", transform=across, **canvas.ink())
    for row, name in zip(ax.get_yticks(), ax.get_yticklabels()):
        if gap := table["gap"].iloc[row]:
            font = {"size": name.get_fontsize(), "style": "italic", "usetex": False}
            ax.text(0.01, row, gap, font, transform=across, va="bottom", clip_on=True)
    canvas.describe(ax, x=label)
    if scale := canvas.symmetric_log(table["firm"]):
        ax.set_xscale("symlog", **scale)
        ax.autoscale(axis="x")
    canvas.fewer_ticks(ax.xaxis)
    return ax
