"""What a run knows before its first evaluation, from other points."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skbv._typing import Array


@dataclass(frozen=True)
class Start:
    """Arrays have an axis of outputs and then one of inputs, with NaN for what is unknown."""

    experience: Array | None = None  # see `skbv.adaptive.model.experience`
    fixes_steps: bool = False  # the experience is to choose every step in advance
    bias: Array | None = None  # the usual size of that of a numeric d which a pilot chose
    learns: bool = False  # the result is to hold an experience of its own

    def of_inputs(self, free: Array) -> Start:
        experience, bias = self.experience, self.bias
        if bias is not None:  # a Hessian's has an entry for each pair
            pairs = np.outer(free, free)[np.triu_indices(len(free))]
            bias = bias[:, free if bias.shape[1] == len(free) else pairs]
        return replace(
            self, experience=None if experience is None else experience[:, free], bias=bias
        )
