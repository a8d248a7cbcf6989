"""The step model: a Gaussian process along a line through x, for many curves at once.

A *curve* is one output along one line. Arrays have a leading axis of b curves, and then axes of s
probes, of n = 2s readings, or of h hypotheses.

References
----------
.. [RW] Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006.
.. [MW] Moré and Wild, Estimating Computational Noise, SIAM J. Sci. Comput. 33, 2011.
"""
