"""`least_squares`: its values, its errors, and the forms that data take."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from calibration_problems import decay, experiments, nist
from helpers import FALSE_ALARM, Recording, Z, noisy
from scipy import optimize, stats

import skbv
from skbv.exceptions import FitWarning

quiet = pytest.mark.filterwarnings("ignore::skbv.exceptions.FitWarning")
TIMES, NIST = np.arange(8.0), nist()
DATA = 1 + 2 * TIMES + 0.1 * np.sin(2 * TIMES)


def line(x):
    return x[0] + x[1] * TIMES


def fit(fun=line, x0=(0.5, 1), **params):
    return skbv.least_squares(
        fun, x0, **{"observed": DATA, "budget": 300, "random_state": 0} | params
    )


@pytest.mark.parametrize(
    "name",
    [
        "Misra1a",
        "DanWood",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("Chwirut2", "Kirby2", "Nelson", "ENSO", "MGH09", "Rat43", "Eckerle4")
        ),
    ],
)
@pytest.mark.parametrize("start", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_nists_certified_values(name, start):
    certified = NIST[name]
    found = certified.fit(start)
    assert found.success
    assert not found.undetermined
    np.testing.assert_allclose(found.x, certified.values, rtol=1e-5)
    np.testing.assert_allclose(found.x_stderr, certified.stderrs, rtol=1e-3)


@pytest.mark.parametrize(
    "sigma",
    [None, 0.1 + TIMES / 20, 0.04 * 0.6 ** abs(TIMES - TIMES[:, None])],
    ids=["none", "each", "matrix"],
)
def test_an_exact_function_agrees_with_scipy(sigma):
    def curve(t, a, b):
        return a + b * t**1.02

    x, cov = optimize.curve_fit(curve, TIMES, DATA, [0.5, 1], sigma, sigma is not None)
    found = fit(lambda x: curve(TIMES, *x), sigma=sigma)
    np.testing.assert_allclose(found.x, x, rtol=1e-6)
    np.testing.assert_allclose(found.x_cov, cov, rtol=1e-4)
    if sigma is None:
        theirs = optimize.least_squares(lambda x: curve(TIMES, *x) - DATA, [0.5, 1])
        for name in ("fun", "jac", "cost"):
            np.testing.assert_allclose(found[name], theirs[name], atol=1e-5)


def test_the_simulators_variance_is_not_minimized():
    """The mean of the squared residuals of single runs is least near 1.6."""

    def residuals(x, rng):
        draws = rng.normal(*x, 5)
        return draws.mean() - 5, draws.var(ddof=1) - 4

    found = fit(residuals, [1, 1], observed=None, bounds=(0, None), budget=2000)
    assert (abs(found.x - [5, 2]) < Z * found.x_stderr_simulation).all()
    assert found.x_stderr_simulation.max() < 0.05
    assert "give sigma" in found.message


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("name", ["the same, with no sigma", "survivors of ten, on a log scale"])
def test_intervals_cover_when_the_runs_are_far_noisier_than_the_data(name):
    experiment, n = experiments()[name], 40
    tables = np.array([experiment.fit(seed).to_frame() for seed in range(100, 100 + n)])
    value, stderr, low, high, *_ = np.moveaxis(tables, 2, 0)
    n_covered = np.sum((low <= experiment.truth) & (experiment.truth <= high), axis=0)
    assert np.isfinite(stderr).mean() > 0.8
    assert n_covered.min() >= stats.binom.ppf(FALSE_ALARM, n, 0.95)
    assert (np.median(stderr, axis=0) < 2.5 * value.std(axis=0)).all()


@pytest.mark.slow
def test_more_runs_shrink_only_the_simulations_part():
    few, many = (fit(noisy(line, 1), sigma=0.1, budget=budget) for budget in (200, 5000))
    exact = np.sqrt(np.diag(np.linalg.inv(np.vander(TIMES, 2).T @ np.vander(TIMES, 2))))[::-1] / 10
    np.testing.assert_allclose([few.x_stderr_data, many.x_stderr_data], [exact] * 2, rtol=0.2)
    assert (many.x_stderr_simulation < few.x_stderr_simulation / 2).all()
    np.testing.assert_allclose(few.x_stderr, np.hypot(few.x_stderr_data, few.x_stderr_simulation))


@pytest.mark.parametrize("sd", [pytest.param(0, marks=pytest.mark.slow), 0.1])
def test_parameters_that_only_enter_as_a_product_are_named(sd):
    product = noisy(lambda x: x[2] + x[0] * x[1] * TIMES, sd)
    with pytest.warns(FitWarning, match="tell 'a' and 'b' apart"):
        found = fit(product, {"a": 1, "b": 1, "c": 0}, sigma=0.1, budget=600)
    assert found.undetermined == ["a", "b"]
    assert np.isinf(found.x_stderr).tolist() == [True, True, False]
    assert found.x["a"] * found.x["b"] == pytest.approx(2, abs=0.05)


def test_a_model_that_cannot_fit_says_so():
    with pytest.warns(FitWarning, match="does not fit data of the stated sigma"):
        found = fit(noisy(line), observed=TIMES**2, sigma=0.1)
    assert found.p_value < 1e-9
    assert "does not fit" in repr(found).replace("\n", " ")


@quiet
@pytest.mark.parametrize("n", [3, pytest.param(30, marks=pytest.mark.slow)])
def test_noisy_runs_do_not_get_a_right_model_blamed(n):
    def simulate(x, rng):
        return line(x) * rng.lognormal(-0.125, 0.5, len(TIMES))

    def p_value(seed, bend=0):
        observed = noisy(line, 0.01)([1, 2], np.random.default_rng(seed)) + bend * (TIMES - 4) ** 2
        return fit(simulate, observed=observed, sigma=0.01, random_state=seed).p_value

    p_values = np.array([p_value(seed) for seed in range(n)])
    assert np.sum(p_values < 0.01) <= stats.binom.isf(FALSE_ALARM, n, 0.01)
    assert p_values.min() > FALSE_ALARM / n
    assert p_value(0, bend=1) < 0.001


def test_observations_are_matched_by_label_and_may_be_missing():
    days = pd.date_range("2030-01-01", periods=8, name="day")
    table = pd.DataFrame({"up": DATA, "down": -DATA}, days)
    table.iloc[2, 0] = np.nan
    expected = fit(
        lambda x: np.delete(np.append(line(x), -line(x)), 2),
        observed=np.delete(np.append(DATA, -DATA), 2),
    )

    def outputs(x):
        return pd.DataFrame({"unseen": 9 * x[0], "down": -line(x), "up": line(x)}, days)

    for observed in (table, table.iloc[::-1], dict(table.items())):
        found = fit(outputs, observed=observed)
        np.testing.assert_allclose([found.x, found.x_stderr], [expected.x, expected.x_stderr], 1e-5)
        assert found.dof == 13
        assert found.fitted["down"][days[7]] == pytest.approx(-line(found.x)[7])


@pytest.mark.parametrize(
    ("params", "message", "most_runs"),
    [
        ({"observed": DATA[:5]}, r"shape \(5,\), but fun returned shape \(8,\)", 8),
        ({"observed": {"a": 1, "b": 2}}, "same shape or labels", 8),
        ({"observed": ["one", "two"]}, "numbers alone", 0),
        ({"observed": np.nan * DATA}, "Give some data", 0),
        ({"sigma": [1, 2]}, "one for each observation", 0),
        ({"sigma": 0}, "above 0", 0),
        ({"sigma": np.ones((8, 8))}, "positive definite", 0),
        ({"bounds": [(0.5, 0.5), (1, 1)]}, "leave 0 free", 0),
    ],
)
def test_a_mismatch_shows_before_the_budget_is_spent(params, message, most_runs):
    oracle = Recording(noisy(line))
    with pytest.raises(ValueError, match=message):
        fit(oracle, **params)
    assert len(oracle.points) <= most_runs


def test_an_equality_and_a_fixed_parameter_have_no_error():
    total = optimize.LinearConstraint([1, 1, 0], 3, 3)
    found = fit(line, [0.5, 1, 7], sigma=0.1, constraints=total, bounds=[(0, 9), (0, 9), (7, 7)])
    slope, cov = optimize.curve_fit(
        lambda t, b: 3 - b + b * t, TIMES, DATA, 1, 0.1 + 0 * DATA, True
    )
    np.testing.assert_allclose(found.x, [3 - slope[0], slope[0], 7])
    np.testing.assert_allclose(found.x_cov, cov * np.outer([1, -1, 0], [1, -1, 0]), 1e-5)


def test_a_fit_prints_as_a_table_and_feeds_input_uncertainty():
    found = fit(x0={"a": 0.5, "b": 1}, sigma=0.1)
    header, first, *_ = repr(found).splitlines()
    assert header.split() == ["value", "stderr", "2.5%", "97.5%", "from_data", "from_simulation"]
    assert first.startswith("a ")
    forecast = skbv.gradient(lambda x: x[0] + 10 * x[1], found.x, random_state=0)
    variance = skbv.input_uncertainty(forecast, found)
    assert float(variance) == pytest.approx([1, 10] @ found.x_cov.to_numpy() @ [1, 10], rel=1e-4)


def test_parameters_in_a_dict_of_arrays():
    found = fit(
        lambda x: x["scale"] * line(x["line"]),
        {"line": np.ones(2), "scale": 1.0},
        bounds={"scale": (1, 1)},
    )
    plain = fit()
    np.testing.assert_allclose(
        [found.x["line"], found.x_stderr["line"]], [plain.x, plain.x_stderr], 1e-5
    )
    assert found.to_frame().index.tolist() == list(found.x_cov) == ["line[0]", "line[1]", "scale"]


@pytest.mark.slow
def test_workers_checkpoints_and_studies_change_nothing(tmp_path):
    def simulate(x, seed):
        return noisy(line)(x, np.random.default_rng(seed))

    def failing(x, seed):
        if len(calls) == 90:
            raise KeyboardInterrupt
        calls.append(seed)
        return simulate(x, seed)

    observed, path, calls = np.where(TIMES == 3, np.nan, DATA), tmp_path / "run.db", []
    call = {"x0": [0.5, 1], "observed": observed, "sigma": 0.1, "budget": 200, "random_state": 0}
    whole = skbv.least_squares(simulate, **call)
    with pytest.raises(KeyboardInterrupt) as caught:
        skbv.least_squares(failing, **call, checkpoint=path)
    np.testing.assert_allclose(caught.value.result.x, whole.x, atol=0.2)
    study = skbv.least_squares_study(**call)
    while not study.done:
        runs = study.ask()
        study.tell({r.Index: simulate([r.x0, r.x1], r.seed) for r in runs.itertuples()})
        study.save(tmp_path / "study.db")
        study = skbv.Study.load(tmp_path / "study.db")
    variants = {"n_jobs": 2, "timeout": 60}, {"checkpoint": path}, {"checkpoint": path}
    for other in (*(skbv.least_squares(simulate, **call, **v) for v in variants), study.result()):
        pd.testing.assert_frame_equal(other.to_frame(), whole.to_frame())
    with pytest.raises(skbv.CheckpointError, match="observed"):
        skbv.least_squares(simulate, **call | {"observed": DATA}, checkpoint=path)


@pytest.mark.slow
@quiet
def test_memory_grows_in_step_with_the_observations():
    def peak(n):
        tracemalloc.start()
        decay(1, n, budget=60).fit(0)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(5000) < 12 * peak(500)


@pytest.mark.parametrize(
    "sigma",
    [{"v": 1, "u": 2}, pd.DataFrame(np.diag([1, 4]), list("vu"), list("vu"))],
    ids=["each", "matrix"],
)
def test_sigma_alone_weighs_the_residuals_by_label(sigma):
    found = fit(lambda x: {"u": x - 1, "v": x}, 0.5, observed=None, sigma=sigma, budget=40)
    assert (found.x, found.x_stderr) == pytest.approx((0.2, 0.8**0.5))
