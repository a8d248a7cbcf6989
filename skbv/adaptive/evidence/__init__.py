"""From a simulator's raw evaluations to the posterior of each derivative.

Each entry of a gradient or a Hessian is a derivative along one *direction* through the point x. A
*run* is the few evaluations that give one difference quotient at one step along a direction. These
modules sort and summarize the runs, and fit the Gaussian process of `adaptive.model` to them. Each
takes what the one before it gives.

============  =====================================================================================
`runs`        Which direction and step each run belongs to, judged by its points
`record`      The moments of the values at each step, in memory that does not grow with the budget
`reduction`   The differences of values that the model takes as data, with their variances
`posteriors`  The model's fits to those, with the length scales pooled between inputs
============  =====================================================================================
"""
