"""The procedure that chooses steps, through what it proposes and what it infers."""

import pickle

import numpy as np
import pytest
from helpers import FALSE_ALARM, Z
from hypothesis import given, settings
from hypothesis import strategies as st

from skbv.adaptive.directions import Setting
from skbv.adaptive.pace import Pace, Policy, Tolerance
from skbv.adaptive.procedure import Adaptive, least_budget
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.inputs.domain import Domain
from skbv.results.intervals import half_width
from skbv.strategies import SPSA, Central, Forward, Hessian, Second
from skbv.study.protocol import TooFewEvaluations

sizes = st.integers(-60, 60).map(lambda tenths: 10 ** (tenths / 10))


def procedure_for(x, strategy=None, low=-np.inf, high=np.inf, max_step=30.0, **options):
    x, low, high, max_step = np.broadcast_arrays(np.array(x, float), low, high, max_step)
    policy = Policy(may_move_together=options.pop("together", False))
    names, crn = [f"x{i}" for i in range(len(x))], options.pop("crn", False)
    domain = Domain(x, low, high, names, crn, max_step=max_step, **options)
    return Adaptive(Setting(domain, strategy or Central()), policy)


def sines(points):
    return np.sin(points).sum(axis=2, keepdims=True)


def evaluated(batch, rng, mean=sines):
    values = mean(batch.points)
    values = values + rng.normal(0, 0.02, values.shape)
    return Evaluations(batch.points, batch.exploratory, batch.note, values=values)


def run(procedure, budget, mean=sines):
    """The rounds of evaluations, and the last state."""
    state, rounds, rng = procedure.start(), [], np.random.default_rng(0)
    while batches := procedure.propose(state, budget - state.n_evaluations, rng):
        rounds.append([evaluated(batch, rng, mean) for batch in batches])
        state = procedure.absorb(state, rounds[-1])
    return rounds, state


def points_of(rounds):
    return np.vstack([np.vstack(batch.points) for batches in rounds for batch in batches])


def assert_right(result, truth, widest):
    width = half_width(result.bias, result.total_stderr, result.dof, 1 - FALSE_ALARM)
    assert np.all(np.abs(result.value - truth) < width)
    assert result.total_stderr.max() < widest


@settings(max_examples=20)
@given(
    sizes,
    st.just(0.0) | sizes,
    sizes,
    sizes,
    st.sampled_from([Central(), Forward(), Second()]),
)
@pytest.mark.slow
def test_steps_are_within_the_limits_and_not_lost(x, below, above, max_step, strategy):
    max_step, low, high = max_step + 1e-6 * x, x - below, x + above + 1e-6 * x
    rounds, _ = run(procedure_for([x], strategy, low, high, max_step), 30)
    points = points_of(rounds)
    assert np.all((low <= points) & (points <= high))
    assert 0 < np.abs(points - x).max() <= max_step * (1 + 1e-9)
    for batch in (batch for batches in rounds for batch in batches):
        assert np.diff(np.sort(batch.points, axis=1), axis=1).all()


@settings(max_examples=15)
@given(st.integers(0, 9), st.integers(2, 9), st.sampled_from([Central(), Second()]))
def test_a_counts_steps_are_integers(below, above, strategy):
    procedure = procedure_for([10], strategy, 10 - below, 10 + above, integrality=np.array([True]))
    points = set(points_of(run(procedure, 30)[0]).ravel())
    assert {10} < points <= set(range(10 - below, 11 + above))


def test_a_failure_on_one_side_leaves_the_other_open():
    def direction(points):
        return np.where(points < 0.99, np.nan, 0.1 * points)

    procedure = procedure_for([1.0])
    rounds, state = run(procedure, 400, direction)
    assert np.mean(points_of(rounds) < 0.99) < 0.1
    assert_right(procedure.infer(state), 0.1, 0.02)  # steps of 0.01 would leave an error of 0.1


@pytest.mark.parametrize(("low", "high"), [(-np.inf, np.inf), ([1, -9], [9, 9]), ([1, -9], [9, 2])])
def test_the_corners_of_a_rectangle_read_the_mixed_derivative(low, high):
    def saddle(points):
        return 7 * points.prod(axis=2, keepdims=True) + sines(points)

    procedure = procedure_for([1.0, 2.0], Hessian(), low, high)
    result = procedure.infer(run(procedure, 300, saddle)[1])
    assert abs(result.value[0, 1] - 7) < Z * result.total_stderr[0, 1] < 0.2


