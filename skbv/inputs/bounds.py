"""Every form of `bounds` becomes a low and a high for each input."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import Bounds

from skbv._typing import Array
from skbv.inputs.columns import in_days
from skbv.inputs.frames import as_pandas
from skbv.inputs.points import Points, locate

# Arithmetic such as 0.1 + 0.2 misses a bound by a few units in the last place.
_ROUNDING = 8 * np.finfo(float).eps
_FURTHEST_DAY = 106_750  # from 1970, either way, that nanoseconds can count to


@dataclass(frozen=True)
class Box:
    low: Array
    high: Array

    @property
    def free(self) -> Array:
        return self.low < self.high

    def admit(self, points: Points) -> Array:
        """The points' values, moved onto any bound that they miss by rounding alone."""
        values = points.values
        if np.isinf(self.low).all() and np.isinf(self.high).all() and self.free.all():
            return values
        for bound in (self.low, self.high):
            values = np.where(np.abs(values - bound) <= _ROUNDING * np.abs(values), bound, values)
        for row, column in np.argwhere((values < self.low) | (values > self.high))[:1]:
            raise ValueError(
                f"{locate(points, row, column)} is {float(values[row, column])!r}, outside its "
                f"bounds ({self.low[column]:g}, {self.high[column]:g}). Move it inside, or widen "
                "the bounds."
                + (" A 2×2 is read as a (low, high) for each input." * (points.size == 2))
            )
        return values


def read_bounds(bounds: Any, points: Points) -> Box:
    try:
        pairs = np.array(_pairs(bounds, points), dtype=object)
        limits = np.where(np.equal(pairs, np.array(None)), [-np.inf, np.inf], pairs)
        limits = np.broadcast_to(limits, (points.size, 2)).copy()
        for i in points.table.times if points.table else ():
            furthest = np.fmax.reduce(np.abs(points.values[:, i]), initial=_FURTHEST_DAY)
            limits[i] = np.clip([in_days(end) for end in limits[i]], -furthest, furthest)
        low, high = limits.astype(float).T
    except KeyError as error:
        raise ValueError(
            f"bounds names {error}, which is not among the inputs {points.names}. To give "
            "bounds by label, pass x as a Series, dict or DataFrame with those labels."
        ) from None
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be (low, high), one such pair for each of the {points.size} "
            f"inputs, a scipy.optimize.Bounds, or a dict by label; got bounds={bounds!r}."
        ) from error
    for column in np.flatnonzero(~(low <= high))[:1]:
        raise ValueError(
            f"The bounds of {points.names[column]!r} are ({low[column]:g}, {high[column]:g}). "
            "Give them as (low, high) with low <= high, and None for an open end."
        )
    return Box(low.copy(), high.copy())


def _pairs(bounds: Any, points: Points) -> list[tuple[Any, Any]]:
    if bounds is None:
        return [(None, None)]
    if isinstance(bounds, Bounds):
        return list(zip(*np.broadcast_arrays(*map(points.by_input, (bounds.lb, bounds.ub)))))
    if points.form is not None:
        bounds = _without_form(bounds, points)
    if isinstance(bounds, pd.DataFrame):
        bounds = dict(zip(bounds.index, bounds.to_numpy()))
    elif isinstance(frame := as_pandas(bounds), pd.DataFrame):
        bounds = _pairs_without_index(frame.astype(object).where(frame.notna(), None), points)
    if isinstance(bounds, Mapping | pd.Series):
        by_label = dict(bounds)
        for label in by_label:
            if label not in points.names:
                raise KeyError(label)
        return [_pair(by_label.get(name)) for name in points.names]
    if len(bounds) == points.size and any(np.shape(pair) == (2,) for pair in bounds):
        return [_pair(pair) for pair in bounds]
    if len(bounds) == 1:
        return [_pair(bounds[0])]
    low, high = (np.broadcast_to(np.array(end, dtype=object), points.size) for end in bounds)
    return list(zip(low, high))


def _without_form(bounds: Any, points: Points) -> Any:
    """Each end may have the form of the point, or of its part in a dict."""
    if isinstance(bounds, Mapping):
        ends = [{key: _pair(pair)[end] for key, pair in bounds.items()} for end in (0, 1)]
    elif len(bounds) == 2:
        ends = list(bounds)
    else:
        return bounds
    low, high = map(points.by_input, ends)
    if isinstance(low, Mapping) and isinstance(high, Mapping):
        return {label: (low.get(label), high.get(label)) for label in {**low, **high}}
    if low is ends[0] and high is ends[1]:
        return bounds
    return list(zip(*(np.broadcast_to(np.array(end, object), points.size) for end in (low, high))))


def _pairs_without_index(frame: pd.DataFrame, points: Points) -> Any:
    """A column for each input; or else a row for each, which may begin with its label."""
    if frame.columns.isin(points.names).any():
        return frame.to_dict("list")
    rows = frame.to_numpy().tolist()
    return {label: pair for label, *pair in rows} if frame.shape[1] == 3 else rows


def _pair(pair: Any) -> tuple[Any, Any]:
    low, high = (None, None) if pair is None else pair
    return low, high
