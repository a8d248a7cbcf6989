"""Gradients at many points from one fixed design, whose steps a pilot has chosen.

A *row* is one point of the table x at which the user wants a gradient. With ``pilot_rows``, a few
rows, the *pilot*, are first estimated in full. If they show noise or a staircase, the remaining
work needs no search: every row makes one round of runs at the pilot's steps, and its slopes are
weighted sums of its own runs. A row whose runs fail a goodness-of-fit test is passed on to the
Bayesian step model (`skbv.adaptive.procedure`), which chooses steps for that row alone.

============  =====================================================================================
`pooling`     Pools the pilot's results into a step, a noise and a grain for each input
`steps`       Works out how far each run moves its input, given the bounds
`procedure`   Divides the budget among the steps, and proposes the one round of runs
`regression`  Regresses a row's runs on the slope and the two leading terms of the bias
`report`      Computes the slopes and their errors, and decides which rows need no more runs
============  =====================================================================================

Arrays have axes of m rows, p inputs, s steps and k outputs. A *run* is a pair of evaluations, and
its *difference* is the value at the upper point less the value at the lower one. A *staircase* is a
function with many small jumps that repeat exactly, such as a tree model. Its *grain* is the
standard deviation of its values about the smooth trend beneath them.
"""
