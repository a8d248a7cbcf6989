"""The estimators of Lam, Zhang and Zhang: four schedules of steps and weights for one sum.

A reader of the paper needs the first four modules.

==============  ====================================================================================
`weighted_sum`  The sum of equation (21), its steps, and the minimax weights of Theorem 8
`baseline`      `BaselineFD`, equation (2)
`recursive`     `RecursiveFD` and `AveragedFD`, equations (15) and (16)
`weighted`      `TwoDecayWeightedFD`, `MinimaxCalibrator`, and the base class of all four
==============  ====================================================================================

The paper has one input, no bounds, a given d and no interval. The other modules add those.

==============  ====================================================================================
`design`        The points of the runs, for many inputs
`sides`         Which way an input steps beside a bound; `stencils` has the formulas for that
`procedure`     The runs at one point, in rounds; `blocks` has them at many rows at once
`totals`        What is kept of the runs, and the answer that is made from it
`regression`    The noise and the bias of the sum
`mean`          The oracle's mean at x
`signs`         Warnings that d does not suit the function
`resumed`       The weights after a budget has grown
`rounded`       The quotients at points that the user has rounded
`auto_step`     ``d="auto"``; `piloted` shares one such choice among rows
`compare`       The errors of several estimators, by simulation
==============  ====================================================================================
"""
