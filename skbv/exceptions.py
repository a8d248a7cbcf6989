"""The errors and warnings that skbv raises."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

__all__ = [
    "BiasModelWarning",
    "CalibrationWarning",
    "CheckpointError",
    "FailedRunsWarning",
    "FitWarning",
    "OracleError",
    "OracleOutputError",
    "SharedNoiseWarning",
    "SkbvWarning",
]


class OracleError(RuntimeError):
    """The oracle raised an exception, or returned NaN or inf.

    Attributes
    ----------
    study : Study or None
        Everything that an estimator had evaluated before the failure.
    result : OptimizeResult or None
        Where `skbv.minimize` or `skbv.least_squares` had got to.
    """

    study: Any = None  # not typed as Study, whose own module raises these errors
    result: OptimizeResult | None = None


class OracleOutputError(OracleError, ValueError):
    """The oracle returned something other than numbers of one fixed shape."""


class CheckpointError(ValueError):
    """A checkpoint or saved study cannot be used. The file is left as it was.

    Attributes
    ----------
    study : Study or None
        Everything evaluated so far, if the error ended a run.
    """

    study: Any = None


class SkbvWarning(UserWarning):
    """The base of every warning from skbv."""


class CalibrationWarning(SkbvWarning):
    """With these settings the baseline is the safer estimator."""


class BiasModelWarning(SkbvWarning):
    """The data contradict the smoothness that the estimate and its interval assume."""


class FitWarning(SkbvWarning):
    """The data cannot tell some parameters apart, or the model does not fit them."""


class FailedRunsWarning(SkbvWarning):
    """Failed runs were left out."""


class SharedNoiseWarning(SkbvWarning):
    """Workers, or the rows of a vectorized call, drew the same random numbers."""
