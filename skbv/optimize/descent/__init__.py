"""A trust-region search for the minimum of a statistic of noisy outputs, under constraints.

Start with `iteration`, which states the algorithm and carries it out. The other modules are:

==========================  ====================================================================
`problem`, `state`          what is minimized; all that the search remembers, and its result
`procedure`                 the search as the three functions that a study or a run drives
`next_round`, `sampling`    how many evaluations the next round has, and at which points
`rounds`                    a round's evaluations, as values of one statistic
`oracle_record`             what the rounds have shown of failures, and of noise (`rare_events`)
`models`                    the surface of each statistic, and the choice of a solver for the step
`step`, `subproblem`        the step within bounds; and under constraints, which are known
                            (`feasible_set`) or simulated (`stochastic_constraints`)
`assessment`                the value of the centre, and its gain over the start
`trust_region`              the shape and the size of the next region
`status`                    which point the evidence supports, and whether the search succeeded
`scales`, `warm_start`      two ways to begin: by trying decades, or from earlier runs
`coordinates`               logarithms, and the elimination of linear equalities
==========================  ====================================================================

A list of rounds, rows or responses has an entry for each statistic: first the objective, and then
the stochastic constraints in order.
"""
