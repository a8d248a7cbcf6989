"""With a numeric ``d``, seeded results are those of release 0.1.0, to rounding.

``pinned.json`` was written by running this file as a script on that release. It is frozen.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skbv import AveragedFD, BaselineFD, RecursiveFD, TwoDecayWeightedFD, strategies

PINNED = Path(__file__).with_name("pinned.json")
POINT = [0.5, 1.5, 2.0]
TABLE = np.random.default_rng(0).uniform(0, 2, (40, 3))
GAPS = np.where(np.random.default_rng(1).random((40, 3)) < 0.1, np.nan, TABLE)


def one_output(x, rng):
    mean = np.exp(x[..., 0]) * x[..., 1] + np.sin(x[..., 2])
    return mean + 0.05 * rng.standard_normal(np.shape(mean))


def two_outputs(x, rng):
    first = one_output(x, rng)
    return np.stack([first, first * x[..., 0] + one_output(x, rng)], axis=-1)


def flaky(x, rng):
    return np.where(rng.random(2) < 0.04, np.nan, two_outputs(x, rng))


def imputing(x, rng):
    return one_output(np.nan_to_num(x, nan=1.0), rng)


def seeded(x, seed):
    return one_output(x, np.random.default_rng(seed))


def biased(x, delta, rng):
    return x + delta + 0.1 * rng.standard_normal() / delta**0.5


def estimate(estimator=TwoDecayWeightedFD, oracle=one_output, x=POINT, **params):
    params = {"d": 0.2, "budget": 600, "random_state": 7} | params
    return lambda folder: estimator(oracle, **params).fit(x).estimate()


def grown(estimator):
    def run(folder):
        estimate(estimator, budget=240, checkpoint=folder / "run.db")(folder)
        return estimate(estimator, checkpoint=folder / "run.db")(folder)

    return run


def part_way(folder):
    fd = AveragedFD(two_outputs, d=0.2, budget=600, random_state=7).fit(POINT)
    return list(fd.iter_estimates(every=30))[1]


def told_in_part(folder):
    study = TwoDecayWeightedFD(None, d=0.2, budget=200, strategy="spsa", random_state=7)
    study = study.study(POINT)
    asked = study.ask().iloc[:150]
    points = asked[["x0", "x1", "x2"]].round(2)
    study.tell(points.assign(y=one_output(points.to_numpy(), np.random.default_rng(0))))
    return study.result(partial=True)


CASES = {
    f"{estimator.__name__} {strategy}": estimate(estimator, strategy=strategy)
    for estimator in (BaselineFD, RecursiveFD, AveragedFD, TwoDecayWeightedFD)
    for strategy in ("central", "forward", "spsa")
}
CASES |= {
    strategy: estimate(strategy=strategy)
    for strategy in ("backward", "second", "hessian", "gaussian", "sphere_one_measurement")
}
CASES |= {
    "direct": estimate(oracle=biased, x=3.0, strategy=strategies.Direct(1, 0.5)),
    "calibration": estimate(K=3, n0=20, q1=1.5, q2=0.75, d=[0.1, 0.2, 0.3]),
    "gains": estimate(RecursiveFD, c=0.8, beta=0.9, n0=5),
    "labels": estimate(x=pd.Series(POINT, ["a", "b", "c"]), d={"c": 0.3, "a": 0.1, "b": 0.2}),
    "seed": estimate(oracle=seeded, budget=120),
    "crn": estimate(oracle=two_outputs, crn=True),
    "vectorized": estimate(oracle=two_outputs, vectorized=True),
    "vectorized crn": estimate(vectorized=True, crn=True, strategy="spsa"),
    "several rounds": estimate(vectorized=True, budget=600_000, strategy="spsa"),
    "on a bound": estimate(bounds=[(0.5, 1), (0, 1.55), (None, None)]),
    "on a bound, spsa": estimate(bounds=(0.5, None), strategy="spsa"),
    "fixed input": estimate(bounds=[(None, None), (1.5, 1.5), (None, None)]),
    "integer": estimate(integrality=[False, False, True], strategy="forward"),
    "failures": estimate(oracle=flaky, on_failure="skip"),
    "too wide": estimate(d=2.0),
    "staircase": estimate(RecursiveFD, lambda x: np.round(np.sin(x), 3), 0.7, d=0.02),
    "exact": estimate(BaselineFD, lambda x: np.floor(x[0]) + x[1] ** 3),
    "few rows": estimate(x=TABLE[:3], budget=60),
    "table": estimate(oracle=two_outputs, x=TABLE, budget=120, vectorized=True, bounds=(0, 2)),
    "table with gaps": estimate(oracle=imputing, x=GAPS, budget=60, vectorized=True),
    "table, spsa": estimate(x=TABLE, budget=20, vectorized=True, strategy="spsa"),
    "grown two-decay": grown(TwoDecayWeightedFD),
    "grown baseline": grown(BaselineFD),
    "part way": part_way,
    "told in part": told_in_part,
}


def figures(case, folder):
    """Of a long array, a dozen entries that are spread through it."""
    with warnings.catch_warnings(action="ignore"):
        result = CASES[case](folder)
        found = {
            name: getattr(result, name)
            for name in ("value", "stderr", "bias", "total_stderr", "step", "risk_ratio")
        }
        found |= {
            "high": result.confidence_interval()[1],
            "mean": result.output.value,
            "mean high": result.output.confidence_interval()[1],
            "diagnostics": result.diagnostics[["noise", "grain", "fits"]].astype(float),
            "quotients": result.quotients(),
            "n_evaluations": result.n_evaluations,
        }
        if case in ("crn", "vectorized", "failures"):
            found["ratio"] = result.compose(lambda y: y[0] / y[1]).confidence_interval()
        if case != "hessian":
            found["covariance"] = result.covariance
    flat = {name: np.ravel(np.asarray(figure, float)) for name, figure in found.items()}
    return {
        name: own[np.linspace(0, len(own) - 1, min(len(own), 12)).astype(int)]
        for name, own in flat.items()
    }


def slopes(case):
    """Of the second call of `jac`, which reuses what the first one built."""
    params = {"d": 0.2, "budget": 48, "random_state": 7} | JAC_CASES[case]
    with warnings.catch_warnings(action="ignore"):
        fd = TwoDecayWeightedFD(params.pop("oracle", one_output), **params)
        fd.jac(TABLE[0] + 0.5)
        return {"jac": fd.jac(np.array(POINT)).ravel()}


JAC_CASES = {
    "jac": {},
    "jac seed": {"oracle": seeded, "crn": True},
    "jac vectorized": {"oracle": two_outputs, "vectorized": True},
    "jac spsa": {"strategy": "spsa", "vectorized": True, "crn": True},
    "jac on a bound": {"bounds": (0.5, None), "vectorized": True},
}


@pytest.mark.parametrize("case", [*CASES, *JAC_CASES])
def test_a_seeded_result_is_the_released_one(case, tmp_path):
    pinned = json.loads(PINNED.read_text(encoding="utf-8"))[case]
    found = figures(case, tmp_path) if case in CASES else slopes(case)
    for name, expected in pinned.items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-7, atol=1e-10, err_msg=name)


if __name__ == "__main__":
    import tempfile

    results = {case: figures(case, Path(tempfile.mkdtemp())) for case in CASES}
    lines = [
        json.dumps({case: {name: [float(f"{v:.11g}") for v in own[name]] for name in own}})[1:-1]
        for case, own in (results | {case: slopes(case) for case in JAC_CASES}).items()
    ]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
