"""The one procedure behind the paper's four estimators: ``sum(w[j] * quotient(step[j]))``."""
