"""`minimize` with known and simulated constraints, an objective, and logarithmic scales."""

import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from decision_problems import decisions
from helpers import FALSE_ALARM, Recording, Z, noisy
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from optimizer_problems import drawn
from scipy import optimize, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

import skbv
from skbv import CheckpointError, OutputConstraint
from skbv.optimize.surrogate.samples import confidence_limits

DECISIONS = decisions()


def bowl(x):
    return np.sum((x - 2) ** 2)


def minimize(fun=None, x0=(0, 0), **params):
    return skbv.minimize(fun or noisy(bowl), x0, **{"budget": 400, "random_state": 0} | params)


def desk(x, rng):
    """The mean wait is a quarter at x = 4, where one more minute of it would save 16."""
    return {"staff": x[0], "wait": rng.exponential(1 / x[0])}


SHORT_WAIT = {
    "x0": [8.0],
    "bounds": (0.1, 10),
    "objective": "staff",
    "constraints": OutputConstraint("wait", ub=0.25),
}


@pytest.mark.parametrize(
    ("constraint", "price"),
    [
        (LinearConstraint([1, 1], ub=2), 2),
        (LinearConstraint([1, 1], 2, 2), np.nan),
        (NonlinearConstraint(lambda x: x @ x, -np.inf, 2), 1),
        (NonlinearConstraint(lambda x: x @ x, 2, 2), 1),
        ({"type": "ineq", "fun": lambda x, cap: cap - x @ x, "args": (2,)}, 1),
        ({"type": "eq", "fun": lambda x: x.sum() - 2}, np.nan),
    ],
)
@pytest.mark.parametrize("x0", [pytest.param([0.5, 0], marks=pytest.mark.slow), [5, 1]])
def test_a_known_constraint_is_met_and_priced(constraint, price, x0):
    result = minimize(x0=x0, constraints=constraint)
    np.testing.assert_allclose(result.x, 1, atol=0.1)
    (row,) = result.constraints.itertuples()
    assert result.success
    assert row.lb - 1e-9 <= row.value <= row.ub + 1e-9
    assert row.price == pytest.approx(price, rel=0.2, nan_ok=True)


@pytest.mark.slow
@settings(max_examples=15, deadline=None)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_no_run_leaves_the_linear_constraints(seed, whole, crn):
    rng, oracle = np.random.default_rng(seed), Recording(noisy(bowl))
    matrix, inside = rng.integers(-3, 4, (3, 4)), rng.integers(0, 5, 4)
    low, high = matrix @ inside - [0, np.inf, 3], matrix @ inside + [0, 1, 2]
    options = {"bounds": (0, 6), "integrality": [whole] * 4, "budget": 120, "crn": crn}
    constraint = LinearConstraint(matrix, low, high)
    result = minimize(oracle, rng.integers(0, 7, 4), constraints=constraint, **options)
    points = np.array([*oracle.points, result.x])
    assert ((low - 1e-9 <= points @ matrix.T) & (points @ matrix.T <= high + 1e-9)).all()
    assert ((points >= 0) & (points <= 6)).all()
    assert not (whole * points % 1).any()


def test_shares_stay_fit_for_a_draw():
    def cost(shares, rng):
        return 0.1 * rng.choice(3, p=shares) + np.sum((shares - [0.7, 0.6, -0.2]) ** 2)

    result = minimize(cost, [1, 1, 1], bounds=(0, 1), constraints=LinearConstraint([1, 1, 1], 1, 1))
    np.testing.assert_allclose(result.x, [0.575, 0.425, 0], atol=0.03)


def test_keep_feasible_keeps_every_run_inside():
    oracle, disc = (
        Recording(noisy(bowl)),
        NonlinearConstraint(lambda x: x @ x, 0, 2, keep_feasible=True),
    )
    np.testing.assert_allclose(minimize(oracle, constraints=disc).x, 1, atol=0.1)
    assert np.sum(np.square(oracle.points), axis=1).max() <= 2 + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("whole agents, wage cap", 0.02),
        ("fill rate under a cap", 0.03),
        ("fill rate", 0.12),
        ("chance of selling out", 0.1),
        ("joint chance, from too little", 0.4),
        ("whole agents, share lost", 0.2),
        ("a limit that does not bind", 1e-3),
    ],
)
@pytest.mark.parametrize("crn", [False, True])
def test_decisions(name, most, crn):
    decision = DECISIONS[name]
    result = decision.solve(0, crn)
    assert abs(decision.gap(result.x)) < most
    assert decision.is_feasible(result.x) or not result.success


