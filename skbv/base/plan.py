from skbv.base.problem import Problem as Plan
from skbv.base.problem import read_estimator

__all__ = ["Plan", "read_estimator"]
