"""Runs that move many inputs at once, so that every evaluation informs every slope.

A *stage* is a set of such runs with much the same steps. A regression on it gives a quotient for
each input, which is biased because wide moves attenuate the slopes. Stages at different *radii*, or
multiples of the steps, show that attenuation, and the model takes it off.

==============  ===================================================================================
`orthogonal`    The signs of the moves
`stages`        The regression, and `record` the stages so far
`attenuation`   The prior for the bias
`slopes`        The posterior of the slopes, and its forecasts
`planner`       The best radii for the remaining runs, and their points
`round`         Which inputs move together, and whether that pays
`report`        The estimate, with the axes' and the stages' evidence combined
==============  ===================================================================================
"""
