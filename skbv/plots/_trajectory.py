"""Sensitivities along time, or along any other axis of the output."""

from __future__ import annotations

from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.inputs.labels import product
from skbv.plots import _canvas as canvas
from skbv.plots._entries import entries, gaps, interval, matching, quantity, tuples
from skbv.results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLOURS = 7  # more bands cannot be told apart, and matplotlib's eighth colour is grey
_LEGEND_INSIDE = 45  # the most letters, in all labels, of a legend that covers little


def plot_trajectory(
    result: Estimate,
    output: Any = None,
    *,
    inputs: Any = None,
    times: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each input's sensitivity along a trajectory, with a band for its interval.

    The trajectory runs along the first axis of what the oracle returns, or of each entry if it
    returns a dict of arrays; if it returns one number, along the rows of ``X``. Of many lines, the
    largest are coloured and the rest are grey. The bands hold at each time on its own.

    Parameters
    ----------
    result : Estimate
        A gradient, its `~skbv.Estimate.elasticities`, or its `~skbv.Estimate.output`.
    output : label, optional
        Which of several trajectories to show, such as one species. By default all of them.
    inputs : label or list of labels, optional
        By default all of them.
    times : array-like, optional
        Positions on the horizontal axis. By default the trajectory's own labels.
    level : float, default=0.95
        Of the bands.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    table, along = entries(result, level), _time_axis(result)
    axes = result._layout.tidy_axes()
    # `cells` has a row for each line, with the place in the table of each of its times.
    cells = np.arange(len(table)).reshape(list(map(len, axes)))
    time = axes.pop(along)
    chosen, labels = _choose(tuples(product(axes)) if axes else [()], output, inputs)
    cells = np.moveaxis(cells, along, -1).reshape(-1, len(time))[chosen]
    values, low, high, is_clear, must_show, reasons = (
        table[name].to_numpy()[cells]
        for name in ("value", "low", "high", "is_clear", "must_show", "gap")
    )

    names = canvas.texts(labels)
    peaks = np.fmax.reduce(np.abs(values), axis=1, initial=0)
    clear_peaks = np.where(is_clear, np.abs(values), 0).max(axis=1)
    coloured = np.sort(np.lexsort([-peaks, -clear_peaks])[:_MOST_COLOURS])
    is_crowded = sum(len(names[i]) for i in coloured) > _LEGEND_INSIDE or len(names) > 5
    ax = canvas.axes(ax, width=42 + is_crowded * (canvas.width_of(names) + 5))
    x, handles = positions(time, times), []
    for i in coloured:
        (line,) = ax.plot(x, values[i], label=names[i])
        ax.fill_between(x, low[i], high[i], color=line.get_color(), alpha=0.2, linewidth=0)
        handles.append(line)
    if len(others := np.delete(values, coloured, axis=0)):
        handles.append(ax.plot(x, others.T, **canvas.guide(alpha=0.2))[0])
        handles[-1].set_label(f"{len(others)} smaller")
    if result._layout.inputs is not None or result._x is not None:
        ax.axhline(0, **canvas.guide())
    if linear := canvas.linear_range(clear_peaks[coloured] * must_show[coloured].any(axis=1)):
        ax.set_yscale("symlog", linthresh=linear)
    if isinstance(x, pd.DatetimeIndex):
        date_ticks(ax)
    time_name = getattr(result._layout.axes[along] if times is None else times, "name", None)
    ax.set_xlabel("\n".join([*canvas.texts([time_name or ""]), *gaps(reasons)]), usetex=False)
    ax.set_ylabel(f"{quantity(result)}, with {interval(result, level)}", usetex=False)
    if output is not None:
        ax.set_title(canvas.texts([output])[0], usetex=False)
    if any(names):
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if is_crowded else {}
        canvas.legend(ax, handles, **beside)
    return ax


def _time_axis(result: Estimate) -> int:
    """Among the result's axes: the output's first that is no dict's keys, or else the first."""
    layout = result._layout
    if not layout.outputs.axes and layout.rows is None:
        raise ValueError(
            "This estimate has no trajectory: the oracle returns one number, at one point. Return "
            "an array, Series or DataFrame by time, or use plot_sensitivities."
        )
    for position, axis in enumerate(layout.outputs.axes):
        if not axis.is_keys:
            return len(layout.row_axes) + position
    return 0


def _choose(
    labels: list[tuple[Any, ...]], output: Any, inputs: Any
) -> tuple[Array, list[tuple[Any, ...]]]:
    """The lines to draw, and their labels less the output, which is the title."""
    chosen, depth = matching(labels, () if output is None else output, "output")
    if inputs is not None:
        wanted = inputs if pd.api.types.is_list_like(inputs) else [inputs]
        ends = [label[-1:] for label in labels]
        chosen &= np.any([matching(ends, name, "inputs")[0] for name in wanted], axis=0)
    return chosen, [label[depth:] for label in compress(labels, chosen)]


def positions(time: pd.Index, times: Any) -> Any:
    """What runs along the horizontal axis: numbers, dates, or else a list of texts."""
    if times is not None and len(times) != len(time):
        raise ValueError(f"times has {len(times)} entries, but the trajectory has {len(time)}.")
    time = time if times is None else pd.Index(times)
    if isinstance(time, pd.PeriodIndex):
        return time.to_timestamp()
    return time if time.dtype.kind in "iufM" else canvas.texts(time)


def date_ticks(ax: Axes) -> None:
    from matplotlib.dates import ConciseDateFormatter

    ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
