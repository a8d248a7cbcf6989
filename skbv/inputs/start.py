"""What a run knows before its first evaluation, from other points."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skbv._schema import stored
from skbv._typing import Array


@stored("spread extent steps noise grain d")
@dataclass(frozen=True)
class Start:
    """Other points choose steps, and nothing else. Arrays have NaN for what is unknown."""

    spread: Array | None = None  # (p,), of each column of the fitted rows
    steps: Array | None = None  # (p,), those that suited other points
    noise: Array | None = None  # (k, p), the deviation of one run's difference at those steps
    grain: Array | None = None  # (k, p), that of a staircase about its trend; 0 if there is none
    extent: Array | None = None  # (2, p), the least and greatest value in each column of them
    d: Array | None = None  # (p,), that of the paper's estimators, if a pilot chose it

    def of_inputs(self, free: Array) -> Start:
        if free.all():
            return self
        own = {name: part for name, part in vars(self).items() if part is not None}
        pairs = np.outer(free, free)[np.triu_indices(len(free))]
        for name, part in own.items():
            own[name] = part[..., free if part.shape[-1] == len(free) else pairs]
        return replace(self, **own)
