"""The parameters that all five estimators share. `GradientEstimator` describes them."""

import os
from dataclasses import KW_ONLY, dataclass
from typing import Any

from sklearn.base import BaseEstimator

from skbv._typing import Oracle, RandomStateLike
from skbv.strategies import Strategy


@dataclass(eq=False, repr=False)
class Parameters(BaseEstimator):
    oracle: Oracle | None
    _: KW_ONLY
    budget: float = 10_000
    strategy: str | Strategy = "central"
    inputs: Any = None
    one_point: bool = False
    bounds: Any = None
    x_scale: Any = None
    min_step: Any = None
    max_step: Any = None
    integrality: Any = None
    pilot_rows: int | None = None
    warm_start: bool = False
    vectorized: bool = False
    call_with: str = "array"
    crn: bool = False
    on_failure: str = "raise"
    timeout: float | None = None
    n_jobs: int | None = None
    max_rounds: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | str = "auto"
    random_state: RandomStateLike = None
