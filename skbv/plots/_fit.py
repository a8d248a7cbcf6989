"""A fitted simulator's means beside the observations that it was fitted to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skbv.optimize.fit import Fit
from skbv.plots import _canvas as canvas
from skbv.plots._trajectory import time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 300  # More error bars would merge into a blot.
_MOST_IN_LEGEND = 5  # series, each of which has two entries


def plot_fit(fit: Fit, output: Any = None, *, times: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the observations, ± 2 `sigma` if that was given, and the simulator's fitted means.

    Parameters
    ----------
    fit : Fit
        As `skbv.least_squares` returns it.
    output : label, optional
        Which column of a table, or entry of a dict of arrays, to show. By default all of them.
    times : array-like, optional
        Positions on the horizontal axis. By default the observations' own labels.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(fit, Fit) or "fitted" not in fit:
        raise ValueError("plot_fit needs a result of skbv.least_squares that has run a round.")
    observed, fitted = _table(fit.observed), _table(fit.fitted)
    sigma = None if fit.sigma is None or len(observed) > _MOST_BARS else _table(fit.sigma)
    if output is not None and output not in observed:
        raise ValueError(f"output must be one of {observed.columns.tolist()}; got {output!r}.")
    columns = observed.columns if output is None else observed[[output]].columns
    ax = canvas.axes(ax)
    x, title = time_axis(ax, observed.index, times)
    are_names = x.dtype.kind == "O"  # Then there is nothing between two of them to draw.
    order = np.arange(len(x)) if are_names else x.argsort()
    for column, name in zip(columns, canvas.texts(columns)):
        suffix = f" {name}" if observed.shape[1] > 1 else ""
        rows = order[observed[column].notna().iloc[order]]
        at, means, data = x[rows], fitted[column].iloc[rows], observed[column].iloc[rows]
        (line,) = ax.plot(at, means, "x" if are_names else "-", label=f"fitted{suffix}", zorder=3)
        bars = None if sigma is None else 2 * sigma[column].iloc[rows]
        label = f"observed{suffix}"
        ax.errorbar(at, data, bars, fmt=".", color=line.get_color(), alpha=0.6, label=label)
    canvas.describe(ax, x=title)
    if len(columns) <= _MOST_IN_LEGEND:
        canvas.legend(ax, [])
    return ax


def _table(values: Any) -> pd.DataFrame:
    """Return values in the form of an oracle's output as a table, with a column for each series."""
    if isinstance(values, Mapping):
        parts = pd.concat({key: _table(part) for key, part in values.items()}, axis=1)
        return parts.droplevel(-1, axis=1) if parts.shape[1] == len(values) else parts
    if isinstance(values, pd.Series | pd.DataFrame):
        return pd.DataFrame(values)
    return pd.DataFrame(np.reshape(values, (len(np.atleast_1d(values)), -1)))
