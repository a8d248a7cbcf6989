"""Writing pandas labels as JSON and reading them back, and forming the product of several indexes.

Saved studies and results keep the labels of the user's rows, inputs and outputs in this way. JSON
has no dates, periods or intervals, so such a label is written as the text that ``str`` gives. On
reading, the stored dtype of the index usually converts it back. Where the dtype does not say what
the labels are, they are recognized by the pattern of their text. An index that holds real text with
such a pattern is marked ``is_text``, so that it stays text.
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
_INTERVAL = r"([\[(])([^,]+), ([^,]+)([\])])"
_CLOSED: dict[str, Any] = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}
# This maps the pattern of a label's text to the function that reads such a label back.
_PRINTED: dict[str, Callable[[str], Any]] = {
    r"\d{4}-\d\d-\d\d": datetime.date.fromisoformat,
    r"\d{4}-\d\d-\d\d \d\d:.*": pd.Timestamp,
    r"\d\d:\d\d:.*": datetime.time.fromisoformat,
    r"-?\d+ days .*": pd.Timedelta,
    r"\d{4}(-\d\d|Q\d)": pd.Period,
}


def product(axes: Sequence[pd.Index]) -> pd.Index:
    """Return an index of all combinations of the axes' labels, with the last axis varying fastest.

    Unlike ``MultiIndex.from_product``, it keeps the levels of an axis that has several apart.
    """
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
    """Return the name, dtype and labels of each level of an index, as plain JSON values."""
    if index is None:
        return None
    levels = []
    for level in map(index.get_level_values, range(index.nlevels)):
        # Which dtype holds text depends on the version of pandas.
        dtype = None if level.inferred_type == "string" else str(level.dtype)
        stored = {"name": level.name, "dtype": dtype, "values": level.tolist()}
        if dtype in _MIXED and any(map(_is_mistakable, level)):
            stored["is_text"] = True
        levels.append(stored)
    return json.loads(json.dumps(levels, default=jsonable))


def index_from_json(stored: list[dict[str, Any]] | None) -> pd.Index | None:
    """Return the index that `index_to_json` has stored."""
    if stored is None:
        return None
    levels = []
    for level in stored:
        dtype, values = level["dtype"], [hashable(label) for label in level["values"]]
        if str(dtype).startswith(("interval", *_MIXED)) and not level.get("is_text"):
            values = [_revived(label) for label in values]
        labels = pd.Index(values, dtype=object if dtype == "object" else None, tupleize_cols=False)
        with suppress(TypeError, ValueError):
            labels = labels.astype(dtype) if dtype else labels
        levels.append(labels.rename(hashable(level["name"])))
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _is_mistakable(label: Any) -> bool:
    """Return whether a label is or holds text that would be read back as a date or an interval."""
    return isinstance(label, str | tuple) and _revived(label) != label


@functools.lru_cache(typed=True)  # The levels of a large index repeat their labels.
def _revived(label: Any) -> Any:
    """Return the date, time, period or interval that prints as this label, or else the label."""
    if isinstance(label, tuple):
        return tuple(map(_revived, label))
    if not isinstance(label, str):
        return label
    if interval := re.fullmatch(_INTERVAL, label):
        opening, left, right, closing = interval.groups()
        with suppress(TypeError, ValueError):
            return pd.Interval(_end(left), _end(right), _CLOSED[opening + closing])
    for pattern, read in _PRINTED.items():
        with suppress(ValueError):
            if re.fullmatch(pattern, label) and str(value := read(label)) == label:
                return value
    return label


def _end(text: str) -> Any:
    """Return the number, duration or time that one end of an interval prints as."""
    for read in (int, float):
        with suppress(ValueError):
            return read(text)
    if "day" in text:
        return pd.Timedelta(text)
    moment = pd.Timestamp(datetime.datetime.fromisoformat(text))
    return moment.tz_convert("UTC") if moment.tz else moment  # The two ends need one zone.


def jsonable(label: Any) -> Any:
    """Return a NumPy number as Python's, and anything else as text, for `json.dumps`."""
    return label.item() if isinstance(label, np.number | np.bool_) else str(label)


def hashable(label: Any) -> Any:
    """Return a label from JSON with its lists turned back into tuples."""
    return tuple(map(hashable, label)) if isinstance(label, list) else label
