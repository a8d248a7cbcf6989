"""The models of runs that move many inputs at once."""

import numpy as np
import pytest
from helpers import FALSE_ALARM, Z
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from skbv.adaptive.joint_runs import attenuation, orthogonal, stages
from skbv.adaptive.joint_runs.slopes import JointFit

seeds = st.integers(0, 2**32 - 1)


@given(st.integers(1, 140), seeds)
def test_a_block_of_signs_is_orthogonal_and_little_larger_than_needed(p, seed):
    size = orthogonal.block_size(p)
    signs = orthogonal.signs(2 * size, p, np.random.default_rng(seed))
    assert p < size <= 1.25 * p + 4
    np.testing.assert_array_equal(signs[:size].T @ signs[:size], size * np.eye(p))


def test_attenuation_is_that_of_simulated_parts():
    squares, n = np.array([[0.0, 0.3, 1.0]]), 200_000
    spectrum = attenuation._SPECTRA[1]
    parts = np.random.default_rng(0).standard_normal((n, 4)) * np.sqrt(spectrum.shares)
    quotients = parts @ np.exp(-np.outer(spectrum.multiples, 0.05 * squares))
    shown, rest = attenuation.Attenuations(np.array([0.05]), np.array([1]), np.zeros(1)).moments(
        squares, 0 * squares
    )
    slopes = quotients[:, 0]
    np.testing.assert_allclose(shown[0, 0], slopes @ quotients / (slopes @ slopes), atol=1e-3)
    left = quotients - np.outer(slopes, shown[0, 0])
    np.testing.assert_allclose(rest[0, 0], left.T @ left / n, rtol=Z * np.sqrt(2 / n))


def regress(moves, changes, guess=0.0, level=False):
    k, p = changes.shape[1], moves.shape[1]
    return stages.regress(
        moves, np.zeros(p), changes, np.full((k, p), guess), *np.zeros((2, k)), intercept=level
    )


@given(seeds, st.booleans())
def test_a_stage_is_least_squares_on_each_outputs_own_runs(seed, level):
    rng = np.random.default_rng(seed)
    moves = rng.standard_normal((30, 3)) * [1e-3, 1, 1e3]
    changes = moves @ rng.standard_normal((3, 2)) + rng.standard_normal((30, 2))
    changes[:4, 1] = np.nan
    stage = regress(moves, changes, guess=0.7, level=level)
    for output, kept in enumerate(~np.isnan(changes.T)):
        design = np.column_stack([moves, np.ones(30)])[kept, : 3 + level]
        slopes, (squares,), *_ = np.linalg.lstsq(design, changes[kept, output], rcond=None)
        dof = len(design) - len(slopes)
        stderr = np.sqrt(squares / dof * np.diag(np.linalg.inv(design.T @ design)))
        np.testing.assert_allclose(stage.quotients[output], slopes[:3], rtol=1e-6)
        np.testing.assert_allclose(stage.stderr[output], stderr[:3], rtol=1e-6)
        assert stage.dof[output] == dof


def test_a_stages_step_is_that_of_a_quotient_with_the_same_bias():
    moves = np.random.default_rng(0).standard_normal((50, 1))
    stage = regress(moves, moves**3)
    np.testing.assert_allclose(stage.quotients[0], stage.steps**2)


def test_merged_stages_are_weighted_by_their_precision():
    rng, moves = np.random.default_rng(0), linalg.hadamard(8)[:, :3] * 1.0
    one, other = (regress(moves, sd * rng.standard_normal((8, 2))) for sd in (1, 3))
    merged, precisions = stages.pooled([one, other]), np.array([one.stderr, other.stderr]) ** -2
    expected = np.average([one.quotients, other.quotients], axis=0, weights=precisions)
    np.testing.assert_allclose(merged.quotients, expected)
    np.testing.assert_allclose(merged.stderr, precisions.sum(axis=0) ** -0.5)


def joint_fit(f, radii, p, sd):
    rng, signs = np.random.default_rng(0), np.tile(linalg.hadamard(p), (4, 1))
    runs = [radius * signs for radius in radii]
    made = [regress(moves, rng.normal((f(moves) - f(-moves)) / 2, sd)[:, None]) for moves in runs]
    reference, nothing = np.full(p, max(radii)), np.full(p, np.inf)
    return JointFit(made, 0, reference, np.ones(p), np.zeros(p), nothing, sd), made


def test_joint_stages_of_a_straight_function_come_near_least_squares():
    slopes = np.linspace(-2, 3, 16)
    fit, made = joint_fit(lambda x: x @ slopes, [0.05, 0.1], 16, 0.05)
    (value, error, *_), best = fit.slopes, sum(stage.stderr[0] ** -2 for stage in made) ** -0.5
    assert np.all(np.abs(value - slopes) < Z * error)
    assert np.all((best < error) & (error < 2 * best))


def test_joint_stages_take_off_a_flattening_that_all_inputs_share():
    x = np.linspace(-1, 1, 16)
    fit, made = joint_fit(lambda moves: np.sin(x + moves).sum(axis=1), [0.4, 0.8], 16, 0.02)
    value, error, *_ = fit.slopes
    assert np.all(np.abs(value - np.cos(x)) < Z * error)
    misses = [
        np.linalg.norm(slopes - np.cos(x))
        for slopes in (value, *(stage.quotients[0] for stage in made))
    ]
    assert misses[0] < min(misses[1:]) / 2


def test_the_fit_of_each_slope_is_that_of_a_dense_gaussian_model():
    fit, _ = joint_fit(lambda moves: np.tanh(moves @ np.linspace(0.1, 1, 8)), [0.2, 0.5], 8, 0.05)
    attenuations = fit._attenuations.take(np.array([12, 70, 130]))
    likelihood, mean, variance, _ = fit._fit(attenuations, np.array([3]))
    values, variances = fit._values[3, 1:], fit._noise[3, 1:]
    densities = np.empty(mean.shape[:2])
    for h, (shown, rest) in enumerate(
        zip(*attenuations.moments(fit._squares[[3]], np.zeros((1, 3))))
    ):
        for s, size in enumerate(fit._sizes):
            prior = size**2 * (np.outer(shown, shown) + rest[0])
            total = prior[1:, 1:] + np.diag(variances)
            gain = np.linalg.solve(total, prior[0, 1:])
            assert mean[h, s, 0] == pytest.approx(gain @ values)
            assert variance[h, s, 0] == pytest.approx(size**2 - gain @ prior[0, 1:], rel=1e-5)
            densities[h, s] = stats.multivariate_normal(cov=total).pdf(values)
    np.testing.assert_allclose(likelihood[..., 0], densities / densities.max(), atol=1e-6)


def test_stages_in_which_the_slopes_have_faded_prove_no_small_slopes():
    x = np.linspace(-1, 1, 16)
    fit, _ = joint_fit(lambda moves: np.exp(-((x / 4 + moves) ** 2).sum(axis=1)), [1, 2], 16, 0.01)
    value, error, inverse_dof, *_ = fit.slopes
    slopes = -x / 2 * np.exp(-x @ x / 16)
    assert np.all(np.abs(value - slopes) < stats.t.isf(FALSE_ALARM / 2, 1 / inverse_dof) * error)
