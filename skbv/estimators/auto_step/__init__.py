"""``d="auto"``: an adaptive pilot, then the paper's estimator at the step that it suggests."""
