"""The paper's weighted sum, equation (21)."""

from skbv.estimators.design import Schedule
from skbv.estimators.procedure import SumState, WeightedSum, is_weighted

__all__ = ["Schedule", "SumState", "WeightedSum", "is_weighted"]
