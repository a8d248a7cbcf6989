"""`Estimate`, and what can be asked of it: intervals, averages and functions of the means."""
