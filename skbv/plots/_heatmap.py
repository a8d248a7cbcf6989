"""A Jacobian or Hessian as a grid of colours."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skbv.inputs.labels import product
from skbv.plots import _canvas as canvas
from skbv.plots._entries import entries, gaps, interval, quantity
from skbv.results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 60  # A new figure grows for so many rows or columns, and no further.
_MOST_WIDE_COLUMNS = 12  # Up to this many columns are made wide enough to hold their numbers.
_MOST_NUMBERS = 400  # More would not be read, and are slow to draw.
_LUMA = 0.299, 0.587, 0.114  # how bright red, green and blue look
_CORNERS = [(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)]  # of a cell, from its middle


def plot_heatmap(
    result: Estimate,
    *,
    level: float = 0.95,
    annotate: bool | None = None,
    cmap: Any = "RdBu_r",
    ax: Axes | None = None,
) -> Axes:
    """Draw a Jacobian or Hessian, with the entries that noise could explain hatched.

    Values of unlike sizes get a logarithmic colour scale. To compare across units, pass
    ``result.elasticities()``.

    Parameters
    ----------
    result : Estimate
        Its last axis goes across, and any others are stacked down the side.
    level : float, default=0.95
        An entry is hatched if its interval at this level includes 0.
    annotate : bool, optional
        Whether to write the values in the cells. By default, if they fit and are at most 400.
    cmap : str or matplotlib.colors.Colormap, default="RdBu_r"
        A diverging colour map; 0 is at its middle.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    table = entries(result, level)
    *down, across = result._layout.axes or [table.index]
    rows, columns = canvas.texts(product(down)) if down else [""], canvas.texts(across)
    values = table["value"].to_numpy().reshape(len(rows), -1)
    numbers = []
    if annotate or (annotate is None and values.size <= _MOST_NUMBERS):
        numbers = [f"{value:.3g}".replace("-", "\N{MINUS SIGN}") for value in values.flat]
    # These are widths and heights, in font sizes. A new figure has room for a few numbers in a row.
    cell = np.array([canvas.width_of(numbers) + 1, 1.8])
    pitch = cell if annotate or (numbers and len(columns) <= _MOST_WIDE_COLUMNS) else 1.6
    grid = pitch * np.minimum([len(columns), len(rows)], _MOST_ROWS)
    beside = canvas.width_of(rows) + 12, canvas.width_of(columns) + 8
    ax = canvas.axes(ax, *grid + beside)

    image = ax.imshow(values, cmap, _scale(table), aspect="auto", interpolation="nearest")
    bar = ax.figure.colorbar(image, ax=ax, aspect=30, label=quantity(result))
    canvas.fewer_ticks(bar.ax.yaxis)
    ax.grid(False)
    is_unclear = ~table["is_clear"].to_numpy().reshape(values.shape)
    if is_unclear.any():
        # The column "gap" says why an entry has no value or no interval.
        notes = [f"hatched: the {interval(result, level)} includes 0", *gaps(table["gap"])]
        canvas.describe(ax, x="\n".join(notes))
    _label(ax, rows, columns)
    _hatch(ax, np.argwhere(is_unclear & ~np.isnan(values)))

    room = canvas.size_of(ax) / (len(columns), len(rows))
    size = min(canvas.font_size(), *room / cell)
    if annotate or size >= canvas.SMALLEST_FONT:
        colours = np.where(image.to_rgba(values)[..., :3] @ _LUMA < 0.5, "white", "black")
        for ((row, column), colour), number in zip(np.ndenumerate(colours), numbers):
            if number != "nan":
                font = {"color": colour, "size": size, "usetex": False}
                ax.text(column, row, number, font, ha="center", va="center")
    return ax


def _scale(table: pd.DataFrame) -> Any:
    """Return the colour scale. The clear entries set it, since large noise would wash them out."""
    from matplotlib.colors import Normalize, SymLogNorm

    sizes = table["value"].abs().fillna(0)
    largest = sizes.where(table["is_clear"], 0).max() or sizes.max() or 1.0
    # The column "firm" has the values that are so far from 0 that the colours must show them.
    if scale := canvas.symmetric_log(table["firm"]):
        return SymLogNorm(**scale, vmin=-largest, vmax=largest)
    return Normalize(-largest, largest)


def _hatch(ax: Axes, cells: Any) -> None:
    """Hatch the cells at these ``(n, 2)`` rows and columns."""
    from matplotlib.collections import PolyCollection

    squares = cells[:, None, ::-1] + _CORNERS
    hatching = PolyCollection(squares, hatch="///", facecolor="none", edgecolor="0.65", linewidth=0)
    ax.add_collection(hatching, autolim=False)


def _label(ax: Axes, rows: list[str], columns: list[str]) -> None:
    """Label the rows and the columns, and leave the axes at their final size."""
    # The rows' labels may take half the width, and the columns' three quarters of the height.
    room = canvas.size_of(ax) * (0.5, 0.75)
    for _ in range(2):  # The labels take room from the cells, whose size decides theirs.
        width, height = canvas.size_of(ax)
        is_tight = (canvas.width_of(columns) + 1) * canvas.font_size() * len(columns) > width
        canvas.label_ticks(ax.yaxis, rows, height, room[0])
        canvas.label_ticks(ax.xaxis, columns, width, room[1], rotation=90 if is_tight else 0)
        ax.figure.figure.draw_without_rendering()