@pytest.mark.slow
def test_success_means_that_a_simulated_constraint_holds():
    results = [minimize(desk, **SHORT_WAIT, budget=1000, random_state=seed) for seed in range(30)]
    x = np.array([result.x[0] for result in results if result.success])
    assert len(x) >= stats.binom.ppf(FALSE_ALARM, 30, 0.7)
    assert np.sum(x < 4) <= stats.binom.isf(FALSE_ALARM, 30, 0.05) / 2
    assert np.median(x) < 5
    rows = pd.concat(result.constraints for result in results)
    errors = (rows.value - [1 / result.x[0] for result in results]) / rows.stderr
    assert abs(errors.mean()) < Z / 30**0.5
    assert rows.price.median() == pytest.approx(np.median(x) ** 2, rel=0.4)


def test_a_simulated_constraint_is_met_with_a_margin():
    result = minimize(desk, **SHORT_WAIT, budget=1000)
    (wait,) = result.constraints.itertuples()
    assert 4 < result.x[0] < 5.5
    assert abs(wait.value - 1 / result.x[0]) < Z * wait.stderr < 0.06
    assert result.success == wait.holds


def test_a_limit_that_cannot_be_met_is_named():
    result = minimize(desk, **SHORT_WAIT | {"x0": [1.0], "bounds": (0.1, 2)})
    assert not result.success
    assert result.message.startswith("No feasible point was found: at x, wait is")
    assert result.x[0] == pytest.approx(2, abs=0.3)


def test_an_exact_output_needs_no_margin():
    disc = OutputConstraint(1, ub=2)
    result = minimize(lambda x: (x.sum(), x @ x), [0.1, 0.2], objective=0, constraints=disc)
    np.testing.assert_allclose(result.x, -1, atol=1e-5)
    assert result.success
    assert result.constraints.price.item() == pytest.approx(0.5, rel=1e-3)


def test_limits_for_events_are_clopper_and_pearsons():
    for k in (0, 3, 40):
        found = confidence_limits(1.0 * (np.arange(40) < k), 0.95, are_events=True)
        assert found == pytest.approx(stats.binomtest(k, 40).proportion_ci(0.9))


def test_an_objective_is_a_function_of_the_means():
    """The mean of the ratio of single runs does not exist."""

    def day(x, rng):
        return {"cost": rng.normal(4 + x**2), "served": rng.poisson(x)}

    options = {"objective": lambda mean: mean["cost"] / mean["served"], "bounds": (0.2, 9)}
    result = minimize(day, 6.0, budget=3000, **options)
    assert result.x == pytest.approx(2, abs=0.4)
    assert abs(result.fun - (4 / result.x + result.x)) < Z * result.fun_stderr


def test_maximizing_under_a_limit():
    result = minimize(
        noisy(np.sum), maximize=True, constraints=NonlinearConstraint(lambda x: x @ x, 0, 2)
    )
    np.testing.assert_allclose(result.x, 1, atol=0.1)
    assert result.constraints.price.item() == pytest.approx(0.5, rel=0.2)


def decades(x):
    return np.sum(1 - np.exp(-(np.log10(x / [1e-3, 3e-5, 50]) ** 2) / 8))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_inputs_that_span_decades(seed):
    call = {"x0": [0.5] * 3, "bounds": (1e-8, 1e3), "budget": 1000, "random_state": seed}
    logged, plain = (
        minimize(noisy(decades, 0.02), **call, log_scale=s) for s in ([True] * 3, None)
    )
    assert logged.success
    assert decades(logged.x) < 1e-3
    assert not plain.success or decades(plain.x) < 0.1 * plain.gain


def test_a_logarithmic_search_moves_a_hundredfold_at_most():
    oracle = Recording(noisy(lambda x: -np.log(x[0]), 0.01))
    result = minimize(oracle, [1.0], log_scale=[True], budget=100)
    assert 1e6 < result.x[0] <= np.max(oracle.points) <= 100.001**result.nit


@pytest.mark.slow
def test_the_resolution_covers_what_is_left():
    n_covered = 0
    for seed in range(1000, 1060):
        problem = drawn(seed)
        options = {"bounds": problem.bounds, "budget": 60 * (len(problem.x0) + 1)}
        result = minimize(problem.oracle, problem.x0, **options)
        n_covered += problem.mean(result.x) <= result.resolution
    assert n_covered >= stats.binom.ppf(FALSE_ALARM, 60, 0.95)


