"""The statistics behind the step choice, against slow and obvious versions."""

import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import PAPER, Z
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

from skbv.adaptive.model import gp, kriging, noise, shapes
from skbv.adaptive.model.calibration import summarize
from skbv.adaptive.model.contrasts import Contrasts, contrast_weights
from skbv.adaptive.model.kernels import Hypotheses, Kernels, Roughness
from skbv.adaptive.model.lengths import Population
from skbv.adaptive.model.posterior import Components, Posterior, fit
from skbv.adaptive.settings import PRIOR
from skbv.estimators.auto_step import risk
from skbv.estimators.auto_step.variants import profile_of
from skbv.estimators.design import Scheduler
from skbv.stats.moments import moments_of, moments_of_stretches, pool
from skbv.stats.quantiles import quantiles

seeds = st.integers(0, 2**31)
both_degrees = pytest.mark.parametrize("degree", [1, 2])
every_side = pytest.mark.parametrize("side", [0, 1, -1])
STEPS = np.array([0.2, 0.45, 0.9, 1.7])
PLAIN = shapes.WAVE


def wave(t):
    return np.sin(t + 0.6)


def stencils(steps, degree=1, side=0):
    return np.outer(steps, [side, side * (degree == 2) / 2] if side else [1, -1])[None]


def contrasts_of(f, steps=STEPS, degree=1, side=0, sd=0.01, seed=0, **fields):
    """One slice, with one run of each step and one evaluation at x."""
    offsets, ones, rng = stencils(steps, degree, side), np.ones(1), np.random.default_rng(seed)
    coefficients, by_step = contrast_weights(offsets, degree), np.ones((1, len(steps)))
    off_x = coefficients * (offsets != 0)[:, :, None]
    rises = rng.normal(f(offsets), sd) - rng.normal(f(0.0), sd)
    variance, shared = sd**2 * (off_x**2).sum(axis=3), -sd * off_x.sum(axis=3)
    contrasts = Contrasts(
        degree=degree,
        offsets=offsets,
        coefficients=coefficients,
        mean=(off_x * rises[:, :, None]).sum(axis=3),
        noise=np.where(coefficients[..., 0] != 0, variance + 1e-31, 1),
        shared=shared,
        cross=0 * by_step,
        count=by_step,
        run_variance=(variance + shared**2)[..., 0],
        floor=1e-31 * by_step,
        noise_power=0 * ones,
        dof=ones * (12 if sd else np.inf),
        deviation=sd * ones,
        has_slope=ones * degree == 2,
        wants_trend=np.zeros(1, bool),
        is_at_reach=np.zeros(1, bool),
        is_at_zero=np.zeros(1, bool),
        kurtosis=np.full(1, 3.0),
        slope=0 * ones,
        step_unit=ones,
        unit=ones,
        room=np.full((1, 2), np.inf),
        integer_offsets=np.zeros((1, 2)),
    )
    return replace(contrasts, **fields)


def operator(contrasts):
    """Points, the last of which is x, and the matrix that turns values there into contrasts."""
    matrix = np.zeros((2 * contrasts.count.size,) * 2)
    for i, block in enumerate(contrasts.coefficients[0]):
        matrix[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] = block
    return np.append(contrasts.offsets, 0), np.column_stack([matrix, -matrix.sum(axis=1)])


def hypothesis(shape=PLAIN, length=1.0, amplitude=1.3, **others):
    fields = dict.fromkeys(Hypotheses._fields, 0.0) | others
    fields |= {"shape": shape, "length": length, "amplitude": amplitude}
    return Hypotheses(**{name: np.full((1, 1), float(value)) for name, value in fields.items()})


def certain_of(own, inside=1e3, outside=np.inf):
    fields = dict.fromkeys(Components._fields, 0.0)
    # So large a mean makes the target's prior flat.
    fields |= {"mean": 1e4, "deviation": 1.0, "inside": inside, "outside": outside}
    return Posterior(np.array([*np.reshape([*fields.values()], (-1, 1, 1)), *own]), np.ones((1, 1)))


