"""Ready-made noisy oracles with exact gradients, for examples, tests and benchmarks.

An oracle is a simulator that returns one noisy value at a point. Each one here takes one point or
many, so it works with or without ``vectorized=True``. "The paper" is Lam, Zhang and Zhang,
Enhanced Balancing of Bias-Variance Tradeoff in Stochastic Estimation (arXiv:1902.04673).

Examples
--------
>>> from skbv import problems
>>> queue = problems.queue()
>>> queue.gradient.round(7).to_dict()
{'arrival': 0.0947888, 'service': -0.2489612}
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skbv._checks import check_count, check_positive
from skbv._typing import Array, Oracle
from skbv.strategies import Direct, Strategy

__all__ = ["Problem", "digital_option", "european_option", "queue", "synthetic"]


@dataclass(frozen=True, eq=False)
class Problem:
    """An oracle, a point, and the truth there.

    Parameters
    ----------
    oracle : callable
        One noisy evaluation, from a point and ``rng``.
    x : float or Series
        The point.
    gradient : float or Series
        The exact gradient at `x`.
    mean : callable
        The exact mean of the oracle, with the same arguments but for ``rng``.
    bounds : tuple or None
        Where the oracle is defined.
    strategy : str or Strategy
        The strategy that the oracle is written for.
    """

    oracle: Oracle
    x: Any
    gradient: Any
    mean: Oracle
    bounds: tuple[float, None] | None = (0, None)
    strategy: str | Strategy = "central"


def queue(arrival: float = 4.0, service: float = 4.0, *, customers: int = 10) -> Problem:
    """The paper's example: the first customers' mean time in an M/M/1 queue that starts empty.

    Parameters
    ----------
    arrival, service : float, default=4.0
        The two rates, which are the inputs.
    customers : int, default=10
        How many are averaged over.

    Returns
    -------
    Problem
        With ``x`` and ``gradient`` labelled by rate.
    """
    rates = [check_positive("arrival", arrival), check_positive("service", service)]
    customers = check_count("customers", customers)
    x = pd.Series(rates, index=["arrival", "service"])
    # The mean is a rational function, so a complex step differentiates it exactly.
    gradient = _queue_mean(rates + 1e-30j * np.eye(2), customers).imag / 1e-30
    return Problem(
        partial(_queue_run, customers=customers),
        x,
        pd.Series(gradient, index=x.index),
        partial(_queue_mean, customers=customers),
    )


def european_option(
    spot: float = 100.0,
    *,
    strike: float = 100.0,
    rate: float = 0.05,
    volatility: float = 0.2,
    maturity: float = 1.0,
) -> Problem:
    """One discounted payoff of a Black-Scholes call. The gradient is its delta.

    Parameters
    ----------
    spot : float, default=100.0
        Today's price, which is the input.
    strike : float, default=100.0
        The price above which the option pays.
    rate, volatility : float, default=0.05 and 0.2
        Of interest and of the price, for a year.
    maturity : float, default=1.0
        In years.

    Returns
    -------
    Problem
        With a scalar ``x``. The payoff has a kink, and its mean is smooth.
    """
    market = _Market(strike, rate, volatility, maturity)
    delta = ndtr(market.moneyness(check_positive("spot", spot)) + market.spread)
    return Problem(market.call_payoff, float(spot), float(delta), market.call_price)


def digital_option(
    spot: float = 100.0,
    *,
    strike: float = 100.0,
    rate: float = 0.05,
    volatility: float = 0.2,
    maturity: float = 1.0,
) -> Problem:
    """One discounted payoff of a bet that pays 1 above the strike. The gradient is its delta.

    Parameters
    ----------
    spot : float, default=100.0
        Today's price, which is the input.
    strike : float, default=100.0
        The price above which the option pays.
    rate, volatility : float, default=0.05 and 0.2
        Of interest and of the price, for a year.
    maturity : float, default=1.0
        In years.

    Returns
    -------
    Problem
        With a scalar ``x``. The payoff jumps, and its mean is smooth.
    """
    market = _Market(strike, rate, volatility, maturity)
    z = market.moneyness(check_positive("spot", spot))
    delta = market.discount * math.exp(-z * z / 2) / (math.sqrt(2 * math.pi) * spot * market.spread)
    return Problem(market.digital_payoff, float(spot), float(delta), market.digital_price)


def synthetic(
    *, B: float = 1.0, sigma: float = 1.0, q1: float = 2, q2: float = 1, theta: float = 1.0
) -> Problem:
    """The paper's model itself: a run is ``theta + B * delta**q1 + sigma * noise / delta**q2``.

    Use it with ``strategy=problem.strategy``, which is ``Direct(q1, q2)``.

    Parameters
    ----------
    B, sigma : float, default=1.0
        The sizes of the bias and of the noise at step 1.
    q1, q2 : float, default=2 and 1
        The orders of the bias and of the noise.
    theta : float, default=1.0
        The value to estimate.

    Returns
    -------
    Problem
        Whose ``gradient`` is `theta`.
    """
    model = _Model(theta, B, check_positive("sigma", sigma, or_zero=True), q1, q2)
    return Problem(model.run, 0.0, float(theta), model.mean, None, Direct(q1, q2))


def _queue_run(x: Any, rng: np.random.Generator, customers: int) -> Array:
    """Return the customers' mean time in the system in one simulation, by Lindley's recursion."""
    arrival, service = np.asarray(x, dtype=float).T
    size = np.shape(arrival) or None
    in_system: Any = 0.0
    total: Any = 0.0
    for _ in range(customers):
        wait = np.maximum(in_system - rng.standard_exponential(size) / arrival, 0)
        in_system = wait + rng.standard_exponential(size) / service
        total += in_system
    return total / customers


def _queue_mean(x: Any, customers: int) -> Array:
    """Return the exact mean of `_queue_run`.

    A customer who finds k others in the system stays for k + 1 services, each of mean
    ``1 / service``. The number that successive customers find is a Markov chain. Just after an
    arrival there are k + 1 in the system, and that count falls by one for each departure before the
    next arrival. While anyone is there, the next event is a departure with the probability
    ``service / (arrival + service)``.
    """
    arrival, service = np.asarray(x).T
    departure_first = service / (arrival + service)
    finds: list[Any] = [np.ones_like(departure_first)]  # the probabilities of k = 0, 1, ...
    n_services: Any = 0
    for _ in range(customers):
        n_services += sum(k * probability for k, probability in enumerate(finds, start=1))
        # These are the probabilities that the falling count is ever at each number, from the
        # largest down to 1. The next customer finds that number if an arrival then comes first.
        passes = list(accumulate(finds[::-1], lambda above, own: above * departure_first + own))
        finds = [passes[-1] * departure_first, *np.multiply(passes[::-1], 1 - departure_first)]
    return n_services / (service * customers)


@dataclass(frozen=True)
class _Market:
    """A Black-Scholes market, with the discounted payoffs of two options and their means."""

    strike: float
    rate: float
    volatility: float
    maturity: float

    def __post_init__(self) -> None:
        for name in ("strike", "volatility", "maturity"):
            check_positive(name, getattr(self, name))

    @property
    def spread(self) -> float:
        """The standard deviation of the log price at expiry."""
        return self.volatility * math.sqrt(self.maturity)

    @property
    def discount(self) -> float:
        return math.exp(-self.rate * self.maturity)

    def moneyness(self, spot: Any) -> Any:
        """Return Black and Scholes's d2. The risk-neutral P(price at expiry > strike) is Φ(d2)."""
        return np.log(spot / (self.strike * self.discount)) / self.spread - self.spread / 2

    def at_expiry(self, spot: Any, rng: np.random.Generator) -> Any:
        """Return a draw of the price at expiry, under the risk-neutral measure."""
        shock = self.spread * rng.standard_normal(np.shape(spot)) - self.spread**2 / 2
        return spot / self.discount * np.exp(shock)

    def call_payoff(self, spot: Any, rng: np.random.Generator) -> Any:
        return self.discount * np.maximum(self.at_expiry(spot, rng) - self.strike, 0)

    def digital_payoff(self, spot: Any, rng: np.random.Generator) -> Any:
        return self.discount * (self.at_expiry(spot, rng) > self.strike)

    def call_price(self, spot: Any) -> Any:
        shares = ndtr(self.moneyness(spot) + self.spread)
        return spot * shares - self.strike * self.digital_price(spot)

    def digital_price(self, spot: Any) -> Any:
        return self.discount * ndtr(self.moneyness(spot))


@dataclass(frozen=True)
class _Model:
    """A biased, noisy estimate of theta at the step delta, as in the paper's equation (7).

    Its mean is ``theta + B * delta**q1``, with no terms of higher order. Its noise is normal, with
    the standard deviation ``sigma / delta**q2``.
    """

    theta: float
    B: float
    sigma: float
    q1: float
    q2: float

    def mean(self, x: Any, delta: Any) -> Any:
        return self.theta + self.B * delta**self.q1

    def run(self, x: Any, delta: Any, rng: np.random.Generator) -> Any:
        noise = rng.standard_normal(np.shape(delta))
        return self.mean(x, delta) + self.sigma * noise / delta**self.q2
