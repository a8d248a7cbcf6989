"""`skbv.marginal_effects`: its time and memory beside marginaleffects, and its coverage.

`time` takes a logistic pipeline of seven numbers, and perhaps a text column. Each method runs in a
process of its own, so that the peak memory is its own. The exact slopes follow from the model's
coefficients. `refits` sets the time with y against that of the refits and their predictions.
`coverage` draws new data sets, in which one column is pure noise.
"""

import argparse
import importlib.util
import multiprocessing
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from time import process_time

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import BaseEstimator, clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import skbv

INPUTS = list("abcdefg")
STEP = 1e-4
N_TRAINING = 3000


def problem(n_rows, has_text):
    """The rows, their classes, the model, and its exact average slopes."""
    rng, n = np.random.default_rng(0), max(n_rows, N_TRAINING)
    table = pd.DataFrame(rng.normal(size=(n, len(INPUTS))), columns=INPUTS)
    y = table @ np.linspace(-1, 1, len(INPUTS)) + rng.logistic(size=n) > 0
    encode = StandardScaler()
    if has_text:
        table["town"] = rng.choice(["north", "south", "west"], n)
        encode = make_column_transformer((encode, INPUTS), (OneHotEncoder(), ["town"]))
    model = make_pipeline(encode, LogisticRegression()).fit(table[:N_TRAINING], y[:N_TRAINING])
    spread = table[INPUTS][:N_TRAINING].std(ddof=0).to_numpy()
    chance = model.predict_proba(table[:n_rows])[:, 1]
    exact = np.mean(chance * (1 - chance)) * model[-1].coef_[0, : len(INPUTS)] / spread
    return table[:n_rows], y[:n_rows], model, exact


def by_hand(model, table):
    def moved(name, step):
        return model.predict_proba(table.assign(**{name: table[name] + step}))[:, 1].mean()

    return [(moved(name, STEP) - moved(name, -STEP)) / (2 * STEP) for name in INPUTS]


def ours(model, table):
    return skbv.marginal_effects(model, table, inputs=INPUTS).to_frame()["value"]


def by_row(model, table):
    return skbv.gradient(model, table, progress=False).average().value


def peer(model, table):
    """With its default step, and without the standard errors that it cannot give for this model."""
    import marginaleffects
    import polars as pl

    class Fitted:
        """marginaleffects takes a model only by fitting it."""

        def fit(self, X, y):
            return self

        def predict(self, X):
            return model.predict_proba(X)[:, 1]

    def response_and_inputs(data):
        return None, data.select(list(table))

    fitted = marginaleffects.fit_sklearn(response_and_inputs, pl.from_pandas(table), Fitted())
    slopes = marginaleffects.avg_slopes(fitted, variables=INPUTS, vcov=False)
    return slopes.sort("term")["estimate"].to_numpy()


METHODS = {"by hand": by_hand, "marginal_effects": ours, "gradient": by_row}
if importlib.util.find_spec("marginaleffects"):
    METHODS["marginaleffects"] = peer


def measure(method, n_rows, has_text):
    warnings.simplefilter("ignore")
    table, _, model, exact = problem(n_rows, has_text)
    method(model, table[:50])  # Imports and caches are no part of the time.
    times = []
    for _ in range(3 if n_rows > 10_000 else 21):
        start = process_time()
        slopes = method(model, table)
        times.append(process_time() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": np.median(times),
        "peak GB": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
        "largest error": np.abs(np.asarray(slopes) - exact).max(),
    }


def times(n_rows, names):
    context, figures = multiprocessing.get_context("spawn"), {}
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for kind, has_text in [("numbers", False), ("with text", True)]:
            for name in names:
                figures[kind, name] = pool.submit(measure, METHODS[name], n_rows, has_text).result()
    return pd.DataFrame(figures).T


class Timed(BaseEstimator):
    """A classifier whose clones add up the time of their fits and predictions."""

    seconds = 0.0

    def __init__(self, model):
        self.model = model

    def fit(self, X, y):
        start = process_time()
        self.model_ = clone(self.model).fit(X, y)
        self.classes_ = self.model_.classes_
        Timed.seconds += process_time() - start
        return self

    def predict_proba(self, X):
        start = process_time()
        chances = self.model_.predict_proba(X)
        Timed.seconds += process_time() - start
        return chances


