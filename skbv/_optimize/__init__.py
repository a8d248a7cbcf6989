"""Minimizing a noisy function."""
