"""The data to which `least_squares` fits a simulator, and the residuals of its outputs.

`Observations` reads the arguments `observed` and `sigma`. Once the simulator has returned its first
outputs, `Residuals` matches each observation to one of them, by label or by position. With y the
observations that are not missing, ``L L'`` their covariance and m the matching outputs, the
residuals are ``L^-1 (m - y)``. The errors in the data then give each residual a variance of 1, and
leave them uncorrelated. Without `sigma`, L is the identity.

There are k observations, held in flat arrays. A *layout*, of the class `Outputs`, records the shape
and the labels that such an array had for the user.
"""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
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
    """The arguments `observed` and `sigma`, as flat arrays in the order of `layout`.

    Without `observed`, every observation is 0. If `sigma` does not show how many there are either,
    `layout` is None and the arrays are scalars.
    """

    layout: Outputs | None
    values: Array  # (k,), with NaN where one is missing
    sigma: Array | None  # one standard error, (k,) of them, or a (k, k) covariance

    @classmethod
    def read(cls, observed: Any, sigma: Any) -> Observations:
        """Return the user's arguments, checked as far as that is possible without the outputs."""
        values: Array = np.zeros(())
        layout = None
        if observed is not None:
            values, layout = _read("observed", observed)
        elif isinstance(sigma, Mapping) or np.ndim(sigma):
            _, layout = _read("sigma", sigma)
            if layout.shape == layout.shape[:1] * 2:  # A square matrix is a covariance.
                layout = Outputs(layout.axes[:1])
            values = np.zeros(layout.width)
        if np.isinf(values).any() or np.isnan(values).all():
            raise ValueError(
                f"observed has {np.isinf(values).sum()} infinite values and "
                f"{np.isfinite(values).sum()} finite ones. Give some data, and NaN for any missing."
            )
        if sigma is not None:
            sigma = _read_sigma(sigma, layout, ~np.isnan(values))
        return cls(layout, values, sigma)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Observations:
        """Return the observations that `to_json` stored."""
        layout, sigma = stored["layout"], stored["sigma"]
        return cls(
            None if layout is None else Outputs.from_json(layout),
            np.array(stored["values"], float),
            None if sigma is None else np.array(sigma, float),
        )

    def to_json(self) -> dict[str, Any]:
        """Return them as plain JSON. NaN is stored as null, since it would not equal itself."""
        return {
            "layout": self.layout and self.layout.to_json(),
            "values": np.where(np.isnan(self.values), np.array(None), self.values).tolist(),
            "sigma": None if self.sigma is None else self.sigma.tolist(),
        }


class Residuals:
    """The observations that are present, matched to the simulator's outputs.

    Attributes
    ----------
    layout, observed, is_present
        The layout of all k observations, their values, and a mask of those that are not missing.
    root : array
        The matrix L for the observations that are present. It is a Cholesky factor if `sigma` is a
        covariance. Otherwise only its diagonal is kept, which holds the standard errors.
    """

    def __init__(self, observations: Observations, outputs: Outputs) -> None:
        self.layout = layout = observations.layout or outputs
        if (positions := _positions(layout, outputs)) is None:
            unknown = [
                label
                for ours, theirs in zip(layout.axes, outputs.axes)
                if ours.labels and theirs.labels
                for label in ours.index.difference(theirs.index, sort=False)
            ]
            lacks = f", and so not {reprlib.repr(unknown)}" if unknown else ""
            raise OracleOutputError(
                f"observed (or sigma) has {_describe(layout)}, but fun returned "
                f"{_describe(outputs)}{lacks}. Give both the same shape or labels, and NaN for a "
                "missing observation."
            )
        self.observed = np.broadcast_to(observations.values, layout.width)
        self.is_present = is_present = ~np.isnan(self.observed)
        self._positions, self._y = positions[is_present], self.observed[is_present]
        sigma = np.ones(()) if observations.sigma is None else observations.sigma
        if sigma.ndim == 2:
            self.root = np.linalg.cholesky(sigma[np.ix_(is_present, is_present)])
        else:
            self.root = np.broadcast_to(sigma, layout.width)[is_present]

    def of_outputs(self, outputs: Array) -> Array:
        """Return ``L^-1 (m - y)`` for each of n evaluations, given as ``(n, outputs)`` values."""
        differences = outputs[:, self._positions] - self._y
        if self.root.ndim == 1:
            return differences / self.root
        return linalg.solve_triangular(self.root, differences.T, lower=True, check_finite=False).T

    def to_outputs(self, residuals: Array) -> Array:
        """Return ``m = y + L @ residuals``, for the observations that are not missing."""
        return self._y + (self.root * residuals if self.root.ndim == 1 else self.root @ residuals)

    def present(self, of_present: Array) -> Any:
        """Return numbers for the observations in the user's shape and with the user's labels.

        `of_present` has a number for each observation that is not missing. The others get NaN.
        """
        of_all = np.full(self.layout.width, np.nan)
        of_all[self.is_present] = of_present
        return self.layout.present(of_all)


def _read(name: str, given: Any) -> tuple[Array, Outputs]:
    """Return an argument's flat values and its layout, read as a simulator's outputs are."""
    try:
        return read_one(_with_nan(as_pandas(given)))
    except OracleOutputError:
        raise ValueError(
            f"{name} must hold numbers alone: an array, a Series, a dict or a table, with any "
            f"dates or names in its index; got {reprlib.repr(given)}."
        ) from None


