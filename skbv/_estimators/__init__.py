"""The estimator classes, and running them."""