@given(st.integers(1, 50), st.integers(51, 10**7), st.integers(1, 6), st.booleans())
def test_the_pace_spends_the_allowance_within_its_rounds(made, allowance, n_rounds, has_tolerance):
    for rounds_left in range(n_rounds, 0, -1):
        if made < allowance:
            pace = Pace(allowance, 1, Tolerance(0, 0.1) if has_tolerance else None, rounds_left)
            made += pace.round_size(made, allowance, least_growth=2)
    assert made == allowance


@pytest.mark.parametrize("strategy", [Central(), Forward(), Second(), SPSA()], ids=str)
@pytest.mark.parametrize("spare", [0, 1, 7])
@pytest.mark.parametrize("crn", [False, True])
def test_the_least_budget_gives_a_result(strategy, spare, crn):
    procedure = procedure_for([1.0, 2.0, 3.0], strategy, crn=crn)
    budget = least_budget(strategy, 3) + spare
    _, state = run(procedure, budget)
    assert state.n_evaluations <= budget
    assert np.isfinite(procedure.infer(state).value).all()


def test_there_is_no_result_before_the_first_round():
    procedure = procedure_for([1.0])
    with pytest.raises(TooFewEvaluations):
        procedure.infer(procedure.start())


@pytest.mark.parametrize("together", [False, True])
def test_the_evaluations_are_the_only_state(together):
    x = np.linspace(0.5, 2.5, 16 if together else 2)
    procedure = procedure_for(x, together=together)
    rounds, state = run(procedure, 60 * len(x))
    assert np.any((points_of(rounds) != x).sum(axis=1) > 1) == together
    replayed = procedure.start()
    for evaluations in rounds:
        procedure.absorb(replayed, evaluations)  # which must leave no trace
        replayed = procedure.absorb(replayed, evaluations)
    result, again = procedure.infer(state), procedure.infer(replayed)
    np.testing.assert_array_equal(
        [result.value, result.total_stderr], [again.value, again.total_stderr]
    )
    assert_right(result, np.cos(x), 0.05)


@pytest.mark.parametrize("strategy", [Central(), SPSA(), Hessian()], ids=str)
def test_incomplete_rounds_still_lead_to_the_answer(strategy):
    x, rng = np.array([1.0, 2.0]), np.random.default_rng(0)
    procedure = procedure_for(x, strategy)
    state = procedure.start()
    while batches := procedure.propose(state, 300 - state.n_evaluations, rng):
        kept = [batch for batch in batches if rng.random() < 0.7] or batches
        halves = [Batch(b.points[::2], b.exploratory, b.note) for b in kept]
        state = procedure.absorb(state, [evaluated(batch, rng) for batch in halves])
    truth = [-np.sin(1), 0, -np.sin(2)] if isinstance(strategy, Hessian) else np.cos(x)
    assert 290 < state.n_evaluations <= 300
    assert_right(procedure.infer(state), truth, 0.05)


def test_runs_that_it_never_proposed_are_used_however_they_arrive():
    procedure, rng = procedure_for([1.0]), np.random.default_rng(0)
    offsets = [[[0.0]], *([[step], [-step]] for step in (0.123, 0.37, 0.8))]
    batches = [evaluated(Batch(1 + np.tile(run, (25, 1, 1))), rng) for run in 2 * offsets]
    at_once = procedure.infer(procedure.absorb(procedure.start(), batches))
    state = procedure.absorb(procedure.start(), batches[:3])
    in_parts = procedure.infer(procedure.absorb(state, batches[:2:-1]))
    assert_right(at_once, np.cos(1), 0.015)
    assert abs(in_parts.value - at_once.value) < at_once.total_stderr / 3
    assert at_once.curves[0].n_runs.sum() == in_parts.curves[0].n_runs.sum() == 150


@pytest.mark.parametrize("strategy", [Central(), SPSA()], ids=str)
def test_memory_does_not_grow_with_the_budget(strategy):
    procedure = procedure_for([1.0, 2.0], strategy)
    (_, small), (rounds, large) = (run(procedure, budget) for budget in (2000, 1_500_000))
    assert len(pickle.dumps(large)) < 3 * len(pickle.dumps(small))
    assert max(sum(batch.size for batch in batches) for batches in rounds) < 600_000
