"""A fitted simulator beside its data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skbv.optimize.fit import Fit
from skbv.plots import _canvas as canvas
from skbv.plots._trajectory import date_ticks, positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 300  # more error bars would merge into a blot
_MOST_IN_LEGEND = 10


def plot_fit(fit: Fit, output: Any = None, *, times: Any = None, ax: Axes | None = None) -> Axes:
    """The observations, ± 2 `sigma` if that was given, and the simulator's means at the fit.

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
    ax, x = canvas.axes(ax), positions(observed.index, times)
    is_named = isinstance(x, list)  # so that there is nothing between two of them
    look: dict[str, Any] = {"marker": "x", "linestyle": ""} if is_named else {}
    handles: list[Any] = []
    for column, name in zip(columns, canvas.texts(columns)):
        suffix, seen = f" {name}" * (observed.shape[1] > 1), observed[column].notna().to_numpy()
        at = np.asarray(x)[seen]
        order = np.arange(len(at)) if is_named else np.argsort(at)
        means = fitted[column].to_numpy()[seen]
        (line,) = ax.plot(at[order], means[order], label=f"fitted{suffix}", zorder=3, **look)
        bars = None if sigma is None else 2 * sigma[column][seen]
        dots: dict[str, Any] = {"fmt": ".", "color": line.get_color(), "alpha": 0.6}
        ax.errorbar(at, observed[column][seen], bars, label=f"observed{suffix}", **dots)
        handles.append(line)
    if isinstance(x, pd.DatetimeIndex):
        date_ticks(ax)
    title = getattr(observed.index if times is None else times, "name", None)
    ax.set_xlabel(canvas.texts([title or ""])[0], usetex=False)
    if 2 * len(handles) <= _MOST_IN_LEGEND:
        canvas.legend(ax, handles)
    return ax


def _table(values: Any) -> pd.DataFrame:
    """A column for each series."""
    if isinstance(values, Mapping):
        parts = pd.concat({key: _table(part) for key, part in values.items()}, axis=1)
        return parts.droplevel(-1, axis=1) if parts.shape[1] == len(values) else parts
    if isinstance(values, pd.Series | pd.DataFrame):
        return pd.DataFrame(values)
    return pd.DataFrame(np.reshape(values, (len(np.atleast_1d(values)), -1)))
