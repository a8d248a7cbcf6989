"""Local polynomial regression for the means of a simulator's noisy outputs.

The optimizer in `skbv.optimize.descent` evaluates the simulator in an ellipsoid around its current
point, the *centre*. This package fits a polynomial, the *surface*, to those evaluations. From it
come predictions, gradients and Hessians of the objective and the constraints, with their errors.

The modules, in the order in which the data pass through them:

====================  ==========================================================================
`contrasts`           turns evaluations into the rows of a regression
`ellipsoid`           defines the standardized coordinates z in which the surface is fitted
`polynomial`          gives the regression's columns: a quadratic and a few higher terms
`surface`             fits the regression, by alternating between `ridge` and `variance_model`
`outliers`            decides whether outliers count in that fit
`statistics`          defines the objective and each stochastic constraint as functions of means
`prediction`          predicts such a statistic from the surface, by the chain rule
`quadratic`           holds the statistic's gradient and Hessian at the centre, with their errors
`parameter_errors`    gives the covariance of the parameters of a least-squares fit
====================  ==========================================================================

`matrices` and `samples` hold small tools of linear algebra and of descriptive statistics.
Throughout, p is the number of inputs and k the number of outputs.
"""
