"""The work behind `Study.tell`: matching a user's table of values to the evaluations of a study.

The table comes from the user's own programs, so its columns may be renamed, its rows reordered or
repeated, and its points rounded. `roles` decides what each column holds. If no column is named
``id``, `identity` finds which evaluation each row is, with the index of seeds in `seeds`. `checks`
compares the rows with what the study knows. `tell` calls these in turn, and records the values.
"""
