"""Three ways down one noisy hill: skbv.minimize, SciPy with skbv's gradient, and your own loop."""

import sys

import numpy as np
from scipy import optimize

import skbv

BUDGET = 1_000 if "--quick" in sys.argv else 20_000
START = np.array([2.0, -1.0])


def mean_cost(x):
    return np.exp(x[0]) - x[0] + (x[1] - x[0] - 1) ** 2  # least at (0, 1)


def cost(x, rng):
    return mean_cost(x) + 0.1 * rng.standard_normal()


print("skbv.minimize ", skbv.minimize(cost, START, budget=BUDGET, random_state=0).x.round(2))

jac = skbv.AdaptiveFD(cost, budget=BUDGET // 20, max_step=1.0, random_state=0).jac


def steady_cost(x):
    """Line searches compare values, so give them the same noise at every point."""
    return cost(x, np.random.default_rng(0))


found = optimize.minimize(steady_cost, START, jac=jac, method="BFGS", options={"gtol": 0.05})
print("BFGS with jac ", found.x.round(2))

# In a loop, each call takes the steps that the earlier ones taught. Here the moves are Adam's.
warm_jac = skbv.AdaptiveFD(cost, budget=4, warm_start=True, random_state=0).jac
x, mean, square, n_calls = START, 0, 0, 250
for t in range(1, n_calls + 1):
    slope = warm_jac(x)
    mean, square = 0.9 * mean + 0.1 * slope, 0.999 * square + 0.001 * slope**2
    x = x - 0.2 * (1 - t / n_calls) * mean / (1 - 0.9**t) / np.sqrt(square / (1 - 0.999**t))
print("Adam with jac ", x.round(2))
