"""Minimizing a figure of a noisy function's means, under constraints."""

from skbv._procedures.descent.chart import Chart
from skbv._procedures.descent.limits import Limit, Measurement
from skbv._procedures.descent.procedure import Charted, Descent, Standstill
from skbv._procedures.descent.region import Region
from skbv._procedures.descent.settings import Settings, Template
from skbv._procedures.descent.verdict import Minimum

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
