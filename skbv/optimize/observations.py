"""The data that a simulator is fitted to, their errors, and the outputs that they match.

With ``L L'`` the covariance of the observations y, the residuals of the outputs m are
``L^-1 (m - y)``. They have equal weight, and are independent as far as the data's errors go.
"""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from skbv._typing import Array
from skbv.exceptions import OracleOutputError
from skbv.inputs.frames import as_pandas
from skbv.inputs.outputs import Axis, Outputs, read_one


@dataclass(frozen=True)
class Observations:
    """Arrays are flat, in the order of `layout`. That is None if only the outputs will show it."""

    layout: Outputs | None
    values: Array  # NaN where one is missing
    sigma: Array | None  # standard errors, or a covariance

    @classmethod
    def read(cls, observed: Any, sigma: Any) -> Observations:
        values: Array
        if (
            observed is None
            and (sigma is None or np.ndim(sigma) == 0)
            and not isinstance(sigma, Mapping)
        ):
            layout, values = None, np.zeros(())
        elif observed is None:
            values, layout = _read("sigma", sigma)
            if len(layout.shape) == 2 and layout.shape[0] == layout.shape[1]:  # a covariance
                layout = Outputs(layout.axes[:1])
            values = np.zeros(layout.width)
        else:
            values, layout = _read("observed", observed)
        if np.isinf(values).any() or np.isnan(values).all():
            raise ValueError(
                f"observed has {np.isinf(values).sum()} infinite values and "
                f"{np.isfinite(values).sum()} finite ones. Give some data, and NaN for any missing."
            )
        return cls(layout, values, None if sigma is None else _read_sigma(sigma, layout, values))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Observations:
        layout, sigma = stored["layout"], stored["sigma"]
        return cls(
            None if layout is None else Outputs.from_json(layout),
            np.array(stored["values"], float),
            None if sigma is None else np.array(sigma, float),
        )

    def to_json(self) -> dict[str, Any]:
        """NaN is stored as null, since it would not equal itself."""
        return {
            "layout": None if self.layout is None else self.layout.to_json(),
            "values": np.where(np.isnan(self.values), np.array(None), self.values).tolist(),
            "sigma": None if self.sigma is None else self.sigma.tolist(),
        }

    def matched(self, outputs: Outputs) -> Matched:
        layout = self.layout or outputs
        values = np.broadcast_to(self.values, layout.width)
        if (positions := _positions(layout, outputs)) is None:
            unknown = [
                label
                for ours, theirs in zip(layout.axes, outputs.axes)
                if ours.labels and theirs.labels
                for label in ours.index.difference(theirs.index, sort=False)
            ]
            lacks = f", and so not {reprlib.repr(unknown)}" * bool(unknown)
            raise OracleOutputError(
                f"observed (or sigma) has {_words(layout)}, but fun returned {_words(outputs)}"
                f"{lacks}. Give both the same shape or labels, and NaN for a missing observation."
            )
        present, root = ~np.isnan(values), np.ones(()) if self.sigma is None else self.sigma
        if root.ndim == 2:
            root = np.linalg.cholesky(root[np.ix_(present, present)])
        else:
            root = np.broadcast_to(root, len(values))[present]
        return Matched(layout, values, positions[present], root)


@dataclass(frozen=True)
class Matched:
    """Observations with their places among the outputs."""

    layout: Outputs
    values: Array
    positions: Array  # of those that are present
    root: Array  # their standard errors, or the Cholesky factor of their covariance

    @property
    def present(self) -> Array:
        return ~np.isnan(self.values)

    def residuals(self, outputs: Array) -> Array:
        """``L^-1 (m - y)`` along the last axis."""
        gaps = outputs[..., self.positions] - self.values[self.present]
        if self.root.ndim == 1:
            return gaps / self.root
        flat = gaps.reshape(-1, gaps.shape[-1]).T
        return linalg.solve_triangular(self.root, flat, lower=True, check_finite=False).T.reshape(
            gaps.shape
        )

    def means(self, residuals: Array) -> Array:
        """The reverse of `residuals`, for one evaluation."""
        gaps = self.root * residuals if self.root.ndim == 1 else self.root @ residuals
        return self.values[self.present] + gaps

    def in_layout(self, of_present: Array) -> Any:
        """In the form of the observations, with NaN where they are missing."""
        full = np.full(len(self.values), np.nan)
        full[self.present] = of_present
        return self.layout.present(full)


