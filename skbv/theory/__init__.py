"""Formulas for the errors and the best settings of weighted sums of difference quotients.

They are from Lam, Zhang and Zhang (arXiv 1902.04673), "the paper" below, and need no simulator.
Equations and theorems are numbered as in the arXiv version.

A *run* is one biased, noisy estimate of a value ``theta``. At the step ``h`` it is modelled as
``theta + B * h**q1 + sigma * noise / h**q2``, where the noise has mean 0 and variance 1 (equation
7). The *baseline* is the mean of ``n`` runs at the step ``d * n ** -alpha``, with
``alpha = 1 / (2 * (q1 + q2))``. An estimator's *risk ratio* is the worst ratio, over ``B`` and
``sigma``, of its mean squared error (MSE) to the baseline's.

Functions named ``asymptotic_*`` hold in the limit of many runs. Those that take or return weights
are exact for that number of runs.
"""

from skbv.theory._asymptotic import (
    asymptotic_averaged_mse,
    asymptotic_averaged_ratio,
    asymptotic_baseline_mse,
    asymptotic_recursive_mse,
    asymptotic_recursive_ratio,
    optimal_d,
    recursive_c,
    recursive_eta,
)
from skbv.theory._recursions import averaged_weights, recursive_weights
from skbv.theory._weighted import asymptotic_two_decay_ratio, risk_ratio, weighted_mse

__all__ = [
    "asymptotic_averaged_mse",
    "asymptotic_averaged_ratio",
    "asymptotic_baseline_mse",
    "asymptotic_recursive_mse",
    "asymptotic_recursive_ratio",
    "asymptotic_two_decay_ratio",
    "averaged_weights",
    "optimal_d",
    "recursive_c",
    "recursive_eta",
    "recursive_weights",
    "risk_ratio",
    "weighted_mse",
]
