"""Minimizing a figure of a noisy function's means, under constraints."""

from skbv.optimize.descent.chart import Chart
from skbv.optimize.descent.limits import Limit, Measurement
from skbv.optimize.descent.procedure import Charted, Descent, Standstill
from skbv.optimize.descent.region import Region
from skbv.optimize.descent.settings import Settings, Template
from skbv.optimize.descent.verdict import Minimum

__all__ = [
    "Chart",
    "Charted",
    "Descent",
    "Limit",
    "Measurement",
    "Minimum",
    "Region",
    "Settings",
    "Standstill",
    "Template",
]
