"""Local response surfaces for the means of noisy outputs."""
