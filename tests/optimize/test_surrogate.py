"""The statistics beneath the optimizer, each against a slow and obvious version."""

import numpy as np
import pytest
from helpers import FALSE_ALARM, Z, assert_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from skbv.optimize import settings
from skbv.optimize.surrogate.contrasts import EVEN, ODD, VALUE, Contrasts
from skbv.optimize.surrogate.ellipsoid import Ellipsoid
from skbv.optimize.surrogate.outliers import Outliers, fit_mean
from skbv.optimize.surrogate.polynomial import CUBES, QUARTIC, SKEW, Polynomial, n_terms
from skbv.optimize.surrogate.prediction import Response
from skbv.optimize.surrogate.ridge import Design
from skbv.optimize.surrogate.samples import mean_and_stderr
from skbv.optimize.surrogate.statistics import Mean
from skbv.optimize.surrogate.surface import SurfaceFitter
from skbv.optimize.surrogate.variance_model import component_sizes

any_seed = given(st.integers(0, 10**6))
SLOPE, LOWEST = np.array([1.0, -2.0]), np.array([-4 / 3, 5 / 3])


def random_ellipsoid(rng, p, may_rotate=True):
    if not may_rotate:
        return Ellipsoid.along_axes(rng.uniform(0.1, 3, p), may_rotate=False)
    matrix = rng.normal(size=(p, p)) + 4 * np.eye(p)
    return Ellipsoid(matrix, np.linalg.inv(matrix), np.zeros(p, bool))


def fitter(oracle, rng, n=100, *, paired=False):
    """Opposite pairs and repeats around 0, in the unit ball of two inputs."""
    moves = stats.uniform_direction(2).rvs(n, random_state=rng) * rng.uniform(0.7, 1.8, (n, 1))
    points = np.stack([0 * moves, moves, -moves], axis=1)
    rows = Contrasts.of_runs(points, oracle(points)[..., None], paired=paired)
    ball = Ellipsoid.along_axes(np.ones(2), may_rotate=True)
    return SurfaceFitter(rows, np.zeros(2), ball)


def response(surface):
    return Response(Mean(), surface)


def quadratic(x):
    return 5 + x @ SLOPE + np.sum(x**2, axis=-1) + x[..., 0] * x[..., 1]


@any_seed
def test_an_ellipsoid_keeps_its_inverse_and_its_limits(seed):
    rng = np.random.default_rng(seed)
    ellipsoid, limits, chosen = (
        random_ellipsoid(rng, 4),
        rng.uniform(0.5, 5, 4),
        rng.random(4) < 0.5,
    )
    turned = ellipsoid.stretched(limits, stats.ortho_group.rvs(4, random_state=rng))
    narrowed, separated = ellipsoid.no_wider_than(limits), ellipsoid.with_axes(chosen, limits)
    for changed in (turned, narrowed, separated, ellipsoid.scaled(limits).scaled(3)):
        np.testing.assert_allclose(changed.matrix @ changed.inverse, np.eye(4), atol=1e-7)
    assert (narrowed.widths <= np.minimum(limits, ellipsoid.widths) * (1 + 1e-12)).all()
    covariance = separated.matrix @ separated.matrix.T
    np.testing.assert_allclose(covariance[chosen], np.diag(limits**2)[chosen], atol=1e-12)


@pytest.mark.parametrize(("p", "may_rotate"), [(1, True), (4, True), (4, False), (22, True)])
def test_the_polynomials_hessian_is_that_of_its_terms(p, may_rotate):
    rng = np.random.default_rng(0)
    ellipsoid = random_ellipsoid(rng, p, may_rotate)
    polynomial = Polynomial.suited_to(ellipsoid, 10, rng.normal(size=(5, p)))
    assert (polynomial.secants is not None) == (p > 20)
    assert len(polynomial.groups) <= n_terms(ellipsoid)
    coefficients = rng.normal(size=len(polynomial.groups))
    coefficients[np.isin(polynomial.groups, [QUARTIC, SKEW, CUBES])] = 0

    def value(z):
        return polynomial.terms(ellipsoid.to_moves(z)) @ coefficients

    axes = np.eye(p)
    slow = value(axes[:, None] + axes) - value(axes)[:, None] - value(axes) + value(np.zeros(p))
    hessian = polynomial.hessian(coefficients)
    np.testing.assert_allclose(hessian if may_rotate else np.diag(hessian), slow, atol=1e-9)


