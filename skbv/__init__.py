"""Gradients of noisy simulators, with intervals and no step to tune."""

from skbv import exceptions, plots, problems, strategies, theory
from skbv._api.adaptive import AdaptiveFD
from skbv._api.base import GradientEstimator
from skbv._api.baseline import BaselineFD
from skbv._api.compare import compare
from skbv._api.constraints import OutputConstraint
from skbv._api.fit import Fit
from skbv._api.functions import gradient, hessian
from skbv._api.least_squares import least_squares, least_squares_study
from skbv._api.minimize import minimize, minimize_study
from skbv._api.recursive import AveragedFD, RecursiveFD
from skbv._api.two_decay import MinimaxCalibrator, TwoDecayWeightedFD
from skbv._api.uncertainty import InputUncertainty, input_uncertainty
from skbv._api.weighted import WeightedEstimator
from skbv._core.estimate import Estimate
from skbv._runtime.study import Study
from skbv.exceptions import CheckpointError, OracleError

__version__ = "0.1.0"

__all__ = [
    "AdaptiveFD",
    "AveragedFD",
    "BaselineFD",
    "CheckpointError",
    "Estimate",
    "Fit",
    "GradientEstimator",
    "InputUncertainty",
    "MinimaxCalibrator",
    "OracleError",
    "OutputConstraint",
    "RecursiveFD",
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
    "minimize",
    "minimize_study",
    "plots",
    "problems",
    "strategies",
    "theory",
]
