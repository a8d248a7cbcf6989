"""From a table to evaluations: which columns hold what, which rows are which, and the checks."""
