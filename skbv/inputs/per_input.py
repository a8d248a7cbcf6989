"""Reading the settings that have a value for each input: bounds, steps, scales and flags.

Each ``read_`` function takes a setting as the user wrote it, and the `Points` at which the gradient
is wanted, which have p inputs. It returns arrays of shape ``(p,)`` in the order of the inputs, or
raises a ValueError that says what to write. The estimators and the optimizers call these functions
before anything is evaluated.

The user may write a setting as:

- one value for all the inputs;
- a sequence in the order of the inputs;
- a dict or Series by the inputs' labels, which may leave some out;
- an array or nested dict with the same shapes as the point, if the point is itself a matrix or a
  dict of arrays. A `Form` describes those shapes.

`_numbers` turns each of these into floats. If a setting can be read in two ways that give different
answers, it is refused, and the error shows how to write each meaning.
"""

from collections.abc import Mapping
from contextlib import suppress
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

# Arithmetic such as 0.1 + 0.2 misses a bound by a few units in the last place. A point that misses
# by no more than this share of its own size counts as lying on the bound.
_ROUNDING = 8 * np.finfo(float).eps
# A float holds every whole number up to 2**53. Half of that leaves room for steps from the point.
_LARGEST_WHOLE = 2.0**52
# A 64-bit count of nanoseconds, as pandas uses, reaches this many days before and after 1970.
_FURTHEST_DAY = 106_750
# This is the default `x_scale` of a date or time, in days. A number's scale can be guessed from its
# size, but a date's distance from 1970 says nothing of its scale.
_DATE_SCALE = 30.0
# These are the last two arguments of `_refusal`, for bounds that cannot be read.
_SOME_BOUNDS = "(low, high)", ", or a Bounds"


def read_sizes(name: str, value: Any, points: Points, default: float | None = None) -> Array:
    """Return a setting such as a step or a scale, called `name`, as ``(p,)`` floats.

    Every value that the user gives must be finite and above 0. An input that is left out gets the
    `default`, which may be 0, inf or NaN. Without a `default`, leaving an input out is an error. A
    boolean input always gets 1, so it may be left out in either case.
    """
    sizes = _numbers(name, value, points, np.nan)
    if sizes is not None and not isinstance(value, bool):
        sizes[points.holds("boolean")] = 1  # A boolean has no other step.
        may_leave_out = default is not None and not isinstance(value, Real)
        # A saved study holds the default itself, such as 0 or inf, for an input that was left out.
        # So an entry that equals the default counts as left out too, unless it is one number for
        # all inputs.
        is_left_out = may_leave_out & (np.isnan(sizes) | (sizes == default))
        if ((sizes > 0) & (sizes < np.inf) | is_left_out).all():
            return np.where(is_left_out, default or 0, sizes)
    raise _refusal(name, value, points, "a finite number above 0")


def read_x_scale(x_scale: Any, points: Points) -> Array | None:
    """Return ``(p,)`` scales, with NaN for an input that has none, or None if no input has one.

    An input's scale is the user's hint of the length over which the oracle's mean bends. Dates and
    times that have no hint get `_DATE_SCALE`.
    """
    if x_scale is None and not (points.table and points.table.times):
        return None
    scales = read_sizes("x_scale", x_scale, points, default=np.nan)
    return np.where(np.isnan(scales) & points.holds("time", "date"), _DATE_SCALE, scales)


def read_flags(name: str, value: Any, points: Points) -> Array:
    """Return ``(p,)`` booleans. A label, or a list of labels, marks the inputs that it names."""
    flags = value
    if not (value is None or isinstance(value, Mapping | pd.Series | Real | np.bool_)):
        flags = _flags_or_labels(name, list(value) if is_list_like(value) else [value], points)
    flags = _numbers(name, flags, points, 0)
    if flags is None or not set(flags) <= {0, 1}:
        raise _refusal(name, value, points, "True or False", ", or a list of labels")
    return flags == 1