@given(seeds, st.sampled_from([1e-200, 1.0, 1e200]), st.sampled_from([0, 0.3]))
def test_moments_match_scipys_in_any_unit(seed, unit, share_missing):
    rng = np.random.default_rng(seed)
    samples = rng.exponential(size=(3, 12))
    samples[:, :-2][rng.random((3, 10)) < share_missing] = np.nan
    n, mean, deviation, kurtosis = moments_of(samples * unit)
    np.testing.assert_array_equal(n, np.isfinite(samples).sum(axis=1))
    np.testing.assert_allclose(mean / unit, np.nanmean(samples, axis=1))
    np.testing.assert_allclose(deviation / unit, np.nanstd(samples, axis=1))
    np.testing.assert_allclose(
        kurtosis, stats.kurtosis(samples, 1, fisher=False, nan_policy="omit")
    )


def test_equal_values_and_empty_samples_have_no_spread_even_when_pooled():
    moments = moments_of(np.array([[0.1] * 7, [0.1] * 3 + [np.nan] * 4, [np.nan] * 7]))
    np.testing.assert_array_equal(moments, [[7, 3, 0], [0.1, 0.1, 0], [0] * 3, [0] * 3])
    np.testing.assert_array_equal(pool(moments, np.zeros(3, int)), [[10], [0.1], [0], [0]])


@given(seeds)
def test_pooling_symmetric_samples_gives_the_moments_of_their_union(seed):
    rng = np.random.default_rng(seed)
    halves, groups = rng.standard_normal((5, 4)), rng.permutation([0, 0, 0, 1, 1])
    samples = np.hstack([halves, -halves]) + rng.normal(100, 2, (5, 1))
    pooled = pool(moments_of(samples), groups)
    for group in (0, 1):
        np.testing.assert_allclose(pooled.take(group), moments_of(samples[groups == group].ravel()))


@given(seeds)
def test_weighted_quantiles_are_those_of_repeated_values(seed):
    rng = np.random.default_rng(seed)
    values, repeats, levels = (
        rng.standard_normal(8),
        rng.integers(0, 4, 8) + np.eye(8, dtype=int)[0],
        rng.random(5),
    )
    expected = np.quantile(np.repeat(values, repeats), levels, method="inverted_cdf")
    np.testing.assert_array_equal(quantiles(values, repeats, levels), expected)


@given(seeds, st.sampled_from([0, 0.3]))
def test_the_moments_of_stretches_are_those_of_each_alone(seed, share_missing):
    rng, starts = np.random.default_rng(seed), np.array([0, 1, 6, 13])
    samples = np.where(rng.random((2, 20)) < share_missing, np.nan, rng.exponential(size=(2, 20)))
    expected = [moments_of(part) for part in np.split(samples, starts[1:], axis=1)]
    np.testing.assert_allclose(moments_of_stretches(samples, starts), np.moveaxis(expected, 0, 2))


@given(seeds, st.sampled_from([0.2, 0.7]))
def test_a_summary_has_the_mixtures_own_intervals(seed, spread):
    rng = np.random.default_rng(seed)
    probabilities, means = rng.dirichlet(np.full(12, 3)), rng.normal(0, spread, 12)
    deviations = rng.lognormal(0, spread, 12)
    summary = summarize(probabilities[None], means[None], deviations[None])
    (value,), (scale,), (inverse_dof,), (weights,) = summary

    def probability_within(width):
        low, high = stats.norm.cdf([[value - width], [value + width]], means, deviations)
        return probabilities @ (high - low)

    assert value == pytest.approx(weights @ means)
    for level, tolerance in (0.8, 0.05), (0.95, 0.01), (0.99, 0.015):
        width = scale * stats.t.isf((1 - level) / 2, 1 / inverse_dof)
        assert probability_within(width) == pytest.approx(level, abs=tolerance)
    assert probability_within(1.96 * summary.deviation[0]) == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
