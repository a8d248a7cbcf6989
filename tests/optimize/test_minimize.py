import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ALL, Recording, Z, assert_mean, noisy
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import skbv
from skbv import AdaptiveFD, BaselineFD, OracleError

BEST = np.array([1.0, -2.0, 3.0])


def bowl(x):
    return (x - BEST) ** 2 @ [1, 5, 0.3]


def minimize(fun=None, x0=(0, 0, 0), **params):
    return skbv.minimize(fun or noisy(bowl), x0, **{"budget": 3000, "random_state": 0} | params)


@pytest.mark.parametrize(
    "bounds", [None, *(pytest.param((-b, b), marks=pytest.mark.slow) for b in (5, 1e6))]
)
def test_the_result(bounds):
    oracle, x0 = Recording(noisy(bowl)), np.zeros(3)
    result = minimize(oracle, x0, bounds=bounds)
    assert result.success
    assert bowl(result.x) < 1e-3
    assert not x0.any()
    assert abs(result.gain - (bowl(x0) - bowl(result.x))) < Z * result.gain_stderr < 0.2
    assert bowl(result.x) < 2 * result.resolution < 0.01
    assert result.nfev == len(oracle.points) <= 3000
    assert abs(result.fun - bowl(result.x)) < Z * result.fun_stderr < 0.1
    assert np.abs(result.jac).max() < 0.1
    assert list(result.history) == ["nfev", "fun", "fun_stderr", "x0", "x1", "x2"]
    assert len(result.history) == result.nit


@pytest.mark.slow
def test_fun_is_not_the_luckiest_value_seen():
    results = [minimize(noisy(bowl, 1), budget=200, random_state=seed) for seed in range(30)]
    assert_mean([result.fun - bowl(result.x) for result in results], 0)


@pytest.mark.slow
@given(
    st.lists(st.sampled_from([0, 0.2, 1]), min_size=1, max_size=4),
    st.floats(1e-3, 1e3),
    st.integers(20, 600),
    st.booleans(),
)
def test_bounds_and_budget_are_never_passed(shares, width, budget, crn):
    oracle = Recording(noisy(lambda x: np.sum(np.cos(x)) + x[0]))
    x0 = 0.1 + width * np.array(shares)
    result = minimize(oracle, x0, bounds=(0.1, 0.1 + width), budget=budget, crn=crn)
    assert len(oracle.points) == result.nfev <= budget
    assert 0.1 <= np.min(oracle.points) <= np.max(oracle.points) <= 0.1 + width


def test_a_minimum_on_a_bound_and_a_fixed_coordinate():
    result = minimize(x0=[0, 1, 2], bounds=[(None, None), (0, 4), (2, 2)])
    assert result.x[1:].tolist() == [0, 2]
    assert result.x[0] == pytest.approx(1, abs=0.05)
    assert result.jac[1:] == pytest.approx([20, 0], abs=1)


@pytest.mark.parametrize(("sd", "crn"), [(0, False), (1, True)])
def test_without_noise_it_converges_and_stops(sd, crn):
    result = minimize(noisy(optimize.rosen, sd), [-1.2, 1], budget=10_000, crn=crn)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert result.success
    assert result.nfev < 5000


@pytest.mark.slow
def test_scaling_the_objective_changes_nothing_but_rounding():
    def found(scale):
        return minimize(lambda x, rng: scale * noisy(optimize.rosen)(x, rng), [-1.2, 1]).x

    np.testing.assert_allclose(found(1e-3), found(1e3), rtol=1e-6)


def test_coordinates_in_unlike_units():
    units = np.array([1e-4, 1, 1e4])
    result = minimize(noisy(lambda x: bowl(x / units)), units * [2, -1, 1])
    assert bowl(result.x / units) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_step_outside_the_domain_is_taken_back(seed):
    oracle = noisy(lambda x: np.sum(x - np.log(x)) if x.min() > 0 else np.nan)
    np.testing.assert_allclose(minimize(oracle, [5, 0.1], random_state=seed).x, 1, atol=0.15)


@pytest.mark.parametrize(
    "estimator", [ALL[0], *(pytest.param(e, marks=pytest.mark.slow) for e in ALL[1:])]
)
@pytest.mark.parametrize(
    "strategy", ["spsa", *(pytest.param(s, marks=pytest.mark.slow) for s in ("central", "forward"))]
)
def test_any_estimator_is_a_template(estimator, strategy):
    template = estimator(None, strategy=strategy, bounds=(-4, 4))
    oracle = Recording(noisy(bowl))
    result = minimize(oracle, estimator=template, budget=600)
    assert bowl(result.x) < 0.05
    assert np.abs(oracle.points).max() <= 4
    assert result.nfev <= 600
    assert template.oracle is None


