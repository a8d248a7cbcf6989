"""Finite differences whose steps are chosen from the data, for `AdaptiveFD` and ``d="auto"``.

A narrow step magnifies the noise, and a wide one brings bias. This package finds a good step for
each input while the runs arrive. Each point of x, or *row*, goes through one or two of three
methods, which `first_rounds` chains together.

1. `ladder` comes first. If the oracle has no noise, extrapolation from narrow steps is enough.
2. `piloted` takes its place if a few rows have been estimated beforehand (``pilot_rows``), and have
   shown noise or many small jumps. All rows then make a fixed set of runs at the steps found there.
3. `procedure` takes the rows that these leave unfinished. It works in rounds, with the Bayesian
   *step model* in `model`: a Gaussian process for the function along each input.

A round of the third method has three parts, which use these modules.

========  ========================================================================================
Absorb    `evidence` turns the runs along the `directions` into posteriors, which `state` holds.
Propose   `axis_pilot` and `pace` share out the budget, and `search` picks steps on the
          `step_grid` of each direction. `joint_runs` moves many inputs at once.
Infer     `slice_estimates` gives each derivative with its errors, `diagnostics` its warning, and
          `report` puts them together.
========  ========================================================================================

`estimator` holds the public class, `refit` fits weighted sums of the outputs, and `settings` holds
the tuning constants.
"""
