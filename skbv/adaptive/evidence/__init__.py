"""From the runs along the directions to the step model's posteriors.

Each module takes what the one before it gives.

============  =====================================================================================
`runs`        Which direction and step each run belongs to, judged by its points
`record`      The moments of the values at each step, whose size does not grow with the budget
`reduction`   The contrasts that the model takes, with their variances
`posteriors`  The model's fits to those, with the length scales pooled between inputs
============  =====================================================================================
"""
