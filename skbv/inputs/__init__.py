"""Converting the user's points, settings and outputs to arrays of floats, and back again.

Users give numbers, arrays, dicts or tables. The rest of skbv sees only floats: m points with p
inputs each, and k outputs from each evaluation of the oracle, which is the user's function.

- `points` reads the points ``X``. It uses `columns` for a table of mixed dtypes, and `forms` for
  one point that is a matrix or a dict of arrays.
- `per_input` reads the settings that have a value for each input, such as the bounds.
- `outputs` reads what the oracle returns.
- `domain` holds a point with the limits on its steps, which is what an estimation method is given.
  `start` holds what was learned about steps at other points.
- `frames` converts the data frames of other libraries, `labels` writes labels as JSON, and `models`
  makes an oracle of a fitted scikit-learn model.
"""