def _flags_or_labels(name: str, items: list[Any], points: Points) -> Any:
    """Decide whether a list holds a flag for each input, or the labels of the inputs to mark.

    Flags are returned as a list, and labels as a dict that maps each to True. A list of zeros and
    ones could be either if the inputs are labelled by numbers. If x has no labels, a lone 0 or 1
    could also be the position of an input. Such a list is refused if its two readings differ.
    """
    if infer_dtype(items) == "boolean" or not all(map(is_hashable, items)):
        return items
    if not (set(items) <= {0, 1} and len(items) in (1, points.size)):
        return dict.fromkeys(items, True)
    flags = np.full(points.size, items, bool).tolist()
    may_be_position = points.columns is None and len(items) < points.size
    labels = range(points.size) if may_be_position else points.names
    marked = [label in items for label in labels]
    if set(items) <= set(labels) and marked != flags:
        raise ValueError(
            f"{name}={items!r} can be read in two ways. To mark the inputs that it names, "
            f"write {name}={marked}. For 0 and 1 as False and True, write {name}={flags}."
        )
    return flags


def read_integrality(integrality: Any, points: Points) -> Array:
    """Return a ``(p,)`` mask of the integer inputs, and check that their values are integers.

    Booleans, and dates without a time of day, count as integers whatever `integrality` says.
    """
    whole = points.holds("boolean", "date")
    if integrality is None:
        return whole
    whole |= read_flags("integrality", integrality, points)
    values = np.where(whole, points.values, 0)
    if (is_wrong := (values % 1 > 0) | (abs(values) > _LARGEST_WHOLE)).any():
        raise ValueError(
            f"{points.describe(is_wrong)}, but integrality says that it is a whole number (below "
            "2**52). Round it, or take it out of integrality."
        )
    return whole


@dataclass(frozen=True)
class Box:
    """The ``(p,)`` bounds of the inputs, with infinity for an open end."""

    low: Array
    high: Array

    @property
    def free(self) -> Array:
        """The ``(p,)`` booleans that mark the inputs with room to move."""
        return self.low < self.high

    def excludes(self, values: Array) -> Array:
        """Return which of the ``(m, p)`` values lie outside the bounds."""
        return (values < self.low) | (values > self.high)

    def admit(self, points: Points) -> Array:
        """Return the points' ``(m, p)`` values, or raise an error if any lies outside the bounds.

        A value that misses a bound by rounding alone is moved onto that bound.
        """
        values = points.values
        for bound in (self.low, self.high):
            values = np.where(abs(values - bound) <= _ROUNDING * abs(values), bound, values)
        if (is_outside := self.excludes(values)).any():
            _, i = np.argwhere(is_outside)[0]
            hint = " A list of two pairs has a (low, high) for each input."
            raise ValueError(
                f"{points.describe(is_outside)}, outside its bounds ({self.low[i]:g}, "
                f"{self.high[i]:g}). Move it inside, or widen the bounds."
                f"{hint if points.size == 2 else ''}"
            )
        return values


def whole_bounds(box: Box, whole: Array) -> Box:
    """Return the box with the bounds of integer inputs, which `whole` marks, rounded inwards."""
    return Box(
        np.where(whole, np.ceil(box.low), box.low), np.where(whole, np.floor(box.high), box.high)
    )


