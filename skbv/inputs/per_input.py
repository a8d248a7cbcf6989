"""Settings that have one value for each input: bounds, steps, scales and flags.

`_entries` reads them all. A setting is one value for all inputs, a sequence in their order, a dict
or Series by label, or anything in the form of the point. A value that can be read in two ways
which give different answers is refused, with the spelling of each.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_hashable, is_list_like
from scipy.optimize import Bounds

from skbv._typing import Array
from skbv.inputs.forms import Form, leaves, name_of
from skbv.inputs.frames import as_pandas
from skbv.inputs.points import Points

# Arithmetic such as 0.1 + 0.2 misses a bound by a few units in the last place.
_ROUNDING = 8 * np.finfo(float).eps
_LARGEST_WHOLE = 2.0**52  # beyond it, a float cannot hold the next whole number but one
_FURTHEST_DAY = 106_750  # from 1970, either way, that nanoseconds can count to
_DATE_SCALE = 30.0  # days; a date's distance from 1970 says nothing of its scale


@dataclass(frozen=True)
class Box:
    """The ``(p,)`` bounds of the inputs, with infinity for an open end."""

    low: Array
    high: Array

    @property
    def free(self) -> Array:
        return self.low < self.high

    def admit(self, points: Points) -> Array:
        """The points' values, moved onto any bound that they miss by rounding alone."""
        values = points.values
        if not ((self.low > -np.inf) | (self.high < np.inf)).any():
            return values
        for bound in (self.low, self.high):
            values = np.where(np.abs(values - bound) <= _ROUNDING * np.abs(values), bound, values)
        if (outside := (values < self.low) | (values > self.high)).any():
            row, i = np.argwhere(outside)[0]
            raise ValueError(
                f"{points.describe(row, i)}, outside its bounds ({self.low[i]:g}, "
                f"{self.high[i]:g}). Move it inside, or widen the bounds."
                + " A list of two pairs has a (low, high) for each input."
                * (points.size == 2)
            )
        return values


def read_sizes(name: str, value: Any, points: Points, default: float | None = None) -> Array:
    """``(p,)`` numbers above 0. Without a `default`, none but a boolean's may be left out."""
    sizes = _numbers(name, value, points, np.nan)
    if sizes is not None and not isinstance(value, bool):
        sizes[points.holds("boolean")] = 1  # It has no other step.
        is_left_out = np.isnan(sizes) & (default is not None and not isinstance(value, Real))
        if ((sizes > 0) & (sizes < np.inf) | is_left_out).all():
            return np.where(is_left_out, default or 0, sizes)
    raise _bad(name, value, points, "a finite number above 0")


def read_flags(name: str, value: Any, points: Points) -> Array:
    """``(p,)`` booleans. A list of labels marks the inputs that it names."""
    given = value
    if not (value is None or isinstance(value, Mapping | pd.Series | Real | np.bool_)):
        value = _flags_or_labels(name, list(value) if is_list_like(value) else [value], points)
    flags = _numbers(name, value, points, 0)
    if flags is None or not ((flags == 0) | (flags == 1)).all():
        raise _bad(name, given, points, "True or False", ", or a list of labels")
    return flags == 1


def read_x_scale(x_scale: Any, points: Points) -> Array | None:
    """NaN for an input that has no hint, or None if there are no hints at all."""
    if x_scale is None and not (points.table and points.table.times):
        return None
    scales = read_sizes("x_scale", x_scale, points, default=np.nan)
    return np.where(np.isnan(scales) & points.holds("time", "date"), _DATE_SCALE, scales)


def read_integrality(integrality: Any, points: Points) -> Array:
    """True for the inputs that are whole numbers, as booleans and dates without a time are."""
    whole = points.holds("boolean", "date")
    if integrality is None:
        return whole
    whole |= read_flags("integrality", integrality, points)
    values = np.where(whole, points.values, 0)
    if (is_broken := (values % 1 > 0) | (np.abs(values) > _LARGEST_WHOLE)).any():
        raise ValueError(
            f"{points.describe(*np.argwhere(is_broken)[0])}, but integrality says that it is a "
            "whole number (below 2**52). Round it, or take it out of integrality."
        )
    return whole


