"""`minimize` and `least_squares`, which optimize the means of a noisy simulator's outputs.

Both use a trust-region method. It evaluates the simulator around the current point, fits a local
polynomial to the values (in the folder `surrogate`), and steps to a point that the polynomial
predicts to be better (in the folder `descent`).

The algorithm is stated in `descent.iteration`, and its constants are in `settings`. The modules of
this folder lie between it and the user:

================================================  ==============================================
`minimize`, `least_squares`, `scipy_protocol`     the public functions, and SciPy's conventions
`plan`, `least_squares_plan`                      check a call, and label its result (`fit`)
`constraints`, `observations`, `earlier_runs`     read those arguments
`known_constraints`, `feasible_start`,            turn bounds and exact constraints into a start
`search_space`                                    and the space in which the descent moves
`searching`                                       runs a plan, with callbacks and interrupts
`constraint_report`                               makes the result's table of constraints
`differences`                                     takes Jacobians of exact, cheap functions
`uncertainty`                                     carries the inputs' covariance on to an output
================================================  ==============================================
"""
