"""Steps chosen from the data: `AdaptiveFD`, and the pilot of ``d="auto"``.

A row goes through up to three procedures, which `first_rounds` chains together.

1. `ladder` settles an oracle that repeats exactly, by extrapolation from narrow steps.
2. `piloted` takes its place for noisy rows whose steps a pilot has chosen.
3. `procedure` takes whatever is left, in rounds, with the Bayesian `model`.

A round of the last passes through these modules.

========  ========================================================================================
Absorb    `runs` classifies the points, `record` keeps their moments, `reduction` turns those into
          contrasts, and `posteriors` fits the model to them. `state` holds the results.
Propose   `axis_pilot`, `pace` and `direction_round` share out the budget, and `acquisition` picks
          steps on the `step_grid` of each of the `directions`. `joint_runs` moves many inputs.
Infer     `report` gives the estimate and its errors, and `diagnostics` the warnings.
========  ========================================================================================

The tuning constants are in `settings`.
"""
