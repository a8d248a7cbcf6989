"""The automatic choice of steps, ``d="auto"``, for the estimators that are weighted sums.

Those estimators add up difference quotients at steps that are all proportional to a factor d. The
best d depends on the function's bias and noise, which the user rarely knows. So a *pilot* first
spends part of the budget to fit the Bayesian model of `skbv.adaptive` to the function near x. The
steps and weights with the least predicted mean squared error are then used for the rest.

===========  ======================================================================================
`procedure`  The pilot's share of the budget, and the order in which the evaluations are made
`variants`   The sequences of steps and weights that may be chosen, and a short summary of each
`risk`       The mean squared error that each of them would have, under the pilot's posterior
`choice`     The best of them, with each input's d and the side of x to which it steps
`errors`     The bias and the interval of the result, from the pilot and the later runs together
`refit`      The same for linear combinations of the outputs, which `compose` asks for
===========  ======================================================================================
"""
