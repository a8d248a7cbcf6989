"""Comparing estimators, and using their results."""
