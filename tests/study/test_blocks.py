"""Blocks of several rounds, in which some rows settle and others go on alone."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_identical
from hypothesis import given, settings
from hypothesis import strategies as st
from released import Counting, answer

from skbv import AdaptiveFD, CheckpointError, Study

pytestmark = pytest.mark.filterwarnings("ignore::skbv.exceptions.SkbvWarning")
X = np.array([[0.3, 1.0], [1.0, 2.0], [40.0, 0.5], [0.7, -1.0], [41.0, 1.5]])


def partly_noisy(x, seed):
    """It has noise at two of the rows."""
    noise = np.random.default_rng(seed).normal(0, 0.01, np.shape(x)[:-1])
    return np.sin(x).sum(axis=-1) + noise * (x[..., 0] > 30)


def make(oracle, **params):
    params = {"budget": 80, "max_step": 1.0, "random_state": 0} | params
    return AdaptiveFD(oracle, **params).fit(X)


@pytest.fixture(scope="module")
def unbroken():
    return {flag: make(partly_noisy, vectorized=flag).estimate() for flag in (False, True)}


def finish(study):
    while not study.done:
        study.tell(answer(partly_noisy, study.ask()))
    return study.result()


@settings(max_examples=8)
@given(st.floats(0.01, 0.95), st.booleans(), st.booleans())
def test_a_run_that_is_cut_anywhere_ends_as_an_unbroken_one(
    unbroken, share, vectorized, has_checkpoint
):
    expected = unbroken[vectorized]
    first, second = (
        Counting(partly_noisy, int(share * expected.n_evaluations)),
        Counting(partly_noisy),
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.db")
        with pytest.raises(KeyboardInterrupt) as caught:
            make(
                first, vectorized=vectorized, checkpoint=path if has_checkpoint else None
            ).estimate()
        caught.value.study.save(path)
        kept = Study.load(path).evaluations()[["x0", "x1", "seed"]]
        assert sorted(map(tuple, kept.to_numpy())) == sorted(first.calls)
        assert_identical(make(second, vectorized=vectorized, checkpoint=path).estimate(), expected)
        assert len(first.calls + second.calls) == expected.n_evaluations
        assert_identical(Study.load(path).result(), expected)


def test_a_study_told_in_parts_gives_the_estimate(unbroken, tmp_path):
    study = make(None).study()
    while not study.done:
        study.tell(answer(partly_noisy, study.ask(37)))
        study.save(tmp_path / "study.db")
        study = Study.load(tmp_path / "study.db")
    assert_identical(study.result(), unbroken[False])
    assert len(study.evaluations()) == unbroken[False].n_evaluations


def test_a_checkpoint_goes_on_as_a_study_and_back(unbroken, tmp_path):
    path = tmp_path / "run.db"
    with pytest.raises(KeyboardInterrupt):
        make(Counting(partly_noisy, 25), checkpoint=path).estimate()
    study = Study.load(path)
    for _ in range(3):
        study.tell(answer(partly_noisy, study.ask(9)))
    study.save(path)
    assert_identical(make(partly_noisy, checkpoint=path).estimate(), unbroken[False])


def test_a_correction_in_a_block_keeps_every_evaluation(tmp_path):
    study = make(None).study()
    first = study.ask()
    study.tell({key: value + (key == 0) for key, value in answer(partly_noisy, first).items()})
    finish(study)
    study.save(tmp_path / "study.db")
    before = study.evaluations()
    study.tell(answer(partly_noisy, first.loc[[0]]), replace=True)
    result = finish(study)
    study.save(tmp_path / "study.db")
    loaded = Study.load(tmp_path / "study.db")
    pd.testing.assert_frame_equal(loaded.evaluations().loc[before.index[1:]], before.iloc[1:])
    assert_identical(loaded.result(), result)
    np.testing.assert_allclose(result.value, np.cos(X), atol=0.1)


def test_a_larger_budget_keeps_a_blocks_evaluations(tmp_path):
    oracle = Counting(partly_noisy)
    for budget in (80, 200):
        result = make(oracle, budget=budget, checkpoint=tmp_path / "run.db").estimate()
        assert len(set(oracle.calls)) == len(oracle.calls) == result.n_evaluations
    np.testing.assert_allclose(result.value[[0, 1, 3]], np.cos(X[[0, 1, 3]]), atol=1e-7)
    with pytest.raises(CheckpointError, match="already spent"):
        make(oracle, budget=80, checkpoint=tmp_path / "run.db").estimate()


def test_a_finished_block_shows_its_stored_numbers(unbroken, tmp_path, monkeypatch):
    make(partly_noisy, checkpoint=tmp_path / "run.db").estimate()
    monkeypatch.setattr("skbv.study.blocks.are_alike", lambda *rounds: False)  # as a later release
    assert_identical(Study.load(tmp_path / "run.db").result(), unbroken[False])


def test_a_block_that_is_out_says_what_a_partial_result_lacks():
    study = make(None).study()
    study.tell(answer(partly_noisy, study.ask(3)))
    with pytest.raises(RuntimeError, match="too few for a result at 5 of the 5 points"):
        study.result(partial=True)
