"""Gradients of noisy simulators, with intervals and no step to tune."""

from skbv import exceptions, plots, problems, strategies, theory
from skbv.adaptive.estimator import AdaptiveFD
from skbv.base.estimator import GradientEstimator
from skbv.effects.marginal import marginal_effects
from skbv.effects.result import MarginalEffects
from skbv.estimators.baseline import BaselineFD
from skbv.estimators.compare import compare
from skbv.estimators.recursive import AveragedFD, RecursiveFD
from skbv.estimators.weighted import MinimaxCalibrator, TwoDecayWeightedFD, WeightedEstimator
from skbv.estimators.weighted_sum import Schedule
from skbv.exceptions import CheckpointError, OracleError
from skbv.functions import gradient, hessian
from skbv.optimize.constraints import OutputConstraint
from skbv.optimize.fit import Fit
from skbv.optimize.least_squares import least_squares, least_squares_study
from skbv.optimize.minimize import minimize, minimize_study
from skbv.optimize.uncertainty import InputUncertainty, input_uncertainty
from skbv.results.estimate import Estimate
from skbv.study.study import Study

__version__ = "0.3.0"

__all__ = [
    "AdaptiveFD",
    "AveragedFD",
    "BaselineFD",
    "CheckpointError",
    "Estimate",
    "Fit",
    "GradientEstimator",
    "InputUncertainty",
    "MarginalEffects",
    "MinimaxCalibrator",
    "OracleError",
    "OutputConstraint",
    "RecursiveFD",
    "Schedule",
    "Study",
    "TwoDecayWeightedFD",
    "WeightedEstimator",
    "compare",
    "exceptions",
    "gradient",
    "hessian",
    "input_uncertainty",
    "least_squares",
    "least_squares_study",
    "marginal_effects",
    "minimize",
    "minimize_study",
    "plots",
    "problems",
    "strategies",
    "theory",
]
