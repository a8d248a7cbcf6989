"""The step model: a Gaussian process along a direction through x, for many slices at once.

A *slice* is one output along one direction, ``g(t) = f(x + t e) - f(x)``. The *target* is its
derivative at 0, of degree q = 1 or 2. Under one hypothesis,

    g(t) = target * t**q / q + amplitude * remainder(t / length) + kink(t) + roughness(t),

where the last three terms are independent Gaussian processes. For q = 2 there is an unknown slope
too. The data are *contrasts*: two noisy linear combinations of g for each step. A hypothesis is
claimed only within a *window*, the steps out to some distance. The posterior averages over
hypotheses and windows by their marginal likelihoods.

=================  ==========================================================================
`contrasts`        The data, and `noise` their variances
`plateaus`         The evidence of a staircase
`shapes`           The remainders, and `warps` those that are power laws near a bound
`irregularities`   The kinks and the roughness that are worth trying
`kernels`          The covariance of the contrasts under a hypothesis
`lengths`          The prior for the length scale, which the inputs share
`hypotheses`       The grid of hypotheses for each slice
`gp`, `beyond`     The likelihood within each window, and outside it
`posterior`        The average, which `calibration` turns into a value and an interval
`kriging`          The best linear weights, and the best allocation of further runs
=================  ==========================================================================

Arrays have a leading axis of b slices, and then axes of s steps, n = 2 s contrasts, h hypotheses or
m components of the posterior.

References
----------
.. [RW] Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006.
.. [MW] Moré and Wild, Estimating Computational Noise, SIAM J. Sci. Comput. 33, 2011.
"""
