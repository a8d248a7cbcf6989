"""A plan as plain JSON: what a file needs to tell its own run from another."""

from __future__ import annotations

import json
import reprlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.evaluation.oracle import Caller
from skbv.exceptions import CheckpointError
from skbv.inputs.forms import Form
from skbv.inputs.labels import index_from_json, index_to_json, jsonable
from skbv.inputs.outputs import Outputs
from skbv.inputs.points import Points
from skbv.study.plan import BasePlan, EarlierRuns, Header
from skbv.study.store import codec, fingerprints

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


def header_of_call(plan: BasePlan, caller: Caller, *, is_pilot: bool) -> Header:
    """The plan's, with checksums of the oracle and its extra arguments."""
    try:
        args = fingerprints.of_arguments(caller.args)
    except Exception as error:
        raise CheckpointError(
            f"A checkpoint must know the oracle's extra arguments again, and cannot read these "
            f"({error!r}). Bind them with functools.partial, and use a file for each set."
        ) from error
    oracle = fingerprints.of_oracle(caller.oracle)
    header = with_runs(plan.header(), plan.earlier_runs)
    return header | {"args": args, "oracle": oracle, "is_pilot": is_pilot}


def with_runs(header: Header, runs: EarlierRuns | None) -> Header:
    """With these added to its earlier runs."""
    if runs is None:
        return header
    arrays = json.loads(json.dumps(codec.encode([runs.points, runs.values])))
    part = {"arrays": arrays, "outputs": runs.outputs.to_json(), "n_failed": int(runs.n_failed)}
    return header | {"runs": [*header.get("runs", ()), part]}


def read_runs(header: Header) -> EarlierRuns | None:
    """All that were added, with their outputs in the order of the first."""
    if not (parts := header.get("runs")):
        return None
    points, values = zip(*(codec.decode(part["arrays"], None) for part in parts))
    layouts = [Outputs.from_json(part["outputs"]) for part in parts]
    aligned = np.vstack(list(map(layouts[0].align, values, layouts)))
    return EarlierRuns(np.vstack(points), aligned, layouts[0], sum(p["n_failed"] for p in parts))


def read_points(header: Header) -> Points:
    columns, index = index_from_json(header["columns"]), index_from_json(header["index"])
    form, keys = Form.from_json(header.get("form")), header.get("others")
    points = Points(np.array(header["x"]), header["many"], header["scalar"], columns, index, form)
    return replace(points, keys=None if keys is None else np.array(keys))


@dataclass(frozen=True)
class Ids:
    """Each row of x numbers its evaluations by position, and the rows take turns at the ids.

    Format 1 gave each row one stretch of `old_budget` ids instead, and its files keep those.
    """

    n_rows: int
    old_budget: int = 0

    def of(self, rows: int | Array, positions: Array) -> Array:
        old = positions < self.old_budget
        return np.where(old, rows * self.old_budget + positions, positions * self.n_rows + rows)

    def split(self, ids: Array) -> tuple[Array, Array]:
        """The row and position of each."""
        positions, rows = np.divmod(ids, self.n_rows)
        old = (ids >= 0) & (positions < self.old_budget)
        rows[old], positions[old] = np.divmod(ids[old], self.old_budget)
        return rows, positions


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
    runs = stored.get("runs", [])  # to which more may be added
    yield "the earlier runs", runs, given.get("runs", [])[: len(runs)]
    yield "random_state", stored["seed"], given["seed"]
    if "args" in stored and "args" in given:
        yield "the oracle's extra arguments (by checksum)", stored["args"], given["args"]
