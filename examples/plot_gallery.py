"""Draw each of skbv's plots, into gallery.png and quotients.png in the current folder."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import skbv
from skbv import plots

queue = skbv.problems.queue()
shared = {"oracle": queue.oracle, "vectorized": True, "bounds": queue.bounds, "random_state": 0}
figure, axes = plt.subplots(2, 3, figsize=(14, 7.5), layout="constrained")

result = skbv.AdaptiveFD(budget=100_000, **shared).fit(queue.x).estimate()
plots.plot_sensitivities(result.elasticities(), ax=axes[0, 0]).set_title("Elasticities")
plots.plot_quotients(result, "service", ax=axes[0, 1])

for estimator in (skbv.TwoDecayWeightedFD, skbv.AveragedFD):
    plots.plot_weights(estimator(d=1.0, **shared).fit(queue.x), ax=axes[0, 2])
plots.plot_risk_ratio(ax=axes[1, 0])

tables = []
for budget in (1_000, 10_000, 100_000):
    estimators = {
        "baseline": skbv.BaselineFD(d=1.0, budget=budget, **shared),
        "two-decay": skbv.TwoDecayWeightedFD(d=1.0, budget=budget, **shared),
    }
    repeats = 3 if "--quick" in sys.argv else 100
    options = {"truth": queue.gradient, "repeats": repeats, "random_state": budget}
    tables.append(skbv.compare(estimators, queue.x, **options))
plots.plot_mse(tables, ax=axes[1, 1])


def cost(x, rng):
    return queue.oracle(x, rng) + 0.02 * x[:, 1] ** 2 - 0.6 * np.log(x[:, 0])


found = skbv.minimize(cost, [1, 7], bounds=(0.5, 8), vectorized=True, budget=20_000, random_state=0)
plots.plot_history(found, ax=axes[1, 2])
figure.savefig("gallery.png", dpi=80)


def wave(x, rng):
    return np.sin(x) + 0.3 * rng.standard_normal()


figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
plots.plot_quotients(skbv.gradient(wave, 1.0, random_state=0), ax=ax)
ax.set_title("The slope of a noisy sine at 1, which is 0.540")
figure.savefig("quotients.png", dpi=90)
