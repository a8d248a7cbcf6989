"""`minimize` and `least_squares`: a trust region on a surrogate that is fitted to noisy runs.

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
`uncertainty`                                     carries a fit's errors on to a forecast
================================================  ==============================================
"""