def _read(name: str, given: Any) -> tuple[Array, Outputs]:
    try:
        return read_one(_with_nan(as_pandas(given)))
    except OracleOutputError:
        raise ValueError(
            f"{name} must hold numbers alone: an array, a Series, a dict or a table, with any "
            f"dates or names in its index; got {reprlib.repr(given)}."
        ) from None


def _with_nan(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {key: _with_nan(part) for key, part in given.items()}
    if isinstance(given, list | tuple):
        return list(map(_with_nan, given))
    if isinstance(given, pd.Series | pd.DataFrame):
        return given.astype(object).where(given.notna(), np.nan)
    return np.nan if given is None or given is pd.NA else given


def _read_sigma(given: Any, layout: Outputs | None, values: Array) -> Array:
    sigma, own = _read("sigma", given)
    present, k = ~np.isnan(values), values.size
    if layout is None or not own.axes:
        sigma = sigma.reshape(())
    elif (positions := _positions(layout, own)) is not None:
        sigma = np.where(present, sigma[positions], 1)
    elif own.shape == (k, k):
        return _read_covariance(sigma, own, layout, present)
    else:
        raise ValueError(
            f"sigma must be one number, one for each observation, or their {k}×{k} covariance; got "
            f"{_words(own)} for {_words(layout)}."
        )
    if len(bad := sigma[~((sigma > 0) & np.isfinite(sigma))]):
        raise ValueError(f"sigma must be finite and above 0 for every observation; got {bad[0]:g}.")
    return sigma


def _read_covariance(flat: Array, own: Outputs, layout: Outputs, present: Array) -> Array:
    k = layout.width
    wanted = Axis.of(layout.columns) if layout.labelled else Axis(k)
    orders: list[Any] = [_along(wanted, axis) for axis in own.axes]
    if any(order is None for order in orders):
        raise ValueError(f"sigma has {_words(own)}, which do not match {_words(layout)}.")
    matrix = np.where(np.outer(present, present), flat.reshape(k, k)[np.ix_(*orders)], np.eye(k))
    scale = np.sqrt(np.abs(matrix.diagonal()))
    is_symmetric = (np.abs(matrix - matrix.T) <= 1e-6 * np.outer(scale, scale)).all()
    if not is_symmetric or linalg.lapack.dpotrf(matrix)[1]:
        raise ValueError(
            "sigma, as a covariance, must be finite, symmetric and positive definite. Check for a "
            "variance of 0, or a correlation of ±1 or beyond."
        )
    return matrix


def _positions(wanted: Outputs, given: Outputs) -> Array | None:
    """Where each wanted value stands among the given ones. A table may match a dict of columns."""
    places = np.arange(given.width).reshape(given.shape)
    if wanted.width == given.width == 1 and not (wanted.labelled and given.labelled):
        return places.ravel()
    if len(wanted.axes) != len(given.axes):
        return None
    directions = [1]
    if len(given.axes) == 2 and wanted.labelled and given.labelled:
        is_crossed = wanted.axes[0].is_keys != given.axes[0].is_keys
        directions = [-1, 1] if is_crossed else [1, -1]
    for direction in directions:
        orders: list[Any] = list(map(_along, wanted.axes, given.axes[::direction]))
        if all(order is not None for order in orders):
            return (places if direction > 0 else places.T)[np.ix_(*orders)].ravel()
    return None


def _along(wanted: Axis, given: Axis) -> Array | None:
    """Where each wanted entry of one axis stands: by label if both axes have labels.

    Otherwise entries match by position, unless the labels are names, which have no order.
    """
    ours, theirs = wanted.index, given.index
    if wanted.labels == given.labels and wanted.size == given.size:
        return np.arange(wanted.size)
    if wanted.labels is not None and theirs.is_unique and ours.is_unique:
        as_text = pd.Index(map(str, theirs)).get_indexer(list(map(str, ours)))  # as a file has them
        found = np.where(
            as_text >= 0, as_text, theirs.astype(object).get_indexer(ours.astype(object))
        )
        if (found >= 0).all() and (given.labels is not None or wanted.size == given.size):
            return found
    is_plain = wanted.labels is None or (given.labels is None and ours.inferred_type != "string")
    is_plain |= ours.equals(pd.RangeIndex(wanted.size)) and not wanted.is_keys
    return np.arange(wanted.size) if is_plain and wanted.size == given.size else None


def _words(layout: Outputs) -> str:
    return str(layout).replace("the outputs", "the labels")
