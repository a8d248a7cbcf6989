"""Which evaluation a row is, which columns are values, rounded points, and corrections."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_identical, every_estimator, small_budget

import skbv
from skbv import BaselineFD, Study
from skbv.exceptions import FailedRunsWarning, SkbvWarning

# These oracles have no noise, so that a misplaced row shows.
pytestmark = pytest.mark.filterwarnings("ignore::skbv.exceptions.BiasModelWarning")


def product_study(**params):
    """With a table of its results, in finishing order."""
    study = BaselineFD(None, **{"d": 1, "budget": 24, "random_state": 0} | params).study(
        {"a": 2, "b": 3}
    )
    return study, study.ask().eval("value = a * b").sample(frac=1, random_state=1).reset_index()


def as_file(table, **options):
    return io.StringIO(table.to_csv(**options))


@pytest.mark.parametrize("crn", [False, True])
@pytest.mark.parametrize(
    "form",
    [
        lambda t: t.rename(columns={"id": "run_id"})[["run_id", "value"]],
        lambda t: t.rename(columns={"id": "RunID", "value": "cost"})[["RunID", "cost"]],
        lambda t: t.rename(columns={"id": "case", "value": "cost"}),
        lambda t: t.drop(columns="id"),
        lambda t: t.drop(columns="id").assign(job_id=range(24)),
        lambda t: as_file(t.drop(columns="id")),
        lambda t: as_file(t.set_index("id").rename_axis(None)[["value"]]),
        lambda t: t.set_index(["seed", "id"])["value"],
        lambda t: t.drop(columns="id").set_index("seed"),
        lambda t: pd.Series(t["value"].tolist(), t["id"].tolist()),
        lambda t: t[["id", "value"]].to_dict("list"),
        lambda t: pl.DataFrame(t.to_dict("list")),
    ],
)
def test_rows_in_finishing_order_find_their_evaluations(form, crn):
    study, table = product_study(crn=crn)
    study.tell(form(table))
    study.tell(table)  # a repeat, which would conflict if any row had gone astray
    np.testing.assert_allclose(study.result().value, [3, 2])


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda t: t["value"], "no id"),
        (lambda t: t[["value"]], "no id"),
        (lambda t: as_file(t[["value"]]), "no id"),
        (lambda t: t[["a", "b", "value"]], "no id"),
        (lambda t: t[["id", "value"]].rename(columns={"id": "case"}), "no id"),
        (lambda t: t[["value"]].assign(job_id=t["id"] + 1), "id_column='job_id'"),
        (lambda t: t[["seed", "value"]], "fits several"),
        (lambda t: t.drop(columns="id").assign(seed=7), "never gave"),
        (lambda t: t.drop(columns="seed").assign(id=range(24)), r"but ask\(\) gave"),
        (lambda t: t.drop(columns="seed").assign(id=range(24)).rename(columns=str.upper), "gave"),
    ],
)
def test_row_numbers_are_never_taken_for_ids(form, message):
    study, table = product_study(crn=True)
    with pytest.raises(ValueError, match=message):
        study.tell(form(table))
    assert study.evaluations().empty


def test_an_id_column_may_be_named():
    study, table = product_study()
    study.tell(table[["id", "value"]].rename(columns={"id": "case"}), id_column="case")
    np.testing.assert_allclose(study.result().value, [3, 2])


def test_a_series_without_a_name_or_an_index_is_taken_in_order_with_a_warning():
    study, table = product_study()
    with pytest.warns(SkbvWarning, match="in the order of ask"):
        study.tell(pd.Series(study.ask().eval("a * b").tolist()))
    np.testing.assert_allclose(study.result().value, [3, 2])
    study, table = product_study()
    with pytest.warns(SkbvWarning, match="id_column='run_id'"):
        study.tell(table.sort_values("id").rename(columns={"id": "run_id"})[["run_id", "value"]])
    np.testing.assert_allclose(study.result().value, [3, 2])


def test_points_that_all_differ_need_neither_id_nor_seed():
    study = skbv.RecursiveFD(None, d=1, budget=24).study({"a": 2, "b": 3})
    study.tell(study.ask().eval("value = a * b")[::-1].drop(columns="seed").reset_index(drop=True))
    np.testing.assert_allclose(study.result().value, [3, 2])


def test_points_are_matched_beside_a_row_with_a_missing_input():
    rows = pd.DataFrame({"a": [1, 2, np.nan], "b": [1.0, 5, 9]})
    study = skbv.BaselineFD(None, d=0.1, budget=4).study(rows)
    table = study.ask()[["a", "b"]].dropna().eval("value = a * b")
    study.tell(table[::-1].reset_index(drop=True))
    told = study.evaluations().dropna(subset="value")
    assert len(told) == 8
    np.testing.assert_allclose(told["value"], told["a"] * told["b"])


def run_rounded(study, function):
    while not study.done:
        table = pd.read_csv(as_file(study.ask(), float_format="%g"))
        study.tell(table.assign(value=function(table)))
    return study


@pytest.mark.parametrize("strategy", ["central", "forward", "spsa", "gaussian", "sphere"])
@pytest.mark.parametrize("x", [1e6, 1234567.8])
@pytest.mark.parametrize("estimator", [BaselineFD, skbv.RecursiveFD])
def test_the_points_really_run_are_used(estimator, x, strategy):
    study = estimator(None, d=30, budget=200, strategy=strategy, random_state=0).study(x)
    result = run_rounded(study, lambda table: 2 * table["x"]).result()
    is_exact = strategy != "gaussian" or estimator is BaselineFD
    assert result.value == pytest.approx(2, rel=1e-9 if is_exact else 0.05)


@every_estimator
@small_budget
def test_rounded_points_survive_saving(estimator, tmp_path):
    study = run_rounded(
        estimator(None, budget=300, random_state=0).study(1e6), lambda t: 2 * t["x"]
    )
    assert study.result().value == pytest.approx(2, rel=1e-4)
    study.save(tmp_path / "study.db")
    evaluations = Study.load(tmp_path / "study.db").evaluations()
    np.testing.assert_allclose(2 * evaluations["x"], evaluations["value"], rtol=1e-13)


def test_rounding_that_loses_every_step_is_refused():
    with pytest.raises(ValueError, match="lost the steps"):
        run_rounded(BaselineFD(None, d=1, budget=20).study(5e6), lambda table: table["x"])


def test_a_mistyped_value_is_replaced_and_the_file_keeps_both(tmp_path):
    (study, table), path = product_study(), tmp_path / "study.db"
    study.tell(table.assign(value=table["value"].mask(table["id"] == 5, 987.25)))
    study.save(path)
    with pytest.raises(ValueError, match="replace=True"):
        study.tell(table)
    study = Study.load(path)
    study.tell(table, replace=True)
    study.save(path)
    np.testing.assert_allclose(Study.load(path).result().value, [3, 2])
    assert np.float64(987.25).tobytes() in path.read_bytes()


@pytest.mark.parametrize("first", [True, False])
def test_failures_may_be_skipped_in_any_study_and_mended_later(first, tmp_path):
    study, table = product_study()
    table = table.rename(columns={"value": "area"}).assign(side=table["a"]).set_index("id")
    parts = [({5: np.nan}, "skip"), (table.drop(5), None)]
    for values, on_failure in parts if first else parts[::-1]:
        study.tell(values, on_failure=on_failure)
        study.save(tmp_path / "study.db")
        study = Study.load(tmp_path / "study.db")
    with pytest.warns(FailedRunsWarning):
        result = study.result()
    assert result.n_failed == 1
    assert result.diagnostics["warning"].str.contains("1 of 24 evaluations failed").all()
    np.testing.assert_allclose(result.value, [[3, 2], [1, 0]], atol=1e-12)
    study.tell(table, replace=True)
    assert study.result().n_failed == 0


@pytest.mark.parametrize("label", ["id", "seed"])
def test_labels_that_tables_need_are_refused_at_once(label):
    with pytest.raises(ValueError, match=f"two columns named '{label}'"):
        BaselineFD(None, d=1).study({label: 1})
    with pytest.raises(ValueError, match=f"two columns named '{label}'"):
        skbv.minimize_study({label: 1}, budget=100)


@pytest.mark.parametrize("through", [lambda table: table, as_file])
@pytest.mark.parametrize(
    ("label", "output", "echoed"),
    [
        ("value", "cost", True),
        ("value", "value", False),
        ("Value", "value", True),
        ("rate ", "cost", True),
        ("rate ", "rate", True),
        ("ID", "cost", True),
        ("Seed", "cost", True),
        ("a", "A", True),
        ("a", "A", False),
        ("run_id", "cost", True),
        (7, "cost", True),
    ],
)
def test_awkward_labels_work(label, output, echoed, through):
    study = BaselineFD(None, d=1, budget=8).study({label: 3.0})
    asked = study.ask()
    table = asked if echoed else asked[["seed"]]
    table = table.join((5 * asked[label]).rename(output))
    study.tell(through(table.iloc[:3]))
    study.tell(through(table.iloc[3:]))
    assert study.result().value[label] == pytest.approx(5)
    assert study.evaluations().columns.is_unique


def test_values_of_any_shape_by_id(tmp_path):
    def oracle(a):
        return pd.DataFrame({"up": [a, 2 * a], "down": [-a, 0]}, index=["early", "late"])

    estimator = BaselineFD(oracle, d=1, budget=8, random_state=0)
    study = estimator.study(1.0)
    study.tell({id_: oracle(a) for id_, a in study.ask(4)["x"].items()})
    study.save(tmp_path / "study.db")
    study = Study.load(tmp_path / "study.db")
    rest, columns = study.ask(), study.evaluations().columns[2:]
    values = [oracle(a).to_numpy().ravel() for a in rest["x"]]
    study.tell(as_file(pd.DataFrame(values, rest.index, columns)))
    assert_identical(study.result(), estimator.fit(1.0).estimate())


def test_a_lone_output_keeps_its_name(tmp_path):
    study, table = product_study()
    table = table.set_index("id").rename(columns={"value": "cost"}).assign(time=7.0)
    study.tell(table[["cost"]][:4])
    study.save(tmp_path / "study.db")
    study = Study.load(tmp_path / "study.db")
    with pytest.raises(ValueError, match="named 'time', but the earlier ones were named 'cost'"):
        study.tell(table[["time"]][4:])
    with pytest.warns(SkbvWarning, match="named 'price'"):
        study.tell(table["cost"][4:6].rename("price"))
    study.tell(table[6:12])
    study.tell(table[["cost"]].add_suffix("s"), columns="costs")
    np.testing.assert_allclose(study.result().value, [3, 2])


def test_an_output_may_equal_an_input():
    study = BaselineFD(None, d=1, budget=8).study({"a": 3.0})
    a = study.ask()["a"]
    study.tell(pd.DataFrame({"staff": a, "wait": -2 * a}))
    np.testing.assert_allclose(study.result().value.loc[["staff", "wait"]], [[1], [-2]])
