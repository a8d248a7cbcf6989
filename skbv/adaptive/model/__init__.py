"""The step model: a Bayesian estimate of a derivative from noisy differences at several steps.

A narrow step magnifies the noise, and a wide one brings bias. The model weighs the two by treating
the simulator's mean f as a Gaussian process along a direction e through the point x. It returns the
posterior of the derivative, and says at which steps further runs would be worth most.

A *slice* is one output along one direction, ``g(t) = f(x + t e) - f(x)``, and many slices are
fitted at once. The *target* is the derivative of g at 0, of degree q = 1 or 2. A *hypothesis* is
one set of hyperparameters, under which

    g(t) = target * t**q / q + amplitude * remainder(t / length) + kink(t) + roughness(t).

The last three terms are independent Gaussian processes: the smooth rest of Taylor's series, a
sudden change of slope, and fine detail that repeats exactly, such as rounding. For q = 2 there is
an unknown slope too. The data are *contrasts*: up to two noisy linear combinations of g for each
step, such as ``(g(h) - g(-h)) / 2``. A hypothesis is claimed only within a *window*, the steps out
to some distance. The posterior averages over hypotheses and windows by their marginal likelihoods,
and each such pair is one *component* of that mixture.

=================  ==========================================================================
`contrasts`        The data
`noise`            The variance of one run at each step
`plateaus`         The evidence that the function is piecewise constant near x
`shapes`           The priors for the smooth remainder
`warps`            The power laws that a function may follow near a bound
`irregularities`   The kinks and the roughness that are worth trying
`kernels`          The covariance of the contrasts under a hypothesis
`lengths`          The prior for the length scale, which the inputs share
`hypotheses`       The grid of hypotheses for each slice
`gp`, `beyond`     The likelihood within each window, and outside it
`posterior`        The average over hypotheses and windows
`calibration`      A value and an interval from that average
`kriging`          The best linear weights, and the best allocation of further runs
=================  ==========================================================================

Arrays have a leading axis of b slices, and then axes of s steps, n = 2 s contrasts, h hypotheses or
m components of the posterior.

References
----------
.. [RW] Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006.
.. [MW] Moré and Wild, Estimating Computational Noise, SIAM J. Sci. Comput. 33, 2011.
"""
