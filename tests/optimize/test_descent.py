"""The descent as a procedure that is driven by hand, and the points that it asks for."""

import pickle

import numpy as np
import pytest
from helpers import Recording, noisy
from hypothesis import given, settings
from hypothesis import strategies as st

import skbv
from skbv.evaluation.evaluations import Evaluations
from skbv.inputs.domain import Domain
from skbv.optimize.descent.problem import SearchProblem, Template
from skbv.optimize.descent.procedure import Descent
from skbv.strategies import SPSA, Forward


def domain(x, low=-np.inf, high=np.inf, crn=False, **more):
    x = np.array(x, float)
    return Domain(x, low + 0 * x, high + 0 * x, list("abcdef"), crn, **more)


def descent_of(problem):
    return Descent(lambda: problem)


def bowl(x, rng):
    return np.sum((x - 1) ** 2, axis=-1) + 0.1 * rng.standard_normal(x.shape[:-1])


def drive(descent, budget, oracle=bowl, state=None, seed=0):
    state, rounds, rng = state or descent.start(), [], np.random.default_rng(seed)
    while batches := descent.propose(state, budget - state.n_evaluations, rng):
        assert 0 < sum(batch.size for batch in batches) <= budget - state.n_evaluations
        rounds.append(
            [
                Evaluations(
                    b.points, b.exploratory, b.note, values=oracle(b.points, rng)[..., None]
                )
                for b in batches
            ]
        )
        state = descent.absorb(state, rounds[-1])
    return state, rounds


def replay(descent, rounds):
    state = descent.start()
    for evaluations in rounds:
        state = descent.absorb(state, evaluations)
    return state


def gap(descent, state):
    return np.sum((descent.infer(state).best.x - 1) ** 2)


def test_absorbing_is_pure():
    descent = descent_of(SearchProblem(domain([3, -2])))
    end, rounds = drive(descent, 200)
    before = replay(descent, rounds[:-1])

    def contents():
        return pickle.dumps([before.windows, before.region.x, before.region.ellipsoid.matrix])

    expected = contents()
    np.testing.assert_array_equal(descent.absorb(before, rounds[-1]).region.x, end.region.x)
    assert contents() == expected


@pytest.mark.parametrize("crn", [False, True])
def test_it_goes_on_from_rounds_that_it_did_not_ask_for(crn):
    """They are of another width, and have lost their notes and some of their runs."""
    other = descent_of(SearchProblem(domain([30, -20], crn=crn, x_scale=np.array([0.1, 0.2]))))
    left, rounds = drive(other, 400)
    bare = [[Evaluations(b.points[:9], values=b.values[:9]) for b in one] for one in rounds]
    descent = descent_of(SearchProblem(domain([30, -20], crn=crn)))
    state = replay(descent, bare)
    np.testing.assert_array_equal(state.last.x, left.last.x)
    assert gap(descent, drive(descent, 1200, state=state, seed=1)[0]) < 1e-3


@pytest.mark.slow
def test_a_finished_run_gains_from_a_larger_budget():
    descent, gaps = descent_of(SearchProblem(domain([3, -2, 0], -4, 4))), []
    for seed in range(4):
        first, _ = drive(descent, 200, seed=seed)
        grown, _ = drive(descent, 5000, state=first, seed=seed + 9)
        assert descent.infer(grown).success
        gaps.append([gap(descent, first), gap(descent, grown)])
    before, after = np.mean(gaps, axis=0)
    assert after < before / 4


@pytest.mark.slow
def test_memory_stays_flat():
    descent = descent_of(SearchProblem(domain([3, -2], -4, 4)))
    small, large = (len(pickle.dumps(drive(descent, n)[0])) for n in (5000, 200_000))
    assert large < 1.2 * small


