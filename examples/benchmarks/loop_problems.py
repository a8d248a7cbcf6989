"""Noisy functions for an Adam loop, each with the few evaluations that one call may spend."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special


@dataclass(frozen=True)
class Loop:
    mean: Callable  # (m, p) points -> (m,)
    noise: Callable  # (means, rng) -> values
    x0: np.ndarray
    budget: int  # for each call
    is_positive: bool = False
    rate: float = 0.03  # Adam's first, in units of `size`

    def oracle(self, X, rng):
        return self.noise(self.mean(X), rng)

    @property
    def size(self):
        return self.x0 if self.is_positive else np.ones_like(self.x0)

    def by_hand(self, share, rng):
        """Central differences if they fit the budget, and else SPSA, at this share of `size`."""
        p, n_pairs = len(self.x0), self.budget // 2
        axes = np.tile(np.eye(p), (n_pairs // p, 1))

        def jac(x):
            step = np.minimum(share * self.size, 0.9 * x) if self.is_positive else share * self.size
            signs = axes if len(axes) else 2.0 * rng.integers(2, size=(n_pairs, p)) - 1
            values = self.oracle(np.concatenate([x + signs * step, x - signs * step]), rng)
            rises = values[: len(signs)] - values[len(signs) :]
            return rises @ signs / (2 * step * (signs**2).sum(axis=0))

        return jac

    def gap(self, jac, n_calls):
        """The share of the way to the nearest minimum that Adam leaves, as its rate falls to 0."""
        x, first, second = self.x0, 0, 0
        for k in range(1, n_calls + 1):
            slopes = jac(x) * self.size
            first, second = 0.9 * first + 0.1 * slopes, 0.999 * second + 0.001 * slopes**2
            move = first / (1 - 0.9**k) / (np.sqrt(second / (1 - 0.999**k)) + 1e-300)
            x = x - self.rate * (1 - k / n_calls) * move * self.size
            x = np.maximum(x, 0.01 * self.x0) if self.is_positive else x

        def value_and_slopes(z):
            moves = 1e-6 * np.eye(len(z))
            values = self.mean(np.vstack([z, z + moves, z - moves]) * self.size)
            return values[0], np.subtract(*values[1:].reshape(2, -1)) / 2e-6

        bounds = [(0.01 if self.is_positive else None, None)] * len(x)
        least = optimize.minimize(value_and_slopes, x / self.size, jac=True, bounds=bounds).fun
        start, end = self.mean(np.array([self.x0, x]))
        return max((end - least) / abs(start - least), 1e-12)


def additive(sd):
    return lambda means, rng: means + sd * rng.standard_normal(len(means))


def relative(sd):
    return lambda means, rng: means * (1 + sd * rng.standard_normal(len(means)))


def shots(n):
    return lambda probabilities, rng: rng.binomial(n, probabilities) / n


def rotations(X):
    return 0.5 + np.mean(np.cos(X) * np.sin(np.roll(X, 1, axis=1)), axis=1) / 2


def circuit(X):
    even, odd = X[:, ::2], X[:, 1::2]
    coupled = np.cos(even) * np.cos(odd) * np.cos(np.roll(even, 1, axis=1))
    return 0.5 + np.mean(coupled + 0.5 * np.sin(odd), axis=1) / 3


def gated(X):
    """The second and third inputs act only once the first has passed 1."""
    inner = np.exp(4 * X[:, 1]) / 4 - 2 * X[:, 1] + np.sin(3 * X[:, 2])
    return (X[:, 0] - 2) ** 2 / 4 + special.expit(4 * X[:, 0] - 4) * inner / 2 + (X[:, 3] - 1) ** 2


def newsvendor(X):
    z = (X / np.geomspace(5, 500, 6) - 1) / 0.15
    left_over = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) + z * special.ndtr(z)
    return 0.15 * (left_over - 0.85 * z).sum(axis=1)


def lopsided(width, tilt):
    return lambda X: (np.hypot(width, X - 0.4) + tilt * X).sum(axis=1)


def common():
    rng = np.random.default_rng(3)
    features, mixing = rng.standard_normal((200, 30)), rng.standard_normal((100, 150)) / 10
    features *= np.sign(features @ rng.standard_normal(30) + 4 * rng.standard_normal(200))[:, None]
    wanted = special.expit(rng.standard_normal(100) @ mixing)

    def network(X):
        return ((special.expit(X @ mixing) - wanted) ** 2).sum(axis=1) + 0.002 * (X**2).sum(axis=1)

    return {
        "idle 6": Loop(
            lambda X: np.cos(X[:, 0]) + 0.3 * np.sin(2 * X[:, 1]), additive(0.3), np.ones(6), 40
        ),
        "rotations 12": Loop(rotations, shots(200), rng.uniform(0, 2 * np.pi, 12), 24, rate=0.08),
        "rotations 12, a pair": Loop(
            rotations, shots(1000), rng.uniform(0, 2 * np.pi, 12), 2, rate=0.1
        ),
        "lopsided 8": Loop(lopsided(0.02, 0.7), additive(0.003), np.linspace(-0.5, 2, 8), 16),
        "stocks 20": Loop(
            lambda X: np.sum(np.geomspace(1, 1e4, 20) / X + X, axis=1),
            relative(0.003),
            0.4 * np.geomspace(1, 100, 20),
            80,
            is_positive=True,
        ),
        "logistic 30": Loop(
            lambda X: np.logaddexp(0, -X @ features.T).mean(axis=1),
            additive(0.01),
            np.zeros(30),
            10,
        ),
        "network 100": Loop(network, additive(0.02), np.zeros(100), 20),
    }


def varied():
    rng = np.random.default_rng(11)
    features = rng.standard_normal((60, 5))
    scores = features @ rng.standard_normal((5, 3)) + rng.gumbel(size=(60, 3))
    labels, rotation = (
        np.eye(3)[scores.argmax(axis=1)],
        np.linalg.qr(rng.standard_normal((10, 10)))[0],
    )
    curvatures, rates, stocks = (
        np.geomspace(1, 30, 10) / 30,
        np.geomspace(1, 30, 6),
        np.geomspace(3, 300, 6),
    )

    def softmax(X):
        logits = features @ X.reshape(-1, 5, 3)
        return (np.log(np.exp(logits).sum(axis=2)) - (logits * labels).sum(axis=2)).mean(axis=1)

    def valley(X):
        return (5 * (X[:, 1:] - X[:, :-1] ** 2) ** 2 + (1 - X[:, :-1]) ** 2).sum(axis=1)

    return {
        "circuit 8, two pairs": Loop(
            circuit, shots(500), rng.uniform(0, 2 * np.pi, 8), 4, rate=0.08
        ),
        "circuit 8": Loop(circuit, shots(100), rng.uniform(0, 2 * np.pi, 8), 16, rate=0.08),
        "gated 4": Loop(gated, additive(0.02), np.array([-1, -0.3, 0.1, 0]), 8),
        "bowl 10": Loop(
            lambda X: ((X - 1) @ rotation) ** 2 @ curvatures, additive(0.1), np.zeros(10), 4
        ),
        "valley 4": Loop(valley, additive(0.05), np.zeros(4), 24),
        "softmax 15": Loop(softmax, additive(0.02), np.zeros(15), 30),
        "newsvendor 6": Loop(newsvendor, additive(0.01), stocks, 12, is_positive=True),
        "newsvendor 6, a pair": Loop(newsvendor, additive(0.003), stocks, 2, is_positive=True),
        "sharp 5": Loop(
            lambda X: (np.exp(25 * X) - 50 * X).sum(axis=1) / 10,
            additive(0.01),
            np.full(5, -0.1),
            10,
            rate=0.004,
        ),
        "lopsided 12": Loop(lopsided(0.05, 0.6), additive(0.003), np.linspace(-0.5, 1.2, 12), 8),
        "exponential 20": Loop(
            lambda X: (np.exp(2 * X) - 4 * X).mean(axis=1),
            additive(0.005),
            np.linspace(-1, 1, 20),
            6,
        ),
        "well 6": Loop(
            lambda X: -np.exp(-2 * ((X - 0.3) ** 2).sum(axis=1)),
            additive(0.02),
            np.zeros(6),
            4,
            rate=0.02,
        ),
        "mixed scales 6": Loop(
            lambda X: (np.logaddexp(0, X * rates) / rates - 0.2 * X).sum(axis=1),
            additive(0.01),
            np.full(6, 0.5),
            48,
        ),
    }


def awkward():
    rng = np.random.default_rng(21)
    design, rates = rng.standard_normal((80, 12)) / 2, np.geomspace(2, 40, 5)
    counts = rng.poisson(np.exp(design @ rng.normal(0, 0.5, 12)))
    edges = np.triu_indices(10, 1)
    couplings = rng.choice([-1, 0, 1], len(edges[0])) / len(edges[0]) / 2

    def poisson(X):
        return (np.exp(X @ design.T) - counts * (X @ design.T)).mean(axis=1)

    def spins(X):
        return 0.5 + np.cos(X[:, edges[0]] - X[:, edges[1]]) @ couplings

    def queues(X):
        return (0.7 / (0.1 + X / rates) ** 2 + X / rates).sum(axis=1)

    def ridge(X):
        return np.logaddexp(8 * X[:, :-1] - 8 * X[:, 1:], 2 * X[:, 1:] - 2).mean(axis=1) + (
            X**2
        ).mean(axis=1)

    return {
        "poisson 12": Loop(poisson, additive(0.01), np.zeros(12), 24),
        "poisson 12, two pairs": Loop(poisson, additive(0.003), np.zeros(12), 4),
        "spins 10": Loop(spins, shots(4000), rng.uniform(0, 2 * np.pi, 10), 6, rate=0.08),
        "queues 5": Loop(queues, relative(0.01), 0.5 * rates, 30, is_positive=True),
        "ridge 8": Loop(ridge, additive(0.005), np.ones(8), 16),
        "quartic 40": Loop(
            lambda X: ((X - 0.5) ** 4 + X).mean(axis=1), additive(0.002), np.ones(40), 16
        ),
    }


def held_out():
    """These played no part in choosing the constants of `warm_start`."""
    rng = np.random.default_rng(31)
    times, design = np.linspace(0, 3, 25), rng.standard_normal((60, 16)) / 4
    decay, targets = (
        2 * np.exp(-1.5 * times) + 0.5,
        design @ rng.standard_normal(16) + rng.standard_t(2, 60),
    )
    elasticities = np.linspace(1.5, 4, 7)

    def curve(X):
        return ((X[:, :1] * np.exp(-X[:, 1:2] * times) + X[:, 2:] - decay) ** 2).mean(axis=1)

    def loss_of_profit(X):
        return -((X - 1) * (X / 2) ** -elasticities).sum(axis=1)

    def layers(X):
        return 0.5 + np.mean(np.cos(X[:, :5] + X[:, 5:]) * np.cos(X[:, 5:]), axis=1) / 2

    return {
        "curve 3": Loop(curve, additive(0.003), np.ones(3), 12),
        "robust 16": Loop(
            lambda X: np.hypot(0.3, X @ design.T - targets).mean(axis=1),
            additive(0.002),
            np.zeros(16),
            8,
        ),
        "prices 7": Loop(loss_of_profit, relative(0.005), np.full(7, 2.5), 14, is_positive=True),
        "layers 10": Loop(layers, shots(300), rng.uniform(0, 2 * np.pi, 10), 4, rate=0.08),
        "double wells 9": Loop(
            lambda X: ((X**2 - 1) ** 2 + 0.3 * X).sum(axis=1),
            additive(0.1),
            np.linspace(0.4, 1.8, 9),
            54,
        ),
    }
