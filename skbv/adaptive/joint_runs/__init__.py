"""Slopes from *joint runs*, which move many inputs at once so that each informs every slope.

`AdaptiveFD` starts with runs *along the axes*, which move one input at a time. It goes on with
joint runs if the user asks for random directions, or if they promise a smaller error.

A *stage* is a set of joint runs with nearly the same steps. A regression of their changes in the
output on their moves gives a difference quotient for each input. That quotient is biased, because
wide moves average the function over a box, which *attenuates* its slopes. Stages at different
*radii*, or common multiples of all the steps, show how the attenuation grows, and a Bayesian model
extrapolates it to a radius of 0.

==============  ===================================================================================
`stages`        The regression that turns runs into a stage
`record`        All the stages so far
`attenuation`   The prior for the bias, as a function of the radius
`slopes`        The posterior of the slopes, and forecasts of their errors after further runs
`axes`          Each input's slope and length scale, from the runs along the axes
`orthogonal`    Orthogonal designs for the signs of the moves
`planner`       The best radii for the remaining runs, and the points of those runs
`round`         Which inputs move together, whether that pays, and how many runs come next
`report`        The estimate from the runs along the axes and the stages together
==============  ===================================================================================
"""
