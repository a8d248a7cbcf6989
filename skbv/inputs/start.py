"""What a run knows before its first evaluation, from other points."""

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
    """Other points choose steps, and nothing else. Arrays have NaN for what is unknown."""

    spread: Array | None = None  # (p,), of each column of the fitted rows
    steps: Array | None = None  # (p,), those that suited other points
    noise: Array | None = None  # (k, p), the deviation of one run's difference at those steps
    grain: Array | None = None  # (k, p), that of a staircase about its trend; 0 if there is none
    extent: Array | None = None  # (2, p), the least and greatest value in each column of them
    d: Array | None = None  # (p,), that of the paper's estimators, if a pilot chose it
    # The fields of `skbv.base.tracked_call.Call`, if a loop has fixed the runs of the free inputs.
    call: Mapping[str, Any] | None = None

    def of_inputs(self, free: Array) -> Start:
        arrays = {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        pairs = np.outer(free, free)[np.triu_indices(len(free))] if arrays else None
        own: Any = {
            name: part[..., free if part.shape[-1] == len(free) else pairs]
            for name, part in arrays.items()
        }
        return replace(self, **own)
