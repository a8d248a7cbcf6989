"""Files that a release wrote open whole, and go on without repeating an evaluation."""

import json
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, assert_identical
from released import CASES, SEARCHES, Counting, answer, both

import skbv
from skbv import CheckpointError, Study

pytestmark = pytest.mark.filterwarnings("ignore::skbv.exceptions.SkbvWarning")
DATA = Path(__file__).parents[1] / "data"
EXPECTED = {
    f"{listing.parent.name}/{name}": expected
    for listing in sorted(DATA.glob("format-*/expected.json"))
    for name, expected in json.loads(listing.read_text()).items()
}


class Sample:
    def __init__(self, name, folder):
        self.name, self.case, self.expected = name, CASES[name.split("/")[1]], EXPECTED[name]
        for file in DATA.glob(f"{name}.db*"):
            shutil.copy(file, folder)
        self.path = folder / Path(f"{name}.db").name
        # A run of format 3 that was cut off in its pilot has only the pilot's file.
        self.file = self.path if self.path.exists() else Path(f"{self.path}.pilot")
        self.told = Study.load(self.file).evaluations()
        self.stored_calls = set(map(tuple, self.told.loc[:, :"seed"].to_numpy()))

    def resume(self, **changes):
        oracle = Counting(self.case.oracle)
        result = self.case.run(oracle, checkpoint=self.path, **changes)
        # From format 4 on, one stored call is replayed, since the oracle's file has been edited.
        is_replayed = self.name >= "format-4" and set(oracle.calls[:1]) <= self.stored_calls
        return result, oracle.calls[is_replayed:]

    def assert_kept(self, evaluations):
        pd.testing.assert_frame_equal(evaluations.loc[self.told.index], self.told, check_exact=True)

    def assert_right(self, result):
        if self.case.estimator == "minimize":
            assert np.sin(result.x).sum() < -1.9
            return
        if self.case.estimator == "least_squares":
            np.testing.assert_allclose(result.x, [2, 1], atol=0.02)
        elif self.case.oracle is both:
            np.testing.assert_allclose(result.value, [np.cos(self.case.x), [1, 0]], atol=0.1)
        elif "d" not in self.case.params:
            released = pd.DataFrame(self.expected["result"])
            widest = max(1, 1.01 * (released.high - released.value).max())
            assert_close(result, np.cos(self.case.x), widest=widest)
            assert np.max(result.total_stderr) < max(0.5, (released.high - released.low).max() / 4)
        else:
            # Another NumPy may round the steps' last digit otherwise than the one that wrote it.
            released = pd.DataFrame(self.expected["result"])
            np.testing.assert_allclose(result.to_frame(), released, rtol=1e-9, atol=1e-12)


def samples(condition=None):
    """All are opened by the quick tests, and every sixth is also run."""
    names = [name for name in EXPECTED if not condition or condition(CASES[name.split("/")[1]])]
    cases = [
        pytest.param(name, marks=pytest.mark.slow if condition and i % 6 else ())
        for i, name in enumerate(names)
    ]
    return pytest.mark.parametrize("sample", cases, indirect=True)


@pytest.fixture
def sample(request, tmp_path):
    return Sample(request.param, tmp_path)


def n_evaluations(result):
    return result.nfev if isinstance(result, dict) else result.n_evaluations


@samples()
def test_a_file_opens_whole_and_reading_leaves_it_as_it_was(sample):
    assert sample.told.index.tolist() == sample.expected["ids"]
    np.testing.assert_allclose(sample.told.sum(), sample.expected["sums"], rtol=1e-13)
    assert sample.file.read_bytes() == (DATA / sample.name).with_name(sample.file.name).read_bytes()


@samples(lambda case: case.stop)
def test_a_run_that_was_cut_off_finishes(sample):
    result, calls = sample.resume()
    is_in_pilot = sample.name.endswith("in-pilot")
    if is_in_pilot:  # its two rows have the same budget as the others
        assert len(sample.told) + len(calls) <= n_evaluations(result) + 2 * 60
    else:
        # An edited vectorized oracle is replayed on a whole call, and not on one point.
        n_replays = 16 * (sample.name >= "format-4" and sample.name.endswith("vectorized"))
        assert 0 <= len(sample.told) + len(calls) - n_evaluations(result) <= n_replays
        assert len(set(calls) & sample.stored_calls) <= n_replays
    if sample.file != sample.path or not is_in_pilot:  # A finished file shows its rows' runs alone.
        sample.assert_kept(Study.load(sample.file).evaluations())
    sample.assert_right(result)