def test_the_summary_of_one_normal_is_that_normal(unit):
    value, scale, inverse_dof, _ = summarize(*np.reshape([1, 3 * unit, 2 * unit], (3, 1, 1)))
    np.testing.assert_allclose([value / unit, scale / unit], [[3], [2]], rtol=1e-3)
    assert inverse_dof < 0.01


@both_degrees
@every_side
def test_a_stencils_first_contrast_is_a_difference_quotient(degree, side):
    polynomial = np.polynomial.Polynomial([2, -3, 5][: degree + 1])
    contrasts = contrasts_of(polynomial, degree=degree, side=side, sd=0)
    quotients = contrasts.mean[..., 0] / contrasts.terms[..., 0]
    np.testing.assert_allclose(quotients, polynomial.deriv(degree)(0))


def derivatives_at_0(degree, h=0.01):
    """Points, and for each derivative up to `degree` the weights on them."""
    t = h * np.arange(-4, 5)
    weights = np.linalg.inv(np.vander(t / h, increasing=True))
    return t, np.array([weights[d] * math.factorial(d) / h**d for d in range(degree + 1)])


def parts_of(shape, u, degree):
    """Functions whose sum, with standard normal coefficients, is a draw of the shape."""
    z, order, v = shape.singularity, shape.order, shape.finer * u
    logarithm = np.log(1 + u / z)
    w = z * (logarithm if abs(order) < 1e-6 else (np.exp(order * logarithm) - 1) / order)
    w = w.real + 0j if shape.is_real else w
    details = [(np.tanh(v), 1), (v * np.exp(-v * v), 1), (1 - np.exp(-v * v), 0)]
    details.append(
        (PRIOR.second_bump_height * (1 - np.exp(-((PRIOR.second_bump_narrowing * v) ** 2))), 0)
    )
    parts = [(PRIOR.detail * part, parity) for part, parity in details]
    for k in range(1, 9):
        term = (u if shape.is_ramp else w) * w ** (k - 1)
        term = term * shape.growth ** (k - 1) / math.sqrt(math.factorial(k))
        parts += [(term.real, k % 2), (term.imag, k % 2)]
    kept = [part for part, parity in parts if not shape.is_symmetric or parity == degree % 2]
    return np.column_stack([*kept, shape.trend * u**degree / degree])


@both_degrees
@every_side
@pytest.mark.parametrize("index", np.flatnonzero(~shapes.IS_LAW))
def test_a_shape_is_its_random_series_given_the_target(index, degree, side):
    contrasts, shape, length = (
        contrasts_of(wave, degree=degree, side=side),
        shapes.SHAPES[index],
        2.0,
    )
    (t, read), (near, derivatives) = operator(contrasts), derivatives_at_0(degree)
    at_x = derivatives @ parts_of(shape, near / length, degree)
    parts = read @ (parts_of(shape, t / length, degree) - (degree == 2) * np.outer(t, at_x[1]))
    target, variance = at_x[-1], at_x[-1] @ at_x[-1]
    links = parts @ target

    covariance, terms = Kernels(contrasts).smooth(np.array([index]), np.full((1, 1), length))
    expected = parts @ parts.T - np.outer(links, links) / variance
    np.testing.assert_allclose(covariance[0, 0], expected, rtol=1e-4, atol=1e-8)
    np.testing.assert_allclose(terms[0, 0], links / variance, rtol=1e-4, atol=1e-8)
    assert hypothesis(index, length, 1).target_variance(degree) == pytest.approx(variance, rel=1e-5)


@both_degrees
@pytest.mark.parametrize("index", np.flatnonzero(~shapes.IS_LAW))
def test_a_remainder_keeps_its_order_near_x(index, degree):
    """It is a small difference of large terms, which plain logarithms would lose."""
    near, far = (
        np.linalg.norm(shapes.remainders(np.array([index]), np.array([[u]]), degree))
        for u in (1e-5, 1e-3)
    )
    assert near / far < 1.1 * 0.01 ** (degree + 1)