def test_labels_scalars_and_arguments():
    template = BaselineFD(None, call_with="keywords")
    labelled = minimize(lambda a, b: (a - 1) ** 2 + b**2, {"a": 0, "b": 3}, estimator=template)
    pd.testing.assert_series_equal(labelled.x, pd.Series({"a": 1.0, "b": 0.0}), atol=1e-5)
    assert minimize(lambda x, a: (x - a) ** 2, 0.0, args=4).x == pytest.approx(4)


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_workers_change_nothing(vectorized):
    def oracle(x, rng):
        return np.sum((x - 1) ** 2, axis=-1) + rng.standard_normal(np.shape(x)[:-1])

    one, two = (minimize(oracle, budget=600, vectorized=vectorized, n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one.history, two.history, check_exact=True)


@pytest.mark.parametrize(
    ("error", "raised"), [(RuntimeError, OracleError), (KeyboardInterrupt,) * 2]
)
@pytest.mark.parametrize("bounds", [None, pytest.param((-5, 5), marks=pytest.mark.slow)])
def test_a_failure_or_interrupt_leaves_the_best_point(error, raised, bounds):
    with pytest.raises(raised) as caught:
        minimize(Recording(noisy(bowl), fail_from=1000, error=error), bounds=bounds)
    result = caught.value.result
    assert not result.success
    assert bowl(result.x) < 0.1
    assert len(result.history) > 3


@pytest.mark.slow
def test_success_is_truthful():
    assert not minimize(noisy(np.sum), budget=500).success
    assert "unbounded" in minimize(np.sum, [0.0], budget=20_000).message
    unreachable = minimize(tol=1e-9)
    assert not unreachable.success
    assert "above tol" in unreachable.message
    assert minimize(maxiter=2).nit == 2


def test_scipy_protocol():
    points, results = [], []

    def through_scipy(**keywords):
        options = {"budget": 100_000, "random_state": 0}
        keywords |= {"args": (2.0,), "bounds": optimize.Bounds(-5, 5), "options": options}

        def fun(x, scale, rng):
            return scale * noisy(bowl)(x, rng)

        return optimize.minimize(fun, np.zeros(3), method=skbv.minimize, **keywords)

    def stop_at_three(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 3:
            raise StopIteration

    converged = through_scipy(tol=0.01, callback=points.append)
    assert converged.success
    assert converged.nfev < 20_000
    assert 2 * bowl(converged.x) < 0.03
    np.testing.assert_array_equal(points, converged.history[["x0", "x1", "x2"]])

    stopped = through_scipy(callback=stop_at_three)
    assert (stopped.success, stopped.nit) == (False, 3)
    np.testing.assert_array_equal(stopped.x, results[-1].x)

    assert stopped.status == 99

    on_plane = through_scipy(constraints={"type": "eq", "fun": np.sum}, tol=0.01)
    assert on_plane.success
    assert on_plane.x.sum() == pytest.approx(0, abs=1e-12)
    with pytest.warns(optimize.OptimizeWarning, match="does not use jac"):
        through_scipy(jac=np.sin, tol=1)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"budget": 5}, "too small"),
        ({"max_rounds": 1}, "no round to check"),
        ({"maximize": "yes"}, "maximize must be True or False"),
        ({"max_step": 0}, "max_step must be"),
        ({"max_step": 0.5, "integrality": [True] * 3}, "cannot move x0"),
        ({"x0": pd.DataFrame(np.zeros((2, 3)))}, "one point"),
        ({"bounds": (1, 2)}, "outside its bounds"),
        ({"fun": lambda x: x}, "one number"),
        ({"estimator": AdaptiveFD(None, strategy="second")}, "needs gradients"),
    ],
)
def test_bad_input(params, message):
    with pytest.raises(ValueError, match=message):
        minimize(**params)


def test_jac_true_through_scipy_keeps_the_noise():
    def both(x, rng):
        return noisy(bowl)(x, rng), np.zeros(3)

    options = {"budget": 400, "random_state": 0}
    with warnings.catch_warnings(action="error"):
        result = optimize.minimize(both, [0, 0, 0], jac=True, method=skbv.minimize, options=options)
    pd.testing.assert_frame_equal(result.history, minimize(budget=400).history)


def test_bounds_may_be_any_iterable_of_pairs():
    options = {"budget": 200, "random_state": 0}
    pairs = zip([-1, -1, -1], [2, 2, 2])
    result = optimize.minimize(bowl, [0, 0, 0], bounds=pairs, method=skbv.minimize, options=options)
    np.testing.assert_allclose(result.x, [1, -1, 2], atol=1e-4)


@pytest.mark.parametrize(
    ("typed", "meant"), [("bound", "bounds"), ("maximise", "maximize"), ("max_iter", "maxiter")]
)
def test_a_misspelt_keyword_is_an_error(typed, meant):
    with pytest.raises(TypeError, match=f"'{typed}'. Did you mean '{meant}'"):
        minimize(**{typed: 1})


