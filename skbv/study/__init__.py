"""The loop that drives a procedure, from the oracle or by ask and tell."""