@both_degrees
@every_side
@pytest.mark.parametrize("power", [-1, 0, 0.5, 1.5])
def test_a_power_law_is_one_of_the_shapes(power, side, degree):
    def law(t):
        """With a target of 1, and no slope beside a curvature."""
        rise = 2 * special.boxcox1p(t / 2, power)
        return rise if degree == 1 else (rise - t) * 2 / (power - 1)

    contrasts = contrasts_of(law, degree=degree, side=side, sd=0, room=np.array([[2, np.inf]]))
    index = np.flatnonzero(shapes.EACH.power == power)
    _, terms = Kernels(contrasts).smooth(index, np.full((1, 1), 30.0))
    np.testing.assert_allclose(terms.ravel(), contrasts.mean.ravel(), rtol=0.01)


@every_side
def test_roughness_and_kinks_are_those_of_simulated_functions(side):
    contrasts, rng, n = contrasts_of(wave, side=side), np.random.default_rng(0), 4000
    (t, read), own, grid = operator(contrasts), Kernels(contrasts), np.arange(-170, 171)
    at, middles = np.round(100 * t).astype(int) + 170, (grid[1:] - 0.5) / 100
    beyond = np.maximum(t[:, None] * np.sign(middles) - np.abs(middles), 0)
    shocks = rng.standard_normal((len(grid), n))
    kink = np.maximum(-0.3 - t, 0)[:, None] * 2 * shocks[0] + (t < -0.3)[:, None] * shocks[1] / 2

    def covariance_of(**fields):
        return own.covariance(hypothesis(amplitude=0, **fields))[0][0, 0]

    def rough(kind):
        return covariance_of(roughness=kind, rough_size=1)

    for values, covariance in [
        (shocks[at], rough(Roughness.WHITE)),
        ((beyond > 0) @ shocks[1:] / 10, rough(Roughness.BROWNIAN)),
        (beyond @ shocks[1:] / 10, rough(Roughness.BROWNIAN_SLOPE)),
        (kink, covariance_of(kink_place=-0.3, kink_size=2, kink_shift=0.5)),
    ]:
        sizes = np.sqrt(np.diag(covariance))
        errors = np.abs((read @ values) @ (read @ values).T / n - covariance)
        assert np.all(errors <= Z * np.sqrt(2 / n) * np.outer(sizes, sizes) + 1e-12)


def least_squares(terms, covariance):
    """Generalized: the weights for one term, and their variance."""
    solved = np.linalg.solve(covariance, terms)
    return solved / (solved @ terms), 1 / (solved @ terms)


def windows(contrasts, prior, tail=1):
    """The fits; and for each window its values, terms and covariance."""
    covariance, terms = Kernels(contrasts).covariance(hypothesis())
    covariance += contrasts.noise_matrix[:, None]
    fits = gp.fit_windows(
        contrasts, covariance, terms, np.full((1, 1), prior), np.full((1, 1), tail)
    )
    ends, values = range(2, terms.size + 1, 2), contrasts.mean.ravel()
    rows = [np.flatnonzero(contrasts.is_present.ravel()[:end]) for end in ends]
    dense = [(values[r], terms[0, 0, r], covariance[0, 0][np.ix_(r, r)]) for r in rows]
    return zip(np.squeeze(fits[:4]).T, dense)


