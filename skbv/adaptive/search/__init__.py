"""Where the next runs along the directions should go.

A *slice* is one output along one direction. Each slice asks for runs by its own posterior, and the
slices of a direction share that direction's part of the budget.

==========  =======================================================================================
`orders`    Requests for runs, and the first ones along a direction
`slices`    The steps that suit a slice's posterior, and the best allocation of runs among them
`narrow`    Plain rules that add narrower steps under noise, whatever the posterior says
`exact`     The steps and the repeats for a slice that has shown no noise, or that is rough
`round`     Which directions need runs, how many each gets, and the batches
==========  =======================================================================================
"""
