"""Moved to `per_input`."""

from skbv.inputs.per_input import Box, read_bounds

__all__ = ["Box", "read_bounds"]
