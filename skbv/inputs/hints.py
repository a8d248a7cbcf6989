"""Moved to `per_input`."""

from skbv.inputs.per_input import read_integrality, read_x_scale, whole_bounds

__all__ = ["read_integrality", "read_x_scale", "whole_bounds"]