@pytest.mark.slow
def test_a_start_of_any_form():
    cap = NonlinearConstraint(lambda x: x[0].sum(), -np.inf, 3)
    result = minimize(lambda x: np.sum((x - [[2], [5]]) ** 2), np.zeros((2, 3)), constraints=cap)
    np.testing.assert_allclose(result.x, [[1] * 3, [5] * 3], atol=1e-4)
    assert result.jac.shape == (2, 3)

    def loss(x):
        return np.sum((x["w"] - [[1, 2], [3, 4]]) ** 2) + np.log(x["rate"] / 1e-3) ** 2

    start, floor = (
        {"w": np.zeros((2, 2)), "rate": 1.0},
        {"type": "ineq", "fun": lambda x: x["w"][0, 0] - 2},
    )
    found = minimize(loss, start, log_scale=["rate"], bounds={"w": (0, 3.5)}, constraints=floor).x
    np.testing.assert_allclose(found["w"], [[2, 2], [3, 3.5]], atol=1e-4)
    assert found["rate"] == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.slow
def test_workers_checkpoints_and_studies_change_nothing(tmp_path):
    def simulate(x, seed):
        return desk(x, np.random.default_rng(seed))

    def failing(x, seed):
        if len(calls) == 150:
            raise KeyboardInterrupt
        calls.append(seed)
        return simulate(x, seed)

    call, path, calls = SHORT_WAIT | {"budget": 300, "random_state": 0}, tmp_path / "run.db", []
    whole = skbv.minimize(simulate, **call)
    with pytest.raises(KeyboardInterrupt):
        skbv.minimize(failing, **call, checkpoint=path)
    study = skbv.minimize_study(**call)
    while not study.done:
        runs = study.ask()
        study.tell(pd.DataFrame([simulate([r.x0], r.seed) for r in runs.itertuples()], runs.index))
        study.save(tmp_path / "study.db")
        study = skbv.Study.load(tmp_path / "study.db")
    others = [
        skbv.minimize(simulate, **call, **more) for more in ({"n_jobs": 2}, {"checkpoint": path})
    ]
    for other in (*others, study.result()):
        pd.testing.assert_frame_equal(other.history, whole.history)

    grown = skbv.minimize(simulate, **call | {"budget": 4000}, checkpoint=path)
    assert grown.nfev == 4000
    assert grown.history.nfev[: whole.nit].tolist() == whole.history.nfev.tolist()
    assert grown.x[0] == pytest.approx(4.4, abs=0.4)
    with pytest.raises(CheckpointError, match="constraints"):
        skbv.minimize(
            simulate, **call | {"constraints": OutputConstraint("wait", ub=1)}, checkpoint=path
        )


@pytest.mark.slow
def test_a_study_with_functions_says_how_to_load_it(tmp_path):
    make = "skbv.minimize_study([0, 0], budget=50, constraints={'type': 'ineq', 'fun': sum})"
    load = f"print(len(skbv.Study.load({str(tmp_path / 'study.db')!r}).ask()))"
    eval(make).save(tmp_path / "study.db")
    script = f"import skbv\ntry: {load}\nexcept skbv.CheckpointError as e: print(e)\n{make}\n{load}"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    advice, n_asked = done.stdout.splitlines()
    assert "Call skbv.minimize_study with the same" in advice
    assert int(n_asked) > 0


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"constraints": LinearConstraint([1, 1, 1], ub=1)}, "column for each of the 2"),
        ({"constraints": LinearConstraint([1, 1], lb=3), "bounds": (0, 1)}, "infeasible"),
        (
            {"constraints": [LinearConstraint([1, 1], lb=3), LinearConstraint([2, 2], ub=1)]},
            r"constraints\[0\] and constraints\[1\]",
        ),
        (
            {"constraints": LinearConstraint([2, 2], 3, 3), "integrality": [True] * 2},
            "whole numbers",
        ),
        ({"constraints": NonlinearConstraint(lambda x: x @ x, -2, -1)}, "No feasible point"),
        ({"constraints": NonlinearConstraint(lambda x: x, [0] * 3, 1)}, "has 2 values"),
        (
            {"constraints": NonlinearConstraint(lambda x: np.random.default_rng().random(), 0, 1)},
            "must be exact",
        ),
        ({"constraints": {"type": "less", "fun": sum}}, "'eq' or 'ineq'"),
        ({"constraints": {"type": "ineq", "fun": lambda x: x[0] > 0}}, "Return numbers"),
        ({"constraints": [OutputConstraint(0, lb=2), OutputConstraint(0, ub=1)]}, "contradict"),
        ({"constraints": {"type": "eq", "fun": lambda x: x[5]}}, "raised IndexError"),
        ({"constraints": NonlinearConstraint(sum, 2, 1)}, "No value meets"),
        ({"constraints": "x > 0"}, "must be SciPy's"),
        ({"objective": [0, 1]}, "one output"),
        ({"log_scale": [True, False]}, "positive inputs"),
    ],
)
def test_bad_constraints_cost_no_run(params, message):
    oracle = Recording()
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(oracle, **params)
    assert not oracle.points


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({}, "skbv.least_squares"),
        ({"objective": "cost"}, r"\['staff', 'wait'\]"),
        ({"objective": lambda mean: mean["cost"]}, "KeyError"),
        ({"objective": 0, "constraints": OutputConstraint(2, ub=1)}, "OutputConstraint is 2"),
    ],
)
def test_a_wrong_choice_of_output_shows_at_once(params, message):
    oracle = Recording(desk)
    with pytest.raises(ValueError, match=message):
        minimize(oracle, [5.0], **params)
    assert len(oracle.points) <= 8


