"""Average marginal effects of a fitted model, with intervals from the bootstrap."""
