"""What the five estimators share: their parameters, and the problem that those describe."""
