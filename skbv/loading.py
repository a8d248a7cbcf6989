"""The class of plan for each `kind` that a file may name.

`Study.load` imports this module when it is called. That is the package's one import against the
order of its folders: estimators make studies, and yet a file may hold a study of any of them.
"""

from skbv.base.problem import Problem
from skbv.optimize.least_squares_plan import LeastSquaresPlan
from skbv.optimize.plan import SearchPlan

PLANS = {plan.kind: plan for plan in (Problem, SearchPlan, LeastSquaresPlan)}
