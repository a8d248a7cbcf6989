"""What a run knows before its first evaluation, from a pilot or a loop's earlier calls."""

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

    It serves to choose steps, and never enters an estimate.
    """

    spread: Array | None = None  # (p,), the spread of each column of the fitted rows
    steps: Array | None = None  # (p,), the steps that suited other points
    noise: Array | None = None  # (k, p), the standard deviation of one difference at those steps
    grain: Array | None = None  # (k, p), the same for a staircase about its trend, or else 0
    extent: Array | None = None  # (2, p), the least and greatest value of each column
    d: Array | None = None  # (p,), the paper's step constant, if a pilot chose it
    # The fields of `skbv.base.loops.call.Call`, if a loop has fixed the runs of the free inputs.
    call: Mapping[str, Any] | None = None

    def of_inputs(self, free: Array) -> Start:
        """Return the part about the `free` inputs. For a Hessian, arrays are by pair of inputs."""
        arrays = {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        pairs = np.outer(free, free)[np.triu_indices(len(free))] if arrays else None
        own: Any = {
            name: part[..., free if part.shape[-1] == len(free) else pairs]
            for name, part in arrays.items()
        }
        return replace(self, **own)