@pytest.mark.slow
def test_scipy_passes_constraints_on():
    cap, options = LinearConstraint([1, 1], ub=2), {"budget": 400, "random_state": 0}
    result = optimize.minimize(
        noisy(bowl), [0, 0], method=skbv.minimize, constraints=cap, options=options
    )
    np.testing.assert_array_equal(result.x, minimize(constraints=cap).x)


ODD_OUTPUTS = [
    lambda x, rng: rng.normal([bowl(x), x.sum()]),
    lambda x, rng: [x.sum(), 0.0],
    lambda x, rng: [0.0, rng.random() < 0.5],
    lambda x, rng: [np.floor(x.sum()), np.floor(x[0])],
    lambda x, rng: [1e12 + x[0], 1e-12 * rng.standard_cauchy()],
    lambda x, rng: [-x.sum(), np.nan if x[0] > 3 or rng.random() < 0.1 else rng.poisson(1)],
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skbv.exceptions.SkbvWarning")
@settings(max_examples=40, phases=[Phase.generate])
@given(
    st.sampled_from(ODD_OUTPUTS),
    st.sampled_from([0, lambda means: means[0] / means[1]]),
    st.sampled_from([1, lambda means: means[0] * means[1]]),
    st.sampled_from(
        [[], [LinearConstraint([1, 1], 3, 3)], [{"type": "ineq", "fun": lambda x: 9 - x @ x}]]
    ),
    st.sampled_from(
        [
            {},
            {"crn": True},
            {"max_rounds": 2},
            {"integrality": [True, False]},
            {"log_scale": [True] * 2},
        ]
    ),
    st.integers(20, 150),
)
def test_any_search_ends_with_a_truthful_table(outputs, objective, output, known, more, budget):
    constraints = [OutputConstraint(output, 0.2, 0.9), *known]
    options = {"objective": objective, "constraints": constraints, "bounds": (0.5, 5)} | more
    result = minimize(outputs, [1, 2], budget=budget, on_failure="skip", **options)
    assert result.nfev <= budget
    assert result.constraints.holds[1:].all()
    assert result.constraints.holds.all() or not result.success


def first_point(x0, constraints, **params):
    """The start, once it has been moved to meet the constraints."""
    study = skbv.minimize_study(x0, budget=20, constraints=constraints, random_state=0, **params)
    return study.ask().filter(regex="^[xab]").iloc[0].to_numpy()


def test_an_integer_start_is_moved_into_a_curved_set():
    disc = NonlinearConstraint(lambda x: np.sum((x - [1.5, 0.5]) ** 2), 0, 0.6)
    x = first_point([9, 7], disc, integrality=[True, True])
    assert x.tolist() in ([1, 0], [1, 1], [2, 0], [2, 1])


def test_an_equality_among_integers_leaves_out_no_integer_point():
    """No coefficient is 1, so the equality can be solved for none of the inputs."""
    line = LinearConstraint([3, 5], 1, 1)
    result = minimize(lambda x: abs(x[0] - 12.0) ** 2, [2, -1], constraints=line, integrality=True)
    assert result.x.tolist() == [12, -7]


@pytest.mark.parametrize(
    ("x0", "function"),
    [
        (0.0, lambda x: x - 1 if isinstance(x, float) else None),
        ({"a": 0.0}, lambda x: x[0] - 1),
        ({"a": 0.0}, lambda x: x["a"] - 1),
        ({"a": 0.0}, lambda *, a: a - 1),
        ({"a": np.zeros(1)}, lambda *, a: a - 1),
        ([0.1], lambda x: math.log(x[0])),
    ],
    ids=["number", "array", "labels", "keywords", "keywords of arrays", "undefined nearby"],
)
def test_a_constraint_gets_x_in_a_form_that_it_accepts(x0, function):
    assert first_point(x0, {"type": "ineq", "fun": function}) == pytest.approx([1])


@pytest.mark.parametrize(
    ("limits", "message"),
    [({}, "limits nothing"), ({"lb": 1, "ub": 1}, "must be below"), ({"ub": [1, 2]}, "one number")],
)
def test_bad_limits_on_an_output(limits, message):
    with pytest.raises(ValueError, match=message):
        OutputConstraint("wait", **limits)
