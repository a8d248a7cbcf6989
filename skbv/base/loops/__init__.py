"""`jac` and `estimate` at one point after another, as an optimizer calls them.

Two things set a loop's calls apart from a lone one. With ``warm_start=True`` the earlier calls
choose the steps, so that a call needs no search. And since the oracle is often cheap, `jac` checks
its settings once and then goes round the machinery of `skbv.study`.

============  =====================================================================================
`loop`        What is kept from one call to the next, and which way a call takes
`shortcut`    The short way to the oracle, with no log and no interval
`tracker`     The steps and weights of each warm call
`model`       The estimates of bias and noise from which the tracker takes them
`directions`  The directions of warm runs that move all inputs at once
`call`        One warm call: its points, its weighted sum and its interval
============  =====================================================================================

Arrays have axes of n runs, e evaluations in a run, k outputs and p free inputs.
"""
