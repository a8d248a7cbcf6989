"""The mathematics of Lam, Zhang and Zhang (arXiv 1902.04673), free of any simulator.

A run at step ``h`` is modelled as ``theta + B * h**q1 + sigma * noise / h**q2``, equation (7).
Functions named ``asymptotic_*`` give limits as the number of runs grows; the others are exact at a
given number. Equations and theorems are numbered as in the arXiv version.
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
