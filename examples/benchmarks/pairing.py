"""What ``crn=True`` gains at budget 10,000: the MSE without it over the MSE with it."""

import sys

import numpy as np
import pandas as pd

import skbv

PROBLEMS = {"queue": skbv.problems.queue(), "digital": skbv.problems.digital_option()}
ESTIMATORS = [skbv.AdaptiveFD, skbv.TwoDecayWeightedFD, skbv.BaselineFD]


def measure(estimator, problem, repeats, crn):
    """Each input's MSE and coverage."""
    fitted = estimator(problem.oracle, bounds=problem.bounds, vectorized=True, crn=crn)
    fitted.fit(problem.x)
    tables = [fitted.estimate(random_state=seed).to_frame() for seed in range(repeats)]
    errors = pd.DataFrame([table["value"] - np.ravel(problem.gradient) for table in tables])
    widths = pd.DataFrame([table["high"] - table["value"] for table in tables])
    return (errors**2).mean(), (errors.abs() <= widths.to_numpy()).mean()


if __name__ == "__main__":
    repeats, rows = 2 if "--quick" in sys.argv else 200, {}
    for estimator in ESTIMATORS:
        for name, problem in PROBLEMS.items():
            apart, _ = measure(estimator, problem, repeats, crn=False)
            paired, coverage = measure(estimator, problem, repeats, crn=True)
            columns = {"gain": apart / paired, "paired MSE": paired, "coverage": coverage}
            rows[estimator.__name__, name] = pd.DataFrame(columns)
    print(pd.concat(rows).to_string(float_format="{:.3g}".format))
