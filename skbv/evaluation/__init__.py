"""Calling the oracle: its arguments, its random streams, and the workers that run it."""
