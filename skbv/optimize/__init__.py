"""`minimize` and `least_squares`: a trust region on a surrogate that is fitted to noisy runs."""
