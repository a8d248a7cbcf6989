"""Runs that move many inputs at once, so that every evaluation informs every slope.

A *stage* is a set of such runs with much the same steps. A regression on it gives a quotient for
each input. That quotient is biased, because a wide move averages the function over a box and so
*attenuates* the slopes. Stages at different *radii*, or multiples of the steps, show how fast it
does so, and the model takes the attenuation off.

==============  ===================================================================================
`stages`        The regression of one stage
`record`        All stages so far
`attenuation`   The prior for the bias
`slopes`        The posterior of the slopes, and its forecasts for further runs
`axes`          What the runs along the axes say of each input's slope and length scale
`orthogonal`    The signs of the moves
`planner`       The best radii for the remaining runs, and their points
`round`         Which inputs move together, whether that pays, and how many runs come next
`report`        The estimate from the axes and the stages together
==============  ===================================================================================
"""