def _with_nan(given: Any) -> Any:
    """Return the data with NaN in place of None and of pandas's NA.

    Data may have missing values, but `read_one` is written for a simulator's outputs, among which
    None would be a mistake.
    """
    if isinstance(given, Mapping):
        return {key: _with_nan(part) for key, part in given.items()}
    if isinstance(given, list | tuple):
        return list(map(_with_nan, given))
    if isinstance(given, pd.Series | pd.DataFrame):
        return given.astype(object).where(given.notna(), np.nan)
    return np.nan if given is None or given is pd.NA else given


def _read_sigma(given: Any, layout: Outputs | None, is_present: Array) -> Array:
    """Return `sigma` as one standard error, as ``(k,)`` of them, or as a ``(k, k)`` covariance.

    In the arrays, a missing observation gets a standard error of 1, whatever the user gave for it.
    """
    sigma, own = _read("sigma", given)
    if layout is None or not own.axes:
        sigma = sigma.reshape(())
    elif (positions := _positions(layout, own)) is not None:
        sigma = np.where(is_present, sigma[positions], 1)
    elif own.shape == (layout.width,) * 2:
        return _read_covariance(sigma, own, layout, is_present)
    else:
        raise ValueError(
            f"sigma must be one number, one for each observation, or their {layout.width}×"
            f"{layout.width} covariance; got {_describe(own)} for {_describe(layout)}."
        )
    if len(bad := sigma[~((sigma > 0) & np.isfinite(sigma))]):
        raise ValueError(f"sigma must be finite and above 0 for every observation; got {bad[0]:g}.")
    return sigma


def _read_covariance(flat: Array, own: Outputs, layout: Outputs, is_present: Array) -> Array:
    """Return the checked ``(k, k)`` covariance, in the order of the observations.

    `flat` holds the entries of `sigma`, `own` is their layout, and `layout` is that of the
    observations. The rows and columns of missing observations are replaced by the identity's.
    """
    k = layout.width
    wanted = Axis.of(layout.columns) if layout.labelled else Axis(k)
    if (matrix := _rearranged(flat.reshape(k, k), own.axes, [wanted, wanted])) is None:
        raise ValueError(f"sigma has {_describe(own)}, which do not match {_describe(layout)}.")
    matrix = np.where(np.outer(is_present, is_present), matrix, np.eye(k))
    scale = np.sqrt(np.abs(matrix.diagonal()))
    is_symmetric = (np.abs(matrix - matrix.T) <= 1e-6 * np.outer(scale, scale)).all()
    # The second test is the status of Cholesky's factorization, which is 0 if it is definite.
    if not is_symmetric or linalg.lapack.dpotrf(matrix)[1]:
        raise ValueError(
            "sigma, as a covariance, must be finite, symmetric and positive definite. Check for a "
            "variance of 0, or a correlation of ±1 or beyond."
        )
    return matrix


def _positions(wanted: Outputs, given: Outputs) -> Array | None:
    """Return the flat position in the layout `given` of each entry of the layout `wanted`.

    The result is None if some wanted entry has no match.
    """
    places = np.arange(given.width).reshape(given.shape)
    are_labelled = wanted.labelled and given.labelled
    if wanted.width == given.width == 1 and not are_labelled:
        return places.ravel()
    if len(wanted.axes) != places.ndim:
        return None
    readings = [(given.axes, places)]
    if places.ndim == 2 and are_labelled:
        # A dict of columns has the axes of a table in the opposite order, so the transpose is tried
        # too. It is tried first if exactly one of the two layouts came from a dict.
        is_crossed = wanted.axes[0].is_keys != given.axes[0].is_keys
        readings.insert(0 if is_crossed else 1, (given.axes[::-1], places.T))
    for axes, array in readings:
        if (found := _rearranged(array, axes, wanted.axes)) is not None:
            return found.ravel()
    return None


def _rearranged(array: Array, axes: Sequence[Axis], wanted: Sequence[Axis]) -> Array | None:
    """Return an array's entries in the order of the wanted axes, or None if it lacks some."""
    orders: Any = [*map(_positions_along, wanted, axes)]
    return None if any(order is None for order in orders) else array[np.ix_(*orders)]


def _positions_along(wanted: Axis, given: Axis) -> Array | None:
    """Return the position on the axis `given` of each entry of the axis `wanted`, or else None.

    Entries are matched by label if they can be. Failing that, axes of equal length are matched by
    position if their labels are equal, or if one of them has no labels of its own. Observations
    that are labelled by strings are not matched by position to unlabelled outputs, since names
    imply no order.
    """
    ours, theirs, is_as_long = wanted.index, given.index, wanted.size == given.size
    if wanted.labels not in (None, given.labels) and theirs.is_unique and ours.is_unique:
        # Labels are first compared as text, since that is how a checkpoint holds them.
        as_text = pd.Index(map(str, theirs)).get_indexer([*map(str, ours)])
        as_given = theirs.astype(object).get_indexer(ours.astype(object))
        found = np.where(as_text >= 0, as_text, as_given)
        if (found >= 0).all() and (given.labels or is_as_long):
            return found
    # `is_keys` says that the labels are a dict's keys, which are names even if they are 0, 1, 2.
    is_in_order = (
        wanted.labels in (None, given.labels)
        or (given.labels is None and ours.inferred_type != "string")
        or (ours.equals(pd.RangeIndex(wanted.size)) and not wanted.is_keys)
    )
    return np.arange(wanted.size) if is_in_order and is_as_long else None


def _describe(layout: Outputs) -> str:
    """Return the layout in words, for a message."""
    return str(layout).replace("the outputs", "the labels")
