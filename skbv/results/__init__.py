"""`Estimate`, the result of a gradient estimator, and the computations behind its methods.

Arrays here are for m points (the *rows*), k outputs of the simulator, and p inputs. An `Estimate`,
in `estimate`, is plain numbers with the user's labels put back on:

- `inference` holds the slopes and their errors at one point.
- `rows` holds those at all m points, and `fixed_inputs` adds the inputs that were never moved.
- `layout` gives an ``(m, k, p)`` array the user's labels and shapes, and `display` prints it.

Its methods compute with these modules:

- `intervals` gives the half-width of a confidence interval around a biased estimate.
- `average` takes the mean over the rows, with the groups and weights that `grouping` reads.
- `chain_rule` gives the slopes of a function g of the outputs' means. `derivatives` differentiates
  g, and `nonlinearity` finds what the errors of the means do to those slopes.
"""
