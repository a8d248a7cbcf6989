"""Type aliases shared by the whole package."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Oracle: TypeAlias = Callable[..., Any]
RandomStateLike: TypeAlias = int | np.random.Generator | np.random.RandomState | None
