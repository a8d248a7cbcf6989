"""Local response surfaces for the means of noisy outputs.

Evaluations become the rows of a regression (`contrasts`). A `polynomial` in the coordinates of an
`ellipsoid` is fitted to them (`surface`) by Bayesian linear regression (`ridge`), with weights from
a `variance_model` and a policy for `outliers`. The objective and each stochastic constraint is a
function of the outputs' means (`statistics`). The chain rule gives its `prediction` around the
centre, and its `quadratic` model there.
"""
