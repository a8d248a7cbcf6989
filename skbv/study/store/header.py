"""The header of a checkpoint or a saved study: the description of one call, as plain JSON.

The header holds the kind of call, the estimator and its settings, the seed, and x with its labels.
It is the stored form of the call's *plan*, and docs/format.md lists its keys. `Study.load` rebuilds
the plan from it, and a checkpoint compares it with the present call's, so as not to resume the work
of a different call. This module writes headers, reads their parts and compares them.

*Earlier runs* are evaluations that the user made outside skbv and passed in. The header keeps each
table of them under the key ``runs``.
"""

from __future__ import annotations

import json
import reprlib
from collections.abc import Collection
from dataclasses import dataclass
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

# Two headers of the same call are equal in these keys. An error message calls each key by this
# name.
_NAMES = {
    "kind": "the kind",
    "estimator": "the estimator",
    "x": "the point",
    "columns": "the labels",
    "scalar": "a scalar x:",
    "others": "the other columns (by checksum)",
}


def write_header(
    kind: str, estimator: str, settings: dict[str, Any], seed: int, points: Points
) -> Header:
    """Return the header of a call with these settings, seed and points, as plain JSON."""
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
    # NaN differs from itself, but lists compare their items by identity first. `json.loads` returns
    # the same object for every NaN, so using that object here lets this header equal one that is
    # read back.
    x = np.where(np.isnan(points.values), np.array(json.loads("NaN"), object), points.values)
    return json.loads(json.dumps(header, default=jsonable)) | {"x": x.tolist()}


def header_of_call(plan: BasePlan, caller: Caller, *, is_pilot: bool) -> Header:
    """Return the plan's header, with checksums of the oracle and of its extra arguments."""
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
    """Return the header with `runs` added to its earlier runs, as one more table."""
    if runs is None:
        return header
    arrays = json.loads(json.dumps(codec.encode([runs.points, runs.values])))
    part = {"arrays": arrays, "outputs": runs.outputs.to_json(), "n_failed": int(runs.n_failed)}
    return header | {"runs": [*header.get("runs", ()), part]}


def read_runs(header: Header) -> EarlierRuns | None:
    """Return all the earlier runs, with their outputs in the order of the first table's."""
    if not (parts := header.get("runs")):
        return None
    points, values = zip(*(codec.decode(part["arrays"], None) for part in parts))
    layouts = [Outputs.from_json(part["outputs"]) for part in parts]
    aligned = np.vstack(list(map(layouts[0].align, values, layouts)))
    return EarlierRuns(np.vstack(points), aligned, layouts[0], sum(p["n_failed"] for p in parts))


def read_points(header: Header) -> Points:
    """Return x with its labels.

    The header has only checksums of the other columns, which pass through to the oracle unchanged.
    """
    columns, index = index_from_json(header["columns"]), index_from_json(header["index"])
    form, keys = Form.from_json(header.get("form")), header.get("others")
    x, keys = np.array(header["x"]), keys and np.array(keys)
    return Points(x, header["many"], header["scalar"], columns, index, form, keys=keys)


@dataclass(frozen=True)
class Ids:
    """The integer ids by which a study's user refers to evaluations.

    Each of the `n_rows` rows of x numbers its evaluations from 0 by *position*, and the id is
    ``position * n_rows + row``, which does not depend on the budget.

    Format 1 used ``row * old_budget + position``, where `old_budget` was its budget. A file that
    began in that format keeps those ids for the positions below `old_budget`.
    """

    n_rows: int
    old_budget: int = 0

    def of(self, rows: int | Array, positions: Array) -> Array:
        """Return the id of each row and position."""
        old = positions < self.old_budget
        return np.where(old, rows * self.old_budget + positions, positions * self.n_rows + rows)

    def split(self, ids: Array) -> tuple[Array, Array]:
        """Return the row and the position of each id."""
        positions, rows = np.divmod(ids, self.n_rows)
        old = (ids >= 0) & (positions < self.old_budget)
        rows[old], positions[old] = np.divmod(ids[old], self.old_budget)
        return rows, positions


def read_ids(header: Header) -> Ids:
    """Return the numbering of evaluations that goes with a header."""
    return Ids(len(header["x"]), header.get("format_1_budget", 0))


def with_budget(header: Header, budget: int) -> Header:
    """Return the header with another budget."""
    return header | {"settings": header["settings"] | {"budget": budget}}


def difference(stored: Header, given: Header, may_change: Collection[str]) -> str | None:
    """Return how a file's header differs from that of the present call, or None if they match.

    The text completes a sentence that begins with the file's path. The settings in `may_change` are
    not compared. Nor are settings that the file does not name, so that a later release may add
    some.
    """
    pairs = [(name, stored.get(key), given.get(key)) for key, name in _NAMES.items()]
    pairs += [
        (name, value, given["settings"].get(name))
        for name, value in stored["settings"].items()
        if name not in may_change
    ]
    runs = stored.get("runs", [])  # The present call may have further tables after these.
    pairs += [
        ("the earlier runs", runs, given.get("runs", [])[: len(runs)]),
        ("random_state", stored["seed"], given["seed"]),
    ]
    if "args" in stored and "args" in given:
        pairs += [("the oracle's extra arguments (by checksum)", stored["args"], given["args"])]
    for name, theirs, ours in pairs:
        if theirs != ours:
            return (
                f"belongs to another run: it has {name} {reprlib.repr(theirs)}, and this one has "
                f"{reprlib.repr(ours)}. Repeat the original call, or use another path: a file "
                "holds one call of estimate, transform, jac or minimize."
            )
    return None
