"""What the arithmetic, the bounds and the memory allow."""

import numpy as np

EPS = float(np.finfo(float).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)
# A few operations leave this relative error in a value.
ROUNDING = 4 * EPS
# A factorization in doubles resolves no less than this share of each variance.
JITTER = 1e-13
# A step of fewer units in the last place of x is mostly rounding error.
LEAST_ULPS = 16
# A step goes at most this share of the way to a bound, since the bound itself is often a pole.
TOWARDS_BOUND = 0.9
# No working array holds more numbers than this, which is 64 MB.
MOST_FLOATS = 2**23
