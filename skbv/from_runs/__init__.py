"""Gradients from runs that were made outside skbv, such as a Latin hypercube."""
