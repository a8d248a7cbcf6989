"""What all plots share: axes, labels and scales that stay legible, in the user's style.

Users' labels stay text. So dollar signs are escaped, and TeX is turned off wherever one is drawn.
Matplotlib is imported only when something is drawn, since it is optional.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skbv._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

SMALLEST_FONT = 4.5  # in points; labels that would have to be smaller are thinned out
_POINTS_PER_INCH = 72
_LINE_SPACING, _LETTER_WIDTH = 1.1, 0.6  # in font sizes
_LONGEST_LABEL = 40  # in letters
_LARGEST_FIGURE = 24.0  # in inches
# On a linear scale, a value this many times smaller than the largest cannot be told from 0.
_UNLIKE = 100
_MOST_DECADES = 8  # on each side of a logarithmic scale


def axes(ax: Axes | None, width: float = 0, height: float = 0) -> Axes:
    """Return the given axes, or those of a new figure at least so many font sizes wide and high."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("skbv.plots needs matplotlib. Run: pip install matplotlib") from error
    needed = np.array([width, height]) * font_size() / _POINTS_PER_INCH
    size = np.maximum(pyplot.rcParams["figure.figsize"], needed.clip(max=_LARGEST_FIGURE))
    return pyplot.figure(figsize=size, layout="constrained").add_subplot()


def font_size() -> float:
    """Return the size of the style's tick labels, in points."""
    from matplotlib import font_manager, rcParams

    return font_manager.FontProperties(size=rcParams["ytick.labelsize"]).get_size_in_points()


def ink(alpha: float = 0.4) -> dict[str, Any]:
    """Return the look of a thin line in the colour of the style's text, to read values against."""
    from matplotlib import rcParams

    return {"color": rcParams["text.color"], "alpha": alpha, "linewidth": 0.8}


def size_of(ax: Axes) -> Array:
    """Return the width and height of the axes, in points."""
    return np.array(ax.bbox.size) * _POINTS_PER_INCH / ax.figure.dpi


def text(label: Any, digits: int = 12) -> str:
    """Return a user's label as plain text. The parts of a tuple are joined by commas."""
    if isinstance(label, tuple):
        return ", ".join(text(part, digits) for part in label)
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        label = label.date()
    return f"{label:.{digits}g}" if isinstance(label, float) else str(label).replace("$", r"\$")


def texts(labels: Collection[Any]) -> list[str]:
    """Return the text of each label, rounded and shortened unless two would then look alike."""
    whole, short = list(map(text, labels)), [_shortened(text(label, 4)) for label in labels]
    return short if len(set(short)) == len(set(whole)) else whole


def _shortened(label: str) -> str:
    """Return a label without its middle, if it is long."""
    if len(label) <= _LONGEST_LABEL:
        return label
    letters, half = re.findall(r"\\\$|.", label), _LONGEST_LABEL // 2  # An escape stays whole.
    return "".join([*letters[:half], "…", *letters[half:][-half:]])


def width_of(labels: Iterable[str]) -> float:
    """Return roughly the width of the longest label, in font sizes."""
    return _LETTER_WIDTH * max([1, *map(len, labels)])


def label_ticks(
    axis: Axis, labels: Sequence[str], length: float, depth: float, **look: Any
) -> None:
    """Label the places 0, 1, 2... of an axis that is `length` points long.

    The font shrinks until the labels neither overlap nor stand out by more than `depth` points.
    If that would make it too small, only some places are labelled.
    """
    size = np.clip(depth / width_of(labels), SMALLEST_FONT, font_size())
    largest, every = length / len(labels) / _LINE_SPACING, 1
    if largest < SMALLEST_FONT:
        every = math.ceil(1.4 * size / largest)
    size = min(size, every * largest)
    places = range(0, len(labels), every)
    axis.set_ticks(places, labels[::every], fontsize=size, usetex=False, **look)
    axis.set_ticks([], minor=True)


def fewer_ticks(axis: Axis) -> None:
    """Thin out the ticks of an axis of values, whose labels are long."""
    counts = {"linear": {"nbins": 6}, "symlog": {"numticks": 5}}
    axis.get_major_locator().set_params(**counts.get(axis.get_scale(), {}))


def describe(ax: Axes, *, x: str | None = None, y: str | None = None, title: Any = None) -> None:
    """Set those that are given of the axes' labels, and of the title, which is a user's label."""
    if x is not None:
        ax.set_xlabel(x, usetex=False)
    if y is not None:
        ax.set_ylabel(y, usetex=False)
    if title is not None:
        ax.set_title(text(title), usetex=False)


def legend(ax: Axes, handles: Sequence[Any], **options: Any) -> None:
    """Draw a legend of the labelled artists and the `handles`, whose labels may begin with _."""
    handles = [*(h for h in ax.get_legend_handles_labels()[0] if h not in handles), *handles]
    box = ax.legend(handles, [" "] * len(handles), **options)
    for entry, handle in zip(box.texts, handles):
        entry.set(text=handle.get_label(), usetex=False)


def line_with_band(ax: Axes, x: Any, values: Any, margins: Any, **look: Any) -> Any:
    """Draw a line within a band of ``± margins``, and return the line."""
    (line,) = ax.plot(x, values, **look)
    low, high = values - margins, values + margins
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return line


def symmetric_log(values: Any) -> dict[str, Any]:
    """Return the settings of a symmetric logarithmic scale that shows all these values.

    There are none if a linear scale shows them. Values of 0 and NaN do not count.
    """
    sizes = np.abs(np.asarray(values))
    largest, least = (
        sizes.max(where=sizes > 0, initial=0),
        sizes.min(where=sizes > 0, initial=np.inf),
    )
    if largest < _UNLIKE * least:
        return {}
    decades = min(math.log10(largest / least), _MOST_DECADES)
    # The linear part widens with the rest, so that the labels on either side of 0 stay apart.
    return {"linthresh": 10.0 ** math.floor(math.log10(largest) - decades), "linscale": decades / 3}
