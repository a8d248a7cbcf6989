"""Combining pandas labels, and keeping them in a file.

JSON has no dates, periods or intervals, so such labels are written as they print. Where the dtype
of their index does not say what they are, they are recognized by their print when they are read.
"""

from __future__ import annotations

import datetime
import functools
import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

_MIXED = ("object", "category")  # dtypes that do not say what their labels are
_INTERVAL = re.compile(r"([\[(])([^,]+), ([^,]+)([\])])")
_CLOSED: dict[str, Any] = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}
_PRINTED: dict[str, Callable[[str], Any]] = {
    r"\d{4}-\d\d-\d\d": datetime.date.fromisoformat,
    r"\d{4}-\d\d-\d\d \d\d:.*": pd.Timestamp,
    r"\d\d:\d\d:.*": datetime.time.fromisoformat,
    r"-?\d+ days .*": pd.Timedelta,
    r"\d{4}(-\d\d|Q\d)": pd.Period,
}


def product(axes: Sequence[pd.Index]) -> pd.Index:
    """Like ``MultiIndex.from_product``, but keeping the levels of an axis that has several."""
    if len(axes) == 1:
        return axes[0]
    positions = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1)
    return pd.MultiIndex.from_arrays(
        [
            axis.get_level_values(level)[where]
            for axis, where in zip(axes, positions)
            for level in range(axis.nlevels)
        ]
    )


def index_to_json(index: pd.Index | None) -> list[dict[str, Any]] | None:
    """Plain JSON for each level. Labels of a kind that JSON lacks are written as they print."""
    if index is None:
        return None
    levels = []
    for level in map(index.get_level_values, range(index.nlevels)):
        # Which dtype holds text depends on the version of pandas.
        dtype = None if level.inferred_type == "string" else str(level.dtype)
        levels.append({"name": level.name, "dtype": dtype, "values": level.tolist()})
        if dtype in _MIXED and any(map(_is_mistakable, set(levels[-1]["values"]))):
            levels[-1]["is_text"] = True
    return json.loads(json.dumps(levels, default=jsonable))


def index_from_json(stored: list[dict[str, Any]] | None) -> pd.Index | None:
    if stored is None:
        return None
    levels = []
    for level in stored:
        dtype, values = level["dtype"], list(map(hashable, level["values"]))
        if str(dtype).startswith(("interval", *_MIXED)) and not level.get("is_text"):
            values = list(map(functools.lru_cache(None, typed=True)(_revived), values))
        labels = pd.Index(values, dtype=object if dtype == "object" else None, tupleize_cols=False)
        with suppress(TypeError, ValueError):
            labels = labels.astype(dtype) if dtype else labels
        levels.append(labels.rename(hashable(level["name"])))
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _is_mistakable(label: Any) -> bool:
    """Whether it is text that would be read back as a date or an interval."""
    if isinstance(label, tuple):
        return any(map(_is_mistakable, label))
    return isinstance(label, str) and _revived(label) is not label


def _revived(label: Any) -> Any:
    """The date, time, period or interval that prints as this label, or else the label."""
    if isinstance(label, tuple):
        return tuple(map(_revived, label))
    if not isinstance(label, str):
        return label
    if ends := _INTERVAL.fullmatch(label):
        closed = _CLOSED[ends[1] + ends[4]]
        with suppress(TypeError, ValueError):
            return pd.Interval(_end(ends[2]), _end(ends[3]), closed)
    for pattern, read in _PRINTED.items():
        with suppress(ValueError):
            if re.fullmatch(pattern, label) and str(value := read(label)) == label:
                return value
    return label


def _end(text: str) -> Any:
    """One end of an interval."""
    for read in (int, float):
        with suppress(ValueError):
            return read(text)
    if "day" in text:
        return pd.Timedelta(text)
    moment = pd.Timestamp(datetime.datetime.fromisoformat(text))
    return moment.tz_convert("UTC") if moment.tz else moment  # the two ends need one zone


def jsonable(label: Any) -> Any:
    """The ``default`` of `json.dumps`."""
    return label.item() if isinstance(label, np.number | np.bool_) else str(label)


def hashable(label: Any) -> Any:
    """JSON turns tuples into lists."""
    return tuple(map(hashable, label)) if isinstance(label, list) else label
