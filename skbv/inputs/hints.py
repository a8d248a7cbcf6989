"""What the user knows of the inputs: their scales, and which are whole numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.inputs.bounds import Box
from skbv.inputs.points import Points, locate

_LARGEST_WHOLE = 2.0**52  # beyond it, a float cannot hold the next whole number but one
_DATE_SCALE = 30.0  # days; a date's distance from 1970 says nothing of its scale


def read_x_scale(x_scale: Any, points: Points) -> Array | None:
    """NaN for an input that has no hint."""
    if x_scale is None and not (points.table and points.table.times):
        return None
    given = points.by_input(x_scale)
    if _is_by_label(given, points):
        given = _by_label("x_scale", dict(given), points, default=None)
    try:
        scales = np.broadcast_to(np.array(given, dtype=float), points.size)
        blank = np.equal(np.array(given, dtype=object), np.array(None))
    except (TypeError, ValueError):
        scales, blank = np.array(np.nan), np.array(False)
    if isinstance(given, str | bool) or not np.all(blank | ((scales > 0) & np.isfinite(scales))):
        raise ValueError(
            f"x_scale must be a finite number above 0, one for each of the {points.size} inputs, "
            f"or a dict by label; got x_scale={x_scale!r}."
        )
    scales = scales.copy()
    for i in points.table.times if points.table else ():
        if np.isnan(scales[i]) and points.table and points.table.times[i].kind == "M":
            scales[i] = _DATE_SCALE
    return scales


def read_integrality(integrality: Any, points: Points) -> Array:
    """True for the inputs that are whole numbers, which they must be in every row."""
    flags: Any = False if integrality is None else points.by_input(integrality)
    if _is_by_label(flags, points):
        flags = _by_label("integrality", dict(flags), points, default=False)
    else:
        flags = [flags] if isinstance(flags, str) or not np.iterable(flags) else list(flags)
        if not (_are_flags(flags) and len(flags) in (1, points.size)):
            are_too_few = flags and all(isinstance(flag, bool | np.bool_) for flag in flags)
            flags = [None] if are_too_few else _flags_from_labels(flags, points)
    if not _are_flags(flags):
        raise ValueError(
            f"integrality must be True or False for each of the {points.size} inputs, or a list "
            f"of labels; got integrality={integrality!r}."
        )
    whole = np.broadcast_to(np.array(flags, dtype=bool), points.size).copy()
    values = points.values[:, whole]
    for row, i in np.argwhere((values % 1 > 0) | (np.abs(values) > _LARGEST_WHOLE))[:1]:
        column = np.flatnonzero(whole)[i]
        raise ValueError(
            f"{locate(points, row, column)} is {float(points.values[row, column])!r}, but "
            "integrality says that it is a whole number (below 2**52). Round it, or take it out "
            "of integrality."
        )
    return whole


def whole_bounds(box: Box, whole: Array) -> Box:
    """With a whole-number input's bounds moved in to whole numbers."""
    return Box(
        np.where(whole, np.ceil(box.low), box.low), np.where(whole, np.floor(box.high), box.high)
    )


def _is_by_label(value: Any, points: Points) -> bool:
    if isinstance(value, pd.Series):
        return points.columns is not None or not isinstance(value.index, pd.RangeIndex)
    return isinstance(value, Mapping)


def _are_flags(values: list[Any]) -> bool:
    return all(isinstance(v, int | float | np.number | np.bool_) and v in (0, 1) for v in values)


def _flags_from_labels(labels: list[Any], points: Points) -> list[Any]:
    try:
        return _by_label("integrality", dict.fromkeys(labels, True), points, default=False)
    except TypeError:  # a list is no label
        return [None]


def _by_label(name: str, values: dict[Any, Any], points: Points, default: Any) -> list[Any]:
    names = points.names
    if unknown := [label for label in values if label not in names]:
        raise ValueError(
            f"{name} names {unknown[0]!r}, which is not among the inputs {names}. Use their "
            "labels, or give one entry for each input."
        )
    return [values.get(label, default) for label in names]
