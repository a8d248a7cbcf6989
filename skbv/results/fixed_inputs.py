"""Extending a gradient estimate from the inputs that were moved to all of the user's inputs.

Estimation methods see only the inputs that are free to move, and return an `Inference` with the
slopes and errors of those. The others are put back here. An input that equal bounds hold fixed has
a slope of exactly 0. An input whose value is missing in a row of the user's table has a slope of
NaN there.

`symmetric` says that the estimate is a Hessian, whose entries are the pairs of inputs in its upper
triangle. An inference is *stacked* if its arrays have a leading axis for several points.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.results.inference import Inference

_SLOPES = ("value", "stderr", "bias", "total_stderr")  # the fields in the units of a slope


def with_fixed_inputs(inference: Inference, free: Array, *, symmetric: bool = False) -> Inference:
    """Return the inference with zeros put in for the inputs that are not `free`.

    `free` is a mask of all the inputs. The inference may be stacked.
    """
    if free.all():
        return inference
    entries = _entries(free, symmetric)

    def padded(values: Any, fill: float = 0.0, axis: int = -1, known: Array = entries) -> Any:
        """Return the values at the `known` places of an axis, and `fill` at the others."""
        if values is None:
            return None
        blank: Any = {"b": False, "O": "", "U": ""}.get(values.dtype.kind, fill)
        values = values.astype(float) if blank is fill else values
        # Each filler goes in after as many values as there are known places before it.
        return np.insert(values, known.cumsum()[~known], blank, axis)

    curves = iter(inference.curves)
    return replace(
        inference,
        **{name: padded(getattr(inference, name)) for name in (*_SLOPES, "bias_doubt")},
        midpoint=padded(inference.midpoint, np.nan),
        midpoint_stderr=padded(inference.midpoint_stderr, np.nan),
        span=padded(inference.span),
        dof=padded(inference.dof, np.inf),
        step=padded(inference.step, known=free),
        curves=[next(curves) if is_free else None for is_free in entries],
        correlation=padded(padded(inference.correlation), axis=-2),
        # The user may pass this back as d=, so a fixed input needs some valid value.
        d=padded(inference.d, 1.0, known=free),
        risk_ratio=padded(inference.risk_ratio, np.nan),
        diagnostics={name: padded(part, np.nan) for name, part in inference.diagnostics.items()},
        output_correlation=padded(inference.output_correlation, axis=-3),
        runs=inference.runs and replace(inference.runs, entries=np.flatnonzero(entries)),
    )


def blanked(inference: Inference, missing: Array, *, symmetric: bool) -> Inference:
    """Return the inference, which may be stacked, with NaN for the inputs that are `missing`."""
    known = _entries(~missing, symmetric)
    slopes: Any = {name: np.where(known, getattr(inference, name), np.nan) for name in _SLOPES}
    return replace(inference, step=np.where(missing, np.nan, inference.step), **slopes)


def unknown(n_outputs: int, n_inputs: int, *, symmetric: bool) -> Inference:
    """Return an inference that is all NaN, for a row at which the oracle has no value."""
    n_entries = n_inputs * (n_inputs + 1) // 2 if symmetric else n_inputs
    nan, level = np.full((n_outputs, n_entries), np.nan), np.full(n_outputs, np.nan)
    step = np.full(n_inputs, np.nan)
    return Inference(nan, nan, nan, nan, nan, step, level, level, [None] * n_entries)


def _entries(inputs: Array, symmetric: bool) -> Array:
    """Return a mask of the gradient's or Hessian's entries that involve only the masked inputs."""
    return np.outer(inputs, inputs)[np.triu_indices(len(inputs))] if symmetric else inputs
