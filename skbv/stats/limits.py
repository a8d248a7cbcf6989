"""Limits that floating-point arithmetic, the inputs' bounds and the memory put on all methods."""

import numpy as np

EPS = float(np.finfo(float).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)
# A few operations leave this relative error in a value.
ROUNDING = 4 * EPS
# A factorization in double precision cannot resolve less than this share of a variance, so this
# share is added to a covariance matrix's diagonal.
JITTER = 1e-13
# A step of fewer than this many units in the last place of x is mostly rounding error.
LEAST_ULPS = 16
# A step goes at most this share of the way to a bound, since a function is often singular there.
TOWARDS_BOUND = 0.9
# No working array holds more numbers than this, which is 64 MB.
MOST_FLOATS = 2**23
