"""The course of a search: its objective and its constraints, against the evaluations spent."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult

from skbv.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CONSTRAINTS = 5  # More lines could not be told apart.


def plot_history(result: OptimizeResult, *, ax: Axes | None = None) -> Axes:
    """Draw the objective at each iterate of a search, and at its end, ± 2 standard errors.

    Constraints have the right-hand axis. One is shown in its own units, with its limits. Several
    are shown by their room to the nearest limit: at most five, those with a price first.

    Parameters
    ----------
    result : scipy.optimize.OptimizeResult
        As `skbv.minimize` or `skbv.least_squares` returns it.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not hasattr(result, "history"):
        raise TypeError(
            f"plot_history takes the result of minimize or least_squares; got a "
            f"{type(result).__name__}. For an Estimate, use plot_forest."
        )
    history, ax = result.history, canvas.axes(ax)
    name = "cost" if "cost" in result else "fun"
    values, margins = history[name], 2 * history[f"{name}_stderr"]
    canvas.line_with_band(ax, history["nfev"], values, margins, marker=".", label="iterates")
    ax.set(xlabel="evaluations", ylabel=name, xscale="log")
    if name == "fun":
        label = "result, from fresh runs"
        ax.errorbar(result.nfev, result.fun, 2 * result.fun_stderr, fmt="D", capsize=4, label=label)
        ax.set_ylabel("objective")
    table = result.get("constraints", pd.DataFrame(columns=["lb", "ub"])).query("lb < ub")
    canvas.legend(ax, _constraints(ax.twinx(), history, table) if len(table) else [])
    return ax


def _constraints(ax: Any, history: pd.DataFrame, table: pd.DataFrame) -> list[Any]:
    """Draw the inequalities in a result's `table` of constraints, and return their lines."""
    table = table.sort_values("price", key=lambda price: price == 0, kind="stable")
    lines, is_alone = [], len(table) == 1
    for i, (name, row) in enumerate(table.head(_MOST_CONSTRAINTS).iterrows()):
        values, errors = history[f"constraint {name}"], history.get(f"constraint {name} stderr", 0)
        label = canvas.text(name)
        limits, title = [row["lb"], row["ub"]], f"{label}, and its limit"
        if not is_alone:
            room = np.minimum(values - row["lb"], row["ub"] - values)
            size = abs(room).max() or 1
            values, errors = room / size, errors / size
            limits, title = [0], "room to the limit, over its largest"
        look = {"color": f"C{i + 2}", "linestyle": "--", "label": label}
        lines.append(canvas.line_with_band(ax, history["nfev"], values, 2 * errors, **look))
    for limit in filter(np.isfinite, limits):
        ax.axhline(limit, **canvas.ink(0.8))
    canvas.describe(ax, y=title)
    return lines
