"""Reading what users pass: points, columns, bounds, labels and the oracle's outputs."""
