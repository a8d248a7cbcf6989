"""`Estimate`, and what can be asked of it: intervals, averages and functions of the means.

An `Estimate` (in `estimate`) is plain numbers with the user's labels put back on:

- `inference` holds the numbers at one point, for k outputs and p inputs;
- `rows` holds those at m points, and `fixed_inputs` adds the inputs that were never moved;
- `layout` turns an ``(m, k, p)`` array into the user's form, and `display` prints it.

Its methods compute with these:

- `intervals` gives the half-width of an interval around a biased estimate;
- `average` takes the mean over the rows, with the groups and weights that `grouping` reads;
- `chain_rule` gives the slopes of a function g of the outputs' means. `derivatives` differentiates
  g, and `nonlinearity` finds what the errors of the means do to those slopes.
"""
