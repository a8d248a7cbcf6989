import datetime
import io
import shutil
import subprocess
import sys
import tempfile
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, assert_identical, estimate, seeded_sine_sum, small_budget
from hypothesis import given, settings
from hypothesis import strategies as st
from marks import every_estimator

import skbv
from skbv import AdaptiveFD, BaselineFD, CheckpointError, OracleError, Study
from skbv.exceptions import FailedRunsWarning

X = {"a": 1, "b": 2}


def evaluate(table):
    values = [
        seeded_sine_sum([a, b], seed) for a, b, seed in table[["a", "b", "seed"]].itertuples(False)
    ]
    return pd.Series(values, table.index, name="value")


def small_study(**params):
    return BaselineFD(None, d=1, budget=12, random_state=0, **params).study(X)


def expected():
    return estimate(BaselineFD, seeded_sine_sum, X, d=1, budget=12)


@every_estimator
@pytest.mark.parametrize("params", [{}, {"crn": True, "strategy": "spsa"}])
@small_budget
def test_a_study_gives_the_same_estimate_across_saves(estimator, params, tmp_path):
    rows = pd.DataFrame([X, {"a": 0, "b": 3}], pd.date_range("2024-01-01", periods=2, freq="D"))
    study = estimator(None, budget=120, random_state=0, **params).study(rows)
    while not study.done:
        study.tell(evaluate(study.ask(50)))
        study.save(tmp_path / "study.db")
        study = Study.load(tmp_path / "study.db")
    direct = estimate(estimator, seeded_sine_sum, rows, budget=120, **params)
    assert_identical(study.result(), direct)
    assert len(study.evaluations()) == direct.n_evaluations
    assert study.ask().empty


@given(st.permutations(range(12)), st.integers(0, 12), st.integers(0, 12))
def test_any_order_in_parts_with_repeats(order, first, second):
    study = small_study()
    values = evaluate(study.ask()).loc[order]
    study.tell(values.iloc[:first])
    assert sorted(study.ask().index) == sorted(order[first:])
    study.tell(values.iloc[min(first, second) :])
    assert_identical(study.result(), expected())


def through_csv(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv()), **options)


def through_excel(table):
    buffer = io.BytesIO()
    table.to_excel(buffer)
    return pd.read_excel(buffer)


def with_blank_rows(table):
    lines = table.to_csv().splitlines()
    return pd.read_csv(io.StringIO("\n".join([*lines[:4], ",,,,", *lines[4:], " ,,,, "])))


