"""A trust-region search for the minimum of a statistic of noisy outputs, under constraints.

This is the algorithm behind `skbv.minimize` and `skbv.least_squares`. In each *round* it evaluates
the simulator (the *oracle*) at and around its current point (the *centre*), fits a local polynomial
with `skbv.optimize.surrogate`, and moves to where that predicts a lower value.

Start with `iteration`, which states the algorithm and carries it out. The other modules are:

==========================  ====================================================================
`problem`, `state`          what is minimized; all that the search remembers, and its result
`procedure`                 the interface through which a caller drives the search
`next_round`, `sampling`    how many evaluations the next round has, and at which points
`rounds`                    a round's evaluations, as values of one statistic
`oracle_record`             what the rounds have shown of failures, and of noise (`rare_events`)
`models`                    the fit of each statistic, and the choice of a solver for the step
`step`, `subproblem`        the step within bounds; and under constraints, which are known
                            (`feasible_set`) or simulated (`stochastic_constraints`)
`assessment`                the objective at the centre, and its improvement on the start
`trust_region`              the shape and the size of the region that is sampled next
`status`                    which point to report, and whether the search has succeeded
`scales`, `warm_start`      two ways to begin: by trying powers of ten, or from earlier runs
`coordinates`               logarithms, and the elimination of linear equalities
==========================  ====================================================================

A list that has an entry for each statistic starts with the objective, and continues with the
stochastic constraints in order.
"""
