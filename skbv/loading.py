"""The table by which `Study.load` finds the class that can rebuild a saved study.

A file's header names its `kind`: a gradient estimate, a minimization or a least-squares fit. Each
kind has a class of *plan*, which holds the checked settings of the call and can be rebuilt from
that header.

`Study.load` imports this module only when it is called. That is the package's one import against
the order of its folders: the estimators import `Study`, and yet a file may hold a study of any of
them.
"""

from skbv.base.problem import Problem
from skbv.optimize.least_squares_plan import LeastSquaresPlan
from skbv.optimize.plan import SearchPlan

PLANS = {plan.kind: plan for plan in (Problem, SearchPlan, LeastSquaresPlan)}