@samples(lambda case: not case.stop)
def test_a_finished_run_calls_nothing_until_its_budget_grows(sample):
    result, calls = sample.resume()
    assert n_evaluations(result) == sample.expected["n_evaluations"] + len(calls)
    # Format 1 does not say that a run stopped early, so today's procedure judges that again.
    assert not calls or (sample.name.startswith("format-1") and "budget" in sample.case.params)
    sample.assert_right(result)
    if not sample.name.startswith("format-1") and "pilot_rows" not in sample.case.params:
        if sample.case.estimator in SEARCHES:
            assert result.x.tolist() == sample.expected["result"]
        else:
            seen = pd.DataFrame(sample.expected["result"])
            np.testing.assert_allclose(result.to_frame()[seen.columns], seen, 1e-9)

    if "budget" not in sample.case.params:  # the others stop early
        grown, calls = sample.resume(budget=600)
        assert 500 < len(sample.told) + len(calls) == n_evaluations(grown) <= 600
        sample.assert_kept(Study.load(sample.path).evaluations())


@samples(lambda case: case.is_study)
def test_points_that_were_out_keep_their_ids(sample):
    study, asked = Study.load(sample.path), pd.DataFrame(**sample.expected["asked"])
    pd.testing.assert_frame_equal(study.ask().loc[asked.index], asked, check_names=False)
    study.tell(answer(sample.case.oracle, asked.iloc[::2]))
    study.save(sample.path)
    study = Study.load(sample.path)
    study.tell(answer(sample.case.oracle, asked.iloc[1::2]))
    while not study.done:
        study.tell(answer(sample.case.oracle, study.ask()))
    sample.assert_kept(study.evaluations())
    assert len(study.evaluations()) == n_evaluations(study.result())
    sample.assert_right(study.result())


def test_several_rows_keep_their_ids_when_the_budget_grows(tmp_path):
    sample = Sample("format-1/numeric-rows", tmp_path)
    grown, calls = sample.resume(budget=200)
    assert len(calls) == 600 - len(sample.told)
    assert_identical(Study.load(sample.path).result(), grown)
    sample.assert_kept(Study.load(sample.path).evaluations())
    fresh = sample.case.run(sample.case.oracle, budget=200)
    np.testing.assert_allclose(grown.to_frame(), fresh.to_frame(), rtol=1e-9)


def test_a_refused_call_does_not_migrate(tmp_path):
    sample = Sample("format-1/numeric-done", tmp_path)
    for change in ({"d": 0.2}, {"budget": 100}, {"integrality": [True, False]}):
        with pytest.raises(CheckpointError):
            sample.resume(**change)
    assert sample.path.read_bytes() == (DATA / f"{sample.name}.db").read_bytes()


KILLED_WHILE_WRITING = """
import os, signal, sys, skbv
from skbv.study.store.database import Database

execute = Database.execute

def execute_and_die(self, statement, *cells):
    execute(self, "PRAGMA cache_size = 1")  # so that pages reach the file before the commit
    execute(self, statement, *cells)
    if "INTO main.entries" in statement or ("INTO entries" in statement and not self.version):
        execute(self, "CREATE TABLE ballast AS SELECT zeroblob(1000000)")
        os.kill(os.getpid(), signal.SIGKILL)

study = skbv.Study.load(sys.argv[1])
Database.execute = execute_and_die
study.save(sys.argv[2])
"""


@pytest.mark.parametrize("is_first_save", [False, True])
@pytest.mark.slow
def test_a_kill_while_writing_leaves_what_was_there(is_first_save, tmp_path):
    sample = Sample("format-1/numeric-spsa", tmp_path)
    target = tmp_path / "new.db" if is_first_save else sample.path
    command = [sys.executable, "-c", KILLED_WHILE_WRITING, sample.path, target]
    assert subprocess.run(command, check=False).returncode == -signal.SIGKILL
    assert target.stat().st_size > 500_000

    if is_first_save:
        with pytest.raises(CheckpointError, match="nothing was ever saved"):
            Study.load(target)
    else:
        sample.assert_kept(Study.load(target).evaluations())
        assert target.read_bytes() == (DATA / f"{sample.name}.db").read_bytes()
    Study.load(sample.path).save(target)
    sample.assert_kept(Study.load(target).evaluations())
    with closing(sqlite3.connect(target)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (4,)


def test_a_damaged_format_1_file_is_refused(tmp_path):
    sample = Sample("format-1/numeric-done", tmp_path)
    with closing(sqlite3.connect(sample.path)) as db, db:
        db.execute("UPDATE blocks SET outputs = zeroblob(length(outputs)) WHERE rowid = 1")
    with pytest.raises(CheckpointError, match="damaged"):
        sample.resume()


def test_format_1_cannot_vouch_for_extra_arguments(tmp_path):
    sample = Sample("format-1/numeric-done", tmp_path)
    estimator = sample.case.make(lambda x, a, seed: 1 / 0, checkpoint=sample.path)
    with pytest.warns(skbv.exceptions.SkbvWarning, match="extra arguments"):
        estimator.jac(sample.case.x, 1)
    with pytest.raises(CheckpointError, match="extra arguments"):
        estimator.jac(sample.case.x, 5)
