"""Derivatives of an oracle that repeats exactly, from a ladder of steps that starts close to x.

A derivative is a limit, so the narrowest steps whose quotients converge have the last word. Only
evidence of a staircase sets them aside, and the step model then finds the trend.

=============  ====================================================================================
`directions`        The directions through x, and the points on them that a rung evaluates
`convergence`  Richardson's extrapolation, and Lepski's choice among the rungs
`climbing`     Which rungs come next
`jumps`        The search for a jump, which is the evidence of a staircase
`procedure`    All rows and inputs together, with the search for rare events
=============  ====================================================================================

Arrays have the n directions on their last axis, after any axes of rungs, points and k outputs.
"""