def read_bounds(bounds: Any, points: Points, *, as_in_curve_fit: bool = False) -> Box:
    """A boolean lies between 0 and 1, so that its slope is the change from False to True.

    With two inputs, a 2×2 may be two pairs, or the lows and then the highs. A tuple of two lists or
    arrays is commonly either. So is all but a list of tuples, for a caller whose users are used to
    writing them `as_in_curve_fit`. Those take the reading that holds x, and are refused if both do.
    """
    try:
        readings = _readings(bounds, points, as_in_curve_fit)
    except (TypeError, ValueError) as error:
        raise _bad("bounds", bounds, points, "(low, high)", ", or a Bounds") from error
    boxes = [_box(bounds, low, high, points) for low, high in readings]
    holding = [box for box in boxes[::-1] if len(boxes) > 1 and _holds(box, points)]
    if len(holding) == 2 and not np.array_equal(holding[0].low, holding[1].low):
        first, second = zip(boxes[1].low.tolist(), boxes[1].high.tolist())
        lows, highs = map(list, zip(first, second))
        raise ValueError(
            f"bounds={bounds!r} can be read in two ways. For the lows and then the highs, write "
            f"scipy.optimize.Bounds({lows}, {highs}). For a (low, high) for each input, write "
            f"{[tuple(lows), tuple(highs)]}."
        )
    box = (holding or boxes)[0]
    if not (is_ordered := box.low <= box.high).all():
        i = is_ordered.argmin()
        raise ValueError(
            f"The bounds of {points.names[i]!r} are ({box.low[i]:g}, {box.high[i]:g}). "
            "Give them as (low, high) with low <= high, and None for an open end."
        )
    return box


def whole_bounds(box: Box, whole: Array) -> Box:
    """With an integer input's bounds moved in to whole numbers."""
    return Box(
        np.where(whole, np.ceil(box.low), box.low), np.where(whole, np.floor(box.high), box.high)
    )


def _entries(name: str, value: Any, points: Points) -> Array:
    """One object for all inputs, or one for each, with None for an input that is left out."""
    if points.form is not None:
        value = _without_form(name, value, points.form)
    if isinstance(value, pd.Series) and points.columns is None:
        if value.index.equals(pd.RangeIndex(len(value))):
            value = value.to_numpy()
        elif not value.index.isin(points.names).all():
            raise ValueError(
                f"{name} is a Series with an index of its own, and x has no labels to match it to. "
                f"To go by position, pass {name}.to_numpy(); to go by label, pass x as a Series."
            )
    if isinstance(value, Mapping | pd.Series):
        names, labels = pd.Index(points.names, tupleize_cols=False), list(value.keys())
        for label in labels:
            if label not in names:
                raise ValueError(
                    f"{name} names {label!r}, which is not among the inputs {points.names}. Use "
                    "their labels, or give one entry for each input."
                )
        return np.fromiter(map(value.get, names), object)
    return np.array(value, dtype=object)


def _without_form(name: str, value: Any, form: Form) -> Any:
    """A setting in the form of the point, as a sequence or by the labels of its entries."""
    if not isinstance(value, Mapping):
        fits = form.keys is None and np.array(value, dtype=object).shape == form.shapes[0]
        return np.ravel(value) if fits else value
    by_label: dict[Any, Any] = {}
    single = {}
    for path, part in leaves(value):
        below = [(shape, at) for own, shape, at in form.parts if own[: len(path)] == path]
        if not below:  # It may be the label of one entry, which overrides that of its array.
            single[name_of(path)] = part
        for shape, entries in below:
            if np.array(part, dtype=object).shape not in ((), shape):
                raise ValueError(
                    f"{name_of(path)!r} has shape {shape}, and {name} for it is {part!r}. Give one "
                    "value, or an array of that shape."
                )
            by_label.update(zip(form.labels[entries], np.broadcast_to(part, shape).flat))
    return by_label | single


def _numbers(name: str, value: Any, points: Points, default: float) -> Array | None:
    """``(p,)`` floats, in days for the inputs that count in days; None if there are no such."""
    if value is None or isinstance(value, float):
        return np.full(points.size, default if value is None else value, float)
    entries = _entries(name, value, points)
    try:
        entries = np.full(points.size, entries)
        for i in points.table.times if points.table else ():
            entries[i] = points.table.in_days(i, entries[i])  # type: ignore[union-attr]
        return np.array([default if entry is None else entry for entry in entries], float)
    except (TypeError, ValueError):
        return None


