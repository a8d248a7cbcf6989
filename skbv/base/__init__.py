"""What the five gradient estimators share: their parameters, and how a call is set up.

An estimator's parameters are checked against the points at which the user wants a gradient, which
gives a `Problem`. The loop in `skbv.study` then evaluates the simulator for that problem.

===========  =======================================================================================
`estimator`  `GradientEstimator`: the parameters, and the methods that users call
`problem`    Those parameters checked against some points, and the labelled result
`headers`    A problem as the header of a checkpoint or a saved study
`pilot`      What `fit` learns from a table of points about the steps to take at each
`loops`      What `jac` keeps between the calls of a loop
`features`   The names of the columns of `transform`
`fixed`      The single evaluation that is made at a point where no input can move
===========  =======================================================================================
"""
