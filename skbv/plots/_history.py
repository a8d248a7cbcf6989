"""The course of an optimization."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult

from skbv.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CONSTRAINTS = 5  # more lines could not be told apart


def plot_history(result: OptimizeResult, *, ax: Axes | None = None) -> Axes:
    """The objective at each iterate of a search, and at its end, ± 2 standard errors.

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
    history, ax = result.history, canvas.axes(ax)
    name = "cost" if "cost" in result else "fun"
    nfev, values, errors = history["nfev"], history[name], history[f"{name}_stderr"]
    _line_with_band(ax, nfev, values, errors, marker=".", label="iterates")
    if name == "fun":
        look: dict[str, Any] = {"fmt": "D", "capsize": 4, "label": "result, from fresh runs"}
        ax.errorbar(result.nfev, result.fun, 2 * result.fun_stderr, **look)
    ax.set(xlabel="evaluations", ylabel="objective" if name == "fun" else name, xscale="log")
    table = result.get("constraints", pd.DataFrame(columns=["lb", "ub"]))
    inequalities = table[table["lb"] < table["ub"]]
    canvas.legend(ax, _constraints(ax.twinx(), history, inequalities) if len(inequalities) else [])
    return ax


def _constraints(ax: Any, history: pd.DataFrame, table: pd.DataFrame) -> list[Any]:
    shown = table.iloc[
        np.argsort(table["price"].to_numpy() == 0, kind="stable")[:_MOST_CONSTRAINTS]
    ]
    lines, labels = [], canvas.texts(shown.index)
    for i, (name, row) in enumerate(shown.iterrows()):
        values, errors = history[f"constraint {name}"], history.get(f"constraint {name} stderr", 0)
        if len(table) > 1:
            room = np.minimum(values - row["lb"], row["ub"] - values)
            size = room.abs().max() or 1
            values, errors = room / size, errors / size
        look = {"color": f"C{i + 2}", "linestyle": "--", "label": labels[i]}
        lines.append(_line_with_band(ax, history["nfev"], values, errors, **look))
    limits = np.zeros(1) if len(table) > 1 else table[["lb", "ub"]].to_numpy(float)
    for limit in limits[np.isfinite(limits)]:
        ax.axhline(limit, **canvas.guide(alpha=0.8))
    title = (
        "room to the limit, over its largest" if len(table) > 1 else f"{labels[0]}, and its limit"
    )
    ax.set_ylabel(title, usetex=False)
    return lines


def _line_with_band(ax: Axes, x: Any, values: Any, errors: Any, **look: Any) -> Any:
    (line,) = ax.plot(x, values, **look)
    ends = values - 2 * errors, values + 2 * errors
    ax.fill_between(x, *ends, color=line.get_color(), alpha=0.2, linewidth=0)
    return line
