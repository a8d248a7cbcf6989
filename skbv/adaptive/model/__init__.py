"""The step model: a Gaussian process along a direction through x, for many slices at once.

A *slice* is one output along one direction. Arrays have a leading axis of b slices, and then axes
of s
steps, of n = 2s contrasts, or of h hypotheses.

References
----------
.. [RW] Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006.
.. [MW] Moré and Wild, Estimating Computational Noise, SIAM J. Sci. Comput. 33, 2011.
"""