def _flags_or_labels(name: str, items: list[Any], points: Points) -> Any:
    """The items themselves if they are flags, or else True by each label."""
    if infer_dtype(items) == "boolean" or not all(map(is_hashable, items)):
        return items
    labels = dict.fromkeys(items, True)
    if not (labels.keys() <= {0, 1} and len(items) in (1, points.size)):
        return labels
    flags = [bool(item) for item in np.broadcast_to(items, points.size)]
    # A lone 0 or 1 may be meant as a position too, if x has no labels.
    are_labels = labels.keys() <= set(points.names)
    if are_labels or (points.columns is None and len(items) < points.size):
        marked = [own in labels for own in (points.names if are_labels else range(points.size))]
        if marked != flags:
            raise ValueError(
                f"{name}={items!r} can be read in two ways. To mark the inputs that it names, "
                f"write {name}={marked}. For 0 and 1 as False and True, write {name}={flags}."
            )
    return flags


def _readings(bounds: Any, points: Points, as_in_curve_fit: bool) -> list[Any]:
    """The lows and the highs, each in a form that `_entries` reads; or two such readings."""
    if bounds is None:
        return [(None, None)]
    if isinstance(bounds, Bounds):
        return [(bounds.lb, bounds.ub)]
    if isinstance(frame := as_pandas(bounds), pd.DataFrame):
        bounds = _pairs_in(frame, points, has_index=frame is bounds)
    if isinstance(bounds, Mapping | pd.Series):
        return [(_end(bounds, 0), _end(bounds, 1))]
    shapes = [np.array(item, dtype=object).shape for item in bounds]
    has_labels = any(
        isinstance(item, pd.Series) and item.index.isin(points.names).all() for item in bounds
    )
    if has_labels or not (len(shapes) == 1 or (len(shapes) == points.size and (2,) in shapes)):
        low, high = bounds
        return [(low, high)]
    pairs = [[_end(pair, side) for pair in bounds] for side in (0, 1)]
    is_tuple, has_tuples = isinstance(bounds, tuple), any(isinstance(b, tuple) for b in bounds)
    is_either = is_tuple or not has_tuples if as_in_curve_fit else is_tuple and not has_tuples
    return [pairs, [list(end) for end in bounds]] if is_either and shapes == [(2,)] * 2 else [pairs]


def _end(pairs: Any, side: int) -> Any:
    """The low or the high of a pair, or of each pair in a dict."""
    if isinstance(pairs, Mapping) or (isinstance(pairs, pd.Series) and pairs.dtype == object):
        return {label: _end(pair, side) for label, pair in pairs.items()}
    low, high = (None, None) if pairs is None else pairs
    return high if side else low


def _pairs_in(frame: pd.DataFrame, points: Points, *, has_index: bool) -> Any:
    """A row for each input, by the index or a first column of labels; or a column for each."""
    frame = frame.astype(object).where(frame.notna(), None)
    rows = list(frame.itertuples(index=False))
    if has_index and frame.index.isin(points.names).any():
        return dict(zip(frame.index, rows))
    if frame.columns.isin(points.names).any():
        return frame.to_dict("list")
    if frame.shape[1] == 3:
        return {label: pair for label, *pair in rows}
    return dict(zip(frame.index, rows)) if has_index else rows


def _box(bounds: Any, low: Any, high: Any, points: Points) -> Box:
    """The bounds that were given, within what each input's dtype can hold."""
    low, high = _numbers("bounds", low, points, -np.inf), _numbers("bounds", high, points, np.inf)
    if low is None or high is None:
        raise _bad("bounds", bounds, points, "(low, high)", ", or a Bounds")
    if points.kinds is None:
        return Box(low, high)
    furthest = np.fmax.reduce(np.abs(points.values), initial=_FURTHEST_DAY)
    most = np.where(points.holds("time", "date", "duration"), furthest, np.inf)
    is_boolean = points.holds("boolean")
    least, most = np.where(is_boolean, 0, -most), np.where(is_boolean, 1, most)
    return Box(low.clip(least, most), high.clip(least, most))


def _holds(box: Box, points: Points) -> bool:
    return not ((points.values < box.low) | (points.values > box.high)).any()


def _bad(name: str, value: Any, points: Points, what: str, other: str = "") -> ValueError:
    return ValueError(
        f"{name} must be {what} for each of the {points.size} inputs, one for all, or a dict by "
        f"label{other}; got {name}={value!r}."
    )