def regression(n, size):
    rng, groups = np.random.default_rng(0), np.arange(size).clip(max=2)
    variances, priors = rng.uniform(0.5, 2, n), rng.uniform(0.1, 1, 3)[groups]
    return Design(rng.normal(size=(n, size)), groups), rng.normal(size=(n, 2)), variances, priors


@pytest.fixture(params=["primal", "dual"])
def either_form(request, monkeypatch):
    monkeypatch.setattr(settings, "MOST_PRIMAL_TERMS", 1 if request.param == "dual" else 1000)


@pytest.mark.usefixtures("either_form")
def test_the_regression_solves_the_normal_equations():
    design, values, variances, priors = regression(40, 100)
    matrix, rows = design.matrix, np.random.default_rng(1).normal(size=(3, 100))
    covariance = np.linalg.inv(matrix.T @ (matrix / variances[:, None]) + np.diag(1 / priors))
    posterior = design.regress(values, variances, priors)
    np.testing.assert_allclose(posterior.mean, covariance @ (matrix.T / variances) @ values, 1e-4)
    np.testing.assert_allclose(posterior.variance(rows), np.diag(rows @ covariance @ rows.T))
    by_group = (np.bincount(design.groups, v) for v in (posterior.variances, np.diag(covariance)))
    np.testing.assert_allclose(*by_group)


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("size", [5, 20])
def test_leaving_one_out_is_refitting(size):
    design, values, variances, priors = regression(12, size)
    posterior = design.regress(values, variances, priors)
    _, predicted, variance = design.leave_one_out(posterior, values, variances)
    for row, terms in enumerate(design.matrix):
        others = np.arange(12) != row
        rest = Design(design.matrix[others], design.groups)
        refit = rest.regress(values[others], variances[others], priors)
        assert predicted[row] == pytest.approx(terms @ refit.mean)
        assert variance[row] == pytest.approx(refit.variance(terms[None])[0])


def test_the_priors_find_each_groups_size():
    rng, groups = np.random.default_rng(0), np.repeat([0, 1], 40)
    truth = rng.normal(size=80) * np.where(groups, 0.1, 3)
    design, priors = Design(rng.normal(size=(2000, 80)), groups), np.ones(80)
    values = design.matrix @ truth + rng.normal(size=2000)
    for _ in range(3):
        posterior = design.regress(values[:, None], np.ones(2000), priors)
        priors = design.updated_priors(posterior, priors)
    np.testing.assert_allclose(priors[[0, 40]], np.mean(truth.reshape(2, 40) ** 2, axis=1), 0.3)


def test_variance_components_of_any_sizes():
    shapes, sizes = np.array([[1.0, 0], [1, 0], [0, 1], [0, 4]]), np.array([1e-12, 1e9])
    found = component_sizes(shapes, 5 * shapes @ sizes, np.full(4, 5), 0, np.full(2, np.inf))
    np.testing.assert_allclose(found, sizes)


@any_seed
def test_repeats_are_gathered_without_loss(seed):
    rng = np.random.default_rng(seed)
    points, values = rng.integers(3, size=(60, 1, 1)).astype(float), rng.normal(size=(60, 1))
    values[rng.random(60) < 0.1] = np.nan
    rows = Contrasts.of_runs(points, values[..., None], paired=False)
    for point, cells, counts in zip(rows.points[:, 0, 0], rows.values[..., 0], rows.counts):
        assert cells @ counts == pytest.approx(np.nansum(values[points[..., 0] == point]))
    assert rows.counts.sum() == np.isfinite(values).sum()


@pytest.mark.parametrize("length", [1, 2, 3, 4, 5])
def test_shared_noise_cancels_in_all_but_the_levels(length):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(3, length, 2))
    values = quadratic(points) + rng.normal(size=(3, 1))
    rows = Contrasts.of_runs(points, values[..., None], paired=True)
    errors = rows.values[:, 0, 0] - rows.combine(quadratic(rows.points)[..., None])[:, 0]
    assert len(rows) == 3 * length
    np.testing.assert_array_equal(np.abs(errors) < 1e-12, np.isin(rows.kinds, [ODD, EVEN]))
    assert np.sum(rows.kinds == VALUE) == 3


