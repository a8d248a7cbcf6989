"""Gradients at one point after another, as when an optimizer calls `jac` or `estimate` in a loop.

Two things set such calls apart from a single one. With ``warm_start=True`` a call is *warm*: the
earlier calls choose its finite-difference steps, so that it spends no evaluations on a search for
them. And since the oracle is often cheap, `jac` checks its settings once and then bypasses the
general evaluation loop of `skbv.study`.

============  =====================================================================================
`loop`        What is kept from one call to the next, and which path a call takes
`shortcut`    The fast path to the oracle, with no log and no interval
`tracker`     The steps and weights of each warm call
`model`       The estimates of bias and noise from which the tracker chooses them
`directions`  The random directions of warm calls that move all inputs at once
`call`        One warm call: its points, its weighted sum and its interval
============  =====================================================================================

A *run* is the evaluations that give one difference quotient for each input. Arrays have axes of n
runs, e evaluations in a run, k outputs, and p inputs that are free to move.
"""
