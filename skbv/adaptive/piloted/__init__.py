"""Rows at the steps that a pilot has chosen, for ``pilot_rows``.

The pilot's rows choose the steps and say what noise to expect. Each row's value is then a weighted
sum of its own runs, and a row whose runs do not fit goes on alone with the step model.

============  =====================================================================================
`pooling`     The steps, the noise and the grain that the pilot's rows have shown
`steps`       How far each run moves, given the bounds
`regression`  The weights, which allow for the bias and check it
`procedure`   The one round, and the errors of its answer
============  =====================================================================================

Arrays have axes of m rows, p inputs, s steps and k outputs, in that order.
"""

from skbv.adaptive.piloted.pooling import lessons

__all__ = ["lessons"]
