"""Marginal effects of a fitted logistic pipeline: skbv, differences by hand, and marginaleffects.

Each method runs in a process of its own, so that the peak memory is its own. Its CPU time is set
against that of the model's predictions within the same run. The table has seven numbers, and
perhaps a text column. The exact slopes follow from the model's coefficients.
"""

import argparse
import importlib.util
import multiprocessing
import resource
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import process_time

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import skbv

INPUTS = list("abcdefg")
STEP = 1e-4
N_TRAINING = 3000
REPEATS = 3


class Timed:
    """The chance of the second class, and the time that it has taken so far."""

    def __init__(self, model):
        self.model, self.seconds = model, 0.0

    def fit(self, X, y):
        """marginaleffects takes a model only by fitting it."""
        return self

    def predict(self, table):
        start = process_time()
        chances = self.model.predict_proba(table)[:, 1]
        self.seconds += process_time() - start
        return chances


def problem(n_rows, has_text):
    """The rows, the model, and its exact slopes."""
    rng, n = np.random.default_rng(0), max(n_rows, N_TRAINING)
    table = pd.DataFrame(rng.normal(size=(n, len(INPUTS))), columns=INPUTS)
    y = table @ np.linspace(-1, 1, len(INPUTS)) + rng.logistic(size=n) > 0
    encode = StandardScaler()
    if has_text:
        table["town"] = rng.choice(["north", "south", "west"], n)
        encode = make_column_transformer((encode, INPUTS), (OneHotEncoder(), ["town"]))
    model = make_pipeline(encode, LogisticRegression()).fit(table[:N_TRAINING], y[:N_TRAINING])
    spread = table[INPUTS][:N_TRAINING].std(ddof=0).to_numpy()
    chance = model.predict_proba(table[:n_rows])[:, 1:]
    exact = chance * (1 - chance) * model[-1].coef_[0, : len(INPUTS)] / spread
    return table[:n_rows], Timed(model), exact


def by_hand(table, model):
    def moved(name, step):
        return model.predict(table.assign(**{name: table[name] + step}))

    return np.transpose([(moved(name, STEP) - moved(name, -STEP)) / (2 * STEP) for name in INPUTS])


def numeric_d(table, model, **params):
    params |= {"d": STEP, "budget": 2 * len(INPUTS), "call_with": "pandas", "vectorized": True}
    return skbv.BaselineFD(model.predict, progress=False, **params).fit_transform(table)


def pilot_rows(table, model):
    params = {"call_with": "pandas", "vectorized": True, "progress": False, "random_state": 0}
    return skbv.AdaptiveFD(model.predict, pilot_rows=20, **params).fit_transform(table)


def with_checkpoint(table, model):
    with tempfile.TemporaryDirectory() as folder:
        return numeric_d(table, model, checkpoint=Path(folder, "run.db"))


def peer(table, model):
    """With its default step, and without the standard errors that it cannot give for this model."""
    import marginaleffects
    import polars as pl

    def response_and_inputs(data):
        return None, data.select(list(table))

    fitted = marginaleffects.fit_sklearn(response_and_inputs, pl.from_pandas(table), model)
    slopes = marginaleffects.slopes(fitted, variables=INPUTS, vcov=False)
    return slopes.sort("term", "rowid")["estimate"].to_numpy().reshape(len(INPUTS), -1).T


def measure(method, n_rows, has_text):
    warnings.simplefilter("ignore")
    table, model, exact = problem(n_rows, has_text)
    method(table[:50], model)  # imports and caches are no part of the time
    times = []
    for _ in range(REPEATS):
        model.seconds, start = 0.0, process_time()
        slopes = method(table, model)
        seconds = process_time() - start
        times.append([seconds, seconds / model.seconds])
    seconds, ratio = np.median(times, axis=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": seconds,
        "over its predictions": ratio,
        "peak GB": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
        "largest error": np.abs(slopes - exact).max(),
    }


METHODS = {
    "by hand": by_hand,
    "numeric d": numeric_d,
    "pilot_rows": pilot_rows,
    "numeric d, checkpoint": with_checkpoint,
}
if importlib.util.find_spec("marginaleffects"):
    METHODS["marginaleffects"] = peer

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=400_000)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    n_rows, names = (
        (500, ["numeric d", "pilot_rows"]) if options.quick else (options.rows, options.methods)
    )
    context, figures = multiprocessing.get_context("spawn"), {}
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for kind, has_text in [("numbers", False), ("with text", True)]:
            for name in names:
                figures[kind, name] = pool.submit(measure, METHODS[name], n_rows, has_text).result()
    table = pd.DataFrame(figures).T
    print(f"{n_rows:,} rows\n{table.to_string(float_format='{:.3g}'.format)}")