def read_bounds(bounds: Any, points: Points, *, as_in_curve_fit: bool = False) -> Box:
    """Return the bounds, narrowed to the range that booleans, dates and durations can take.

    With two inputs, ``[[a, b], [c, d]]`` has two readings. It may give a (low, high) for each
    input, as for SciPy's `minimize`, or the lows and then the highs, as for SciPy's `curve_fit`.
    The first reading is the rule, but some spellings are commonly used for both:

    - By default, only a tuple of two lists or arrays is ambiguous.
    - With `as_in_curve_fit`, a tuple of tuples, a list of lists and a 2×2 array are ambiguous too,
      and a list of tuples still is not. `least_squares` sets this, since its users are used to
      `curve_fit`.

    An ambiguous spelling gets the reading whose bounds contain the points. It is refused if both
    readings contain them and the two differ.
    """
    try:
        ends, may_be_transposed = _lows_and_highs(bounds, points, as_in_curve_fit)
    except (TypeError, ValueError) as error:
        raise _refusal("bounds", bounds, points, *_SOME_BOUNDS) from error
    box = _box(bounds, ends, points)
    other = _box(bounds, bounds, points) if may_be_transposed else None
    if other and not other.excludes(points.values).any():
        if not box.excludes(points.values).any() and (box.low != other.low).any():
            lows, highs = other.low.tolist(), other.high.tolist()
            raise ValueError(
                f"bounds={bounds!r} can be read in two ways. For the lows and then the highs, "
                f"write scipy.optimize.Bounds({lows}, {highs}). For a (low, high) for each input, "
                f"write {[tuple(lows), tuple(highs)]}."
            )
        box = other
    if not (is_ordered := box.low <= box.high).all():
        i = is_ordered.argmin()
        raise ValueError(
            f"The bounds of {points.names[i]!r} are ({box.low[i]:g}, {box.high[i]:g}). "
            "Give them as (low, high) with low <= high, and None for an open end."
        )
    return box


def _lows_and_highs(bounds: Any, points: Points, as_in_curve_fit: bool) -> tuple[Any, bool]:
    """Split the bounds into one setting of lows and one of highs, for `_numbers` to read.

    The second result says whether the bounds are an ambiguous 2×2, as `read_bounds` defines it.
    Such bounds are split here as a (low, high) for each input.
    """
    if isinstance(bounds, Bounds):
        return (bounds.lb, bounds.ub), False
    if isinstance(frame := as_pandas(bounds), pd.DataFrame):
        bounds = _pairs_in(frame, points, has_index=frame is bounds)
    if bounds is None or isinstance(bounds, Mapping | pd.Series):
        return (_end(bounds, 0), _end(bounds, 1)), False
    shapes = list(map(_shape, bounds))
    has_labels = any(
        isinstance(item, pd.Series) and item.index.isin(points.names).all() for item in bounds
    )
    are_pairs = len(shapes) == 1 or (len(shapes) == points.size and (2,) in shapes)
    if has_labels or not are_pairs:
        lows, highs = bounds
        return (lows, highs), False
    is_tuple, has_no_tuples = (
        isinstance(bounds, tuple),
        not any(isinstance(b, tuple) for b in bounds),
    )
    is_either = (is_tuple or has_no_tuples) if as_in_curve_fit else (is_tuple and has_no_tuples)
    ends = [[_end(pair, side) for pair in bounds] for side in (0, 1)]
    return ends, is_either and shapes == [(2,), (2,)]


def _end(pairs: Any, side: int) -> Any:
    """Return the low (side 0) or the high (side 1) of a pair, or of each pair in a dict."""
    if isinstance(pairs, Mapping) or (isinstance(pairs, pd.Series) and pairs.dtype == object):
        return {label: _end(pair, side) for label, pair in pairs.items()}
    low, high = (None, None) if pairs is None else pairs
    return high if side else low


def _pairs_in(frame: pd.DataFrame, points: Points, *, has_index: bool) -> Any:
    """Return the (low, high) pairs in a data frame that has a row or a column for each input.

    Where each input has a row, its label is in the index or in the first of three columns.
    `has_index` is False for a frame that came from a library without an index, such as Polars.
    """
    frame = frame.astype(object).where(frame.notna(), None)
    rows = frame.to_numpy().tolist()
    if not (has_index and frame.index.isin(points.names).any()):
        if frame.columns.isin(points.names).any():
            return frame.to_dict("list")
        if frame.columns.size == 3:
            return {label: pair for label, *pair in rows}
    return dict(zip(frame.index, rows)) if has_index else rows