def refits(n_rows, n_refits):
    figures = {}
    for kind, has_text in [("numbers", False), ("with text", True)]:
        table, y, model, _ = problem(n_rows, has_text)
        model = Timed(model).fit(table, y)
        Timed.seconds, start = 0.0, process_time()
        skbv.marginal_effects(model, table, y, n_refits=n_refits, random_state=0)
        seconds = process_time() - start
        figures[kind] = {"seconds": seconds, "over the model's own": seconds / Timed.seconds}
    return pd.DataFrame(figures).T


# The mean response to a score, a draw around that mean, and the model.
FAMILIES = {
    "linear": (lambda z: z, lambda rng, mean: rng.normal(mean), LinearRegression()),
    "logit": (expit, lambda rng, mean: rng.random(len(mean)) < mean, LogisticRegression(C=np.inf)),
    "poisson": (np.exp, lambda rng, mean: rng.poisson(mean), PoissonRegressor(alpha=0)),
    "boosted": (
        lambda z: z,
        lambda rng, mean: rng.normal(mean),
        HistGradientBoostingRegressor(max_iter=30, max_depth=3),
    ),
}
COEFFICIENTS = pd.Series({"number": 0.6, "count": -0.2, "flag": 0.5, "noise": 0.0})


def draw_rows(rng, n):
    columns = rng.normal(size=n), rng.integers(0, 5, n), rng.random(n) < 0.4, rng.normal(size=n)
    return pd.DataFrame(dict(zip(COEFFICIENTS.index, columns)))


def true_effects(mean):
    rows = draw_rows(np.random.default_rng(1), 10**6)
    score = rows.astype(float) @ COEFFICIENTS
    effects = COEFFICIENTS * np.mean(mean(score + STEP) - mean(score - STEP)) / (2 * STEP)
    without = score - COEFFICIENTS["flag"] * rows["flag"]
    effects["flag"] = np.mean(mean(without + COEFFICIENTS["flag"]) - mean(without))
    return effects.to_numpy()


def coverage(names, n_rows, n_sets, n_refits):
    """Of the data's true effect, and of the model's own mean effect over all the data sets."""
    figures = {}
    for name in names:
        (mean, draw, model), tables = FAMILIES[name], []
        for rng in np.random.default_rng(0).spawn(n_sets):
            X = draw_rows(rng, n_rows)
            y = draw(rng, mean(X.astype(float) @ COEFFICIENTS))
            result = skbv.marginal_effects(
                model.fit(X, y), X, y, n_refits=n_refits, random_state=rng
            )
            tables.append(result.to_frame()[["value", "stderr", "low", "high"]])
        value, stderr, low, high = np.transpose(tables, (2, 0, 1))
        truth, own = true_effects(mean), value.mean(axis=0)
        columns = {
            "covers the truth": ((low <= truth) & (truth <= high)).mean(axis=0),
            "covers the model's": ((low <= own) & (own <= high)).mean(axis=0),
            "stderr over spread": stderr.mean(axis=0) / value.std(axis=0, ddof=1),
            "mean": own,
            "truth": truth,
        }
        figures[name] = pd.DataFrame(columns, COEFFICIENTS.index)
    return pd.concat(figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["time", "refits", "coverage"], default="time")
    parser.add_argument("--rows", type=int, help="400,000 for time, and otherwise 500")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--refits", type=int, default=100)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    if options.quick:
        tables = [times(200, ["marginal_effects"]), refits(200, 2), coverage(["linear"], 50, 2, 3)]
    elif options.part == "time":
        tables = [times(options.rows or 400_000, options.methods)]
    elif options.part == "refits":
        tables = [refits(options.rows or 500, options.refits)]
    else:
        tables = [coverage(options.families, options.rows or 500, options.sets, options.refits)]
    for table in tables:
        print(table.to_string(float_format="{:.3g}".format))
