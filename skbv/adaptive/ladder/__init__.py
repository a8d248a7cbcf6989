"""Derivatives of an oracle that repeats exactly, from a ladder of steps that starts close to x.

A *rung* is a step with its two points. A derivative is a limit, so the narrowest rungs whose
quotients converge have the last word. Only evidence of a staircase sets them aside, and the step
model then finds the trend. A *tread* is one flat or smooth piece of a staircase.

=============  ====================================================================================
`directions`   The directions through x, and the points on them that a rung evaluates
`convergence`  Richardson's extrapolation, and Lepski's choice among the rungs
`climbing`     Which rungs come next
`jumps`        The search for a jump, which is the evidence of a staircase
`repeats`      The search for rare events
`procedure`    All rows and inputs together, cut into rounds
`report`       The answer
=============  ====================================================================================

Arrays have the n directions on their last axis, after any axes of r rungs, 2 points and k outputs.
"""
