"""A plan as plain JSON: what a file needs to tell its own run from another."""

from __future__ import annotations

import hashlib
import json
import reprlib
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import joblib
import numpy as np
import pandas as pd

from skbv.exceptions import CheckpointError
from skbv.inputs.forms import Form
from skbv.inputs.labels import index_from_json, index_to_json, jsonable
from skbv.inputs.points import Points
from skbv.study.store.requests import Ids

Header: TypeAlias = dict[str, Any]

_NAMES = {
    "kind": "the kind",
    "estimator": "the estimator",
    "x": "the point",
    "columns": "the labels",
    "scalar": "a scalar x:",
}


def write_header(
    kind: str, estimator: str, settings: dict[str, Any], seed: int, points: Points
) -> Header:
    header = {
        "kind": kind,
        "estimator": estimator,
        "settings": settings,
        "seed": str(seed),
        "x": None,
        "many": points.many,
        "scalar": points.scalar,
        "columns": index_to_json(points.columns),
        "index": index_to_json(points.index),
        "args": None,
    }
    if points.form is not None:
        header["form"] = points.form.to_json()
    if points.keys is not None:
        header["others"] = points.keys.tolist()
    # The reader gives one and the same object for every NaN, so equal headers compare equal.
    x = np.where(np.isnan(points.values), np.array(json.loads("NaN"), object), points.values)
    return json.loads(json.dumps(header, default=jsonable)) | {"x": x.tolist()}


def read_points(header: Header) -> Points:
    columns, index = index_from_json(header["columns"]), index_from_json(header["index"])
    form, keys = Form.from_json(header.get("form")), header.get("others")
    points = Points(np.array(header["x"]), header["many"], header["scalar"], columns, index, form)
    return replace(points, keys=None if keys is None else np.array(keys))


def read_ids(header: Header) -> Ids:
    return Ids(len(header["x"]), header.get("format_1_budget", 0))


def with_budget(header: Header, budget: int) -> Header:
    return header | {"settings": header["settings"] | {"budget": budget}}


def difference(stored: Header, given: Header, may_change: Collection[str]) -> str | None:
    """Compares only what the file names, so that a later release may add settings."""
    for name, theirs, ours in _pairs(stored, given, may_change):
        if theirs != ours:
            return (
                f"belongs to another run: it has {name} {reprlib.repr(theirs)}, and this one has "
                f"{reprlib.repr(ours)}. Repeat the original call, or use another path: a file "
                "holds one call of estimate, transform, jac or minimize."
            )
    return None


def _pairs(
    stored: Header, given: Header, may_change: Collection[str]
) -> Iterator[tuple[str, Any, Any]]:
    for key, name in _NAMES.items():
        yield name, stored[key], given[key]
    yield "the other columns (by checksum)", stored.get("others"), given.get("others")
    for name, value in stored["settings"].items():
        if name not in may_change:
            yield name, value, given["settings"].get(name)
    yield "random_state", stored["seed"], given["seed"]
    if "args" in stored and "args" in given:
        yield "the oracle's extra arguments (by checksum)", stored["args"], given["args"]


def fingerprint(args: tuple[Any, ...]) -> str | None:
    """Of the oracle's extra arguments. For plain data it is the same in every process."""

    def plain(value: Any) -> Any:
        if isinstance(value, pd.Series | pd.DataFrame):
            return [*(list(map(str, axis)) for axis in value.axes), value.to_numpy()]
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else joblib.hash(value)

    if not args:
        return None
    try:
        text = json.dumps(args, default=plain)
    except (TypeError, ValueError):  # keys that JSON lacks, or a cycle
        text = joblib.hash(args)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def find_subclass(base: type, name: str) -> Any:
    pending = [base]
    while pending:
        candidate = pending.pop(0)
        if candidate.__name__ == name:
            return candidate
        pending += candidate.__subclasses__()
    raise CheckpointError(f"This study uses the class {name}. Import it, then load the study.")
