"""``d="auto"``: an adaptive pilot, then the paper's estimator at the step that it suggests.

===========  ======================================================================================
`procedure`  The pilot's share of the budget, and the order of the rounds
`variants`   The schedules that may be chosen, and a short summary of each
`risk`       Their mean squared errors, under the pilot's posterior
`choice`     The best schedule, sides and d
`errors`     The bias and the interval, from the pilot and the weighted runs together
`refit`      The same for sums of outputs, which `compose` asks for
===========  ======================================================================================

A *slice* is one output along one input, and a *contrast* is the numerator of a difference quotient.
"""
