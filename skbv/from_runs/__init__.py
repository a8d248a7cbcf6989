"""Gradients from runs that were made outside skbv, such as a Latin hypercube or an old search.

===========  ============================================================================
`expansion`  A polynomial whose terms the runs choose
`surface`    Its slopes at a point, with errors that allow for what it has missed
`slopes`     What the runs cannot show, and the `Estimate`
===========  ============================================================================
"""