ODD_ORACLES = [
    bowl,
    lambda x, rng: np.floor(np.abs(x).sum(axis=-1)),
    lambda x, rng: 1.0 * (rng.random(x.shape[:-1]) < 0.1),
    lambda x, rng: np.where(rng.random(x.shape[:-1]) < 0.5, np.nan, x[..., 0]),
    lambda x, rng: np.where(x[..., 0] > 2, np.nan, -x.sum(axis=-1)),
    lambda x, rng: np.exp((30 * x).clip(max=700)).sum(axis=-1) + rng.standard_cauchy(x.shape[:-1]),
    lambda x, rng: 1e17 + x[..., 0],
    lambda x, rng: np.full(x.shape[:-1], np.nan),
]


@pytest.mark.slow
@settings(max_examples=60, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from([0, 1, 2]), st.booleans()), min_size=1, max_size=4),
    st.sampled_from([(-np.inf, np.inf), (0, np.inf), (0, 2)]),
    st.sampled_from(ODD_ORACLES),
    st.sampled_from([None, None, Template(SPSA(True)), Template(Forward(), np.array([0.5]))]),
    st.sampled_from([None, None, 2, 3]),
    st.integers(20, 300),
    st.booleans(),
)
def test_any_run_keeps_to_its_limits(inputs, bounds, oracle, template, max_rounds, budget, crn):
    x0, whole = map(np.array, zip(*inputs))
    where = domain(x0, *bounds, crn, integrality=whole)
    descent = descent_of(SearchProblem(where, max_rounds=max_rounds or np.inf, template=template))
    state, rounds = drive(descent, budget, oracle)
    points = np.concatenate([b.points.reshape(-1, len(x0)) for one in rounds for b in one])
    assert (np.isfinite(points) & (bounds[0] <= points) & (points <= bounds[1])).all()
    assert not (points[:, whole] % 1).any()
    assert len(rounds) <= (max_rounds or budget)
    assert (points == descent.infer(state).best.x).all(axis=1).any()


def first_round(x0, **params):
    oracle = Recording(noisy(np.sum))
    skbv.minimize(oracle, x0, budget=200, max_rounds=2, maxiter=1, random_state=0, **params)
    return np.array(oracle.points) - x0


def test_first_widths_are_pooled_only_where_sizes_are_alike():
    alike, unlike = (first_round(x0).std(axis=0) for x0 in ([0, 1, -3, 2], [1e-4, 1, 1e4]))
    np.testing.assert_allclose(alike, alike.mean(), rtol=0.25)
    assert unlike[2] > 1e7 * unlike[0]


@pytest.mark.parametrize("crn", [False, True])
def test_a_round_has_opposite_points_that_fill_the_ellipsoid(crn):
    moves = first_round([1, 2, 3], crn=crn, x_scale=[0.1, 1, 10]) / [0.1, 1, 10]
    moves = np.sort(moves[moves.any(axis=1)], axis=0)
    np.testing.assert_allclose(moves, -moves[::-1], atol=1e-12)
    np.testing.assert_allclose(moves.std(axis=0), 0.93, atol=0.25)


def test_the_ellipsoid_takes_the_shape_of_the_contours():
    hessian = np.array([[101, 99], [99, 101]])
    oracle = Recording(noisy(lambda x: x @ hessian @ x, 0.01))
    history = skbv.minimize(oracle, [3, 1], budget=1000, random_state=0).history
    late = np.array(oracle.points[history.nfev.iloc[-3] : history.nfev.iloc[-2]])
    least, most = np.sort(np.linalg.eigvals(np.cov(late.T) @ hessian))
    assert most < 2 * least


@pytest.mark.parametrize(("sd", "is_located"), [(0.1, True), (100, False)])
def test_a_bound_determines_an_input_only_if_the_slope_is_clear(sd, is_located):
    result = skbv.minimize(noisy(np.sum, sd), [0, 0], bounds=(0, 1), budget=300, random_state=0)
    assert result.resolution == 0 if is_located else result.resolution > 1
