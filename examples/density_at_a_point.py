"""A biased estimator that is no derivative: a probability density at a point.

The share of draws within delta of x, over 2 delta, has a bias of order delta² and noise of order
delta ** -0.5. `Direct` tells the estimators so.
"""

import numpy as np
from scipy import stats

import skbv


def window_estimate(x, delta, rng):
    draws = rng.gamma(3.0, size=(len(x), 10))
    return np.mean(np.abs(draws - x[:, None]) < delta[:, None], axis=1) / (2 * delta)


settings = {"strategy": skbv.strategies.Direct(q1=2, q2=0.5), "vectorized": True, "random_state": 0}
print(f"{'exact':20}{stats.gamma(3.0).pdf(2.0):.4f}")
for estimator in (skbv.BaselineFD, skbv.TwoDecayWeightedFD, skbv.AdaptiveFD):
    result = estimator(window_estimate, **settings).fit(2.0).estimate()
    low, high = result.confidence_interval()
    print(f"{estimator.__name__:20}{result.value:.4f}  ({low:.4f}, {high:.4f})")
