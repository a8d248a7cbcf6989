"""The variance of a simulation's mean output that is due to uncertainty in its inputs.

If the p inputs have the covariance Λ and the output has the gradient g, the delta method gives that
variance as ``g' Λ g``. Here g is only an estimate, with the sampling covariance C, and its error
adds ``trace(Λ C)`` to that expression on average. So the corrected estimate, and its variance if
the error is normal, are::

    value = g' Λ g - trace(Λ C)        Var(value) = 4 g' Λ C Λ g + 2 trace((Λ C)**2)

These are computed for each of k outputs, and for each *row*: each point at which the gradient was
estimated. Λ often comes from a fit by `least_squares`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.inputs.frames import as_pandas
from skbv.inputs.points import positions_by_label
from skbv.optimize.fit import Fit
from skbv.results.estimate import Elasticities, Estimate
from skbv.results.inference import Inference
from skbv.results.layout import Layout


@dataclass(frozen=True, eq=False, repr=False)
class InputUncertainty(Estimate):
    """An `Estimate` of ``g' Λ g`` for each row and output, with each input's part in it."""

    _parts: Array  # (rows, k, p), each input's contribution
    _parts_layout: Layout  # the shape and labels that the user sees them in

    @property
    def contributions(self) -> Any:
        """Each input's ``g[i] * (Λ g)[i]``, less its noise. They add up to `value`.

        With correlated inputs, one may be negative.
        """
        return self._parts_layout.present(self._parts)

    @property
    def shares(self) -> Any:
        """`contributions` as fractions of `value`; NaN where that is not above 0."""
        total = self._parts.sum(axis=-1, keepdims=True)
        return self._parts_layout.present(self._parts / np.where(total > 0, total, np.nan))


def input_uncertainty(result: Estimate, covariance: Any) -> InputUncertainty:
    """The output variance ``g' Λ g`` caused by inputs that have the covariance ``Λ``.

    Squaring a noisy gradient overstates it by ``trace(Λ Cov(g))``, which is subtracted; so the
    value may be negative when the gradient is lost in its noise. The interval is by the delta
    method.

    Parameters
    ----------
    result : Estimate
        The gradient ``g``.
    covariance : array, DataFrame, Series, dict or Fit
        ``(p, p)``, or the ``p`` variances of independent inputs, or a result of `least_squares`,
        whose ``x_cov`` is taken. Labels are matched to the gradient's.

    Returns
    -------
    InputUncertainty
        For each row and output.

    Examples
    --------
    >>> import skbv
    >>> result = skbv.gradient(lambda a, b: 3 * a + b, {"a": 1, "b": 1}, call_with="keywords")
    >>> variance = skbv.input_uncertainty(result, {"b": 16.0, "a": 1.0})
    >>> round(float(variance), 6), variance.shares.round(2).to_dict()
    (25.0, {'a': 0.36, 'b': 0.64})
    """
    if not isinstance(result, Estimate) or isinstance(result, InputUncertainty):
        raise TypeError(f"result must be the Estimate of a gradient; got {type(result).__name__}.")
    if result._x is None and not isinstance(result, Elasticities):
        raise ValueError(
            "input_uncertainty needs first derivatives, and this estimate holds others. Estimate "
            "the gradient, with a strategy such as 'central'."
        )
    layout = result._layout
    matrix = _read_covariance(covariance, layout, result._answers[0].value.shape[1])
    answers, parts = zip(*(_propagate(answer, matrix) for answer in result._answers))
    total_layout = replace(layout, inputs=None, scalar_name="variance")
    return InputUncertainty(
        answers, total_layout, None, result.n_evaluations, result.n_failed, np.stack(parts), layout
    )


def _propagate(answer: Inference, matrix: Array) -> tuple[Inference, Array]:
    """Return the estimate of ``g' Λ g`` at one point, and each input's ``(k, p)`` contribution.

    `answer` holds the ``(k, p)`` gradient g with its errors, and `matrix` is Λ. The result's
    `stderr` comes from sampling noise alone. Its `total_stderr` also allows for the uncertainty in
    g's estimated bias, which is taken to be independent between inputs.
    """
    gradient, noise = answer.value, answer.covariance
    weighted = gradient @ matrix
    parts = gradient * weighted - (noise * matrix).sum(axis=2)
    bias_variance = (answer.total_stderr**2 - np.einsum("kii->ki", noise)).clip(0)

    def variance(covariance: Array) -> Array:
        """Return Var(value), ``(k, 1)``, if the gradient has these ``(k, p, p)`` covariances."""
        # The second-order term keeps the interval from vanishing where the gradient does.
        spread = matrix @ covariance
        first_order = 4 * np.einsum("ki,kij,kj->k", weighted, covariance, weighted)
        return (first_order + 2 * np.einsum("kij,kji->k", spread, spread))[:, None]

    total = variance(noise + bias_variance[:, :, None] * np.eye(len(matrix)))
    # With b the gradient's estimated bias, the value has the bias g' Λ g - (g - b)' Λ (g - b).
    bias = (2 * weighted - answer.bias @ matrix) * answer.bias
    propagated = replace(
        answer,
        value=parts.sum(axis=1, keepdims=True),
        stderr=np.sqrt(variance(noise)),
        correlation=None,
        bias=bias.sum(axis=1, keepdims=True),
        total_stderr=np.sqrt(total),
        dof=answer.dof.min(axis=1, keepdims=True),
        step=np.array([np.nan]),
        d=None,
        risk_ratio=None,
        curves=[None],
        diagnostics={},
        bias_doubt=None,
    )
    return propagated, parts


def _indexed(frame: pd.DataFrame) -> pd.DataFrame | pd.Series:
    """Label a table that came from a library without row labels, such as Polars.

    A single row is returned as a Series of variances. A square table gets its columns as its index.
    """
    if len(frame) == 1:
        return frame.iloc[0]
    return frame.set_axis(frame.columns) if len(frame) == frame.shape[1] else frame


def _read_covariance(covariance: Any, layout: Layout, p: int) -> Array:
    """Return the user's covariance as a checked ``(p, p)`` array, in the order of the inputs."""
    if isinstance(covariance, Fit):
        if not np.isfinite(np.asarray(covariance.x_cov)).all():
            raise ValueError(f"The fit's errors are not all finite. {covariance.message}")
        covariance = covariance.x_cov
    is_indexed = isinstance(covariance, pd.DataFrame)
    covariance = as_pandas(covariance)
    if isinstance(covariance, pd.DataFrame) and not is_indexed:
        covariance = _indexed(covariance)
    if isinstance(covariance, Mapping):
        covariance = pd.Series(covariance)
    labels = layout.inputs
    if isinstance(covariance, pd.Series | pd.DataFrame) and labels is not None:
        for axis, given in enumerate(covariance.axes):
            if not isinstance(given, pd.RangeIndex):
                if isinstance(labels, pd.RangeIndex) and set(given) != set(labels):
                    raise ValueError(
                        f"covariance has the labels {list(given)}, but the gradient has none to "
                        "match them to. Pass x as a Series, or covariance as a plain array."
                    )
                covariance = covariance.take(
                    positions_by_label(given, labels, "covariance"), axis=axis
                )
    matrix = np.atleast_1d(np.asarray(covariance, dtype=float))
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (p, p) or not np.isfinite(matrix).all():
        raise ValueError(
            f"covariance must be a finite {p}×{p} matrix, or {p} variances; got shape "
            f"{np.shape(covariance)} with {np.count_nonzero(~np.isfinite(matrix))} NaN or inf."
        )
    # The correlations are judged, so that inputs in small units are held to the same standard.
    scale = np.sqrt(np.abs(np.diag(matrix)))
    correlation = matrix / np.outer(*[np.where(scale > 0, scale, 1)] * 2)
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-6):
        raise ValueError("covariance must be symmetric. Check that its rows and columns agree.")
    if (least := np.linalg.eigvalsh(correlation)[0]) < -1e-6:
        raise ValueError(
            f"covariance must be positive semidefinite, but its correlations have the eigenvalue "
            f"{least:.3g}. Check for a negative variance, or a correlation beyond ±1."
        )
    return (matrix + matrix.T) / 2
