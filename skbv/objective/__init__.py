"""`objective=`: one output, or a function of the outputs' means, in place of all the outputs."""
