"""Steps chosen from the data: `AdaptiveFD`, and the pilot of ``d="auto"``.

A row goes through up to three procedures, which `first_rounds` chains together.

1. `ladder` settles an oracle that repeats exactly, by extrapolation from narrow steps.
2. `piloted` takes its place for noisy rows whose steps a pilot has chosen.
3. `procedure` takes whatever is left, in rounds, with the Bayesian `model`.

A round of the last passes through these modules.

========  ========================================================================================
Absorb    `evidence` turns the runs along the `directions` into posteriors, which `state` holds.
Propose   `axis_pilot` and `pace` share out the budget, and `search` picks steps on the
          `step_grid` of each direction. `joint_runs` moves many inputs at once.
Infer     `slice_estimates` gives each derivative with its errors, `diagnostics` its warning, and
          `report` puts them together.
========  ========================================================================================

The tuning constants are in `settings`.
"""
