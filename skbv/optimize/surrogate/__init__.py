"""Local response surfaces for the means of noisy outputs.

The modules, in the order in which the data pass through them:

====================  ==========================================================================
`contrasts`           turns evaluations into the rows of a regression
`ellipsoid`           defines the coordinates z in which the surface is fitted
`polynomial`          gives the regression's columns: a quadratic and a few higher terms
`surface`             fits it, by alternating between `ridge` and `variance_model`
`outliers`            decides whether outliers count in that fit
`statistics`          defines the objective and each stochastic constraint as functions of means
`prediction`          predicts such a statistic from the surface, by the chain rule
`quadratic`           holds the statistic's gradient and Hessian at the centre, with their errors
`parameter_errors`    gives the covariance of the parameters of a least-squares fit
====================  ==========================================================================

`matrices` and `samples` hold small tools of linear algebra and of descriptive statistics.
Throughout, p is the number of inputs and k the number of outputs.
"""