@pytest.mark.parametrize("name", ["disp", "ftol", "maxfev"])
def test_scipys_own_options_only_warn(name):
    with pytest.warns(optimize.OptimizeWarning, match=f"does not use {name}"):
        minimize(budget=20, **{name: 1})


def test_maximize_mirrors_minimize():
    down = minimize(budget=300)
    up = minimize(lambda x, rng: -noisy(bowl)(x, rng), budget=300, maximize=True)
    np.testing.assert_array_equal([up.x, -up.jac], [down.x, down.jac])
    np.testing.assert_array_equal(-up.history.fun, down.history.fun)
    assert (-up.fun, up.gain, up.success) == (down.fun, down.gain, True)


def test_x_scale_sets_the_first_width_and_no_limit():
    for x_scale in (0.02, 200):
        oracle = Recording(noisy(bowl))
        assert bowl(minimize(oracle, x_scale=x_scale, budget=800).x) < 0.02
        assert np.sqrt(np.mean(np.square(oracle.points[2:10]))) == pytest.approx(x_scale, rel=0.5)


@pytest.mark.parametrize("sd", [pytest.param(0, marks=pytest.mark.slow), 0.3])
@pytest.mark.parametrize(
    ("whole", "best"), [([True, False, True], [3, 1.5, -7]), ([True] * 3, [4, 2, -7])]
)
def test_whole_numbers(sd, whole, best):
    oracle = Recording(
        noisy(lambda x: (x[0] - 3.4) ** 2 + 3 * (x[1] - x[0] / 2) ** 2 + (x[2] + 7.2) ** 2, sd)
    )
    result = minimize(oracle, [20, 0, 0], integrality=whole, budget=1000)
    np.testing.assert_allclose(result.x, best, atol=0.05)
    assert not (np.array(oracle.points)[:, whole] % 1).any()
    assert result.success


def test_max_rounds_spends_the_budget_in_that_many():
    result = minimize(max_rounds=4, budget=1000)
    assert (result.nit, result.nfev) == (4, 1000)
    assert bowl(result.x) < 0.01


@pytest.mark.slow
def test_max_step_keeps_every_evaluation_near_an_earlier_one():
    oracle = Recording(noisy(bowl, 0.01))
    result, points = minimize(oracle, max_step=0.3, budget=800), np.array(oracle.points)
    nearest = [np.abs(points[:i] - points[i]).max(axis=1).min() for i in range(1, len(points))]
    assert max(nearest) <= 0.3 + 1e-12
    assert result.history[["x0", "x1", "x2"]].diff().abs().max(axis=None) <= 0.3 + 1e-12
    assert bowl(result.x) < 0.01


@pytest.mark.slow
def test_a_call_overrides_its_template():
    template = AdaptiveFD(None, crn=True)
    assert minimize(estimator=template, budget=1000).message.startswith("Converged")
    unpaired = minimize(estimator=template, budget=300, crn=False)
    np.testing.assert_array_equal(unpaired.x, minimize(budget=300).x)


def test_a_templates_strategy_and_step_are_used():
    oracle = Recording(noisy(bowl))
    minimize(oracle, estimator=BaselineFD(None, strategy="spsa", d=0.125), budget=200, maxiter=1)
    assert (np.abs(oracle.points) == 0.125).all(axis=1).mean() == pytest.approx(0.5, abs=0.1)


def test_with_every_input_fixed_only_the_value_is_measured():
    result = minimize(bounds=(0, 0))
    assert result.success
    assert abs(result.fun - bowl(np.zeros(3))) < Z * result.fun_stderr < 0.1


@pytest.mark.slow
def test_jac_drives_scipys_own_methods():
    jac = AdaptiveFD(noisy(bowl, 0.01), budget=300, random_state=0).jac
    found = optimize.minimize(
        bowl, np.zeros(3), jac=jac, method="L-BFGS-B", options={"maxiter": 12}
    )
    assert bowl(found.x) < 1e-3


def test_an_objective_that_takes_keywords():
    def cost(a, b, rng):
        return (a - 1) ** 2 + (b + 2) ** 2 + 0.01 * rng.standard_normal()

    result = skbv.minimize(
        cost, {"a": 0, "b": 0}, call_with="keywords", budget=1000, random_state=0
    )
    np.testing.assert_allclose(result.x[["a", "b"]], [1, -2], atol=0.05)


def test_a_max_step_for_some_inputs_survives_a_file(tmp_path):
    call = {"x0": {"a": 0, "b": 0, "c": 0}, "max_step": {"a": 0.5}, "random_state": 0}
    for budget in (20, 40):
        result = minimize(**call, budget=budget, checkpoint=tmp_path / "run.db")
    assert result.nfev == 40
    study = skbv.minimize_study(**call, budget=20)
    study.save(tmp_path / "study.db")
    pd.testing.assert_frame_equal(skbv.Study.load(tmp_path / "study.db").ask(), study.ask())
