"""``d="auto"``: an adaptive pilot, then the paper's estimator at the step that it suggests.

===========  ======================================================================================
`procedure`  The pilot's share of the budget, and the order of the rounds
`variants`   The schedules that may be chosen
`risk`       Their mean squared errors, under the pilot's posterior
`choice`     The best schedule, sides and d
`errors`     The bias and the interval, from the pilot and the weighted runs together
`refit`      The same for sums of outputs
===========  ======================================================================================
"""