def _box(bounds: Any, ends: Any, points: Points) -> Box:
    """Return the box whose lows and highs are the two settings in `ends`.

    `bounds` is what the user wrote, and serves only for the error message. A boolean is bounded by
    0 and 1, so that its slope is the change from False to True.
    """
    lows, highs = ends
    low, high = _numbers("bounds", lows, points, -np.inf), _numbers("bounds", highs, points, np.inf)
    if low is None or high is None:
        raise _refusal("bounds", bounds, points, *_SOME_BOUNDS)
    # Times are kept within the range of nanosecond timestamps, unless X itself goes beyond it.
    furthest = np.fmax.reduce(abs(points.values), initial=_FURTHEST_DAY)
    most = np.where(points.holds("time", "date", "duration"), furthest, np.inf)
    least, most = np.where(points.holds("boolean"), [[0], [1]], [-most, most])
    return Box(*np.clip([low, high], least, most))


def _numbers(name: str, value: Any, points: Points, default: float) -> Array | None:
    """Return a setting as ``(p,)`` floats, or None if it cannot be read as such.

    An input that is left out gets the `default`. Dates and durations count in days.
    """
    if points.form:
        value = _without_form(name, value, points.form)
    if isinstance(value, Mapping | pd.Series):
        value = _by_label(name, value, points)
    with suppress(TypeError, ValueError):
        entries = np.full(points.size, np.array(value, dtype=object))
        if table := points.table:
            for i in table.times:
                entries[i] = table.in_days(i, entries[i])
        return np.array([default if entry is None else entry for entry in entries], float)
    return None


def _by_label(name: str, value: Any, points: Points) -> Array:
    """Return the entries of a dict or Series in the inputs' order, with None for any left out."""
    if isinstance(value, pd.Series) and points.columns is None:
        if value.index.equals(pd.RangeIndex(value.size)):
            return value.to_numpy()
        if not value.index.isin(points.names).all():
            raise ValueError(
                f"{name} is a Series with an index of its own, and x has no labels to match it to. "
                f"To go by position, pass {name}.to_numpy(); to go by label, pass x as a Series."
            )
    names = pd.Index(points.names, tupleize_cols=False)
    for label, _ in value.items():
        if label not in names:
            raise ValueError(
                f"{name} names {label!r}, which is not among the inputs {points.names}. Use "
                "their labels, or give one entry for each input."
            )
    return np.fromiter(map(value.get, names), object)


def _without_form(name: str, value: Any, form: Form) -> Any:
    """Flatten a setting that is shaped like a point made of arrays, whose shapes `form` has.

    An array in the shape of the point becomes a flat sequence. A nested dict becomes a flat dict by
    the labels of single inputs, such as ``layer.w[0, 1]``. In a dict, a single value stands for all
    the inputs below its key. Any other setting is returned as it is.
    """
    if not isinstance(value, Mapping):
        return np.ravel(value) if not form.keys and (_shape(value),) == form.shapes else value
    by_label: dict[Any, Any] = {}
    overrides = {}
    for path, part in leaves(value):
        below = [(shape, entries) for own, shape, entries in form.parts if own[: len(path)] == path]
        # The key may name a single input, and then it overrides any value for that input's whole
        # array.
        if not below:
            overrides[name_of(path)] = part
        for shape, entries in below:
            if _shape(part) not in ((), shape):
                raise ValueError(
                    f"{name_of(path)!r} has shape {shape}, and {name} for it is {part!r}. Give one "
                    "value, or an array of that shape."
                )
            by_label.update(zip(form.labels[entries], np.broadcast_to(part, shape).flat))
    return by_label | overrides


def _shape(value: Any) -> Any:
    """Return a value's shape. Unlike `np.shape`, this takes ragged lists too."""
    return np.array(value, dtype=object).shape


def _refusal(name: str, value: Any, points: Points, what: str, other: str = "") -> ValueError:
    """Return the error for a setting whose entries are not `what` they must be."""
    return ValueError(
        f"{name} must be {what} for each of the {points.size} inputs, one for all, or a dict by "
        f"label{other}; got {name}={value!r}."
    )
