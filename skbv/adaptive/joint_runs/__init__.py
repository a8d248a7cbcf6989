"""The model of runs that move many inputs at once."""
