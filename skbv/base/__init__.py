"""What the five estimators share: their parameters, and the problem that those describe.

===========  =======================================================================================
`estimator`  `GradientEstimator`: the parameters, and the methods that users call
`problem`    Those parameters checked against some points, and the labelled result
`headers`    A problem as the header of a file
`pilot`      What the rows of a table teach each other about the steps
`loops`      What `jac` keeps between the calls of a loop
`features`   The names of the columns of `transform`
`fixed`      The procedure for a point at which nothing can move
===========  =======================================================================================
"""
