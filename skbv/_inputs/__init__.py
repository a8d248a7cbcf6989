"""Reading what the user passes in: points, their labels, and bounds."""
