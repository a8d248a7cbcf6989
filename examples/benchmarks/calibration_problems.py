"""Fits whose answers are known: NIST's certified regressions, and simulators with a known truth."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.polynomial.polynomial import polyval

import skbv


def _rational(n):
    return lambda b, x: polyval(x, b[:n]) / polyval(x, [1, *b[n:]])


def _cycles(b, x):
    angles = 2 * np.pi * x[:, None] / [12, b[3], b[6]]
    return b[0] + np.cos(angles) @ b[[1, 4, 7]] + np.sin(angles) @ b[[2, 5, 8]]


def _peaks(b, x):
    peaks = np.exp(-(((x[:, None] - b[[3, 6]]) / b[[4, 7]]) ** 2))
    return b[0] * np.exp(-b[1] * x) + peaks @ b[[2, 5]]


_NIST_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: np.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * np.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1 Gauss2 Gauss3": _peaks,
    "Hahn1 Thurber": _rational(4),
    "Kirby2": _rational(3),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: np.exp(-x[:, None] * b[1::2]) @ b[::2],
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * np.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + np.exp(-x[:, None] * b[3:]) @ b[1:3],
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * np.exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / np.pi,
}


@dataclass(frozen=True)
class Certified:
    model: Callable
    starts: np.ndarray  # a far one, and a near one
    values: np.ndarray
    stderrs: np.ndarray
    y: np.ndarray
    x: np.ndarray

    def fit(self, start, budget=5000, seed=0):
        def curve(b):
            with np.errstate(all="ignore"):
                return self.model(b, self.x)

        return skbv.least_squares(
            curve, self.starts[start], observed=self.y, budget=budget, random_state=seed
        )


def nist():
    """The nonlinear regressions of NIST's Statistical Reference Datasets."""
    stored = json.loads(Path(__file__).with_name("nist.json").read_text())["problems"]
    stored["Nelson"]["y"] = np.log(stored["Nelson"]["y"])  # its model is for the logarithm
    return {
        name: Certified(model, **{key: np.array(part) for key, part in stored[name].items()})
        for names, model in _NIST_MODELS.items()
        for name in names.split()
    }


@dataclass(frozen=True)
class Experiment:
    """Its data are the simulator's means at the truth, plus normal errors of size `sigma`."""

    simulate: Callable
    means: Callable
    truth: list[float]
    x0: list[float]
    sigma: float | np.ndarray
    budget: int
    options: dict = field(default_factory=dict)

    def fit(self, seed):
        means = self.means(np.array(self.truth))
        observed = np.random.default_rng([seed, 1]).normal(means, self.sigma)
        options = {"sigma": self.sigma, "budget": self.budget} | self.options
        return skbv.least_squares(
            self.simulate, self.x0, observed=observed, random_state=seed, **options
        )


def decay(noise, n_times=20, budget=600, **options):
    times = np.linspace(0, 6, n_times)

    def means(x):
        return x[0] * np.exp(-x[1] * times) + x[2]

    def simulate(x, rng):
        return rng.normal(means(x), noise)

    options |= {"bounds": [(0, 30), (0, 5), (-10, 10)]}
    return Experiment(simulate, means, [10, 0.8, 2], [5, 0.4, 0], 0.2, budget, options)


def experiments():
    def moments(x, rng):
        draws = x[0] + x[1] * rng.standard_normal(5)
        return draws.mean(), draws.var(ddof=1)

    ages = np.arange(1, 13)

    def survival(x):
        return np.exp(-((ages / x[0]) ** x[1]))

    def survivors(x, rng):
        return np.mean(x[0] * rng.weibull(x[1], (10, 1)) > ages, axis=0)

    positive = {"bounds": (0, None)}
    lives = survivors, survival, [6, 1.8], [2, 1], 0.01, 600
    return {
        "decay, runs as noisy as the data": decay(0.2),
        "runs 20 times as noisy": decay(4),
        "the same, with no sigma": decay(4, sigma=None),
        "the same, with sigma and crn": decay(4, crn=True),
        "mean and variance of five draws": Experiment(
            moments, lambda x: x ** [1, 2], [5, 2], [1, 1], np.array([0.05, 0.2]), 600, positive
        ),
        "survivors of ten, on a log scale": Experiment(*lives, {"log_scale": [True, True]}),
        "the same, with crn": Experiment(*lives, {"log_scale": [True, True], "crn": True}),
    }
