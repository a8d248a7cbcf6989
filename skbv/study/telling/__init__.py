"""What `Study.tell` does with a table.

`roles` decides what each column holds, `identity` finds which evaluation each row is, and `checks`
compares the rows with what the study knows. `tell` calls those in turn, and records the values.
"""
