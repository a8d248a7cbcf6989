"""Sensitivities along time, or along any other axis of the output."""

from __future__ import annotations

from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.inputs.labels import product
from skbv.plots import _canvas as canvas
from skbv.plots._entries import entries, gaps, interval, matching, parts, quantity
from skbv.results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLOURS = 7  # More bands cannot be told apart, and matplotlib's eighth colour is grey.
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
    """Draw each input's sensitivity along a trajectory, with a band for its interval.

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
    table, along = entries(result, level), _along(result)
    axes = result._layout.axes
    places = np.arange(len(table)).reshape(list(map(len, axes)))
    time = axes.pop(along)
    chosen, names = _choose(product(axes) if axes else [()], output, inputs)
    # This has a row for each line, with the place in the table of each of its times.
    places = np.moveaxis(places, along, -1).reshape(-1, len(time))[chosen]
    values, margins, is_clear, firm, reasons = (
        table[name].to_numpy()[places] for name in ("value", "margin", "is_clear", "firm", "gap")
    )
    sizes = np.abs([values, values * is_clear, firm])
    peaks, clear_peaks, firm_peaks = np.fmax.reduce(sizes, axis=2, initial=0)
    # Lines are ranked by their largest value that noise cannot explain, and then by their largest.
    coloured = np.sort(np.lexsort([-peaks, -clear_peaks])[:_MOST_COLOURS])

    is_crowded = sum(map(len, names)) > _LEGEND_INSIDE or len(names) > 5
    ax = canvas.axes(ax, width=47 + canvas.width_of(names) if is_crowded else 0)
    x, name = time_axis(ax, time, times)
    lines = [canvas.line_with_band(ax, x, values[i], margins[i], label=names[i]) for i in coloured]
    if len(others := np.delete(values, coloured, axis=0)):
        grey, *_ = ax.plot(x, others.T, zorder=1, **canvas.ink(0.2))
        grey.set_label(f"{len(others)} smaller")
        lines.append(grey)
    if result._layout.inputs is not None or result._x is not None:  # A mean need not be near 0.
        ax.axhline(0, **canvas.ink())
    if scale := canvas.symmetric_log(firm_peaks[coloured]):
        ax.set_yscale("symlog", linthresh=scale["linthresh"])
    what = f"{quantity(result)}, with {interval(result, level)}"
    canvas.describe(ax, x="\n".join([name, *gaps(reasons.flat)]), y=what, title=output)
    if any(names):
        outside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if is_crowded else {}
        canvas.legend(ax, lines, **outside)
    return ax


def time_axis(ax: Axes, labels: pd.Index, times: Any) -> tuple[pd.Index, str]:
    """Return the numbers, dates or texts along the horizontal axis, and that axis's name.

    They are the user's `times`, or else the trajectory's own `labels`. Dates get concise ticks.
    """
    from matplotlib.dates import ConciseDateFormatter

    time = labels if times is None else pd.Index(times)
    if len(time) != len(labels):
        raise ValueError(f"times has {len(time)} entries, but the trajectory has {len(labels)}.")
    if isinstance(time, pd.PeriodIndex):
        time = time.to_timestamp()
    if isinstance(time, pd.DatetimeIndex):
        ax.xaxis.update_units(time)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    positions = time if time.dtype.kind in "iufM" else pd.Index(canvas.texts(time))
    return positions, canvas.text(time.name or "")


def _along(result: Estimate) -> int:
    """Return the position of time among the result's axes.

    It is the output's first axis that is not the keys of a dict, or else the very first axis.
    """
    layout = result._layout
    if not layout.outputs.axes and layout.rows is None:
        raise ValueError(
            "This estimate has no trajectory: the oracle returns one number, at one point. Return "
            "an array, Series or DataFrame by time, or use plot_sensitivities."
        )
    for position, axis in enumerate(layout.outputs.axes, len(layout.row_axes)):
        if not axis.is_keys:
            return position
    return 0


def _choose(labels: Any, output: Any, inputs: Any) -> tuple[Array, list[str]]:
    """Return a mask of the lines to draw, and their names less the output, which is the title."""
    chosen = matching(labels, output, "output")
    if inputs is not None:
        wanted = inputs if pd.api.types.is_list_like(inputs) else [inputs]
        ends = [parts(label)[-1] for label in labels if parts(label)]
        chosen &= np.any([matching(ends, name, "inputs") for name in wanted], axis=0)
    depth = 0 if output is None else len(parts(output))
    return chosen, canvas.texts([parts(label)[depth:] for label in compress(labels, chosen)])
