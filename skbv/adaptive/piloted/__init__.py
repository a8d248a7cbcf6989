"""Rows at the steps that a pilot has chosen, for ``pilot_rows``.

The pilot's rows choose the steps and say what noise to expect. Each row's value is then a weighted
sum of its own runs, and a row whose runs do not fit goes on alone with the step model.

============  =====================================================================================
`pooling`     The steps, the noise and the grain that the pilot's rows have shown
`steps`       How far each run moves, given the bounds
`procedure`   The one round of runs
`regression`  The weights of a row's runs, which allow for the bias and check it
`report`      The value, its errors, and the test of whether the row is settled
============  =====================================================================================

Arrays have axes of m rows, p inputs, s steps and k outputs. A run is a pair of evaluations, and its
*difference* is the upper one's value less the lower one's. *Grain* is the scatter of a staircase
about its trend.
"""
