"""Average marginal effects of a fitted model, with intervals from the bootstrap.

`marginal` is the entry point, and takes these steps:

1. `table` holds the user's rows, and makes changed copies of them in the model's own form.
2. `choice` decides once whether each column gets a slope, a trend, or changes between levels.
3. `contrasts` runs the model on the copies, and gives each effect at each row.
4. `bootstrap` averages those, for the model and for its refits on resampled rows.
5. `result` turns the averages into a table with intervals.
"""
