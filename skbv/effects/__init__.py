"""Average marginal effects of a fitted model, with intervals from the bootstrap.

A column's effect at one row of a table is the change in the model's prediction when that column
changes and the others stay as they are. `marginal` is the entry point, and takes these steps:

1. `table` holds the user's rows, and makes changed copies of them that the model can take.
2. `choice` decides how each column's effect is measured: by a derivative, by the slope across a
   wider window (for tree models), or by the changes between the levels of a category.
   `steps` narrows a derivative's step at the values where the model bends within it.
3. `contrasts` runs the model on the copies, and gives each effect at each row.
4. `bootstrap` averages the effects, for the model and for its refits on resampled rows.
5. `result` turns the averages into a table with intervals.
"""