@both_degrees
@every_side
def test_with_a_vague_prior_each_window_is_students_regression(degree, side):
    contrasts, prior = contrasts_of(wave, degree=degree, side=side), 1e12
    for (log_likelihood, mean, variance, scale), dense in windows(contrasts, prior):
        values, terms, covariance = dense
        weights, spread = least_squares(terms, covariance)
        errors = values - terms * (weights @ values)
        misfit, (dof,) = errors @ np.linalg.solve(covariance, errors), contrasts.dof
        assert scale == pytest.approx((dof + misfit) / (dof + len(values) - 1))
        assert (mean, variance) == pytest.approx((weights @ values, spread * scale), rel=1e-5)

        student = stats.multivariate_t(shape=covariance, df=dof)
        targets = mean + np.sqrt(variance) * np.linspace(-40, 40, 801)
        density = student.pdf(values - np.outer(targets, terms))
        density *= stats.cauchy.pdf(targets, scale=np.sqrt(prior * scale))
        assert log_likelihood == pytest.approx(np.log(integrate.trapezoid(density, targets)), 1e-3)


def test_a_prior_with_a_light_tail_holds_back_a_target_that_is_far_beyond_it():
    contrasts = contrasts_of(wave, sd=0.3)
    (*_, (heavy, _)), (*_, (light, _)) = (windows(contrasts, 1e-4, tail) for tail in (1, 40))
    assert abs(light[1]) < abs(heavy[1]) / 3


def test_the_prior_shrinks_a_target_that_is_faint_and_leaves_a_plain_one():
    def last_mean(sd, prior):
        return list(windows(contrasts_of(wave, sd=sd), prior))[-1][0][1]

    assert abs(last_mean(30, 1e-4)) < abs(last_mean(30, 1e12)) / 10
    assert last_mean(0.001, 1e-4) == pytest.approx(last_mean(0.001, 1e12), rel=0.01)


@every_side
def test_kriging_is_least_squares_within_the_window(side):
    contrasts, own, n = contrasts_of(wave, side=side), hypothesis(), 6
    right = contrasts.mean.reshape(1, 1, -1, 1)
    weights, solved = kriging.Kriging(contrasts, certain_of(own, *STEPS[2:])).solve(right)
    covariance, terms = (part[0, 0] for part in Kernels(contrasts).covariance(own))
    system, values = (covariance + contrasts.noise_matrix[0])[:n, :n], right.ravel()[:n]
    expected, _ = least_squares(terms[:n], system)
    residuals = np.linalg.solve(system, values - terms[:n] * (expected @ values))
    np.testing.assert_allclose(weights.ravel(), np.pad(expected, (0, 2)), atol=1e-6)
    np.testing.assert_allclose(solved.ravel(), np.pad(residuals, (0, 2)), atol=1e-5)


@pytest.mark.parametrize("sd", [0.003, 0.3])
def test_the_allocation_is_nearly_the_best(sd):
    steps, own, n_left = np.geomspace(0.02, 2, 8), hypothesis(), 200
    planned, made = contrasts_of(wave, sd=sd).planned(stencils(steps)), np.ones((1, 8))
    covariance = Kernels(planned).covariance(own)[0][0, 0, ::2, ::2]

    def log_variance(shares):
        errors = sd**2 / 2 / (1 + shares * n_left / shares.sum())
        return np.log(least_squares(steps, covariance + np.diag(errors))[1])

    (shares,), (forecast,) = kriging.allocate(planned, certain_of(own), made, np.array([n_left]))
    best = optimize.minimize(log_variance, np.full(8, 0.1), bounds=[(1e-9, 1)] * 8).fun
    even = log_variance(np.ones(8))
    assert log_variance(shares) - best < (even - best) / 2
    assert log_variance(shares) < forecast < (log_variance(shares) + even) / 2  # one sweep behind


@given(seeds, st.integers(1, 100))
def test_filling_up_levels_the_totals_and_takes_nothing_back(seed, n_left):
    made, wanted = np.random.default_rng(seed).lognormal(1, 1, (2, 1, 6))
    more = kriging.fill_up(made, wanted, np.array([[n_left]]))
    levels = (made + more) / wanted
    assert more.sum() == pytest.approx(n_left)
    assert more.min() >= 0
    np.testing.assert_allclose(levels[more > 0], levels.min())


def scheduler_of(estimator, n0):
    own = estimator(None, n0=n0)
    return Scheduler(own.schedule, 2.0, 1.0, 1.0, own._settings())


