"""Estimators of a derivative that are weighted sums of noisy difference quotients.

They come from Lam, Zhang and Zhang (arXiv 1902.04673), which this package calls "the paper", and
equations are numbered as there. A *run* is the few evaluations that make one quotient. The four
estimators differ only in their *schedule*, which gives each run its step and its weight. All steps
are proportional to a factor d. A reader of the paper needs only these modules:

==============  ====================================================================================
`weighted_sum`  The sum of equation (21), its steps, and the minimax weights of Theorem 8
`baseline`      `BaselineFD`, equation (2)
`recursive`     `RecursiveFD` and `AveragedFD`, equations (15) and (16)
`weighted`      `TwoDecayWeightedFD`, `MinimaxCalibrator`, and the base class of all four
==============  ====================================================================================

The paper's estimators take d as given, know no bounds and have no interval. The other modules add
those, and handle many inputs, outputs and points.

==============  ====================================================================================
`design`        The steps and points of the runs, for many inputs
`sides`         Which way an input steps when a bound is near
`stencils`      The difference formulas for inputs that are near a bound or are integers
`procedure`     The runs at one point, in batches
`blocks`        The runs at many points at once
`fixed_runs`    The runs for an optimizer's repeated calls, computed once
`totals`        The running sums that are kept of the runs, and the answer that is made from them
`regression`    The standard error and the bias of the weighted sum
`mean`          The oracle's mean at x
`signs`         Warnings that d does not suit the function
`resumed`       The weights after a checkpoint's budget has grown
`rounded`       The quotients at points that the user has rounded
`auto_step`     The automatic choice of d, ``d="auto"``
`piloted`       One such choice for all the points, made from a few of them
`compare`       The errors of several estimators, by simulation
==============  ====================================================================================
"""
