"""The layout of the package, and the plain data beneath its files."""

import ast
import json
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import skbv
from skbv._schema import stored
from skbv.study.store.codec import decode, encode
from skbv.study.store.header import Ids

PACKAGE = Path(skbv.__file__).parent
# Each may import those before it. Modules that are not named here come first.
FOLDERS = ["theory", "stats", "strategies", "inputs", "evaluation", "results", "study", "objective"]
FOLDERS += ["base", "adaptive", "estimators", "optimize", "from_runs", "functions", "loading"]
FOLDERS += ["effects", "plots"]
RANKS = {name: rank for rank, name in enumerate([*FOLDERS, "problems", "__init__"], start=1)}
# Estimators make studies, and yet Study.load must open a study of any of them.
LATE_IMPORT = "study.py", "skbv.loading.PLANS"


def imports(node):
    """Those that run, and so not those for type checkers alone."""
    if isinstance(node, ast.ImportFrom):
        yield from (f"{'skbv.' * node.level}{node.module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def test_folders_import_one_way():
    backward = [
        f"{path.relative_to(PACKAGE)} imports {name}"
        for path in PACKAGE.rglob("*.py")
        for name in imports(ast.parse(path.read_text(encoding="utf-8")))
        if name.startswith("skbv.")
        and (path.name, name) != LATE_IMPORT
        and RANKS.get(name.split(".")[1], 0)
        > RANKS.get(path.relative_to(PACKAGE).parts[0].removesuffix(".py"), 0)
    ]
    assert backward == []


def test_no_modules_import_each_other():
    """Not even for type checkers. `exceptions` is left out: it only names what its errors carry."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
        if path.name not in ("__init__.py", "exceptions.py")
    }
    graph = {
        module: {
            name
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            if name in paths and (path.name, f"{name}.PLANS") != LATE_IMPORT
        }
        for module, path in paths.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(paths)


@given(st.integers(1, 5), st.integers(0, 7))
def test_ids_name_each_position_once(n_rows, old_budget):
    ids, positions = Ids(n_rows, old_budget), np.arange(12)
    given_out = np.concatenate([ids.of(row, positions) for row in range(n_rows)])
    assert sorted(given_out) == list(range(12 * n_rows))
    np.testing.assert_array_equal(ids.split(given_out), np.indices((n_rows, 12)).reshape(2, -1))


@stored("values")
@dataclass
class Part:
    values: np.ndarray


@stored("notes", pieces="parts")
@dataclass
class Whole:
    parts: list[Part | None]
    notes: dict = field(default_factory=dict)


def test_a_stored_result_survives_fields_that_come_and_go():
    values, notes = (
        np.array([[np.nan, -np.inf, 0.1]]),
        {"a": (1, "b"), "c": np.array(["x"], object)},
    )
    data = json.loads(json.dumps(encode(Whole([Part(values), None], notes))))
    assert set(data["fields"]) == {"pieces", "notes"}
    data["fields"]["dropped_since"] = 1
    read = decode(data, Whole)
    np.testing.assert_equal(
        (read.parts[0].values, read.parts[1], read.notes), (values, None, notes)
    )
    del data["fields"]["notes"]
    assert decode(data, Whole).notes == {}
    with pytest.raises(TypeError):
        decode({"fields": {}}, Whole)


def test_a_field_cannot_be_renamed_without_its_schema():
    with pytest.raises(TypeError, match="no fields"):
        stored("renamed")(Part)
