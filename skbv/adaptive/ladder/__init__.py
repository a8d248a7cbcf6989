"""Derivatives of an oracle without noise, by Richardson's extrapolation from narrow steps.

This method is tried first, since a function that repeats exactly needs only a few evaluations. The
*ladder* is a geometric sequence of steps that starts very close to x, and a *rung* is one of those
steps with its two evaluations. A derivative is a limit, so the answer comes from the narrowest
rungs whose difference quotients converge.

That answer is set aside only if the function proves to be a *staircase*, with many small jumps, as
a rounded output has. Users then mean the slope of the smooth trend, and not the slope of one
*tread*, which is a flat or smooth piece between two jumps. Staircases with narrow treads, noisy
oracles and quotients that do not converge are left to the Bayesian step model
(`skbv.adaptive.procedure`).

=============  ====================================================================================
`directions`   The lines through x along which derivatives are taken, and the points on them
`convergence`  Richardson's extrapolation, and Lepski's rule for choosing among the rungs
`climbing`     The choice of the next rungs, and the conclusions from them
`jumps`        The search for a jump, which is the evidence of a staircase
`repeats`      Repeated evaluations, which look for noise that shows only rarely
`procedure`    The order of these stages, run in rounds for many points at once
`report`       The results, arranged by point, output and input
=============  ====================================================================================

Arrays have the n directions on their last axis, after any axes of r rungs, 2 points and k outputs.
"""