@pytest.mark.parametrize(
    "trip",
    [
        through_csv,
        through_excel,
        with_blank_rows,
        lambda table: through_csv(table, dtype=str),
        lambda table: through_csv(table, index_col="id")["value"].to_dict(),
        lambda table: through_csv(through_csv(table)),
        lambda table: through_csv(table.rename_axis(None)),
        lambda table: through_csv(table.assign(host="node 7", seconds=1.5)),
        lambda table: table.rename(columns={"value": "cost"}).assign(note="fine"),
        lambda table: table.reset_index().rename(columns={"id": "\ufeffID ", "value": " Value"}),
    ],
)
def test_round_trips(trip):
    study = small_study()
    table = study.ask().join(evaluate(study.ask()))
    study.tell(trip(table))
    study.tell(table)  # a repeat that differs in its last digit is no conflict
    np.testing.assert_allclose(study.result().value, expected().value, rtol=1e-12)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("id", 99, r"Row 6 .*id 99.*unknown id"),
        ("id", 0, r"Row 6 .*id 0.*conflicts"),
        ("id", 2.5, "Row 6 .*no whole number"),
        ("id", None, "Row 6 .*no whole number"),
        ("value", "1,5", r"Row 6 .*id 5.*'1,5'.*decimal="),
        ("value", "1_0", "Row 6 .*not a number"),
        ("value", None, "Row 6 .*on_failure='skip'"),
        ("seed", 1, "Row 6 .*another study"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_applied(column, cell, message):
    study = small_study()
    table = study.ask().join(evaluate(study.ask())).sort_index().reset_index().astype(object)
    table.loc[5, column] = cell
    with pytest.raises(ValueError, match=message):
        study.tell(table)
    assert len(study.ask()) == 12
    assert study.evaluations().empty


def test_tables_that_cannot_be_read():
    study = small_study()
    table = study.ask().join(evaluate(study.ask()))
    with pytest.raises(TypeError, match="keyed by id"):
        study.tell([1.0] * 12)
    with pytest.raises(ValueError, match="no id"):
        study.tell(table.reset_index(drop=True).drop(columns="seed"))
    with pytest.raises(ValueError, match="no values"):
        study.tell(study.ask())
    with pytest.raises(ValueError, match="separator"):
        study.tell(pd.read_csv(io.StringIO(table.to_csv(sep=";"))))
    with pytest.raises(RuntimeError, match="12 evaluations are pending"):
        study.result()


def test_a_later_value_may_not_contradict_an_earlier_one():
    study = small_study()
    study.tell({3: 1.0})
    with pytest.raises(ValueError, match="conflicts"):
        study.tell({4: 1.0, 3: 2.0})
    assert study.evaluations().index.tolist() == [3]


def test_several_outputs():
    study = small_study()
    table = study.ask().eval("sum = a + b").eval("first = a")
    study.tell(table.iloc[:5])
    study.tell(table.iloc[5:, ::-1].assign(seconds=2.0))
    np.testing.assert_allclose(study.result().value.loc[["sum", "first"]], [[1, 1], [1, 0]])


def test_failed_runs():
    study = small_study(on_failure="skip")
    values = evaluate(study.ask())
    with pytest.raises(OracleError, match="Too many failures"):
        study.tell(values * np.nan)
    study.tell(values.mask(values.index == 0))
    with pytest.warns(FailedRunsWarning):
        assert study.result().n_failed == 1


def test_a_direct_study_asks_for_delta():
    study = BaselineFD(None, strategy=skbv.strategies.Direct(1, 1), d=2, budget=16).study(5.0)
    study.tell(study.ask().eval("x + delta"))
    assert study.result().value == pytest.approx(6)


def test_save_never_overwrites_other_work(tmp_path):
    path, first, second = tmp_path / "study.db", small_study(), small_study()
    first.tell({0: 1.0})
    first.save(path)
    before = path.read_bytes()
    second.tell({0: 2.0})
    for other, message in [(second, "other values"), (AdaptiveFD(None).study(X), "another run")]:
        with pytest.raises(CheckpointError, match=message):
            other.save(path)
    assert path.read_bytes() == before
    with pytest.raises(FileNotFoundError):
        Study.load(tmp_path / "missing.db")


def test_points_that_were_rounded_before_running_are_refused():
    study = skbv.BaselineFD(None, d=0.002, budget=20).study({"p": 0.004})
    table = study.ask().sort_index().assign(value=1.0)
    with pytest.raises(ValueError, match=r"Row 1 .* has p=0.01, but ask\(\) gave 0.005"):
        study.tell(table.round(2))
    assert len(study.ask()) == 20
    study.tell(table.round(7))
    assert study.done


def test_a_checkpoint_of_a_seemingly_exact_oracle_replays_without_it(tmp_path):
    result = skbv.gradient(lambda x, seed: np.sin(x), 1.0, checkpoint=tmp_path / "run.db")
    assert_identical(Study.load(tmp_path / "run.db").result(), result)


@pytest.mark.parametrize("estimator", [BaselineFD, AdaptiveFD])
def test_machines_that_take_turns_do_not_make_a_slope(estimator):
    study, rng = estimator(None, budget=400, random_state=0).study(1.0), np.random.default_rng(0)
    while not study.done:
        x = study.ask()["x"]
        study.tell(2 * x + 0.5 * (np.arange(len(x)) % 2) + rng.normal(0, 0.1, len(x)))
    assert_close(study.result(), 2)
    assert study.result().total_stderr < 0.2


def test_the_order_of_ask_is_kept_through_telling_and_saving(tmp_path):
    study = small_study()
    asked = study.ask()
    assert not asked.index.is_monotonic_increasing
    pd.testing.assert_frame_equal(study.ask(5), asked.iloc[:5])
    study.tell(evaluate(asked.iloc[:3]))
    study.save(tmp_path / "study.db")
    pd.testing.assert_frame_equal(Study.load(tmp_path / "study.db").ask(), asked.iloc[3:])


DAYS = pd.date_range("2024-03-30", periods=3)


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(DAYS.date),
        pd.Index([datetime.time(9), datetime.time(9, 30), "closed"]),
        DAYS.tz_localize("Europe/Berlin"),
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        pd.interval_range(0, 3, closed="left"),
        pd.IntervalIndex.from_breaks([-np.inf, 0.1, 2, np.inf]),
        pd.interval_range(DAYS[0], periods=3),
        pd.interval_range(DAYS[0].tz_localize("Europe/Berlin"), periods=3),
        pd.CategoricalIndex(pd.cut([1, 5, 9], 3)),
        pd.CategoricalIndex(pd.period_range("2024-01", periods=3, freq="M")),
        pd.CategoricalIndex(["2024-01-01", "(0, 1]", "c"]),
        pd.Index(["2024-01-01", "(0, 1]", "09:00:00"]),
        pd.MultiIndex.from_arrays([DAYS.date, pd.interval_range(0, 3)]),
    ],
)
@pytest.mark.parametrize("axis", ["rows", "inputs", "outputs"])
def test_labels_come_back_as_they_were(labels, axis, tmp_path):
    x = {"rows": pd.DataFrame({"a": [1.0, 2, 3]}, labels), "inputs": pd.Series([1.0, 2, 3], labels)}
    study = BaselineFD(None, d=1, budget=12).study(x.get(axis, 1.0))
    asked, rng = study.ask(), np.random.default_rng(0)
    shape = labels if axis == "outputs" else ["y"]
    values = pd.DataFrame(rng.normal(size=(len(asked), len(shape))), asked.index, shape)
    study.tell(values if axis == "outputs" else values["y"])
    study.save(tmp_path / "study.db")
    back = Study.load(tmp_path / "study.db").result().value.index
    assert (back.tolist(), list(map(str, back))) == (labels.tolist(), list(map(str, labels)))


