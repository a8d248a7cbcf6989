"""What the arithmetic, the bounds and the memory allow."""

import numpy as np

EPS = float(np.finfo(float).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)
ROUNDING = 4 * EPS  # the relative error that a few operations leave in a value
JITTER = 1e-13  # of each variance: a factorization in doubles can resolve no finer
LEAST_ULPS = 16  # in the last place of x: a smaller step is mostly rounding error
TOWARDS_BOUND = 0.9  # of the distance to it: the bound itself is often a pole
MOST_FLOATS = 2**23  # in any one working array: 64 MB
CACHED_FLOATS = 2**15  # in one that should stay in the processor's cache