@pytest.mark.parametrize("paired", [False, True])
def test_an_exact_quadratic_is_recovered(paired):
    surface = response(
        fitter(quadratic, np.random.default_rng(0), 10, paired=paired).fit()
    ).quadratic
    np.testing.assert_allclose(surface.slopes()[0], SLOPE, atol=1e-6)
    np.testing.assert_allclose(surface.unit * surface.hessian, [[2, 1], [1, 2]], atol=1e-5)


def test_the_slope_is_that_of_the_mean_and_its_error_is_honest():
    rng = np.random.default_rng(0)

    def skewed(x):
        return quadratic(x) + (4 + x[..., 0]) * (rng.exponential(size=x.shape[:-1]) - 1) / 4

    slopes, errors = np.moveaxis(
        [response(fitter(skewed, rng).fit()).quadratic.slopes() for _ in range(60)], 1, 0
    )
    assert_mean(slopes, SLOPE)
    assert np.mean(((slopes - SLOPE) / errors) ** 2) < stats.chi2.isf(FALSE_ALARM, 120) / 120


@pytest.mark.parametrize(
    ("residual", "paired", "growth"),
    [
        (lambda x, normal: normal, False, 0),
        (lambda x, normal: 0.3 * normal * np.sum((x - LOWEST) ** 2, axis=-1), False, 4),
        (lambda x, normal: np.sin(9 * x[..., 0] * x[..., 1]), False, 6),
        (lambda x, normal: normal[:, :1] * (x[..., 0] + 9), True, 2),
    ],
    ids=["steady", "with the height", "misfit", "paired"],
)
def test_the_scatter_is_told_apart(residual, paired, growth):
    rng = np.random.default_rng(0)

    def oracle(x):
        return quadratic(x) + residual(x, rng.normal(size=x.shape[:-1]))

    assert fitter(oracle, rng, 300, paired=paired).fit().growth == pytest.approx(growth, abs=1)


@pytest.mark.parametrize(
    ("wild", "is_trimmed", "tilt"),
    [
        (lambda x, rng: rng.normal(0, 100, x.shape[:-1]), True, 0),
        (lambda x, rng: rng.uniform(90, 110, x.shape[:-1]), False, 0),
        (lambda x, rng: 100 + 20 * x[..., 0], False, 2),
    ],
    ids=["balanced", "lopsided", "growing"],
)
def test_each_kind_of_outlier_has_its_due(wild, is_trimmed, tilt):
    rng = np.random.default_rng(0)

    def oracle(x):
        shape = x.shape[:-1]
        return quadratic(x) + rng.normal(0, 0.01, shape) + (rng.random(shape) < 0.1) * wild(x, rng)

    around = fitter(oracle, rng, 300)
    surface, guide, seen = fit_mean(around, len(around.rows), Outliers(are_random=True))
    assert seen.are_balanced == is_trimmed
    slopes, errors = response(surface).quadratic.slopes()
    assert (np.abs(slopes - SLOPE - [tilt, 0]) < Z * errors).all()
    # The rate of 60 events is known to 13%.
    np.testing.assert_allclose(
        response(guide).quadratic.slopes()[0], np.add(SLOPE, [tilt, 0]), atol=0.02 + 0.13 * Z * tilt
    )


def test_outliers_are_balanced_only_in_both_number_and_size():
    def are_balanced(residuals):
        return Outliers(residuals).are_balanced

    sizes = np.arange(1.0, 31)
    assert are_balanced(np.concatenate([sizes, -sizes]))
    assert not are_balanced(np.append(sizes[:6], -99))
    assert not are_balanced(np.concatenate([100 + sizes, -sizes]))


def test_the_mean_of_repeats():
    values = np.random.default_rng(0).normal(size=30)
    expected = values.mean(), stats.sem(values)
    assert mean_and_stderr(np.append(values, np.nan)) == pytest.approx(expected)
    assert mean_and_stderr(np.append(values, 1e9), trim=True) == pytest.approx(expected)
    assert mean_and_stderr(np.full(7, 0.1)) == (0.1, 0)
    mostly_tied = np.array([0.0, 0, 0, 1, 4])
    assert mean_and_stderr(mostly_tied, trim=True, least_sd=1) == mean_and_stderr(mostly_tied)
