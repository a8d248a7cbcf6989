"""Tables of runs that were made outside skbv."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from skbv.exceptions import FailedRunsWarning
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study.tables.runs import read_runs

RUNS = pd.DataFrame({"b": [4.0, 5.5], "cost": [7.0, 8.25], "a": [1.0, 2.0]})


@pytest.mark.parametrize(
    "table",
    [
        RUNS,
        RUNS.to_dict("list"),
        RUNS.set_index(["a", "b"]),
        RUNS.set_index(["a", "b"])["cost"],
        RUNS.assign(run_id=[3, 4], seed=[9, 8], host="node 7"),
        pl.DataFrame(RUNS.to_dict("list")),
        io.StringIO(RUNS.to_csv()),
        io.StringIO("Old search\n\n" + RUNS.to_csv(sep=";", decimal=",", index=False).upper()),
    ],
)
def test_inputs_are_found_by_label(table):
    runs = read_runs(table, ["a", "b"])
    assert runs.points.tolist() == [[1, 4], [2, 5.5]]
    assert (runs.values.tolist(), runs.outputs, runs.n_failed) == ([[7], [8.25]], NUMBER, 0)


def test_named_outputs_come_in_their_order():
    runs = read_runs(RUNS[["cost", "a", "b"]].assign(seconds=1.5), ["a"], columns=["b", "cost"])
    assert runs.values.tolist() == [[4, 7], [5.5, 8.25]]
    assert runs.outputs == Outputs.vector(2, ["b", "cost"])


def test_failed_rows_are_left_out_and_counted():
    with pytest.warns(FailedRunsWarning, match="2 of the 3 runs"):
        runs = read_runs(io.StringIO("a,y\nm,kg\n1,2\n3,#DIV/0!\n\n4,\n"), ["a"])
    np.testing.assert_array_equal([runs.points, runs.values], [[[1]], [[2]]])
    assert runs.n_failed == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n", "no column 'a'"),
        ("a,y\n1,2\n3 m,4\n", "Line 3 .*'3 m' under 'a'"),
        ("a,y\n1,\n", "None of the runs"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        read_runs(io.StringIO(text), ["a"])