@pytest.mark.filterwarnings("ignore::skbv.exceptions.CalibrationWarning")
@pytest.mark.parametrize(("n_runs", "n0"), [(60, 0), (1000, 30), (50_000, 500)])
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("estimator", PAPER)
@pytest.mark.slow
def test_the_predicted_risk_of_a_schedule_is_its_mse(estimator, side, n_runs, n0):
    """So many precise contrasts leave no doubt about the bias. The runs to come are noisier."""
    scheduler, sd, top = scheduler_of(estimator, n0=n0), 0.3, 1.2
    contrasts = contrasts_of(wave, np.geomspace(0.05, 1.5, 9), sd=1e-6)
    contrasts = replace(contrasts, run_variance=np.full((1, 9), sd**2 / 2))
    profile = risk.Profile(*(part[None] for part in profile_of(scheduler, n_runs, bool(side))))
    predicted = risk.Candidates(profile, 2 - side).log_risks(
        contrasts, certain_of(hypothesis()), stencils(top * risk.NODES, side=side)
    )
    schedule, is_usual = scheduler(n_runs, bool(side)), risk.DEPTHS > 0.02
    steps = np.outer(
        top * risk.DEPTHS[is_usual], schedule.steps(np.arange(n_runs)) / schedule.widest
    )
    widths = steps * (2 - side)
    bias = (wave(steps) - wave(steps - widths)) / widths - np.cos(0.6)
    mse = (bias @ schedule.weights) ** 2 + 2 * sd**2 / widths**2 @ schedule.weights**2
    np.testing.assert_allclose(np.exp(predicted[0, 0, is_usual]), mse, rtol=0.15)


def test_the_predicted_risk_counts_the_doubt_about_the_bias():
    contrasts, own, nodes = contrasts_of(wave, sd=0.05), hypothesis(), stencils(risk.NODES)
    one_step = risk.Candidates(risk.Profile(np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1))), 2)
    predicted = one_step.log_risks(contrasts, certain_of(own), nodes)[0, 0, 0]
    # A wide prior on the slope stands for a flat one. The last step is the one that is planned.
    both, n = contrasts_of(wave, np.append(STEPS, 1.0)), 2 * len(STEPS)
    remainder, terms = (part[0, 0] for part in Kernels(both).covariance(own))
    terms[n] -= 1  # the bias leaves out the slope itself
    total = remainder + 1e5 * np.outer(terms, terms)
    gain = np.linalg.solve(total[:n, :n] + contrasts.noise_matrix[0], total[n, :n])
    expected = (gain @ contrasts.mean.ravel()) ** 2 + total[n, n] - gain @ total[n, :n]
    assert np.exp(predicted) == pytest.approx(expected, rel=1e-3)


def unbounded(x, hints=np.nan):
    return Population(*np.broadcast_arrays(np.array(x, float), -np.inf, np.inf, hints))


@pytest.mark.parametrize(
    ("f", "sd", "is_rough"),
    [(wave, 1e-3, False), (wave, 0, False), (lambda t: wave(t).round(3), 0, True)],
    ids=["noisy", "exact", "rounded"],
)
def test_the_posterior_finds_the_slope_and_any_roughness(f, sd, is_rough):
    contrasts, prior = contrasts_of(f, np.geomspace(0.003, 1.5, 12), sd=sd), unbounded([1]).alone
    contrasts = replace(contrasts, wants_trend=np.array([is_rough]))
    posterior = Posterior.under(fit(contrasts, prior, np.zeros(1)), prior)
    assert abs(posterior.summary.value - np.cos(0.6)) < Z * posterior.summary.deviation < 0.02
    assert posterior.is_rough == is_rough


def median_lengths(prior):
    return 2 ** prior.quantiles(np.array([0.5]))[:, 0]


def test_a_hint_outweighs_the_inputs_size():
    lengths = median_lengths(unbounded([1e4, 1e4], [np.nan, 0.1]).alone)
    np.testing.assert_allclose(np.log10(lengths / [1e4, 0.1]), 0, atol=0.7)


