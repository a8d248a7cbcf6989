"""A trust-region search for the minimum of a statistic of noisy outputs, under constraints.

Each round (`procedure`, `update`) does this:

1. It evaluates the centre and opposite points in an ellipsoid around it (`budget`, `sampling`).
2. It notes failures and noise (`rounds`, `oracle_record`), and fits a surface to recent rounds.
3. It finds the best step on that surface: within bounds (`step`), or under known and stochastic
   constraints (`subproblem`, `feasible_set`, `stochastic_constraints`).
4. It records what is known of the centre (`assessment`, `state`).
5. It moves, reshapes or restarts the region (`trust_region`, `geometry`, `convergence`).

`status` then says which point the evidence supports. The search runs in `coordinates` that keep
linear equalities, and are logarithmic where the user asks.
"""
