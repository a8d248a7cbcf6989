"""Choose the steps and the numbers of runs for the next round of `AdaptiveFD` at one point.

A *run* is the few evaluations that give one difference quotient. A *direction* is an input's axis
or, for a mixed entry of a Hessian, a pair of inputs, and a *slice* is one output along one
direction. A Gaussian process has been fitted to each slice's runs so far. Each slice asks for more
runs according to its own posterior, and the slices of a direction share that direction's part of
the budget.

==========  =======================================================================================
`orders`    The form of a request for runs, and the first requests along a direction
`slices`    The steps that suit a slice's posterior, and the best allocation of runs among them
`narrow`    Plain rules that add narrower steps under noise, whatever the posterior says
`exact`     The runs for a slice without noise, or with fine detail such as rounding
`round`     Which directions need runs, how many each gets, and the batches of points
==========  =======================================================================================
"""