def taught(x, seen):
    """The priors, once the first inputs have shown these lengths."""
    population = unbounded(x)
    likelihood = stats.norm.pdf(population.alone.octaves, np.log2(seen)[:, None], 0.5)
    return population.given(np.arange(len(seen)), likelihood, np.zeros(len(seen), bool))


@pytest.mark.parametrize(
    ("seen", "expected"), [([0.1, 1, 10, 100], 1000), ([5, 5, 5, 5], 5)], ids=["sizes", "one unit"]
)
def test_inputs_teach_another_its_length(seen, expected):
    prior = taught([1, 10, 100, 1e3, 1e4], seen)
    assert expected / 2 < median_lengths(prior)[-1] < 2 * expected
    np.testing.assert_allclose(prior.mass.sum(axis=1), 1, atol=0.02)


def test_an_input_does_not_teach_itself():
    first, second = (taught([1, 2, 3], [own, 0.3, 0.3]).mass for own in (0.3, 100))
    np.testing.assert_allclose(first[0], second[0])
    assert not np.allclose(first[1], second[1])


def test_pooled_noise_is_the_pooled_sample_variance():
    samples = np.random.default_rng(0).uniform(size=(6, 2, 10)) * [[1], [1e-150]]
    pooled = noise.pooled_noise(moments_of(samples))
    np.testing.assert_allclose(pooled.deviation**2, samples.var(axis=2, ddof=1).mean(axis=0))
    np.testing.assert_array_equal(pooled.dof, 6 * 9)


def test_with_rare_events_it_is_the_events_that_count():
    samples = (np.arange(1000) < 5).astype(float).reshape(1, 1, -1)
    assert noise.pooled_noise(moments_of(samples)).dof == pytest.approx(2 * 5, rel=0.05)


def normal_samples(sd, n):
    return moments_of(sd[..., None] * np.random.default_rng(0).standard_normal((*sd.shape, n)))


NO_POOL = noise.PooledNoise(np.zeros(1), np.zeros(1), np.full(1, 3.0))


@pytest.mark.parametrize("growth", [0, 1])
def test_the_variances_of_values_follow_the_noise(growth):
    offsets = np.append(0, stencils(STEPS))[None]
    sd = np.exp(growth * offsets / 2)
    variance, _ = noise.value_variances(normal_samples(sd, 400), offsets, NO_POOL)
    np.testing.assert_allclose(np.log(variance / sd**2), 0, atol=Z * np.sqrt(2 / 400))


def test_thin_samples_borrow_their_variance_without_bias():
    offsets = np.tile(np.append(0, stencils(STEPS)), (500, 1))
    variance, _ = noise.value_variances(normal_samples(1 + 0 * offsets, 3), offsets, NO_POOL)
    assert variance.mean() == pytest.approx(1, rel=0.1)
    assert variance.std() < 0.6  # that of each sample's own is 1


@pytest.mark.parametrize("power", [0, 1, 2])
def test_the_variances_of_differences_follow_their_power_to_a_new_step(power):
    distance = np.array([[0.001, 0.01, 0.03, 0.1, 0.3, 1.0]])
    samples = normal_samples(np.where(distance > 0.001, distance ** (power / 2), np.nan), 400)
    variance, _, found = noise.difference_variances(samples, distance, np.arange(3), np.zeros(1))
    assert found == power
    np.testing.assert_allclose(np.log(variance / distance**power), 0, atol=Z * np.sqrt(2 / 400))


def test_pairs_that_never_differed_allow_for_one_unseen_jump():
    distance, n, jump = np.array([[0.5]]), 200, 50.0
    variance, *_ = noise.difference_variances(
        moments_of(np.zeros((1, 1, n))), distance, np.arange(3), np.array([jump])
    )
    assert variance == pytest.approx(jump**2 / n, rel=0.01)
