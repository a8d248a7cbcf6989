"""What `Study.tell` does with a table.

`identity` finds which evaluation each row is, `checks` compares the rows with what the study
knows, and `tell` picks the columns, calls those two, and records the values.
"""
