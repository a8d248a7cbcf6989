"""Choosing steps from the data."""