@pytest.mark.slow
def test_copying_a_checkpoint_from_inside_its_run_keeps_the_lock(tmp_path):
    path, answers = tmp_path / "run.db", []
    intruder = "import sys; from skbv.study.store.database import Database; Database(sys.argv[1])"

    def oracle(x, rng):
        if not answers:
            shutil.copy(path, tmp_path / "copy.db")
            answers.append(
                subprocess.run([sys.executable, "-c", intruder, path], capture_output=True)
            )
        return x + rng.normal()

    estimate(BaselineFD, oracle, 1.0, d=1, budget=12, checkpoint=path)
    assert b"in use by another process" in answers[0].stderr
    assert sorted(file.name for file in tmp_path.iterdir()) == ["copy.db", "run.db"]
    assert not Study.load(tmp_path / "copy.db").done


@settings(max_examples=20)
@given(*[st.lists(st.sampled_from([1.0, 2.0, 3.0]), max_size=3)] * 2)
def test_a_copy_is_saved_only_if_one_history_of_corrections_continues_the_other(first, second):
    copies, histories = [small_study(), small_study()], []
    for copy, values in zip(copies, (first, second)):
        histories.append([value for value, _ in groupby(values)])  # A repeat is no correction.
        for value in values:
            copy.tell({0: value}, replace=True)
    shorter, longer = sorted(histories, key=len)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.db")
        copies[0].save(path)
        if shorter and shorter[-1] != longer[len(shorter) - 1]:
            with pytest.raises(CheckpointError, match="other values"):
                copies[1].save(path)
            longer = histories[0]
        else:
            copies[1].save(path)
        assert Study.load(path).evaluations()["value"].tolist() == longer[-1:]


def test_a_budget_that_is_refused_leaves_the_study_as_it_was():
    study = small_study(max_rounds=1)
    asked = study.ask()
    study.tell(evaluate(asked.iloc[:5]))
    with pytest.raises(ValueError, match="limit"):
        study.extend(90_000_000)
    assert study.budget == 12
    study.tell(evaluate(asked.iloc[5:]))
    assert_identical(study.result(), expected())


def test_a_copy_with_other_rounds_is_refused(tmp_path):
    copies = [AdaptiveFD(None, budget=100, random_state=0).study(X) for _ in range(2)]
    copies[1].extend(400)
    for copy in copies:
        while not copy.done:
            copy.tell(evaluate(copy.ask()))
    copies[0].save(tmp_path / "study.db")
    with pytest.raises(CheckpointError, match="other points"):
        copies[1].save(tmp_path / "study.db")


@pytest.mark.filterwarnings("ignore::skbv.exceptions.SkbvWarning")
def test_a_missing_integer_is_asked_for_as_missing():
    rows = pd.DataFrame({"a": [1.0, 2.0], "n": pd.array([3, None], dtype="Int64")})
    study = BaselineFD(None, d=1, budget=4, integrality={"n": True}).study(rows)
    asked = study.ask()
    assert asked["n"].isna().sum() == 4
    assert set(asked["n"].dropna()) == {2, 3, 4}
    study.tell(asked.assign(value=2 * asked["a"] + asked["n"].fillna(0)))
    np.testing.assert_allclose(study.result().value, [[2, 1], [2, np.nan]])
