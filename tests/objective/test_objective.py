"""``objective=``: the gradient of one output, or of a function of the outputs' means."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    Recording,
    assert_close,
    assert_identical,
    estimate,
    every_estimator,
    small_budget,
)

from skbv import AdaptiveFD, BaselineFD, OracleError, TwoDecayWeightedFD

pytestmark = small_budget


def shop(price, rng):
    visits = rng.poisson(200 * np.exp(-price / 4))
    return {"visits": visits, "sales": rng.binomial(visits, 1 / (1 + price))}


def conversion(means):
    return means["sales"] / means["visits"]


@every_estimator
def test_the_result_is_the_gradient_of_the_function(estimator):
    result = estimate(estimator, shop, 1.0, objective=conversion, bounds=(0, None), budget=600)
    assert_close(result, -0.25)
    assert_close(result.output, 0.5)
    assert np.ptp(result.confidence_interval()) < 0.1
    assert result.n_evaluations <= 600


@pytest.mark.parametrize("objective", ["sales", 1, -1])
def test_one_output_by_label_or_position(objective):
    every, one = (
        estimate(TwoDecayWeightedFD, shop, 1.0, d=0.1, budget=600, objective=own)
        for own in (None, objective)
    )
    assert one.value == pytest.approx(every.value["sales"])
    assert one.stderr == pytest.approx(every.stderr["sales"], rel=1e-4)


@pytest.mark.slow
def test_the_steps_suit_the_objective_and_not_the_outputs():
    """Both outputs ripple alike, and their difference is a line."""

    def oracle(x, rng):
        return np.sin(8 * x)[:, None] + x[:, None] * [1, 0] + rng.normal(0, 0.05, (len(x), 2))

    def errors(**params):
        fd = AdaptiveFD(oracle, budget=400, vectorized=True, **params).fit(0.3)
        results = [fd.estimate(random_state=seed) for seed in range(4)]
        return [(own if params else own.compose(np.diff)).value + 1 for own in results]

    assert np.linalg.norm(errors(objective=np.diff)) < 0.5 * np.linalg.norm(errors())


def test_rows_jac_and_names():
    def oracle(table):
        return pd.DataFrame({"top": table["a"] ** 2, "bottom": table["b"]})

    X = pd.DataFrame({"a": [1.0, 2, 3], "b": [2.0, 4, 1]})
    params = {"vectorized": True, "call_with": "pandas", "budget": 200}
    fd = AdaptiveFD(oracle, objective=lambda y: y["top"] / y["bottom"], **params).fit(X)
    expected = np.c_[2 * X.a / X.b, -((X.a / X.b) ** 2)]
    assert fd.get_feature_names_out().tolist() == ["d_a", "d_b"]
    np.testing.assert_allclose(fd.transform(X), expected, rtol=1e-6)
    np.testing.assert_allclose([fd.jac(row) for _, row in X.iterrows()], expected, rtol=1e-6)


def test_a_warm_loop():
    fd = BaselineFD(
        shop, objective=conversion, budget=8, bounds=(0, None), warm_start=True, random_state=0
    )
    assert np.mean([fd.jac(1.0) for _ in range(30)]) == pytest.approx(-0.25, abs=0.06)


def test_a_checkpoint_resumes(tmp_path):
    params = {"objective": conversion, "bounds": (0, None), "budget": 200}
    unbroken = estimate(AdaptiveFD, Recording(shop), 1.0, **params)
    params["checkpoint"] = tmp_path / "run.db"
    with pytest.raises(KeyboardInterrupt):
        estimate(AdaptiveFD, Recording(shop, 120, KeyboardInterrupt), 1.0, **params)
    assert_identical(estimate(AdaptiveFD, Recording(shop), 1.0, **params), unbroken)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        ("profit", "is 'profit', but"),
        (lambda y: y["profit"], "raised KeyError"),
        (abs, "one number"),
    ],
)
def test_a_slip_shows_at_the_first_evaluations(objective, message):
    oracle = Recording(shop)
    with pytest.raises(OracleError, match=message):
        estimate(AdaptiveFD, oracle, 1.0, objective=objective)
    assert len(oracle.points) < 5


def test_what_can_have_no_objective_is_refused():
    with pytest.raises(TypeError, match=r"got \['sales'\]"):
        AdaptiveFD(shop, objective=["sales"]).fit(1.0)
    with pytest.raises(ValueError, match="needs gradients"):
        AdaptiveFD(shop, objective="sales", strategy="second").fit(1.0)
