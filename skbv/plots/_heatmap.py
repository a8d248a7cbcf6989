"""A Jacobian or Hessian as a grid of colours."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from skbv._typing import Array
from skbv.inputs.labels import product
from skbv.plots import _canvas as canvas
from skbv.plots._entries import entries, gaps, interval, quantity
from skbv.results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 60  # for which a new figure grows; beyond them, labels are thinned out
_MOST_NUMBERS = 400  # more are not read, and slow to draw
_LUMA = 0.299, 0.587, 0.114  # how bright red, green and blue look
_CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


def plot_heatmap(
    result: Estimate,
    *,
    level: float = 0.95,
    annotate: bool | None = None,
    cmap: Any = "RdBu_r",
    ax: Axes | None = None,
) -> Axes:
    """A Jacobian or Hessian, with the entries that noise could explain hatched.

    Values of unlike sizes get a logarithmic colour scale. To compare across units, pass
    ``result.elasticities()``.

    Parameters
    ----------
    result : Estimate
        Its last axis goes across, and any others are stacked down the side.
    level : float, default=0.95
        An entry is hatched if its interval at this level includes 0.
    annotate : bool, optional
        Whether to write the values in the cells. By default, if they fit.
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
    *down, across = result._layout.tidy_axes() or [table.index]
    rows, columns = canvas.texts(product(down)) if down else [""], canvas.texts(across)
    values, is_clear, must_show = (
        table[c].to_numpy().reshape(len(rows), -1) for c in ("value", "is_clear", "must_show")
    )
    is_wanted = annotate or (annotate is None and values.size <= _MOST_NUMBERS)
    numbers = [f"{v:.3g}".replace("-", "\N{MINUS SIGN}") for v in values.flat] if is_wanted else []
    has_wide_cells = annotate or (is_wanted and len(columns) <= 12)
    cell = (canvas.width_of(numbers) + 1, 2.2) if has_wide_cells else (1.6, 1.6)
    ax = canvas.axes(
        ax,
        width=cell[0] * min(len(columns), _MOST_ROWS) + canvas.width_of(rows) + 12,
        height=cell[1] * min(len(rows), _MOST_ROWS) + canvas.width_of(columns) + 8,
    )
    norm, ticks = _scale(values, is_clear, must_show)
    image = ax.imshow(values, cmap, norm, aspect="auto", interpolation="nearest")
    bar = ax.figure.colorbar(image, ax=ax, ticks=ticks, aspect=30)
    bar.set_label(quantity(result))
    ax.grid(False)
    for _ in range(2):  # the labels take room from the cells, which decide the labels' size
        canvas.label_rows(ax, rows)
        canvas.label_columns(ax, columns)
        canvas.lay_out(ax)

    _hatch(ax, ~is_clear & ~np.isnan(values))
    if not is_clear.all():
        notes = [f"hatched: the {interval(result, level)} includes 0", *gaps(table["gap"])]
        ax.set_xlabel("\n".join(notes), usetex=False)
    room = canvas.size_in_points(ax) / values.shape[::-1]
    size = min(canvas.tick_font_size(), *room / [canvas.width_of(numbers) + 0.8, 1.5])
    if annotate or size >= canvas.SMALLEST_FONT:
        is_dark = image.to_rgba(values)[..., :3] @ _LUMA < 0.5
        look: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": size, "usetex": False}
        for (row, column), text in zip(np.ndindex(values.shape), numbers):
            if text != "nan":
                ax.text(
                    column, row, text, color="white" if is_dark[row, column] else "black", **look
                )
    return ax


def _scale(values: Array, is_clear: Array, must_show: Array) -> tuple[Any, list[float] | None]:
    """Set by the clear entries, since a large value that is all noise would wash them out."""
    from matplotlib.colors import Normalize, SymLogNorm

    sizes = np.abs(values[is_clear] if is_clear.any() else values[np.isfinite(values)])
    largest = sizes.max(initial=0) or 1.0
    if linear := canvas.linear_range(values[must_show]):
        norm = SymLogNorm(linear, vmin=-largest, vmax=largest)
        return norm, canvas.decades(linear, largest, most=5)
    return Normalize(-largest, largest), None


def _hatch(ax: Axes, cells: Array) -> None:
    from matplotlib.collections import PolyCollection

    squares = np.argwhere(cells)[:, None, ::-1] + _CORNERS
    look: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.65", "linewidth": 0}
    ax.add_collection(PolyCollection(list(squares), hatch="///", **look), autolim=False)
