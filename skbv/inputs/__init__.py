"""Taking the user's labels and dtypes off, so that the rest of the package sees arrays of floats.

`points` reads ``X``, with `columns` for a mixed table and `forms` for a point that is made of
arrays. `per_input` reads the settings that have a value for each input, and `outputs` what the
oracle returns. A procedure gets its point as a `domain`, and what other points taught as a `start`.
`frames` converts other libraries' frames, `labels` stores labels, and `models` wraps fitted models.
"""
