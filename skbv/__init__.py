"""Gradients of noisy simulators, with intervals and no step to tune."""

from skbv import exceptions, plots, problems, strategies, theory
from skbv._analysis.compare import compare
from skbv._analysis.uncertainty import InputUncertainty, input_uncertainty
from skbv._estimators.adaptive import AdaptiveFD, gradient
from skbv._estimators.base import GradientEstimator
from skbv._estimators.baseline import BaselineFD
from skbv._estimators.recursive import AveragedFD, RecursiveFD
from skbv._estimators.two_decay import MinimaxCalibrator, TwoDecayWeightedFD
from skbv._estimators.weighted import WeightedEstimator
from skbv._optimize.minimize import minimize
from skbv._results.estimate import Estimate
from skbv._study.study import Study
from skbv.exceptions import CheckpointError, OracleError

__version__ = "0.1.0"

__all__ = [
    "AdaptiveFD",
    "AveragedFD",
    "BaselineFD",
    "CheckpointError",
    "Estimate",
    "GradientEstimator",
    "InputUncertainty",
    "MinimaxCalibrator",
    "OracleError",
    "RecursiveFD",
    "Study",
    "TwoDecayWeightedFD",
    "WeightedEstimator",
    "compare",
    "exceptions",
    "gradient",
    "input_uncertainty",
    "minimize",
    "plots",
    "problems",
    "strategies",
    "theory",
]
