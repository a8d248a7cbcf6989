"""What is known about suitable steps at a point before the oracle is evaluated there.

The knowledge comes from the table that an estimator was fitted to, from a *pilot* (evaluations at a
few of that table's rows, made to choose steps for all of them), or from earlier calls in an
optimization loop. The estimation method at each point receives it as a `Start`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skbv._schema import stored
from skbv._typing import Array


@stored("spread extent steps noise grain d call")
@dataclass(frozen=True)
class Start:
    """What other points showed about p inputs and k outputs. Arrays have NaN for what is unknown.

    It serves mainly to choose steps. After a pilot, `noise` and `grain` also enter each row's
    standard errors and its correction for bias.
    """

    spread: Array | None = None  # (p,), twice the standard deviation of each column of the table
    steps: Array | None = None  # (p,), the steps that suited other points
    noise: Array | None = None  # (k, p), the standard deviation of one difference at those steps
    # (k, p), the standard deviation of one value about the smooth trend, for roughness that repeats
    # exactly, as in a tree model or a rounded output. It is 0 for a smooth output.
    grain: Array | None = None
    extent: Array | None = None  # (2, p), the least and greatest value of each column
    # (p,), the constant factor d in a fixed schedule of steps, if a pilot chose it
    d: Array | None = None
    # If an optimization loop has already planned this point's evaluations, these are the fields of
    # its `skbv.base.loops.call.Call`. They cover the free inputs only.
    call: Mapping[str, Any] | None = None

    def of_inputs(self, free: Array) -> Start:
        """Return a copy that keeps only the inputs in the ``(p,)`` mask `free`.

        For a Hessian, an array's last axis may hold the pairs of inputs in the upper triangle. A
        pair is kept if both of its inputs are free.
        """
        arrays = {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        pairs = np.outer(free, free)[np.triu_indices(len(free))] if arrays else None
        own: Any = {
            name: part[..., free if part.shape[-1] == len(free) else pairs]
            for name, part in arrays.items()
        }
        return replace(self, **own)
